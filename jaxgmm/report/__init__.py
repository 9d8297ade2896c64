"""Results, tables and plots."""

from .coefficients import chosen_names, coefficient_table, critical_value
from .results import CommonFields, Results, ResultsSource
from .tables import Block, NamedTable, Report, number

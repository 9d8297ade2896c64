"""Formulas: from text to terms, from terms to columns, and the instruments that they name."""

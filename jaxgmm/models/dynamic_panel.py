"""Difference GMM (Arellano and Bond 1991) and system GMM (Blundell and Bond 1998)."""

from dataclasses import KW_ONLY, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.lax import stop_gradient

from ..core import engine
from ..core.covariance import Unadjusted
from ..core.errors import SpecificationError, listing, require_choice
from ..core.linalg import independent
from ..core.sample import Sample
from ..core.steps import Path
from ..data.formula import INTERCEPT, Terms, split_formula
from ..data.grid import Grid, seen
from ..data.instruments import Group, Instrument, Lags, plan
from ..data.lag_terms import term_texts
from ..data.reader import Record, without_rounding
from ..data.transforms import difference
from ..inference.fitted import Labels
from ..inference.hypothesis import HypothesisTest
from ..report.tables import Block
from . import dynamic_panel_tests as tests
from .classical_tests import add_model_test, add_sargan, sargan, small_sample_factor
from .dynamic_panel_moments import DynamicMoments, Layout, System, dummy_array
from .panel_instruments import Blocks
from .panel_model import DynamicResults, PanelModel, add_sources, grid_mean, warn_if_many_instruments
from .verdict import check_counts


class DynamicPanelResults(DynamicResults):
    # For each group of instruments: J without it, and the difference that it makes.
    difference_in_hansen: pd.DataFrame

    @property
    def n_instruments(self) -> int:
        return self.n_moments

    def _extra_blocks(self) -> list[Block]:
        return [Block.of(self.nuisance.iloc[:, :2], "Time effects")] if len(self.nuisance) else []


class DynamicPanel(PanelModel):
    """A linear panel model with lagged outcomes, following xtabond2.

    Use `jg.Lags(v, 2)` for the outcome and endogenous regressors, `jg.Lags(v, 1)` for predetermined ones,
    and a plain string for strictly exogenous ones. By default the outcome's lags are instrumented and all
    other regressors are taken as exogenous. Time effects are reported in `nuisance`.
    """

    _results_type = DynamicPanelResults

    _: KW_ONLY
    system: bool = False
    transform: str = "difference"
    time_effects: bool = False
    small: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("transform", self.transform, ("difference", "orthogonal"))
        for group in self.instruments or ():
            if group.equation == "levels" and not self.system:
                raise SpecificationError(f"{group} is for the levels equation. Pass system=True, or remove it.")

    @property
    def _sides(self) -> tuple[Terms, Terms]:
        return split_formula(self.formula) if self.system else super()._sides

    @property
    def _reading(self) -> tuple[Any, ...]:
        return (*super()._reading, self.system, self.transform, self.time_effects)

    def _default_instruments(self, grid: Grid) -> tuple[Group, ...]:
        outcome, regressors = self._sides
        terms = zip(term_texts(regressors, grid.columns), regressors.products(grid.columns), strict=True)
        exogenous = [text for text, product in terms if not grid.depends_on(outcome, product)]
        return (
            Lags(term_texts(outcome, grid.columns)[0], 2),
            *([Instrument(" + ".join(exogenous))] if exogenous else []),
        )

    def _system(self, groups: tuple[Group, ...], keys: tuple[str, ...]) -> System:
        return System(
            groups,
            keys,
            self.system,
            self.system and self._sides[1].intercept,
            self.transform == "orthogonal",
        )

    def _from_grid(self, grid: Grid) -> Sample:
        groups = self._default_instruments(grid) if self.instruments is None else self.instruments
        system, sketch = self._system(groups, tuple(add_sources(grid, groups))), grid.sketch
        equations, present = system.equations(sketch), sketch[seen("y")]
        periods = len(present)
        grid.report_gaps(system.equations_by_kind)
        self._require_equations(equations[:periods], 2)

        def variation(array: np.ndarray) -> np.ndarray:
            stacked = system.stacked(sketch, array)[0]
            if system.constant:
                levels, exists = stacked[:, periods:], equations[periods:]
                levels[:] = without_rounding(levels - levels.sum((1, 2), keepdims=True) / exists.sum(), levels) * exists
            return stacked[:, equations]

        dummies: tuple[int, ...] = ()
        effects = np.empty((0, int(equations.sum())))
        if self.time_effects:
            # Last period first, so that the earliest is the one left out.
            effects = variation(dummy_array(tuple(range(periods)), present))[::-1]
            distinct = independent(effects @ effects.T)
            dummies, effects = tuple(np.flatnonzero(distinct[::-1]).tolist()), effects[distinct]
        reason = f"constant within every {self.entity!r}, or collinear with the time effects or earlier terms"
        grid.drop_collinear(np.concatenate([effects, variation(sketch["x"])]), reason)
        names = [
            *(grid.names[key] for key in system.keys),
            tuple(f"period {period + 1}" for period in dummies),
        ]
        columns = plan(system.columns(sketch, dummy_array(dummies, present), names))
        layout = Layout(
            self._reading,
            grid.names["y"][0],
            grid.names["x"],
            system.keys,
            columns,
            groups,
            dummies,
            grid.span,
        )
        exists = system.equations(grid.values)
        sample = grid.sample(exists[-periods:], layout, exists.any(0))
        return sample._replace(layout=replace(layout, few_clusters=grid.cluster_count(sample) < len(columns)))

    def _problem(self, sample: Sample) -> DynamicMoments:
        layout = sample.layout
        system = self._system(layout.groups, layout.sources)
        ordinary = [key for group, key in zip(system.groups, system.keys, strict=True) if isinstance(group, Instrument)]
        centres = (
            {key: stop_gradient(grid_mean(sample, key)) for key in ("y", "x", *ordinary)} if system.constant else None
        )

        def arrange(part: Sample) -> Sample:
            present = part[seen("y")]
            dummies = dummy_array(layout.dummies, jnp.asarray(present))
            y, x = (part[key] if centres is None else part[key] - centres[key][:, None, None] for key in ("y", "x"))
            variables = jnp.concatenate([y, jnp.ones((int(system.constant), *present.shape)), x, dummies])
            stacked, equations = system.stacked(part, variables)
            series = jnp.concatenate([array for pair in system.series(part, dummies, centres) for array in pair])
            differences = difference(variables, present)[0] if system.orthogonal else stacked[:, : len(present)]
            values = {"y": stacked[0], "x": stacked[1:], "equations": equations, "differences": differences}
            return part._replace(values=values | {"instruments": Blocks.of(series, equations, layout.columns)})

        if centres is None:
            return DynamicMoments(sample.map(arrange), None, jnp.zeros(()), None, system)
        shifts = jnp.zeros(len(layout.columns))
        for number, (group, key) in enumerate(zip(system.groups, system.keys, strict=True)):
            if isinstance(group, Instrument) and group.equation != "difference":
                shifts = shifts.at[np.flatnonzero([column.group == number for column in layout.columns])].set(
                    centres[key]
                )
        x_centre = jnp.concatenate([centres["x"], jnp.zeros(len(layout.dummies))])
        return DynamicMoments(sample.map(arrange), x_centre, centres["y"][0], shifts, system)

    def _labels(self, sample: Sample, record: Record | None = None) -> Labels:
        layout, system = sample.layout, self._system((), ())
        dummies = tuple(f"{self.time}[T.{record.periods[t] if record else t + 1}]" for t in layout.dummies)
        title = (
            f"{'System' if self.system else 'Difference'} GMM" + ", forward orthogonal deviations" * system.orthogonal
        )
        return Labels(
            title,
            layout.outcome,
            (INTERCEPT,) * system.constant + layout.regressors,
            layout.moment_names(record),
            dummies,
        )

    def _check(self, sample: Sample, record: Record, labels: Labels) -> None:
        check_counts(labels, record, self._settings, allow_few_clusters=True)
        warn_if_many_instruments(record, len(labels.moments))

    def _small_sample(self, sample: Sample, fit: engine.Fit) -> tuple[Any, Any] | None:
        if not self.small:
            return None
        system = self._system(sample.layout.groups, sample.layout.sources)
        homoskedastic = isinstance(self.covariance, Unadjusted)

        def count(part: Sample) -> Any:
            transformed, *levels = jnp.split(system.equations(part), 1 + self.system)
            return (levels[0] if levels and not homoskedastic else transformed).sum(0) @ part.copies

        return small_sample_factor(
            sample.sum(count), len(fit.theta), None if homoskedastic else sample.count_clusters()
        )

    def _time_effects(self, results: DynamicPanelResults) -> np.ndarray | None:
        if not self.time_effects:
            return None
        sample = results._fitted.sample
        effects = np.where(sample[seen("y")].any(1), 0.0, np.nan)
        effects[list(sample.layout.dummies)] = results.nuisance["estimate"]
        return effects

    def _subsets(self, layout: Layout, periods: int) -> dict[str, np.ndarray]:
        subsets = tests.instrument_subsets(layout, layout.groups, periods)
        parameters = len(layout.regressors) + len(layout.dummies) + self._system((), ()).constant
        return {name: subset for name, subset in subsets.items() if (~subset).sum() >= parameters}

    def _diagnostics(self, fit: engine.Fit, path: Path) -> Any:
        problem = path.spread.problem
        assert isinstance(problem, DynamicMoments)
        subsets = list(self._subsets(problem.sample.layout, problem.periods).values())
        without = tests.j_without(path, np.array(subsets)) if subsets else []
        return tests.serial_correlation(path, self._settings), sargan(path), without

    def _report(self, results: DynamicPanelResults, diagnostics: Any) -> None:
        (serial, sargan_stat, without), fitted, j = diagnostics, results._fitted, results.j_stat
        for order, covariance, variance in zip(tests.ORDERS, *serial, strict=True):
            results.tests[f"ar{order}"] = tests.serial_correlation_test(order, covariance, variance)
        add_sargan(results, sargan_stat)
        if not isinstance(self.covariance, Unadjusted):
            results.tests["hansen"] = j
        layout, periods, rows = fitted.sample.layout, len(fitted.record.periods), {}
        found = dict(zip(self._subsets(layout, periods), without, strict=True))
        for name, subset in tests.instrument_subsets(layout, layout.groups, periods).items():
            df, label, null = (
                int((subset & fitted.fit.distinct).sum()),
                f"Difference in J, {name}",
                "these instruments are valid",
            )
            if name in found and 0 < df <= j.df:
                test = HypothesisTest.chi2(label, null, j.stat - found[name], df)
                rows[name] = (found[name], j.df - df, test.stat, df, test.pval)
            else:
                test = HypothesisTest(
                    label, null, reason="the rest do not identify the model" if df else "they are redundant"
                )
            results.tests[f"difference_in_hansen: {name}"] = test
        columns = ["excluding", "excluding_df", "difference", "difference_df", "p-value"]
        results.difference_in_hansen = pd.DataFrame.from_dict(rows, "index", columns=columns)
        add_model_test(results)
        if self.time_effects:
            bases = [
                fitted.record.periods[t]
                for t in np.flatnonzero(fitted.sample[seen("y")].any(1))
                if t not in layout.dummies
            ]
            gaps = " They cannot be compared across a gap in the data, nor can predictions." * (len(bases) > 1)
            results.notes.append(f"Time effects are zero in {listing(bases) or 'no period'}.{gaps}")

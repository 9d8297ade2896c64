"""The estimator's options, which every other part of it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from ...extend import (
    INTERCEPT,
    MOST_LAGS,
    Diagnostics,
    Model,
    OwnResults,
    SpecificationError,
    Terms,
    TimeStep,
    as_groups,
    in_order_of,
    require_choice,
    require_count,
    split_formula,
    traced,
)
from ..exponential_panel.model import ExponentialPanel
from .coefficients import CONTROL
from .kernels import KERNELS

AUTO, FORMS = "auto", ("additive", "multiplicative")


class Options(Model[OwnResults, Diagnostics]):
    panel = True
    allows_driscoll_kraay = False
    unadjusted_fails_because = "its variance grows with the entity's effect"
    shaped_by = (
        "formula",
        "selection",
        "season",
        "reference",
        "shared",
        "_read_as",
        "_outside",
        "selection_instruments",
    )

    formula: str | Sequence[str]
    selection: str
    entity: str
    time: str
    _: KW_ONLY
    season: str | None = None
    lags: tuple[int, ...] = (1, 2)
    kernel: str | None = "gaussian"
    bandwidth: Any = traced(default="silverman")
    bias_correction: bool | float = False
    instruments: Any = "pooled"
    selection_lag: int = 0
    reference: object = None
    shared: Sequence[str] | bool = ()
    time_step: TimeStep = None
    error: str = AUTO
    correction: str = "kernel"
    selection_instruments: object = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("formula", "lags", "shared"):
            value = getattr(self, name)
            if not isinstance(value, bool):
                several = np.iterable(value) and not isinstance(value, str)
                object.__setattr__(self, name, tuple(value) if several else (value,))
        outcomes = [outcome.text for outcome, _ in self.equations]
        if not outcomes or len(set(outcomes)) < len(outcomes):
            raise SpecificationError(
                f"formula has the outcomes {outcomes}. Give one formula for each distinct outcome."
            )
        self._check_correction()
        self._check_instruments()
        self.annual_model  # noqa: B018  Building it checks `selection` and `covariance`.
        for lag in self.lags:
            require_count("lags", lag, most=MOST_LAGS)
        if not self.lags or len(set(self.lags)) < len(self.lags):
            raise SpecificationError(f"lags={self.lags!r} is not allowed. Use distinct lags, such as (1, 2).")
        require_choice("kernel", self.kernel, [*KERNELS, None])
        require_count("selection_lag", self.selection_lag, 0, most=MOST_LAGS)
        if self.season is None and (self.shared or self.reference is not None):
            raise SpecificationError("shared= and reference= are about seasons. Pass season= too, or leave them out.")
        if not isinstance(self.bias_correction, bool) and not self.bias_correction > 1:
            raise SpecificationError(
                f"bias_correction={self.bias_correction!r} is not allowed. Use True, or a ratio above 1."
            )
        if isinstance(self.bandwidth, str):
            require_choice("bandwidth", self.bandwidth, ["silverman", "auto"])
        elif not isinstance(self.bandwidth, jax.core.Tracer):
            given: Any = pd.Series(self.bandwidth) if isinstance(self.bandwidth, Mapping) else self.bandwidth
            if isinstance(given, pd.Series):
                given = given.iloc[in_order_of("bandwidth", given.index, self.lags)]
            bandwidth = np.array(given, float)
            if bandwidth.shape not in [(), (len(self.lags),)] or not (bandwidth > 0).all():
                raise SpecificationError(
                    f"bandwidth={self.bandwidth!r} is not allowed. Use 'silverman', 'auto', a positive number, or one "
                    "for each lag."
                )
            object.__setattr__(self, "bandwidth", bandwidth)

    def _check_correction(self) -> None:
        require_choice("correction", self.correction, ("kernel", "control"))
        control = self.correction == "control"
        require_choice("error", self.error, (AUTO, *FORMS))
        named = [name for each in (*(self.starts or ()), self.bounds or {}, self.fixed or {}) for name in each]
        # The control leaves no choice. Nor does naming a constant, or having no correction to test.
        if self.error == AUTO and (control or self.kernel is None or any(INTERCEPT in name for name in named)):
            object.__setattr__(self, "error", "multiplicative" if control else "additive")
        if control and self.error == "additive":
            raise SpecificationError(
                "correction='control' is a factor of the mean, so it needs error='multiplicative'. Use that, or the "
                "kernel."
            )
        default = (
            self.kernel in ("gaussian", None) and isinstance(self.bandwidth, str) and self.bandwidth == "silverman"
        )
        if control and (self.bias_correction or not default):
            raise SpecificationError(
                "correction='control' uses all pairs, so it takes no kernel, bandwidth or bias_correction. Leave "
                "them out."
            )

    def _check_instruments(self) -> None:
        if self.selection_instruments is not None:
            object.__setattr__(self, "selection_instruments", as_groups(self.selection_instruments))
        if isinstance(self.instruments, str) and self.instruments in ("pooled", "per-period"):
            return
        listed = isinstance(self.instruments, list | tuple) and all(isinstance(each, str) for each in self.instruments)
        if not (listed and self.instruments):
            raise SpecificationError(
                f"instruments={self.instruments!r} is not allowed. Use 'pooled', 'per-period', or a list of all the "
                "exogenous terms, such as ['K', 'lag(L, 3)', 'z']."
            )
        object.__setattr__(self, "instruments", tuple(self.instruments))
        self.outside_terms  # noqa: B018  A bad term is refused at once.

    @property
    def _read_as(self) -> str:
        """A sample with the constant serves for both forms."""
        return "additive" if self.error == AUTO else self.error

    @property
    def _outside(self) -> tuple[str, ...]:
        return () if isinstance(self.instruments, str) else self.instruments

    @property
    def outside_terms(self) -> tuple[Terms, ...]:
        """The user's own instruments for the second stage, as one side of a formula, if there are any."""
        return (Terms(" + ".join(self._outside)),) if self._outside else ()

    @property
    def corrected(self) -> bool:
        return self.kernel is not None or self.correction == "control"

    @property
    def uncorrected(self) -> Self:
        """The same model with no correction."""

        def others(values: Any) -> Any:
            return values and {name: value for name, value in values.items() if CONTROL not in name}

        starts = self.starts and list(map(others, self.starts))
        plain = self.updated(kernel=None, bandwidth="silverman", bias_correction=False, correction="kernel")
        return plain.updated(starts=starts, bounds=others(self.bounds), fixed=others(self.fixed))

    @property
    def has_control(self) -> bool:
        """A multiplicative kernel has one too, which makes it locally linear and removes most of its bias."""
        return self.corrected and self.error == "multiplicative"

    @property
    def equations(self) -> list[tuple[Terms, Terms]]:
        return [split_formula(formula) for formula in self.formula]

    @property
    def annual_model(self) -> ExponentialPanel:
        return ExponentialPanel(
            self.selection,
            self.entity,
            self.time,
            time_step=self.time_step,
            covariance=self.covariance,
            instruments=self.selection_instruments,
        )

"""The estimator's options, which every other part of it reads."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np

from ...data.formula import Terms, split_formula
from ...data.time import Step
from ...errors import SpecificationError, require_choice, require_count
from ...estimator.contract import Found
from ...estimator.model import Model
from ...runtime.node import traced
from ..exponential_panel import ExponentialPanel
from .kernels import KERNELS


class Options(Model[Found]):
    panel = True
    shaped_by = ("formula", "selection", "season", "reference", "shared")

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
    instruments: str = "pooled"
    selection_lag: int = 0
    reference: Any = None
    shared: Sequence[str] | bool = ()
    time_step: Step = None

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
        self.annual_model  # noqa: B018  Building it checks `selection` and `covariance`.
        for lag in self.lags:
            require_count("lags", lag)
        if not self.lags or len(set(self.lags)) < len(self.lags):
            raise SpecificationError(f"lags={self.lags!r} is not allowed. Use distinct lags, such as (1, 2).")
        require_choice("kernel", self.kernel, [*KERNELS, None])
        require_choice("instruments", self.instruments, ("pooled", "per-period"))
        require_count("selection_lag", self.selection_lag, 0)
        if self.season is None and (self.shared or self.reference is not None):
            raise SpecificationError("shared= and reference= are about seasons. Pass season= too, or leave them out.")
        if not isinstance(self.bias_correction, bool) and not self.bias_correction > 1:
            raise SpecificationError(
                f"bias_correction={self.bias_correction!r} is not allowed. Use True, or a ratio above 1."
            )
        if isinstance(self.bandwidth, str):
            require_choice("bandwidth", self.bandwidth, ["silverman"])
        elif not isinstance(self.bandwidth, jax.core.Tracer):
            bandwidth = np.array(self.bandwidth, float)
            if bandwidth.shape not in [(), (len(self.lags),)] or not (bandwidth > 0).all():
                raise SpecificationError(
                    f"bandwidth={self.bandwidth!r} is not allowed. Use 'silverman', a positive number, or one "
                    "for each lag."
                )
            object.__setattr__(self, "bandwidth", bandwidth)

    @property
    def equations(self) -> list[tuple[Terms, Terms]]:
        return [split_formula(formula) for formula in self.formula]

    @property
    def annual_model(self) -> ExponentialPanel:
        return ExponentialPanel(
            self.selection, self.entity, self.time, time_step=self.time_step, covariance=self.covariance
        )

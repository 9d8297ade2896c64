"""Minimum distance: a model's moments against aggregate ones of known covariance."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef

from ..extend import (
    Block,
    CommonFields,
    Data,
    DataError,
    DataRecord,
    ErrorWording,
    Estimate,
    EstimationError,
    FittedModel,
    HostProgram,
    Labels,
    Model,
    PyTree,
    Results,
    Sample,
    SpecificationError,
    Targets,
    TracedFunction,
    Traits,
    UserMoments,
    aligned_targets,
    all_starts,
    by_name,
    check_counts,
    checked_start,
    checked_targets,
    checked_weight,
    critical_value,
    diagonal,
    explain_jumps,
    has_fresh_randomness,
    is_nearly_singular,
    is_unnamed,
    listing,
    parameter_names,
    plots,
    require_choice,
    static,
    trace_moments,
    traced,
)

WEIGHTS = ("optimal", "diagonal", "identity")
_WORDS = ErrorWording(
    "model(params)", "It must return the moments", "Use fewer.", "`params` has the structure of `start`."
)


@dataclass(frozen=True)
class DistanceLayout:
    moments: tuple[str, ...]
    # Where each target's moment is in what the model returns.
    places: tuple[int, ...]
    # The structure and shapes of the draws that the model is given, if any.
    draws: tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]


class _Distance(UserMoments):
    """g(θ) = m̂ − m(θ): one observation, whose moments are the targets less the model's. S is the targets' own."""

    kind: str = static()

    @property
    def traits(self) -> Traits:
        return replace(super().traits, linear=False, known_covariance=True)

    def pieces(self, theta: Array, part: Sample) -> list[Array]:
        own = self.function(ravel_pytree(self.start)[1](theta), part["draws"])
        return [(part["target"] - jnp.concatenate(jax.tree.leaves(own))[np.array(part.layout.places)])[:, None]]

    def score_products(self, left: Array, right: Array) -> Array:
        return jnp.asarray(self.sample["cov"])

    def gram(self) -> Array | None:
        return jnp.asarray(self.sample["cov"]) if self.kind == "optimal" else None

    def initial_weight(self) -> Array | None:
        if self.kind != "diagonal":
            return self.weight
        variances = diagonal(self.sample["cov"])
        return jnp.diag(1 / jnp.where(variances > 0, variances, jnp.inf))


@dataclass(repr=False, eq=False, kw_only=True)
class DistanceResults(Results):
    """`fitted` has each moment's `target`, that target's `std_error`, and the model's `fitted` value."""

    fitted: pd.DataFrame

    def _extra_blocks(self) -> list[Block]:
        return [Block.of(self.fitted, "Moments")]

    def plot_fit(self, level: float = 0.95, ax: object = None) -> Any:
        """Fitted against target moments, with the targets' intervals at `level`, on the axes `ax` or on new ones."""
        return plots.fitted_moments(self.fitted, critical_value(level), level, ax)


class MinimumDistance(Model[DistanceResults, None]):
    """Bring a model's moments close to aggregate ones: simulated moments, indirect inference, covariance structures.

    It takes one step under its `weight`, so `method`, `covariance` and `se` cannot be changed.

    model: A pure JAX function `model(params)`, or `model(params, draws)`, that returns the moments as a vector,
        list or dict.
    start: Starting values, as a dict, an array or any pytree. `params` has its structure.
    weight: "optimal" (the inverse covariance), "diagonal" (the inverse variances), "identity", or a matrix
        in the order of the targets.
    """

    results_type = DistanceResults
    has_observations = False
    shaped_by = ()

    model: Callable[..., Any] = traced()
    start: PyTree = traced()
    weight: Any = traced(default="optimal")
    _: KW_ONLY
    method: str = "one-step"

    def __post_init__(self) -> None:
        if (self.method, self.covariance, self.se or "sandwich") != ("one-step", None, "sandwich"):
            raise SpecificationError(
                "MinimumDistance takes one step with a given covariance. Leave out method, covariance and se, and "
                "choose weight=."
            )
        super().__post_init__()
        if not callable(self.model):
            raise SpecificationError(f"model={self.model!r} is not a function. Pass model(params).")
        object.__setattr__(self, "start", checked_start(self.start))
        if isinstance(self.weight, str):
            require_choice("weight", self.weight, WEIGHTS)
            object.__setattr__(self, "weight", _Choice(self.weight))
        elif isinstance(self.weight, pd.DataFrame):
            checked_weight("weight", by_name("weight's rows and columns", self.weight, None)[0])
            object.__setattr__(self, "weight", self.weight.copy())
        else:
            object.__setattr__(self, "weight", checked_weight("weight", self.weight))

    def fit(  # type: ignore[override]
        self, target: object, cov: object, simulations: float | None = None, draws: object = None
    ) -> DistanceResults:
        """Estimate, with checks, tests and labels.

        target: The data's moments, as a vector, a Series or a dict. Names are matched with those of the model.
        cov: The covariance of `target` itself (not of one observation), or a vector of its variances.
        simulations: If the model is simulated, the size of its sample over that of the data. Their noise
            multiplies the covariance by 1 + 1 / simulations.
        draws: Arrays for the model's second argument.
        """
        model = self if draws is None else replace(self, model=lambda params: self.model(params, draws))
        return Model.fit(model, checked_targets(target, cov, simulations))

    def prepare(self, target: Any, cov: Any = None, simulations: float | None = None) -> Sample:
        """Check `target`, `cov` and `simulations`, which are as in `fit`, and turn them into what `estimate` takes."""
        return super().prepare(checked_targets(target, cov, simulations))

    def estimate(  # type: ignore[override]
        self,
        target: Any,
        cov: Any = None,
        simulations: Any = None,
        draws: PyTree = None,
        *,
        tests: Sequence[str] | None = None,
    ) -> Estimate:
        """Estimate as a pure function, under `jit`, `vmap` and `grad`. Failure is a status.

        `target`, `cov`, `simulations` and `draws` are as in `fit`. They may also come as one dict or tuple, which is
        what a design returns for `monte_carlo`. `tests=["j"]` adds the p-value of J.
        """
        return super().estimate(target if cov is None else (target, cov, simulations, draws), tests=tests)

    def _traced(self, draws: PyTree) -> TracedFunction:
        if isinstance(self.model, TracedFunction):
            return self.model

        def absent(name: str) -> Exception:
            return SpecificationError(f"model(params) looks up {name!r}, and does not find it. Add it to start.")

        def call(params: PyTree, draws: PyTree) -> Any:
            return self.model(params) if draws is None else self.model(params, draws)

        return trace_moments(call, self.start, draws, absent, _WORDS)

    def read(self, data: Data) -> Sample:
        given = Targets.of(data)
        structure: PyTreeDef
        leaves, structure = jax.tree.flatten(given.draws)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        function = self._traced(structure.unflatten(shapes))
        if has_fresh_randomness(function, lambda: self._traced(structure.unflatten(shapes))):
            raise SpecificationError(
                "model(params) uses NumPy's or Python's random numbers, so each fit would get others. Draw them "
                "beforehand, and close over them or pass them as draws=."
            )
        names, places, target, cov = aligned_targets(given, function.names)
        if not isinstance(self.weight, str) and np.shape(self.weight) != cov.shape:
            raise SpecificationError(f"weight has shape {np.shape(self.weight)}, and must be {cov.shape} as cov is.")
        if data.record is not None and isinstance(given.simulations, Real):
            data.record.facts["Simulations"] = f"{given.simulations:g} for each observation"
        values = {"target": target, "cov": cov, "draws": given.draws}
        return Sample(
            values, np.ones(1, bool), layout=DistanceLayout(names, places, (structure, shapes)), divisible=False
        )

    def bind(self, sample: Sample) -> Self:
        structure, shapes = sample.layout.draws
        weight, names = self.weight, sample.layout.moments
        if isinstance(weight, pd.DataFrame):
            positions = [str(place) for place in range(len(names))]
            weight = by_name("target and weight", weight, None if is_unnamed(names) else names, positions)[0]
        return self.updated(model=self._traced(structure.unflatten(shapes)), weight=weight)

    def parameter_tree(self) -> object:
        return self.start

    def problem(self, sample: Sample) -> _Distance:
        kind, matrix = (str(self.weight), None) if isinstance(self.weight, str) else ("given", self.weight)
        return _Distance(sample, cast(TracedFunction, self.model), self.start, matrix, kind)

    def labels(self, sample: Sample, periods: Sequence[object]) -> Labels:
        names, order = parameter_names(self.start)
        facts = (("Covariance", "given"), ("Weight", str(self.weight) if isinstance(self.weight, str) else "given"))
        return Labels("Minimum distance", None, names, sample.layout.moments, order=order, facts=facts)

    def check(self, sample: Sample, record: DataRecord, labels: Labels) -> None:
        check_counts(labels)
        moments = np.array(labels.moments, object)
        certain = moments[np.diag(sample["cov"]) == 0]
        if len(certain) and isinstance(self.weight, str) and self.weight != "identity":
            raise DataError(
                f"cov gives no variance to {listing(certain)}, so weight={self.weight!r} is not defined. Leave "
                "those moments out, or use another weight."
            )
        if is_nearly_singular(sample["cov"]):
            record.caution(
                "rounding",
                "cov is so nearly singular that the rest may be only rounding. If the other targets imply one, as with "
                "shares that sum to one, leave that one out: J has too many degrees of freedom otherwise.",
            )
        if not self.starts and len(broken := moments[~np.isfinite(_at_the_start(self, sample)).all(0)]):
            raise EstimationError(
                f"model(params) or its derivative is not finite at the start, in {listing(broken)}. Look for a log of "
                "zero, a division by zero or an overflow, and choose another start."
            )

    def explain(self, fitted: FittedModel, found: None) -> None:
        explain_jumps(cast(TracedFunction, cast(MinimumDistance, fitted.bound).model), self.start, fitted)

    def report(self, common: CommonFields, fitted: FittedModel, found: None) -> DistanceResults:
        sample, internals = fitted.sample, fitted.fit.internals
        assert internals is not None
        left = internals.total - sample["cov"] @ internals.root.T @ internals.root @ internals.total
        # Targets and a covariance from a file keep their identities only to the file's digits.
        implied = np.abs(sample["cov"] @ internals.root.T @ internals.root) @ np.abs(sample["target"])
        slack = 1e-2 * np.sqrt(np.diag(sample["cov"])) + 1e-5 * implied
        false = ~fitted.fit.distinct & (np.abs(left) > slack)
        if false.any():
            raise DataError(
                f"cov is singular: it says that {listing(np.array(common.moment_names, object)[false])} follow exactly "
                "from the other targets, which is not so in the model. Leave those out, or use weight='diagonal'."
            )
        columns = {
            "target": sample["target"],
            "std_error": np.sqrt(np.diag(sample["cov"])),
            "fitted": sample["target"] - internals.total,
        }
        return DistanceResults(**vars(common), fitted=pd.DataFrame(columns, common.moment_names))


@jax.tree_util.register_static
class _Choice(str):
    """A weight's name, in a field that may also hold a traced matrix."""

    def __reduce__(self) -> tuple[object, ...]:
        return str, (str(self),)


@HostProgram
def _at_the_start(model: MinimumDistance, sample: Sample) -> Array:
    problem = model.constrained_problem(sample)
    start = all_starts(problem)[0]
    return jnp.stack(jax.jvp(problem.total, (start,), (jnp.ones_like(start),)))

"""Two faults of a user's moment function that show only after the fit. Each is looked for only if there is a sign."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Sample, Status, effective_rows
from ..errors import EstimationError, listing
from ..inference import FittedModel
from ..runtime import HostProgram, TracedFunction, has_guards
from .contract import Contract

INNER_FAILURE = "Give the inner solver more steps or a better guess, or keep the parameters where it works, by bounds=."
# With this many rows behind a slope, its standard error is itself uncertain by a sixth.
_FEW_ROWS = 36
# A skewed regressor or a rare dummy also has few rows behind a slope, but no more behind the moments' variance.
_TIMES_MORE = 5


@HostProgram
def _is_finite_at(bound: Contract, sample: Sample, thetas: Array) -> Array:
    problem = bound.constrained_problem(sample)
    thetas = thetas if problem.bounds is None else jax.vmap(problem.bounds.clip)(thetas)
    return jnp.isfinite(jax.lax.map(problem.total, thetas)).all()


def explain_inner_failure(function: TracedFunction, fitted: FittedModel) -> None:
    """Raise if the search stopped because a guard fails on the way to the minimum."""
    fit, internals = fitted.fit, fitted.fit.internals
    if internals is None or fit.status not in (Status.NOT_FINITE, Status.NOT_CONVERGED):
        return
    if not has_guards(function.program.jaxpr):
        return
    step = -np.asarray(internals.bread) @ internals.total
    if not _is_finite_at(fitted.bound, fitted.sample, fit.theta + np.outer([0, 1e-3, 1], step)):
        values = dict(zip(fitted.labels.shown_params, fit.values[fitted.labels.shown].round(6).tolist(), strict=True))
        raise EstimationError(
            f"An inner solver or an equinox.error_if in the moments fails where the estimate would be, so there is "
            f"none. The search ended at {values}. {INNER_FAILURE}"
        )


@HostProgram
def _rows_behind(bound: Contract, sample: Sample, theta: Array, bread: Array, directions: Array) -> tuple[Array, Array]:
    return effective_rows(bound.constrained_problem(sample), theta, bread, directions)


def warn_of_few_rows(fitted: FittedModel) -> None:
    """Of nonlinear moments in which a few rows carry the Jacobian, as under a sharply smoothed indicator."""
    fit, labels, internals = fitted.fit, fitted.labels, fitted.fit.internals
    if internals is None or fit.identification is None or fit.status != Status.OK or not fit.iterations:
        return
    # A strength is at most about the number of rows behind the Jacobian, so most fits need no further program.
    if not (fit.identification.strength < min(_FEW_ROWS, fitted.record.nobs / _TIMES_MORE)).any():
        return
    places = np.array(labels.shown)
    bread, directions = np.asarray(internals.bread)[places], np.asarray(fit.theta_cov)[places]
    of_slopes, of_noise = _rows_behind(fitted.bound, fitted.sample, fit.theta, bread, directions)
    if (few := (of_slopes < _FEW_ROWS) & (of_noise > _TIMES_MORE * of_slopes)).any():
        names = np.compress(few, labels.shown_params).tolist()
        fitted.record.caution(
            "few-rows",
            f"A few rows carry the Jacobian for {listing(names, 8)} (in effect {of_slopes[few].min():.0f} of "
            f"{fitted.record.nobs:,}), so the standard errors are unreliable. If you smooth an indicator, widen its "
            "bandwidth. Otherwise look for outliers.",
            names,
        )

"""The catalogue of all that a user may be told beside a result, and the one rule for what warns."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from .errors import JaxGMMWarning

NOTE, WARNING, FAILURE = "note", "warning", "failure"
# Takes a code and a text.
Say = Callable[[str, str], object]

# docs/cautions.md says what each code means.
_CODES = {
    # The numbers shown are right, and this explains them.
    NOTE: ("convention", "adjusted-interval", "stored"),
    # Something was left out, or a number shown may mislead.
    WARNING: (
        *("dropped-rows", "dropped-terms", "dropped-moments", "rounding", "gaps", "doubtful-values", "unused"),
        *("formula", "own-function", "invalid-instrument", "feedback", "lagged-outcome", "many-moments", "weak"),
        *("few-clusters", "few-periods", "few-rows", "no-standard-error", "repaired-covariance", "bound"),
        *("other-minimum", "overidentification", "serial-correlation", "homogeneity", "unstable", "psi"),
        *("error-form", "level", "estimator", "robust-set", "failed-fits", "no-prediction", "computing"),
    ),
    # The numbers shown allow no inference, so the parameters that it touches get no interval, p-value or stars.
    FAILURE: ("not-converged", "short-presample"),
}
SEVERITIES = {code: severity for severity, codes in _CODES.items() for code in codes}


@dataclass(frozen=True)
class Caution:
    """Something to know about a fit.

    code: Its kind, such as "weak". A warning's message ends with it, in square brackets.
    severity: "note", "warning" or "failure". All but a note are raised as a `JaxGMMWarning` too.
    parameters: The names of those that it touches.
    text: The cause, and what to do.
    """

    code: str
    severity: str
    parameters: tuple[str, ...]
    text: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", tuple(map(str, self.parameters)))

    def __str__(self) -> str:
        return self.text if self.severity == NOTE else f"{self.text} [{self.code}]"


def caution(code: str, text: str, parameters: Iterable[str] = (), mild: bool = False) -> Caution:
    """Make one, and warn of it unless it is a note. A `mild` case of any kind is only a note."""
    made = Caution(code, NOTE if mild else SEVERITIES[code], tuple(parameters), text)
    if made.severity != NOTE:
        warnings.warn(str(made), JaxGMMWarning, stacklevel=_depth_of_the_users_line())
    return made


def _depth_of_the_users_line() -> int:
    package = str(Path(__file__).parent / "_")[:-1]
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth

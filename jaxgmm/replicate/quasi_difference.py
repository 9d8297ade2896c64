"""Tables 1 and 2 of Min, "Panel data models with unobservable individual effects and time-invariant regressors"."""

import warnings
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ..data.panel import Panel
from ..errors import JaxGMMWarning
from ..models.quasi_difference.model import QuasiDifference
from ..report.tables import Block, Report
from ..simulation.designs.smooth_effects import SmoothEffects
from ..simulation.designs.time_varying_effects import TimeVaryingEffects
from ..simulation.monte_carlo import monte_carlo
from ..simulation.study import Studies
from .beyond_estimates import over_samples
from .side_by_side import side_by_side

REPS = 1_000
FORMULA = "y ~ lag(y) + lag(x) + z"
SYMBOLS = {"lag(y)": "alpha", "lag(x)": "beta", "z": "gamma"}

# Mean, standard deviation, and the least and greatest sample mean.
TABLE_1 = {
    "y": (2.364, 1.565, -0.052, 4.499),
    "x": (1.488, 1.012, 0.137, 2.622),
    "z": (1.500, 0.645, 1.395, 1.587),
    "psi f": (0.250, 0.220, 0.102, 0.402),
    "f": (0.500, 0.288, 0.458, 0.539),
}
CORRELATIONS = {
    (0, 1): 0.593,
    (0, 2): 0.553,
    (0, 3): 0.307,
    (0, 4): 0.544,
    (1, 2): 0.528,
    (1, 3): 0.332,
    (1, 4): 0.547,
    (2, 3): 0.292,
    (2, 4): 0.446,
}
# Mean estimate and mean standard error.
TABLE_2 = {
    200: {"lag(y)": (0.303, 0.194), "lag(x)": (0.136, 0.176), "z": (0.776, 0.396)},
    500: {"lag(y)": (0.350, 0.084), "lag(x)": (0.177, 0.077), "z": (0.678, 0.243)},
}
# α, the ratio of ψ, the entities and the heteroskedasticity.
MIRRORS = ((0.5, 0.8, 2_000, 0), (0.8, 0.5, 2_000, 0), (0.6, 0.9, 2_000, 1), (0.5, 0.8, 500, 1))
TWO_FACTORS = SmoothEffects(5_000, 8, ratio=-0.9, beta=0.5, gamma=0, fixed_effect=1)


def _sample_statistics(panel: Panel) -> tuple[Array, ...]:
    columns = jnp.stack([panel.full(panel.columns[name]) for name in ("y", "x", "z", "effect", "f")])
    lagged = jnp.concatenate([columns[:2, :, :-1], columns[2:, :, 1:]]).reshape(len(columns), -1)
    return columns.mean((1, 2)), columns.std((1, 2)), jnp.corrcoef(lagged)


def _table_1(reps: int, seed: int) -> list[Block]:
    means, sds, correlations = over_samples(TimeVaryingEffects(units=200), reps, seed, _sample_statistics)
    ours = np.stack([means.mean(0), sds.mean(0), means.min(0), means.max(0)], axis=1)
    rows = [
        [name, *(f"{value:.3f}" for pair in zip(own, paper, strict=True) for value in pair)]
        for (name, paper), own in zip(TABLE_1.items(), ours, strict=True)
    ]
    header = ["", *(cell for name in ("mean", "sd", "least mean", "greatest mean") for cell in (name, "paper"))]
    names = ["lag(y)", "lag(x)", "z", "psi f", "f"]
    pairs = [
        [f"{names[a]}, {names[b]}", f"{correlations[:, a, b].mean():.3f}", f"{paper:.3f}"]
        for (a, b), paper in CORRELATIONS.items()
    ]
    return [Block(rows, header, "Table 1: summary statistics, M = 200"), Block(pairs, ["", "correlation", "paper"])]


def _figures(studies: Studies, title: str, paper: dict[str, tuple[float, float]] | None) -> Block:
    summary, rows = studies.summary(), []
    columns = {
        "mean": "mean",
        "mean_se": "mean s.e.",
        "median": "median",
        "median_abs_error": "median |error|",
        "coverage": "coverage",
        "j_rejection": "J rejects",
    }
    for name, symbol in SYMBOLS.items():
        label = f"{symbol} = {summary['truth'].xs(name, level=1).iloc[0]:g}"
        if paper is not None:
            rows.append([f"{label}: printed in the paper", *(f"{value:.3f}" for value in paper[name]), *[""] * 5])
        for model in studies:
            found = summary.loc[(model, name)]
            rows.append(
                [f"{label}: {model}", *(f"{found[column]:.3f}" for column in columns), f"{found['failed']:.0f}"]
            )
    return Block(rows, ["", *columns.values(), "failed"], title)


def _smooth_effects(reps: int, seed: int) -> Block:
    model, rows = QuasiDifference("y ~ lag(y) + z", "id", "year"), []
    for alpha, ratio, units, spread in MIRRORS:
        study = monte_carlo(
            SmoothEffects(units, alpha=alpha, ratio=ratio, heteroskedasticity=spread), model, reps, seed, progress=False
        )
        estimates, summary = study.params["lag(y)"], study.summary()
        figures = [
            (abs(estimates - alpha) < abs(alpha - ratio) / 2).mean(),
            *summary["coverage"],
            summary["j_rejection"].iloc[0],
        ]
        label = f"alpha {alpha}, ratio {ratio}, {units:,} entities" + ", heteroskedastic" * spread
        rows.append([label, *(f"{each:.3f}" for each in figures), f"{summary['failed'].iloc[0]:.0f}"])
    header = ["", "true root", "covers alpha", "covers gamma", "J rejects", "failed"]
    return Block(rows, header, f"A smooth psi, {reps:,} replications")


def _factors(reps: int, seed: int) -> Block:
    models = {factors: QuasiDifference("y ~ lag(y) + x", "id", "year", factors=factors) for factors in (1, 2)}
    rows = []
    for truth, design in enumerate((TWO_FACTORS.updated(fixed_effect=np.float64(0)), TWO_FACTORS), 1):
        studies = monte_carlo(design, {str(name): model for name, model in models.items()}, reps, seed, progress=False)
        accepted = np.array([study.j_pvalues >= 0.01 for study in studies.values()])
        summary, right = studies[str(truth)].summary(), accepted[truth - 1] & ~accepted[: truth - 1].any(0)
        figures = [*summary["median"] - summary["truth"], *summary["coverage"], right.mean()]
        rows.append([f"{truth} factor(s)", *(f"{each:.3f}" for each in figures), f"{summary['failed'].iloc[0]:.0f}"])
    header = ["truth", "median bias: alpha", "beta", "covers alpha", "beta", "chosen rightly", "failed"]
    return Block(rows, header, f"Factors: {TWO_FACTORS.units:,} entities, 8 periods, {reps:,} replications")


def _k_statistic(model: QuasiDifference, panel: Panel) -> Array:
    return model.weak_statistics(panel, {"lag(y)": 0.5}).k


def _small_sample(reps: int, seed: int) -> Block:
    k = over_samples(TimeVaryingEffects(200), reps, seed, _k_statistic, QuasiDifference(FORMULA, "id", "year"))
    figures = [f"{np.mean(special.chdtrc(1, k) >= 0.05):.3f}", str(np.isnan(k).sum())]
    return Block([["K set for alpha", *figures]], ["", "coverage", "failed"], f"M = 200, {reps:,} replications")


def _table_2(units: int, spread: int, reps: int, seed: int) -> Block:
    paper = {} if spread else {"its procedure, here": QuasiDifference(FORMULA, "id", "year", procedure="paper")}
    models = paper | {"default": QuasiDifference(FORMULA, "id", "year")}
    studies = monte_carlo(TimeVaryingEffects(units, heteroskedasticity=spread), models, reps, seed, progress=False)
    assert isinstance(studies, Studies)
    title = "Variances that differ by unit and by period" if spread else "Table 2"
    return _figures(studies, f"{title}: M = {units}, {reps:,} replications", None if spread else TABLE_2[units])


def report(reps: int, seed: int) -> Report:
    parts: list[Callable[[int, int], Block]] = [partial(_table_2, *each) for each in ((200, 0), (500, 0), (500, 1))]
    parts += [_small_sample, _smooth_effects, _factors]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxGMMWarning)  # The tables count the failures.
        tables = side_by_side(lambda part: part(reps, seed), parts)
    note = (
        "The stated process has a stationary mean of y of 2.19, so Table 1's rows for y and x cannot be matched. "
        "Table 2's figures describe the replications that did not fail."
    )
    return Report([*_table_1(reps, seed), *tables], [note])

"""Tables 1 and 2 of Min, "Panel data models with unobservable individual effects and time-invariant regressors"."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..data import Panel
from ..models.quasi_difference.model import QuasiDifference
from ..report import Block, Report
from ..simulation.designs import SmoothEffects, TimeVaryingEffects
from ..simulation.monte_carlo import monte_carlo

REPS = 1_000
DEFAULT, PAPERS = (
    QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year", procedure=each) for each in ("default", "paper")
)
COLUMNS = ["truth", "mean", "mean_se", "median", "median_abs_error", "coverage", "j_rejection", "failed"]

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
MIRRORS = pd.DataFrame(
    [(0.5, 0.8, 2_000, 0), (0.8, 0.5, 2_000, 0), (0.6, 0.9, 2_000, 1), (0.5, 0.8, 500, 1)],
    columns=["alpha", "ratio", "units", "heteroskedasticity"],
)


def _describe(_: object, panel: Panel) -> dict[str, Array]:
    columns = jnp.stack([panel.full(panel.columns[name]) for name in ("y", "x", "z", "effect", "f")])
    lagged = jnp.concatenate([columns[:2, :, :-1], columns[2:, :, 1:]]).reshape(len(columns), -1)
    return {"mean": columns.mean((1, 2)), "sd": columns.std((1, 2)), "correlation": jnp.corrcoef(lagged)}


def _table_1(found: pd.DataFrame) -> list[Block]:
    rows = []
    for number, (name, paper) in enumerate(TABLE_1.items()):
        means = found[f"mean[{number}]"]
        own = (means.mean(), found[f"sd[{number}]"].mean(), means.min(), means.max())
        rows.append([name, *(f"{value:.3f}" for pair in zip(own, paper, strict=True) for value in pair)])
    header = ["", *(cell for name in ("mean", "sd", "least mean", "greatest mean") for cell in (name, "paper"))]
    names = ["lag(y)", "lag(x)", "z", "psi f", "f"]
    pairs = [
        [f"{names[a]}, {names[b]}", f"{found[f'correlation[{a}, {b}]'].mean():.3f}", f"{paper:.3f}"]
        for (a, b), paper in CORRELATIONS.items()
    ]
    return [Block(rows, header, "Table 1: summary statistics, M = 200"), Block(pairs, ["", "correlation", "paper"])]


def _papers_tables(reps: int, seed: int) -> list[Block]:
    models = {"its procedure, here": PAPERS, "default": DEFAULT}
    grid = monte_carlo(TimeVaryingEffects(), models, reps, seed, grid={"units": list(TABLE_2)}, statistics=_describe)
    printed = {(units, "printed in the paper", name): own for units in TABLE_2 for name, own in TABLE_2[units].items()}
    table = pd.concat([pd.DataFrame(printed, ["mean", "mean_se"]).T, summary := grid.summary()])[COLUMNS]
    table = table.rename_axis(summary.index.names).swaplevel().sort_index(level=[0, 1], sort_remaining=False)
    uneven = monte_carlo(TimeVaryingEffects(heteroskedasticity=1), DEFAULT, reps, seed).summary()[COLUMNS]
    k = monte_carlo(TimeVaryingEffects(200), DEFAULT, reps, seed, tests=["K"], truth={"lag(y)": 0.5}).tests["K"]
    return [
        *_table_1(grid.at(units=200)["default"].statistics),
        Block.indexed(table, 3, title="Table 2"),
        Block.indexed(uneven, 3, title="Variances that differ by unit and by period, M = 500"),
        Block(
            [["K set for alpha, M = 200", f"{(k >= 0.05).mean():.3f}", str(k.isna().sum())]], ["", "coverage", "failed"]
        ),
    ]


def _smooth_effects(reps: int, seed: int) -> Block:
    grid = monte_carlo(SmoothEffects(), QuasiDifference("y ~ lag(y) + z", "id", "year"), reps, seed, grid=MIRRORS)
    near = [
        (abs(study.params["lag(y)"] - at["alpha"]) < abs(at["alpha"] - at["ratio"]) / 2).mean() for at, study in grid
    ]
    table = grid.summary().assign(true_root=np.repeat(near, 2))[["true_root", "coverage", "j_rejection", "failed"]]
    return Block.indexed(table, 3, title="A smooth psi")


def _factors(reps: int, seed: int) -> Block:
    design, tables = SmoothEffects(5_000, 8, ratio=-0.9, beta=0.5, gamma=0), dict[int, Any]()
    models: Any = {factors: QuasiDifference("y ~ lag(y) + x", "id", "year", factors=factors) for factors in (1, 2)}
    for truth, (_, studies) in enumerate(monte_carlo(design, models, reps, seed, grid={"fixed_effect": [0, 1]}), 1):
        accepted = np.array([study.j_pvalues >= 0.01 for study in studies.values()])
        right = accepted[truth - 1] & ~accepted[: truth - 1].any(0)
        tables[truth] = (
            studies[truth].summary().eval("median_bias = median - truth").assign(chosen_rightly=right.mean())
        )
    table = pd.concat(tables, names=["factors"])[["median_bias", "coverage", "chosen_rightly", "failed"]]
    return Block.indexed(table, 3, title="Factors: 5,000 entities, 8 periods")


def report(reps: int, seed: int) -> Report:
    note = (
        f"Each design has {reps:,} replications, and the figures describe those that did not fail. The stated process "
        "has a stationary mean of y of 2.19, so Table 1's rows for y and x cannot be matched."
    )
    return Report([*_papers_tables(reps, seed), _smooth_effects(reps, seed), _factors(reps, seed)], [note])

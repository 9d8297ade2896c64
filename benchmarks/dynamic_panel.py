"""Two-step difference GMM with Windmeijer's errors and its tests, on 20,000 entities and 10 periods."""

import tempfile
from pathlib import Path

import numpy as np

import jaxgmm as jg

from .timing import Row, alternate, r_has, require_same, run_r, seconds


def run():
    if not r_has("plm"):
        return []
    frame = jg.designs.TimeVaryingEffects(units=20_000, periods=10, psi_variation=0).frame()[["id", "year", "y", "x"]]
    model = jg.DynamicPanel("y ~ lag(y) + x", "id", "year", instruments=[jg.Lags("y", 2), "x"], time_effects=True)
    cold, results = seconds(model.fit, frame), model.fit(frame)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "panel.csv", index=False)

        def pgmm():
            elapsed, *figures = run_r(Path(__file__).with_suffix(".R"), path)
            require_same(np.append(results.params, results.std_errors), figures, 1e-6)
            return elapsed

        ours, theirs = alternate([lambda: seconds(model.fit, frame), pgmm], rounds=1)
    ratio = f"{theirs / ours:.0f}x ({theirs / cold:.1f}x cold)"
    return [
        Row(
            "Dynamic panel, 20,000 x 10, one fit",
            "R plm::pgmm, 1 core",
            f"{ours:.2f} s",
            f"{theirs:.1f} s",
            ratio,
            f"{cold - ours:.1f} s",
        )
    ]

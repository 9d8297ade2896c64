"""2SLS on a million rows with 100,000 and 1,000 absorbed levels, clustered, against pyfixest and fixest."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest

import jaxgmm as jg

from .timing import ALL_CORES, Row, alternate, in_new_process, r_has, require_same, run_r, seconds

MODEL = jg.IV(
    "y ~ w + [x ~ z1 + z2]", absorb="firm + market", method="one-step", covariance=jg.Cluster("firm"), small=True
)
MEMORY = """
import sys
from benchmarks.absorb import MODEL, frame
from benchmarks.scale import peak
MODEL.fit(frame(20_000))
before = peak()
MODEL.fit(frame(int(sys.argv[1])))
print((peak() - before) / 1e6)
"""


def frame(rows, movers=1.0):
    """Each firm has a market of its own, and that share of rows are in a random one."""
    random = np.random.default_rng(0)
    firm = random.integers(rows // 10, size=rows)
    market = np.where(random.random(rows) < movers, random.integers(1_000, size=rows), firm % 1_000)
    effects = random.normal(size=rows // 10)[firm] + random.normal(size=1_000)[market]
    w, z1, z2, u, v = random.normal(size=(5, rows))
    x = 0.3 * (z1 + z2) + effects + 0.5 * u + v
    return pd.DataFrame(
        {"y": x + w + effects + u, "x": x, "w": w, "z1": z1 + effects, "z2": z2, "firm": firm, "market": market}
    )


def theirs(data):
    return pyfixest.feols("y ~ w | firm + market | x ~ z1 + z2", data, vcov={"CRV1": "firm"})


def in_r(data, ours):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        elapsed, *figures = run_r(Path(__file__).with_suffix(".R"), path)
    require_same(np.append(ours.params, ours.std_errors), figures, 1e-5)
    return elapsed


def run():
    rows, with_r = [], r_has("fixest")
    for workload, movers in (("random", 1.0), ("5% movers", 0.05)):
        data = frame(1_000_000, movers)
        first = seconds(MODEL.fit, data)
        ours, other = MODEL.fit(data), theirs(data)
        require_same(np.array([ours.params, ours.std_errors]), [other.coef()[["w", "x"]], other.se()[["w", "x"]]], 1e-6)
        own, peer = alternate([functools.partial(seconds, each, data) for each in (MODEL.fit, theirs)])
        figures = (f"{own:.2f} s", f"{peer:.2f} s", f"{peer / own:.2f}x", f"{first - own:.1f} s" * (not rows))
        rows.append(Row(f"Absorbed effects, {workload}", f"pyfixest {pyfixest.__version__}", *figures))
        if with_r:
            peer = in_r(data, ours)
            rows.append(Row("", f"R fixest, {ALL_CORES}", figures[0], f"{peer:.2f} s", f"{peer / own:.2f}x"))
    one, four = (in_new_process(MEMORY, count)[0] for count in (1_000_000, 4_000_000))
    return [
        *rows,
        Row("Its memory, 4 million rows", "1 million", f"{four:,.0f} MB", f"{one:,.0f} MB", f"{four / one:.1f} times"),
    ]

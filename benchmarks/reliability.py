"""The solver against SciPy's `trf` on NIST's certified least-squares problems.

Run `python -m benchmarks.reliability FOLDER`, where the folder has the .dat files of NIST's nonlinear regression data.
"""

import re
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxgmm as jg

PERTURBATIONS = 5


@dataclass
class Certified:
    curve: object
    target: np.ndarray
    starts: np.ndarray
    solution: np.ndarray

    @classmethod
    def read(cls, path):
        _, _, rest = path.read_text().partition("Model:")
        table = np.loadtxt(re.findall(r"b\d+ *=((?: +\S+){4}) *\n", rest))
        rows = np.loadtxt(rest.rpartition("Data:")[2].splitlines()[1:])
        left, right = re.search(r"(log\[y\]|\by) += (.*?)\+ +e\s", rest, re.DOTALL).groups()
        code = " ".join(right.translate(str.maketrans("[]", "()")).split())
        known = vars(jnp) | {"x": rows[:, 1], "x1": rows[:, 1], "x2": rows[:, -1]}

        def curve(b):
            return eval(code, known | {f"b{number + 1}": b[number] for number in range(len(table))})

        return cls(curve, rows[:, 0] if left == "y" else np.log(rows[:, 0]), table.T[:2], table.T[2])

    def by_jaxgmm(self, start):
        """NaN unless it claims to have converged."""
        model = jg.MinimumDistance(self.curve, start, weight="identity")
        with warnings.catch_warnings(action="ignore"):
            try:
                results = model.fit(self.target, np.ones(len(self.target)))
            except jg.EstimationError:
                return start * np.nan
        return results.params.to_numpy() if results.converged else start * np.nan

    def by_scipy(self, starts):
        gaps = jax.jit(lambda b: self.curve(b) - self.target)
        slopes, tolerances = jax.jit(jax.jacfwd(gaps)), dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        for start in starts:
            try:
                found = least_squares(gaps, start, slopes, max_nfev=2_000, **tolerances)
                yield found.x if found.success else start * np.nan
            except ValueError:
                yield start * np.nan

    def outcome(self, point):
        squares, least = (((self.curve(b) - self.target) ** 2).sum() for b in (point, self.solution))
        solved = np.allclose(point, self.solution, 1e-4, 0) or squares <= least * (1 + 1e-7)
        return "solved" if solved else "failed" if np.isnan(point).any() else "another point"


def main(folder):
    jax.config.update("jax_enable_x64", True)
    random, rows = np.random.default_rng(0), []
    for path in sorted(Path(folder).glob("*.dat")):
        problem = Certified.read(path)
        moved = problem.starts * random.lognormal(0, 0.2, (PERTURBATIONS, *problem.starts.shape))
        starts = np.concatenate([problem.starts, *moved])
        for solver, points in (("jaxgmm", map(problem.by_jaxgmm, starts)), ("trf", problem.by_scipy(starts))):
            for number, point in enumerate(points):
                rows.append(("published" if number < 2 else "perturbed", solver, problem.outcome(point)))
    starts, solvers, outcomes = map(list, zip(*rows, strict=True))
    print(pd.crosstab([starts, solvers], [outcomes], rownames=["starts", "solver"], colnames=["outcome"]))


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main(sys.argv[1])

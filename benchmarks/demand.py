"""Nevo's cereal problem from his starting values. Each run is a new process, timed from imports to standard errors."""

from jaxgmm.runtime import cores

from .timing import ALL_CORES, Row, alternate, in_new_process, require_same

_TIMED = """
import sys, time, warnings
warnings.simplefilter("ignore")
began = time.perf_counter()
{}
print(time.perf_counter() - began, objective, price)
"""
_OURS = """
from examples.cereal_demand import by_market, fit, tables
results = fit(by_market(*tables()))
objective, price = results.nobs**2 * results.objective, results.params["price"]
"""
# The settings are those of pyblp's tutorial on these data.
_PYBLP = """
import contextlib, numpy as np, pandas as pd, pyblp
pyblp.options.verbose, processes = False, int(sys.argv[1])
products, consumers = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
linear = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
random = pyblp.Formulation("1 + prices + sugar + mushy")
demographics = pyblp.Formulation("0 + income + income_squared + age + child")
problem = pyblp.Problem((linear, random), products, demographics, consumers)
sigma = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
pi = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.2650, 0, -0.8091, 0]]
with pyblp.parallel(processes) if processes > 1 else contextlib.nullcontext():
    results = problem.solve(sigma, pi, optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}), method="1s")
objective, price = results.objective.item(), results.beta.item()
"""


def _timer(program, *arguments):
    def timer():
        elapsed, *figures = in_new_process(_TIMED.format(program), *arguments)
        require_same(figures, [4.5615141648, -62.7299], 1e-5)
        return elapsed

    return timer


def run():
    ours, *theirs = alternate([_timer(_OURS), _timer(_PYBLP, 1), _timer(_PYBLP, cores())], rounds=1)
    workload = "Nevo's demand, with imports and compiling"
    return [
        Row(workload, f"pyblp, {used}", f"{ours:.1f} s", f"{each:.1f} s", f"{each / ours:.1f}x")
        for used, each in zip(["1 process", ALL_CORES], theirs, strict=True)
    ]

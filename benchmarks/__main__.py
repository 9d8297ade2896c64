import importlib
import platform
import sys

import jax

from jaxgmm.report.tables import Block
from jaxgmm.simulation.threads import cores

NAMES = [
    "singletons",
    "exponential",
    "quasi_difference",
    "selection",
    "first_fit",
    "dynamic_panel",
    "gradient",
    "scale",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {sorted(unknown)}. Choose from {NAMES}.")
rows = [row for name in sys.argv[1:] or NAMES for row in importlib.import_module(f"benchmarks.{name}").run()]
title = f"{cores()} {platform.machine()} cores, Python {platform.python_version()}, JAX {jax.__version__}. Studies: warm time for each replication."
print(Block(rows, ["workload", "against", "jaxgmm", "peer", "ratio", "compiling", "over draws alone"], title).text())

import importlib
import platform
import sys

import jax

from jaxgmm.report.tables import Block
from jaxgmm.runtime.threads import cores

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
rows = []
for name in sys.argv[1:] or NAMES:
    print(f"Running {name}", file=sys.stderr)
    rows += importlib.import_module(f"benchmarks.{name}").run()
machine = f"{cores()} {platform.machine()} cores, Python {platform.python_version()}, JAX {jax.__version__}"
title = f"{machine}. A study's time is for one replication, once compiled."
print(Block(rows, ["workload", "against", "jaxgmm", "peer", "ratio", "compiling", "over draws alone"], title).text())

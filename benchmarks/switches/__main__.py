"""A spawned process cannot import this module, so the work is in trials.py."""

import sys

from .trials import main

main(*sys.argv[1:])

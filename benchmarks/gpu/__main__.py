"""jaxgmm on a GPU, beside its peers. Run each part from the root of a checkout: `python -m benchmarks.gpu main`.

A part ends within eight minutes. Each result is printed, and added to PART.jsonl, as soon as its workload ends.
"""

import argparse
import json
import math
import os
import platform
import sys
import time
from pathlib import Path

from .contest import ROUNDS, contest
from .parts import PARTS, Entrants

SECONDS_A_PART, SECONDS_A_WORKLOAD = 460, 45


def line(record, leader):
    start = f"{record['workload']:<15}{record['entrant']:<26}"
    if "failure" in record:
        return f"{start}FAILED: {record['failure']}"
    ratio = f"{record['times_as_long']:.2f}x" if "times_as_long" in record else ""
    same = record is not leader and "program" in record and record["program"] == leader.get("program")
    figures = (
        f"{record['seconds_each'] * 1e6:>16,.2f}{ratio:>15}{record['compiling']:>13.1f}{record.get('chunk', ''):>8}"
    )
    return f"{start}{figures}  {'the same program' if same else record.get('device', '')}"


def run_part(part, names, rehearsal, folder):
    """Whether every result was had."""
    deadline, complete = math.inf if rehearsal else time.monotonic() + SECONDS_A_PART, True
    machine = {"cores": len(os.sched_getaffinity(0)), "python": platform.python_version(), "rehearsal": rehearsal}
    print(f"\n{part}: {machine}")
    print(f"{'workload':<15}{'entrant':<26}{'us for each':>16}{'times as long':>15}{'compiling, s':>13}{'chunk':>8}")
    for number, name in enumerate(names):
        if time.monotonic() + SECONDS_A_WORKLOAD > deadline:
            print(f"Out of time. Go on with: python -m {__package__} {part} --only {' '.join(names[number:])}")
            return False
        entrants = list(PARTS[part][name](Entrants(rehearsal), name))
        records = [
            {"workload": name} | each | machine for each in contest(entrants, deadline, 1 if rehearsal else ROUNDS)
        ]
        with open(folder / f"{part}.jsonl", "a") as file:
            file.writelines(json.dumps(record) + "\n" for record in records)
        print(*(line(record, records[0]) for record in records), sep="\n", flush=True)
        complete &= not any("failure" in record for record in records)
    return complete


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    contents = "; ".join(f"{part} has {', '.join(names)}" for part, names in PARTS.items())
    parser.add_argument("parts", nargs="+", choices=PARTS, metavar="PART", help=contents)
    parser.add_argument("--only", nargs="+", metavar="WORKLOAD", help="some of the parts' workloads")
    parser.add_argument("--rehearse", action="store_true", help="on the CPU, at a small size; the times mean nothing")
    parser.add_argument("--out", type=Path, default=Path("build/gpu"), help="the folder for the results")
    options = parser.parse_args()
    chosen = {part: [name for name in PARTS[part] if name in (options.only or [name])] for part in options.parts}
    if absent := set(options.only or ()).difference(*chosen.values()):
        parser.error(f"These parts do not have {', '.join(sorted(absent))}: {contents}.")
    if options.out.is_file():
        parser.error(f"--out names the file {options.out}. Name a folder.")
    options.out.mkdir(parents=True, exist_ok=True)
    complete = [run_part(part, names, options.rehearse, options.out) for part, names in chosen.items() if names]
    sys.exit(0 if all(complete) else "Some results are missing.")


if __name__ == "__main__":
    main()

"""Whether the warnings on textbook fits are borne out: `python -m benchmarks.textbook [draws]`.

The simulation that is calibrated to a fit draws from its own rows or clusters, with the moments recentred. In that
population the model is true and the truth is the estimate. A warning about intervals is borne out if the usual one
misses half as often again as it should on one side, or if the estimates spread a fifth more. A test's warning is
borne out if J is beyond 95% of the draws'. A warning that something was left out is a plain fact.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxgmm as jg

from .textbook_fits import cross_sections, panels, time_series

FACTS, TESTS = (
    ("dropped-rows", "dropped-terms", "dropped-moments", "no-standard-error"),
    ("overidentification", "homogeneity"),
)


def evidence(results, caution, draws):
    """And whether it bears the warning out."""
    if caution.code in FACTS:
        return "a fact", True
    bootstrap, names = results.bootstrap(draws), list(caution.parameters)
    if caution.code in TESTS:
        return f"J's p-value is {bootstrap.j_pvalue:.3f}", bootstrap.j_pvalue < 0.05
    tstats, draws = bootstrap.tstats[names].dropna(), bootstrap.params[names]
    missed = np.array([(tstats < -1.96).mean(), (tstats > 1.96).mean()])
    spread = (draws.quantile(0.975) - draws.quantile(0.025)) / (2 * 1.96 * results.std_errors[names])
    words = f"covers {1 - missed.sum(0).max():.3f}, misses {missed.max():.3f} on one side, spread {spread.max():.2f}"
    return words, missed.max() > 1.5 * 0.025 or spread.max() > 1.2


def main(draws=1_999):
    rows, fits = [], cross_sections() | time_series() | panels()
    warnings.simplefilter("ignore", jg.JaxGMMWarning)
    for name, (model, frame) in fits.items():
        results = model.fit(frame)
        row = {
            "fit": name,
            "inference": ", ".join(results.inference.unique()),
            "finite": np.isfinite(results.conf_int()[results.inference != "none"]).all(axis=None),
        }
        found = [
            (each.code, *evidence(results, each, int(draws))) for each in results.cautions if each.severity != "note"
        ]
        rows += [row | dict(zip(("warning", "evidence", "borne out"), each, strict=True)) for each in found] or [row]
        print(f"Finished {name}", file=sys.stderr)
    table = pd.DataFrame(rows)
    print(table.fillna("").to_string(index=False))
    warned = table.dropna(subset="warning")
    borne_out = warned["borne out"].astype(int).sum()
    print(f"{warned.fit.nunique()} of {len(fits)} fits warn, and {borne_out} of {len(warned)} warnings are borne out.")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Arellano-Bond beside quasi-differencing on the same samples, when ψ is constant and when it varies."""

import jaxgmm as jg

MODELS = {
    "Arellano-Bond": jg.DynamicPanel(
        "y ~ lag(y) + lag(x)", "id", "year", instruments=[jg.Lags("y", 2), jg.Lags("x", 2)], time_effects=True
    ),
    "quasi-difference": jg.QuasiDifference("y ~ lag(y) + lag(x) + z", "id", "year"),
}


def main(reps=300, units=2_000, periods=10):
    summaries = {}
    for name, variation in {"constant": 0, "varying": 1}.items():
        design = jg.designs.TimeVaryingEffects(units, periods, psi_variation=variation)
        summaries[name] = jg.monte_carlo(design, MODELS, reps).summary()
        print(
            f"\npsi is {name}",
            summaries[name][["truth", "median", "coverage", "j_rejection", "failed"]].round(3),
            sep="\n",
        )
    return summaries


if __name__ == "__main__":
    main()

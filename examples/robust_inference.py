"""Where the usual intervals fail: false moments, and weak instruments."""

import functools

import jax
import numpy as np
from scipy.stats import chi2

import jaxgmm as jg

jax.config.update("jax_enable_x64", True)
FORMULA = "y ~ [x ~ z1 + z2 + z3]"


def draw(key, rows, strength, violation, endogeneity):
    z1, z2, z3, u, v = jax.random.normal(key, (5, rows))
    x = strength * (z1 + z2 + z3) + endogeneity * u + (1 - endogeneity**2) ** 0.5 * v
    # The two violations offset each other, so by symmetry every method still aims at a slope of one.
    return {"y": x + violation * (z1 - z2) + u, "x": x, "z1": z1, "z2": z2, "z3": z3}


def misspecified_coverage(reps, methods):
    models = {
        (method, se): jg.IV(FORMULA, method=method, se=se)
        for method in methods
        for se in ("sandwich", "misspecification")
    }
    design = functools.partial(draw, rows=5_000, strength=0.3, violation=0.4, endogeneity=0.5)
    studies = jg.monte_carlo(design, models, reps, truth={"x": 1})
    return {name: study.summary().loc["x", "coverage"] for name, study in studies.items()}


def weak_rejections(reps):
    model = jg.IV(FORMULA)

    def one(key):
        sample = draw(key, rows=1_000, strength=0.02, violation=0, endogeneity=0.95)
        estimate, weak = model.estimate(sample), model.weak_statistics(sample, {"x": 1.0})
        return {"Wald": ((estimate.params[1] - 1) / estimate.std_errors[1]) ** 2, "S": weak.s, "K": weak.k}

    stats = jax.lax.map(one, jax.random.split(jax.random.key(0), reps), batch_size=100)
    return {name: float(np.mean(stats[name] > chi2.isf(0.05, df))) for name, df in {"Wald": 1, "S": 3, "K": 1}.items()}


def main(reps=2_000, methods=("two-step",)):
    coverage, rejections = misspecified_coverage(reps, methods), weak_rejections(reps)
    print(
        "Coverage of 95% intervals under false moments:",
        *(f"  {', '.join(name)}: {share:.3f}" for name, share in coverage.items()),
        sep="\n",
    )
    print("Rejections of a true null at 5% under weak instruments:", rejections)
    return coverage, rejections


if __name__ == "__main__":
    main()

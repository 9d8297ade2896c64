"""Each example, at a small size."""

import pandas as pd
import pytest
from helpers import close

from examples import (
    arellano_bond_and_quasi_difference,
    bandwidth_gradient,
    demo,
    earnings_process,
    euler_equation,
    hausman_taylor_and_quasi_difference,
    learned_instruments,
    new_estimator,
    production_function,
    robust_inference,
    simulated_moments,
)


def test_demo(capsys):
    demo.main(reps=200)
    printed = capsys.readouterr().out
    assert "Beside fixed effects" in printed and "Table 1" in printed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*replications.* failed")
def test_arellano_bond_fails_only_when_psi_varies():
    summaries = arellano_bond_and_quasi_difference.main(reps=30, units=10_000, periods=6)
    rejections = {name: summary["j_rejection"].groupby("model").first() for name, summary in summaries.items()}
    assert rejections["varying"]["Arellano-Bond"] > 0.8
    assert max(*rejections["constant"], rejections["varying"]["quasi-difference"]) < 0.25


@pytest.mark.slow
def test_hausman_taylor_needs_a_constant_effect_and_quasi_differencing_a_varying_one():
    errors = (
        hausman_taylor_and_quasi_difference.main(reps=30).summary()["median_abs_error"].unstack().droplevel("units")
    )
    assert errors.loc[(0, "Hausman-Taylor")].drop("Intercept").max() < 0.1 < errors.loc[(0, "quasi-difference"), "z"]
    assert errors.loc[(0.8, "quasi-difference")].max() < 0.1 < errors.loc[(0.8, "Hausman-Taylor"), "x2"]


@pytest.mark.slow
@pytest.mark.x64
def test_learned_instruments_come_near_the_bound():
    ratios = learned_instruments.main(rows=20_000, steps=200)
    assert ratios["learned"] < 1.1 and ratios["z itself"] > 2


@pytest.mark.slow
def test_simulated_moments_recover_the_truth():
    results = simulated_moments.main(workers=1_000)
    assert (abs(results.params - pd.Series(simulated_moments.TRUTH)) < 4 * results.std_errors).all()


@pytest.mark.slow
@pytest.mark.x64
def test_gradient_descent_on_the_bandwidth_ends_where_a_grid_search_does():
    found, curve = bandwidth_gradient.main(reps=16, firms=1_000)
    assert curve.index[0] < curve.idxmin() < curve.index[-1]
    close(found, curve.idxmin(), 0.1)


@pytest.mark.slow
def test_new_estimator_covers():
    close(new_estimator.main(reps=1_000).loc["coverage", "slope"], 0.95, 0, 0.025)


@pytest.mark.slow
@pytest.mark.x64
def test_robust_inference_holds_where_the_usual_kind_fails():
    coverage, rejections = robust_inference.main(reps=2_000, methods=["two-step"])
    assert coverage["two-step", "sandwich"] < 0.93 <= coverage["two-step", "misspecification"] <= 0.97
    close([rejections["S"], rejections["K"]], 0.05, 0, 0.015)
    assert rejections["Wald"] > 0.3


def test_the_structural_examples_converge_to_plausible_values():
    euler, production, earnings = (each.main() for each in (euler_equation, production_function, earnings_process))
    assert euler.converged and production.converged and earnings.converged
    assert 0.95 < euler.params["beta"] < 1.05 and 0 < production.params["rho"] < 1
    assert earnings.params["permanent"] == 0 and 0.8 < earnings.params["rho"] < 1

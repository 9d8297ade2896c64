import numpy as np
import pandas as pd
import pytest
from helpers import allow, close, same_fit

import jaxgmm as jg
from jaxgmm import Instrument, Lags


def panel(units=150, periods=7):
    frame = jg.designs.TimeVaryingEffects(units, periods, psi_variation=0).frame()
    return frame.assign(w=np.random.default_rng(0).uniform(0.5, 2, units)[frame.id - 1])


def one_step_by_hand(frame, system, orthogonal):
    """Row by row, after Roodman (2009): Lags(y, 2) and an ordinary x, for y ~ lag(y) + x."""
    periods = frame.year.max()
    y, x = (
        frame.pivot(index="id", columns="year", values=name).reindex(columns=range(1, periods + 1)).to_numpy()
        for name in "yx"
    )
    balanced = np.eye(periods) - np.eye(periods, k=-1)
    if orthogonal:
        for t in range(1, periods):
            balanced[t, t:] = -1 / (periods - t)
            balanced[t, t - 1] = 1
            balanced[t] /= np.linalg.norm(balanced[t])
    loadings = np.vstack([balanced, np.eye(periods)])
    entities = []
    for own_y, own_x, weight in zip(y, x, frame.groupby("id").w.first(), strict=True):
        levels = np.column_stack([own_y, np.ones(periods), np.append(np.nan, own_y[:-1]), own_x])
        complete = [t for t in range(periods) if np.isfinite(levels[t]).all()]
        rows, z = np.zeros((2 * periods, 4)), np.zeros((2 * periods, periods**2 + periods + 2))
        for t in complete:
            later = [s for s in complete if s > t]
            row = t + 1 if orthogonal else t
            if later if orthogonal else t - 1 in complete:
                scale = np.sqrt(len(later) / (len(later) + 1))
                rows[row] = scale * (levels[t] - levels[later].mean(0)) if orthogonal else levels[t] - levels[t - 1]
                z[row, row * periods : row * periods + row - 1], z[row, -1] = (
                    np.nan_to_num(own_y[: row - 1]),
                    rows[row, 3],
                )
            if system:
                rows[periods + t], z[periods + t, -2:] = levels[t], (1, own_x[t])
                z[periods + t, periods**2 + t] = np.nan_to_num(own_y[t - 1] - own_y[t - 2]) if t > 1 else 0
        entities.append((rows[:, 0], rows[:, 2 - system :], z, weight))
    weight = np.linalg.pinv(sum(w * z.T @ loadings @ loadings.T @ z for _, _, z, w in entities))
    zx, zy = sum(w * z.T @ x for _, x, z, w in entities), sum(w * z.T @ y for y, _, z, w in entities)
    bread = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight)
    scores = np.array([w * bread @ z.T @ (y - x @ bread @ zy) for y, x, z, w in entities])
    return bread @ zy, scores.T @ scores


@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("transform", ["difference", "orthogonal"])
def test_holes_and_weights_follow_the_rules(system, transform):
    frame = panel().sample(frac=0.85, random_state=0)
    frame.loc[frame.index[:20], "x"] = np.nan
    model = jg.DynamicPanel("y ~ lag(y) + x", "id", "year", system=system, transform=transform, method="one-step")
    results = model.fit(frame, weights="w")
    params, cov = one_step_by_hand(frame, system, transform == "orthogonal")
    close(results.params, params)
    close(results.cov, cov, 1e-6)


def test_an_instrument_confined_to_one_equation():
    def count(*instruments):
        return len(
            jg.DynamicPanel("y ~ lag(y) + z", "id", "year", instruments=instruments, system=True)
            .prepare(panel(periods=5))
            .layout.columns
        )

    assert count(Lags("y", 2), Instrument("z", "levels")) == 6 + 3 + 1 + 1
    assert count(Lags("y", 2, equation="difference"), Instrument("z", "levels")) == 6 + 1 + 1
    assert count(Lags("y", 1, 2, equation="levels")) == 3 + 2 + 1
    with pytest.raises(jg.SpecificationError, match="system=True"):
        jg.DynamicPanel("y ~ lag(y)", "id", "year", instruments=[Instrument("z", "levels")])


@allow("weak")
def test_time_effects_equal_explicit_dummies_and_absorb_a_shift():
    frame = panel()
    dummies = " + ".join(f"I(year == {year})" for year in range(3, 8))
    explicit = jg.DynamicPanel(f"y ~ lag(y) + x + {dummies}", "id", "year", system=True).fit(frame)
    model = jg.DynamicPanel("y ~ lag(y) + x", "id", "year", system=True, time_effects=True)
    results = model.fit(frame)
    close([*results.params, *results.nuisance.estimate], explicit.params)
    close(results.predict(frame).dropna(), explicit.predict(frame).dropna())
    shifted = model.fit(frame.assign(x=(frame.x + 1e6) * 1e9))
    close([*shifted.tstats[1:], shifted.tests["ar2"].stat], [*results.tstats[1:], results.tests["ar2"].stat], 1e-6)


def test_a_short_panel_says_which_tests_it_cannot_support():
    results = jg.DynamicPanel("y ~ lag(y)", "id", "year").fit(panel(periods=3))
    assert "too short" in results.tests["ar1"].reason and "too short" in results.summary()
    with pytest.raises(jg.DataError, match="consecutive periods"):
        jg.DynamicPanel("y ~ lag(y)", "id", "year").fit(panel(periods=2))


@pytest.mark.slow
def test_a_long_panel_runs_on_blocks_and_a_longer_one_is_refused():
    model = jg.DynamicPanel(
        "y ~ lag(y) + lag(x)",
        "id",
        "year",
        instruments=[Lags("y", 2), Lags("x", 2, 2)],
        time_effects=True,
        method="one-step",
    )
    with pytest.warns(jg.JaxGMMWarning) as caught:
        results = model.fit(panel(300, 40))
    assert any("outnumber the 300 entities" in str(each.message) for each in caught)
    close(results.params, [0.5, 0.3], 0, 0.05)
    with pytest.raises(jg.SpecificationError, match="limit of 4,000.*collapse=True"):
        model.fit(panel(20, 120))


def test_long_run_effects_see_a_lag_inside_a_transform():
    frame = panel().assign(level=lambda frame: np.exp(frame.y))
    results = jg.DynamicPanel("log(level) ~ np.log(lag(level)) + x + lag(x)", "id", "year").fit(frame)
    close(results.long_run.estimate, [results.params[1:].sum() / (1 - results.params.iloc[0])])
    same_fit(results, jg.DynamicPanel("y ~ lag(y) + x + lag(x)", "id", "year").fit(frame))


def test_a_system_instrument_that_is_zero_in_early_periods_may_have_any_origin():
    frame = jg.designs.TimeVaryingEffects(200, 5).frame()
    frame["treated"] = 1.0 * (frame.year > 3) * (frame.id % 2)
    model = jg.DynamicPanel("y ~ lag(y) + treated", "id", "year", system=True)
    results, shifted = model.fit(frame), model.fit(frame.assign(treated=frame.treated + 1))
    close(results.params[1:], shifted.params[1:])
    close(results.j_stat.stat, shifted.j_stat.stat)


@pytest.mark.slow
def test_the_nonlinear_weight_counts_entities_that_have_no_differenced_equation():
    """Doubling N doubles xtdpdgmm's (Z'HZ / N)⁻¹, which is the same as halving the other weight."""
    frame = jg.designs.TimeVaryingEffects(60, 5).frame(0)
    alone = frame[frame.year <= frame.year.min() + 1].assign(id=lambda rows: rows.id + 1000)
    more, halved = (
        jg.DynamicPanel(
            "y ~ lag(y)", "id", "year", method="one-step", nonlinear="noserial", nonlinear_weight=weight
        ).fit(rows)
        for rows, weight in [(pd.concat([frame, alone]), 1), (frame, 0.5)]
    )
    close(more.params, halved.params, 1e-6)

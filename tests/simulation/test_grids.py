"""Grids: their points, their programs, and what is made of their results."""

import functools
import itertools
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, compilations, warns
from hypothesis import given
from hypothesis import strategies as st
from shifted_mean import MEAN, means, run

import jaxgmm as jg
from jaxgmm.simulation import plan
from jaxgmm.simulation.user_functions import Draws

pytestmark = pytest.mark.no_disk


def scaled(key, mu=0.0, sd=1.0, rows=20):
    return {"y": mu + sd * jax.random.normal(key, (rows,))}


def programs(compiled):
    return sum("stage" in labels["fun_name"] for labels in compiled)


def test_every_combination_shares_its_random_numbers():
    grid = run(21, scaled, grid={"mu": [0, 1.5], "sd": np.array([1, 2, 3])}, truth=lambda mu: {"Intercept": mu})
    assert grid.points == [{"mu": mu, "sd": sd} for mu in (0, 1.5) for sd in (1, 2, 3)]
    for values, study in grid:
        close(study.params, values["mu"] + values["sd"] * means(21), 1e-10)
    summary = grid.summary()
    assert summary.index.names == ["mu", "sd", "parameter"]
    close(summary["bias"], np.tile([1, 2, 3], 2) * means(21).mean(), 1e-10)


@given(st.integers(1, 70), st.lists(st.floats(-9, 9), min_size=1, max_size=4, unique=True))
def test_any_number_of_replications_fills_every_row(reps, values):
    grid = run(reps, scaled, grid={"mu": values}, chunk_size=32)
    close([study.params for _, study in grid], [mu + means(70)[:reps] for mu in values], 1e-10, 1e-12)


def looped(key, rho):
    shocks = jax.random.normal(key, (23,))
    return {"y": jax.lax.scan(lambda last, shock: (rho * last + shock,) * 2, 0.0, shocks)[1]}


def with_numpy(key, rho):
    return {"y": np.sqrt(1 + rho) * jax.random.normal(key, (24,))}


@pytest.mark.parametrize("draw", [looped, with_numpy])
def test_twenty_values_compile_once(draw):
    with compilations() as compiled:
        grid = run(8, draw, grid={"rho": [0, *np.linspace(0.1, 0.9, 18), 1]})
    assert programs(compiled) == 2
    close(grid.at(rho=1).params, run(8, functools.partial(draw, rho=1)).params, 1e-12)


def test_sizes_branches_and_whole_numbers_mean_what_they_do_in_python():
    def draw(key, rows, power, sign=None, tails=jax.random.normal):
        return {"y": (1 if sign is None else -1) * 2**-power * tails(key, (rows,))}

    points = [{"rows": 20, "power": 1}, {"rows": 9, "power": 2, "tails": jax.random.laplace}]
    grid = run(8, draw, grid=[*points, {"rows": 20, "power": 3, "sign": "minus"}])
    close([grid.at(power=1).params, grid.at(sign="minus").params], [means(8) / 2, -means(8) / 8], 1e-10)
    close(grid.at(tails=jax.random.laplace).params, run(8, functools.partial(draw, **points[1])).params, 1e-12)
    assert grid.points[0] == {"rows": 20, "power": 1, "tails": "normal", "sign": None}


def guarded(value):
    try:
        return float(value)
    except TypeError:
        return 0.0


@pytest.mark.parametrize(
    "meaning",
    [
        lambda a: (a > 0) + (a > 1),
        lambda a: a if isinstance(a, float) else 0.0,
        lambda a: a if np.isscalar(a) else 0.0,
        lambda a: round(a, 1),
        lambda a: {"0.15": 3.0}.get(f"{a}", 1.0),
        guarded,
    ],
)
def test_a_number_that_jax_would_treat_otherwise_stays_pythons(meaning):
    grid = run(8, lambda key, a: scaled(key, meaning(a)), grid={"a": [0.15, 2.0]})
    close([study.params for _, study in grid], [meaning(a) + means(8) for a in (0.15, 2.0)], 1e-10)


def test_values_that_look_alike_are_not_confused():
    points = [{"mu": 0.5, "form": lambda mu: mu}, {"mu": 2.0, "form": lambda mu: -mu}]
    grid = run(8, lambda key, mu, form: scaled(key, form(mu)), grid=points)
    close(grid.at(mu=2).params, means(8) - 2, 1e-10)


def test_a_blank_cell_of_a_frame_takes_the_default():
    grid = run(8, scaled, grid=pd.DataFrame([{"mu": 0.5}, {"rows": 7}]))
    assert grid.points == [{"mu": 0.5, "rows": 20}, {"mu": 0.0, "rows": 7}] and "mean " in grid.table()


@pytest.mark.slow
def test_a_built_in_design_keeps_its_other_fields_and_more_shapes_than_are_kept(monkeypatch):
    monkeypatch.setattr(plan, "_BATCHES_KEPT", 1)
    model, design = jg.FixedEffects("y ~ x", "id"), functools.partial(jg.designs.Singletons, units=5, delta3=2)
    points = [{"periods": 3, "var_e": 2}, {"delta1": [2, 0]}, {"periods": 3}]
    for point, (_, study) in zip(points, run(8, design(), model, grid=points), strict=True):
        assert study.params.equals(run(8, design(**point), model).params)
        assert study.truth["x"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"mean": [1]}}, "'mean'.*'mu', 'sd', 'rows'"),
        ({"design": jg.designs.Singletons(), "grid": {"shares": [0.5]}}, "'shares'.*'share'"),
        ({"design": jg.designs.Singletons(), "grid": {"share": [0.5, 2]}}, "share=2"),
        ({"design": lambda key, **values: scaled(key), "grid": {"mu": [1, 2]}}, "does not use 'mu'"),
        ({"design": lambda key, **values: scaled(key, values["mu"]), "grid": {"m": [1]}}, "looks for 'mu'"),
        ({"design": looped, "grid": [{"rho": 1}, {}]}, "gives no 'rho'"),
        ({"grid": {"mu": []}}, "no values for 'mu'"),
        ({"grid": {"mu": [1, 1.0]}}, "twice"),
        ({"grid": [1, 2]}, "list of dicts"),
        ({"grid": {"mu": [1]}, "truth": lambda mean: [mean]}, "truth takes 'mean'"),
        ({"tests": ["ar2"]}, "'ar2'.*'j'.*'wald', 'S', 'K'"),
        ({"tests": ["S"]}, "truth="),
        ({"tests": 3}, "list of names"),
        ({"statistics": lambda estimate, sample: estimate.params}, "dict of numbers"),
        ({"statistics": lambda estimate, sample: {"a": sample["x"]}}, "pure JAX.*'x'"),
        ({"statistics": lambda estimate, sample: {"a": np.random.normal()}}, "random numbers"),
    ],
)
def test_mistakes_are_refused_before_any_compiling(options, message):
    with compilations() as compiled, pytest.raises(jg.SpecificationError, match=message):
        run(**{"design": scaled} | options)
    assert programs(compiled) == 0


def test_failures_are_announced_once_with_their_points():
    with warns("failed-fits", "8 of 16 replications failed, at {'sd': 0}: {'NO_VAR") as said:
        grid = run(8, scaled, grid={"sd": [0, 1]})
    assert len(said) == 1 and list(grid.summary()["failed"]) == [8, 0]


ODD = "a_b & <i>$"


@pytest.fixture(scope="module")
def compared():
    models = {"all": MEAN, ODD: jg.IV("I(y / 2) ~ 1", method="one-step")}
    values = {"mu": np.arange(4) * 0.1, "sd": [1, 2]}
    return run(400, scaled, models, grid=values, truth={"Intercept": 0}, tests=["wald"])


def test_a_point_is_found_to_rounding_and_only_if_it_is_one(compared):
    close(compared.at(mu=0.3, sd=1)["all"].params, 0.3 + means(400), 1e-10)
    for values, message in (({"sd": 1}, "4 points"), ({"mu": 0.35}, "No points"), ({"m": 1}, "no 'm'")):
        with pytest.raises(jg.SpecificationError, match=message):
            compared.at(**values)


def test_the_error_of_a_difference_in_rmse_is_the_bootstraps(compared):
    errors = (0.1 + means(400))[np.random.default_rng(0).integers(400, size=(4_000, 400)), 0]
    row = compared.compare().loc[(0.1, 1, ODD, "Intercept")]
    close(row["difference"], -np.sqrt(((0.1 + means(400)) ** 2).mean()) / 2)
    close(row["mcse_difference"], np.sqrt((errors**2).mean(1)).std() / 2, 0.05)


def test_tables_keep_text_as_text(compared):
    table = compared.table(["rmse", "wald_rejection"], digits=2, mcse=True)
    row = compared.summary().iloc[-1]
    assert f"{row['rmse']:.2f} ({row['mcse_rmse']:.2f})" in table.splitlines()[-1] and ODD in table
    for latex in (table.to_latex(), compared.summary().to_latex()):
        assert r"a\_b \& \textless{}i\textgreater{}\$" in latex and r"wald\_rejection" in latex
    for html in (table.to_html(), compared._repr_html_(), compared.summary().to_html()):
        assert "a_b &amp; &lt;i&gt;$" in html
    assert type(pickle.loads(pickle.dumps(compared.summary()))) is pd.DataFrame
    assert repr(pickle.loads(pickle.dumps(compared))) == repr(compared)


def test_plots_show_the_summary(compared):
    summary = compared.summary().xs((2, ODD), level=("sd", "model"))
    for axes, column in zip(compared.plot(), ("bias", "coverage", "wald_rejection"), strict=True):
        close(axes.lines[3].get_xydata(), np.column_stack([np.arange(4) * 0.1, summary[column]]))
    axes.figure.canvas.draw()
    together = compared.at(mu=0, sd=1).plot()
    assert [sum(bar.get_height() for bar in bars) for bars in together.containers] == [400, 400]
    together.figure.canvas.draw()


def test_a_study_pickled_without_tests_still_summarises():
    study = run()
    old = object.__new__(jg.Study)
    old.__setstate__({name: getattr(study, name) for name in "params std_errors j j_df status converged truth".split()})  # noqa: SIM905
    assert old.summary().equals(study.summary())


@pytest.mark.slow
@pytest.mark.x64
def test_a_studys_gradient_has_its_closed_form_and_skips_failures():
    def draw(key, mu, sd):
        y = scaled(key, mu, sd)["y"]
        return {"y": jnp.where(jax.random.normal(key, (20,)).mean() > 0.2, jnp.nan, y)}

    def rmse(point):
        found = jg.simulate(draw, MEAN, jg.random.keys(0, 37), {"mu": point[0], "sd": point[1]})
        return jnp.sqrt((jnp.where(found.converged, found.params[:, 0], 0.0) ** 2).sum() / found.converged.sum())

    noise = means(37)[means(37) <= 0.2]
    errors = 0.3 + 2 * noise
    value, slope = jax.jit(jax.value_and_grad(rmse))(jnp.array([0.3, 2.0]))
    assert len(noise) < 37
    close([value**2, *(slope * value)], [(errors**2).mean(), errors.mean(), (errors * noise).mean()], 1e-9)


@pytest.mark.x64
def test_a_studys_gradient_stores_no_sample():
    def mean(sd, keys):
        return jg.simulate(scaled, MEAN, keys, {"sd": sd, "rows": 5_000}).params.var()

    compiled = jax.jit(jax.grad(mean)).lower(1.0, jg.random.keys(0, 10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10_000 * 5_000 * 8 / 20


def normal(key):
    return jax.random.normal(key, (25,))


SPELLINGS = {
    "whole numbers": lambda key, a: a * normal(key),
    "power": lambda key, a: jnp.abs(normal(key)) ** a,
    "fori_loop": lambda key, a: jax.lax.fori_loop(0, 3, lambda _, y: y / a + 1, normal(key)),
    "while_loop": lambda key, a: jax.lax.while_loop(lambda y: y.max() < 9 * a, lambda y: y + a, normal(key)),
    "cond": lambda key, a: jax.lax.cond(normal(key)[0] > 0, lambda y: a * y, lambda y: y - a, normal(key)),
    "closed over by jit": lambda key, a: jax.jit(lambda key: a + normal(key))(key),
    "degrees of freedom": lambda key, a: jax.random.t(key, a + 2, (25,)),
}


@pytest.mark.x64
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_numbers_share_one_program_wherever_they_stand(spelling):
    def draw(key, a):
        return {"y": SPELLINGS[spelling](key, a)}

    key, values = jax.random.key(0), [2, 3, 0.5, 4.5]
    shared = Draws(draw, [{"a": a} for a in values]).shared()
    assert len({each.program for each in shared}) == 1
    close([each(key)["y"] for each in shared], [draw(key, a)["y"] for a in values], 1e-12)


def test_a_bare_except_gets_the_grids_value_and_nothing_watches_the_draw():
    def draw(key, rows):
        assert sys.getprofile() is None
        try:
            count = int(rows)
        except:  # noqa: E722
            count = 5
        return scaled(key, 0 * rows, rows=count)

    close(run(8, draw, grid={"rows": [20]}).at(rows=20).params, means(8), 1e-10)


def test_a_name_counts_as_used_if_it_changes_any_sample():
    def draw(key, **values):
        return scaled(key, values["mu"] if values.get("shift", 0) > 0 else 0.0)

    assert len(run(8, draw, grid={"shift": [1, 2], "mu": [1.0]})) == 2
    with pytest.raises(jg.SpecificationError, match="does not use 'shfit'"):
        run(8, draw, grid={"shfit": [1]})


@pytest.mark.parametrize("grid", [{"mu": range(10**10)}, {"mu": itertools.count()}, itertools.repeat({"mu": 1})])
def test_an_endless_grid_is_refused_before_it_is_listed(grid):
    with pytest.raises(jg.SpecificationError, match="over the limit of 100,000"):
        run(8, scaled, grid=grid)


def test_every_summary_escapes_names_in_latex():
    studies = run(8, model={"a_1 & b": MEAN, "50%": MEAN}, truth={"Intercept": 0.0})
    assert r"mean\_se" in studies["50%"].summary().to_latex()
    assert r"a\_1 \& b" in studies.summary().to_latex() and r"50\%" in studies.compare().to_latex()

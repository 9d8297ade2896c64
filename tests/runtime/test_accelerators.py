"""What an accelerator gets: no library call for each replication, and chunks that fit its memory."""

import functools
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import close, planned, slow

import jaxgmm as jg
from jaxgmm.runtime import stragglers, traced_simply
from jaxgmm.runtime.stages import StagedProgram
from jaxgmm.simulation import batch
from jaxgmm.simulation.draws import standard_draws
from jaxgmm.simulation.plan import Plan

MEAN = jg.IV("y ~ 1", method="one-step")


def normals(key):
    return {"y": jax.random.normal(key, (173,))}


def means(reps):
    with jax.enable_x64(True):
        return np.asarray(jax.vmap(normals)(jg.random.keys(0, reps))["y"]).mean(1, keepdims=True)


class Card(SimpleNamespace):
    __hash__ = object.__hash__


@pytest.fixture
def card(monkeypatch):
    """Studies are planned for this accelerator. If one is run, the CPU stands in."""
    card = Card(platform="gpu", limit=2**34, in_use=0)
    card.memory_stats = lambda: {"bytes_limit": card.limit, "bytes_in_use": card.in_use}
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    return card


def looped_calls(function, *arguments):
    """All that jaxlib's solver_kernels_ffi.cc launches for each matrix of a batch, at some size, and any callback."""
    module = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    return set(re.findall(r"custom_call @(\w+)", module)) - {"cusolver_potrf_ffi"}


@pytest.mark.parametrize("routine", [jnp.linalg.qr, jnp.linalg.eigh, jnp.linalg.svd])
def test_jaxs_own_factorisations_would_be_caught(routine):
    assert looped_calls(jax.jit(jax.vmap(routine)), np.ones((4, 200, 200), "float32"))


def cross_section(moments):
    def draw(key):
        z = jax.random.normal(key, (600, moments + 1))
        x = z[:, 1:4].sum(1) + z[:, 0]
        columns = {f"z{number}": z[:, number + 1] for number in range(moments - 1)}
        return columns | {"y": jnp.exp(0.1 * x + z[:, -1]), "x": x, "g": jnp.arange(600) // 2, "t": jnp.arange(600)}

    return draw


def instruments(moments):
    return " + ".join(f"z{number}" for number in range(moments - 1))


def own(moments, **options):
    def residual(params, row):
        return row["y"] - jnp.exp(params[0] + params[1] * row["x"])

    return cross_section(moments), jg.GMM(residual, np.zeros(2), instruments(moments), **options)


def iv(moments, estimator=jg.IV, **options):
    return cross_section(moments), estimator(f"y ~ [x ~ {instruments(moments)}]", **options)


def distance(moments):
    def draw(key):
        return {"target": jax.random.normal(key, (moments,)), "cov": jnp.eye(moments)}

    return draw, jg.MinimumDistance(
        lambda theta: jnp.exp(theta[0] + theta[1] * jnp.linspace(0, 1, moments)), np.zeros(2)
    )


def panel(moments, estimator, formula, **options):
    """The moments grow with the square of the periods."""
    return jg.designs.TimeVaryingEffects(400, 4 if moments == 10 else 16), estimator(formula, "id", "year", **options)


def static_panel(moments, estimator, invariant="", **options):
    names = [f"x{number}" for number in range(moments // 3)]

    def draw(key):
        values = jax.random.normal(key, (len(names) + 2, 500, 3))
        columns = dict(zip([*names, "y"], values[1:], strict=True)) | {"z": values[0, :, 0]}
        return jg.Panel(columns, (jnp.arange(500)[:, None] < 250) | (jnp.arange(3)[None, :] == 0))

    return draw, estimator(f"y ~ {' + '.join(names)}{invariant}", "id", **options)


def selection(moments):
    design = jg.designs.AnnualSelection(300, 4 if moments == 10 else 14)
    return design, jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year")


# Each method, covariance and standard error is in one of these at least.
OPTIONS = {
    "one-step": {"method": "one-step", "covariance": jg.Unadjusted(), "se": "efficient"},
    "two-step": {"covariance": jg.Cluster(["g", "t"]), "se": "windmeijer"},
    "two-step, misspecification": {"covariance": jg.HAC(3), "se": "misspecification"},
    "iterated": {"method": "iterated", "covariance": jg.HAC(), "se": "efficient"},
    "cue": {"method": "cue", "covariance": jg.DriscollKraay(2, "t")},
    "cue, misspecification": {"method": "cue", "se": "misspecification"},
    "el": {"method": "el", "covariance": jg.Cluster("g")},
    "et": {"method": "et"},
    "etel": {"method": "etel"},
    "bounds and starts": {"bounds": {"theta[1]": (0, 1)}, "starts": [{"theta[1]": 0.5}]},
}
DYNAMIC = "y ~ lag(y) + lag(x)"
STUDIES = {
    **{name: functools.partial(own, **options) for name, options in OPTIONS.items()},
    "IV": iv,
    "LIML": functools.partial(iv, method="liml"),
    "ExponentialIV": functools.partial(iv, estimator=jg.ExponentialIV),
    "MinimumDistance": distance,
    "FixedEffects": functools.partial(static_panel, estimator=jg.FixedEffects),
    "SingletonFE": functools.partial(static_panel, estimator=jg.SingletonFE),
    "HausmanTaylor": functools.partial(static_panel, estimator=jg.HausmanTaylor, invariant=" + z", endogenous="x0 + z"),
    "DynamicPanel": functools.partial(panel, estimator=jg.DynamicPanel, formula=DYNAMIC, system=True),
    "Ahn-Schmidt": functools.partial(panel, estimator=jg.DynamicPanel, formula=DYNAMIC, nonlinear="noserial"),
    "ExponentialPanel": functools.partial(panel, estimator=jg.ExponentialPanel, formula="y ~ x"),
    "QuasiDifference": functools.partial(panel, estimator=jg.QuasiDifference, formula=DYNAMIC + " + z"),
    "Min's procedure": functools.partial(panel, estimator=jg.QuasiDifference, formula=DYNAMIC, procedure="paper"),
    "SelectionCorrected": selection,
}
# The size of these adds no other routine.
SMALL_ONLY = {
    "prewhitened": functools.partial(own, covariance=jg.HAC(prewhiten=True)),
    "QuantileIV": functools.partial(iv, estimator=jg.QuantileIV),
    "PanelVAR": functools.partial(panel, estimator=jg.PanelVAR, formula=["y", "x"]),
    "pre-sample": functools.partial(
        panel, estimator=jg.ExponentialPanel, formula="y ~ x", feedback=1, transform="presample", presample=2
    ),
}
QUICK = [("IV", 10), ("LIML", 200)]


@pytest.mark.parametrize(
    ("name", "moments"),
    [(name, size) if (name, size) in QUICK else slow(name, size) for name in STUDIES for size in (10, 200)]
    + [slow(name, 10) for name in SMALL_ONLY],
)
def test_a_study_with_every_test_makes_no_looped_call(name, moments, card, monkeypatch):
    # The program for replications in doubt has all that the usual one has.
    monkeypatch.setattr(batch, "FitOne", functools.partial(batch.FitOne, skip_zero_variance_check=False))
    design, model = (STUDIES | SMALL_ONLY)[name](moments)
    with standard_draws():
        first = Plan(batch.Request(design, [model], tests=("any other",), chunk_size=4)).batch(0)
        tests, truth = (*first.offered, "wald", "S", "K"), {first.columns[0].params[-1]: 0.5}
        study = Plan(batch.Request(design, [model], tests=tests, chunk_size=4), truth).batch(0)
        assert {name for name in set(study.columns[0].tests) if not name.startswith("identification: ")} == set(tests)
        for stage in (stage for program in study.programs() for stage in program.stages):
            assert looped_calls(stage.run, *stage.inputs) == set()


@pytest.mark.slow
def test_inner_solvers_rivals_and_the_bootstrap_stay_batched(card):
    def residual(params, row):
        solver = optx.FixedPointIteration(1e-10, 1e-10)
        return row["y"] - optx.fixed_point(lambda value, _: jnp.tanh(value) / 2 + params, solver, jnp.zeros(())).value

    models = [jg.GMM(residual, 0.0), lambda sample: {"median": jnp.median(sample["y"])}]
    with standard_draws():
        study = Plan(batch.Request(normals, models, chunk_size=4, bootstrap=39)).batch(0)
        stages = [stage for program in study.programs() for stage in program.stages]
        assert [looped_calls(stage.run, *stage.inputs) for stage in stages] == [set()] * 4
        module = stages[2].run.trace(*stages[2].inputs).lower(lowering_platforms=("cuda",)).as_text()
    assert any({"4", "39", "173"} <= set(shape.split("x")) for shape in re.findall(r"tensor<(\w+)>", module))


@pytest.mark.x64
def test_loops_that_are_already_batched_each_stop_by_themselves(monkeypatch):
    monkeypatch.setattr(stragglers, "_SHORTEST_SEARCH", 1)

    def halvings(value):
        return jax.lax.while_loop(
            lambda state: state[0] > 1, lambda state: (state[0] / 2, state[1] + 1), (value, jnp.zeros(2))
        )[1]

    values = np.exp(np.random.default_rng(0).exponential(3, (300, 5)))
    program = stragglers.with_stragglers_apart(traced_simply(jax.vmap(halvings), [values[0]], {})[0])
    (found,) = jax.jit(jax.vmap(jax.extend.core.jaxpr_as_fun(program)))(values)
    close(found[..., 1], np.ceil(np.log2(values)))


@pytest.mark.x64
@pytest.mark.parametrize("gradient", [False, slow(True)])
def test_a_users_own_vmap_makes_no_looped_call(gradient):
    def errors(variance):
        model = jg.SingletonFE("y ~ x", "id")
        return jg.simulate(jg.designs.Singletons(), model, jg.random.keys(0, 4), {"var_e": variance}).std_errors.sum()

    assert looped_calls(jax.jit(jax.grad(errors) if gradient else errors), 1.0) == set()


def test_a_chunk_is_one_vmap_with_none_of_the_cpus_rewrites(card):
    study = planned(normals, jg.GMM(lambda mean, row: jnp.exp(row["y"]) - jnp.exp(mean), 0.0), 128).batch(0)
    (stage,) = study.programs()[0].stages
    with standard_draws():
        module = stage.run.trace(*stage.inputs).lower(lowering_platforms=("cuda",)).as_text()
    assert study.sizes == (128, 128, 1) and "128x173xf64" in module and "stablehlo.exponential" in module


def test_the_default_chunk_follows_the_free_memory(card):
    def chunk(memory=None):
        return planned(normals, MEAN, None, memory).batch(0).sizes.chunk_size

    card.limit = 2**28
    whole = chunk()
    card.in_use = 3 * 2**26
    assert 4 * chunk() == whole and 8 * 173 * whole < 2**28 < 64 * 8 * 173 * whole
    assert chunk(2**24) == whole // 16 and chunk(2**40) == chunk()


@pytest.fixture
def room_for(card, monkeypatch):
    """Programs for more replications than `room_for.most` fail as a card's do."""
    room, call = SimpleNamespace(most=0, sizes=[], error="RESOURCE_EXHAUSTED: Out of memory"), StagedProgram.__call__

    def limited(program, *arguments):
        room.sizes.append(len(arguments[-1]))
        if room.sizes[-1] > room.most:
            raise jax.errors.JaxRuntimeError(room.error)
        return call(program, *arguments)

    monkeypatch.setattr(StagedProgram, "__call__", limited)
    return room


def test_a_chunk_that_is_too_large_is_halved_and_nothing_is_lost(room_for):
    room_for.most = 20
    close(jg.monte_carlo(normals, MEAN, 50).params, means(50), 1e-12)
    assert room_for.sizes[:2] == [64, 32] and set(room_for.sizes[2:]) == {16}


def test_no_room_for_one_replication_is_our_own_error(room_for):
    with pytest.raises(jg.SpecificationError, match="out of memory with one replication"):
        jg.monte_carlo(normals, MEAN, 2)


def test_another_failure_is_not_taken_for_a_lack_of_memory(room_for):
    room_for.error = "INTERNAL: The card fell off the bus"
    with pytest.raises(jax.errors.JaxRuntimeError, match="bus"):
        jg.monte_carlo(normals, MEAN, 2)
    assert room_for.sizes == [2]


def test_the_next_chunk_is_sent_before_the_last_is_fetched(card, monkeypatch):
    events, sent, settled = [], batch.Batch._sent, batch.Batch._settled
    monkeypatch.setattr(batch.Batch, "_sent", lambda *arguments: (events.append("send"), sent(*arguments))[1])
    monkeypatch.setattr(batch.Batch, "_settled", lambda *arguments: (events.append("fetch"), settled(*arguments))[1])
    (rows,) = planned(normals, MEAN, 16).run(0, 0, np.arange(40))
    assert events == ["send", "send", "fetch", "send", "fetch", "fetch"]
    close(rows[:, :1], means(40), 1e-12)

"""What an accelerator gets: no library call for each replication, and chunks that fit its memory."""

import functools
import re
import weakref
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import close, compilations, planned, slow
from hypothesis import given
from hypothesis import strategies as st

import jaxgmm as jg
from jaxgmm.core import Sample
from jaxgmm.data.samples import blocks
from jaxgmm.runtime import traced_simply
from jaxgmm.runtime.rewrites import stragglers
from jaxgmm.runtime.stages import StagedProgram
from jaxgmm.simulation import batch, capacity, replication
from jaxgmm.simulation.draws import standard_draws
from jaxgmm.simulation.plan import Plan
from jaxgmm.simulation.request import Request

pytestmark = pytest.mark.no_disk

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
    return design, jg.SelectionCorrected("sales ~ L + K", "annual ~ L + K", "id", "year", error="additive")


# Each method, covariance and standard error is in one of these at least.
OPTIONS = {
    "one-step": {"method": "one-step", "covariance": jg.Unadjusted(), "se": "efficient"},
    "two-step": {"covariance": jg.Cluster(["g", "t"]), "se": "windmeijer"},
    "two-step, misspecification": {"covariance": jg.HAC(3), "se": "misspecification"},
    "two-step, jackknife": {"covariance": jg.Cluster("g"), "se": "jackknife"},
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
    "prewhitened": functools.partial(own, covariance=jg.HAC(prewhiten=True)),
    "QuantileIV": functools.partial(iv, estimator=jg.QuantileIV),
    "PanelVAR": functools.partial(panel, estimator=jg.PanelVAR, formula=["y", "x"]),
    "pre-sample": functools.partial(
        panel, estimator=jg.ExponentialPanel, formula="y ~ x", feedback=1, transform="presample", presample=2
    ),
}
# These have 200 moments, and the others 10. Between them they reach all the code that depends on the size.
WIDE = ("LIML", "Ahn-Schmidt", "HausmanTaylor", "two-step, jackknife", "cue, misspecification", "MinimumDistance")


def careful_fit(*arguments, **options):
    return replication.fit_one(*arguments, **options | {"careful": True})


@pytest.mark.parametrize("name", [name if name == "IV" else slow(name) for name in STUDIES])
def test_a_study_with_every_test_makes_no_looped_call(name, card, monkeypatch):
    # The program for replications in doubt has all that the usual one has.
    monkeypatch.setattr(batch, "fit_one", careful_fit)
    design, model = STUDIES[name](200 if name in WIDE else 10)
    with standard_draws():
        first = Plan(Request(design, {"": model}, tests=("any other",), chunk_size=4)).batch(0)
        tests, truth = (*first.offered_tests, "wald", "S", "K"), {first.outline.columns[""].params[-1]: 0.5}
        study = Plan(Request(design, {"": model}, tests=tests, truth=truth, chunk_size=4)).batch(0)
        names = study.outline.columns[""].tests
        assert {name for name in names if not name.startswith("identification: ")} == set(tests)
        for stage in (stage for program in study.programs() for stage in program.stages):
            assert looped_calls(stage.run, *stage.inputs) == set()


@pytest.mark.slow
def test_inner_solvers_rivals_and_the_bootstrap_stay_batched(card):
    def residual(params, row):
        solver = optx.FixedPointIteration(1e-10, 1e-10)
        return row["y"] - optx.fixed_point(lambda value, _: jnp.tanh(value) / 2 + params, solver, jnp.zeros(())).value

    models = {"own": jg.GMM(residual, 0.0), "rival": lambda sample: {"median": jnp.median(sample["y"])}}
    with standard_draws():
        study = Plan(Request(normals, models, chunk_size=4, bootstrap=39)).batch(0)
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
    assert study.sizes[:3] == (128, 128, 1) and "128x173xf64" in module and "stablehlo.exponential" in module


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
    close(jg.monte_carlo(normals, MEAN, 50, chunk_size=64).params, means(50), 1e-12)
    assert room_for.sizes[:2] == [64, 32] and set(room_for.sizes[2:]) == {16}


def test_no_room_for_one_replication_is_our_own_error(room_for):
    with pytest.raises(jg.SpecificationError, match="out of memory with one replication"):
        jg.monte_carlo(normals, MEAN, 2)


def test_another_failure_is_not_taken_for_a_lack_of_memory(room_for):
    room_for.error = "INTERNAL: The card fell off the bus"
    with pytest.raises(jax.errors.JaxRuntimeError, match="bus"):
        jg.monte_carlo(normals, MEAN, 2, chunk_size=2)
    assert room_for.sizes == [2]


def test_a_lack_of_memory_that_shows_on_fetching_loses_nothing(card, monkeypatch):
    fetch = batch._ModelPrograms.fetch

    def limited(self, sent, chunk, null):
        if chunk.sizes.chunk_size > 8:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return fetch(self, sent, chunk, null)

    monkeypatch.setattr(batch._ModelPrograms, "fetch", limited)
    close(jg.monte_carlo(normals, MEAN, 50, chunk_size=16).params, means(50), 1e-12)


@pytest.fixture
def events(card, monkeypatch):
    """S for each chunk that is sent and f for each that is fetched. Never are more than two on the device."""
    log, samples, sent, fetch = [], [], batch.Batch._send, batch._ModelPrograms.fetch

    def sending(*arguments):
        samples.append(weakref.ref(arguments[-1].drawn["y"]))
        assert sum(each() is not None for each in samples) <= 2
        log.append("S")
        return sent(*arguments)

    monkeypatch.setattr(batch.Batch, "_send", sending)
    monkeypatch.setattr(batch._ModelPrograms, "fetch", lambda *arguments: (log.append("f"), fetch(*arguments))[1])
    return log


@pytest.mark.parametrize("chunks", [1, 2, 4, 11, 48])
def test_every_chunk_is_sent_before_the_last_is_fetched(chunks, events):
    reps = 16 * chunks - 3
    close(jg.monte_carlo(normals, MEAN, reps, chunk_size=16).params, means(reps), 1e-12)
    assert "".join(events) == "S" + "Sf" * (chunks - 1) + "f"


def test_a_workers_chunks_overlap_too(events):
    part = planned(normals, MEAN, 16).run(0, np.arange(40))
    assert "".join(events) == "SSfSff"
    close(part.records[""]["params"], means(40), 1e-12)


def test_the_points_of_a_grid_overlap_too(events):
    def shifted(key, shift):
        return {"y": normals(key)["y"] + shift}

    grid = jg.monte_carlo(shifted, MEAN, 16, grid={"shift": [1.0, 2.0, 3.0]}, chunk_size=16)
    assert "".join(events) == "SSfSff"
    close(grid.at(shift=2.0).params, means(16) + 2, 1e-12)


def plain_chunk(reps, compiled=()):
    jaxpr, device = jax.make_jaxpr(jnp.sin)(np.zeros(10)).jaxpr, Card(platform="gpu", memory_stats=lambda: None)
    return capacity.chunk_sizes(capacity.Demands.of(jaxpr), [], None, None, reps, (device,), compiled).chunk_size


@given(st.integers(1, 10**7) | st.sampled_from([10_000, 2**16 + 1]))
def test_little_of_a_study_is_padding(reps):
    chunk = plain_chunk(reps)
    assert -(-reps // chunk) == -(-reps // 2**16) and reps <= -(-reps // chunk) * chunk <= 1.0625 * reps


def test_little_of_a_gradient_is_padding(card):
    jaxpr = jax.make_jaxpr(jnp.sin)(np.zeros(10)).jaxpr
    assert capacity.vmap_size_under_grad(jaxpr, 70_000, None) == 35_000


def test_a_study_of_about_the_same_length_compiles_nothing(card):
    assert [plain_chunk(reps, [100, 10_240]) for reps in (4_096, 6_000, 12_000, 32_768)] == [
        4_096,
        10_240,
        10_240,
        32_768,
    ]
    rival = lambda sample: {"largest": sample["y"].max()}  # noqa: E731
    jg.monte_carlo(normals, rival, 100)
    with compilations() as compiled:
        jg.monte_carlo(normals, rival, 120)
    assert compiled == []


def test_the_chunk_shrinks_to_what_the_compiled_program_needs(card):
    def rival(sample):
        # Many arrays of the largest size are alive at once, where the first guess is eight.
        state = jax.lax.fori_loop(
            0, 3, lambda _, old: [jnp.sin(old[k - 1] + old[k]) for k in range(60)], [sample["y"]] * 60
        )
        return {"mean": sample["y"].mean(), "other": sum(state).sum()}

    card.limit = 2**24
    study = planned(normals, rival, None, None).batch(0)
    guess = study.sizes.chunk_size
    study.compile()
    assert study.sizes.chunk_size * 60 * 8 * 173 < card.limit < guess * 60 * 8 * 173
    with standard_draws():
        (stage,) = study.programs()[0].stages
        assert (
            card.limit / 4 < stage.run.lower(*stage.inputs).compile().memory_analysis().temp_size_in_bytes < card.limit
        )
    close(jg.monte_carlo(normals, rival, 2 * guess).params[["mean"]], means(2 * guess), 1e-12, 1e-15)


def test_only_the_first_sample_comes_to_the_host(card):
    plan = planned(normals, MEAN, 16)
    (sample,) = plan.batch(0).first_sample(plan.points[0])
    close(sample.mean(), means(1).item(), 1e-12)
    assert np.size(getattr(sample.base, "obj", sample.base)) <= 173


def test_a_large_fit_has_few_blocks(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    rows = 10_000_000
    sample = Sample({"y": np.zeros(rows, np.int8)}, np.ones(rows, bool))
    present = blocks.padded_or_split(sample, 42).present
    assert len(present) <= 16 and present.sum() == rows and present.size < 1.1 * rows


def single_products(key):
    """In a plain call, a loop, a checkpoint and a convolution."""
    x = jax.random.normal(key, (40, 40), jnp.float32)
    x = jax.lax.fori_loop(0, 2, lambda _, x: jax.checkpoint(lambda x: x @ x / 9)(x), x @ x.T / 9)
    return {"y": jnp.convolve(x[0], x[1], "same")}


@pytest.mark.x64
def test_no_float32_product_is_left_to_tf32(card):
    (stage,) = planned(single_products, MEAN, 4).batch(0).programs()[-1].stages
    simulated = jax.jit(lambda keys: jg.simulate(single_products, lambda sample: {"y": sample["y"][0]}, keys).params)
    for lowered in (stage.run.lower(*stage.inputs), simulated.lower(jg.random.keys(0, 4))):
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", lowered.as_text())
        assert len(products) == 3 and all("HIGHEST" in each for each in products)

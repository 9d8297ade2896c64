"""The options and names that the runtime asks JAX for. A user would only lose speed if one went, so here it fails."""

import ast
import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import optimised
from jax.extend.core import Primitive

import jaxgmm as jg
from jaxgmm import runtime
from jaxgmm.runtime import guards, inspection, lapack
from jaxgmm.runtime.rewrites import options, rows_last, simplify, strands, vectorised
from jaxgmm.simulation import draws

# The first release that is known to lack each.
RETIRED = {"xla_cpu_use_fusion_emitters": (0, 12)}


def test_xla_knows_every_option(monkeypatch):
    known = options.supported
    monkeypatch.setattr(options, "supported", dict)
    for asked in (options.QUICK_TO_COMPILE, options.LIGHTLY_OPTIMISED, options.batch_options(True, True)):
        gone = asked.keys() - known(**asked).keys()
        assert {name for name in gone if jax.__version_info__ < RETIRED.get(name, (np.inf,))} == set()


@pytest.mark.x64
def test_each_pass_that_is_turned_off_would_change_a_program():
    """XLA ignores the name of a pass that it lacks."""
    asked = options.batch_options(False, runtime.cores() > 1)
    passes = asked["xla_disable_hlo_passes"].split(",")

    def function(values):
        return jnp.sin(jax.lax.optimization_barrier(jnp.exp(values))), values.sum()

    def compiled(off):
        return jax.jit(function).lower(np.zeros(2**20)).compile(asked | {"xla_disable_hlo_passes": off}).as_text()

    with optimised():
        assert [name for name in passes if compiled(name) == compiled("no-such-pass")] == []


@pytest.mark.parametrize("flag", [*draws._GENERATOR, "enable_x64", "check_static_indices"])
def test_every_flag_is_set_and_restored(flag):
    before = getattr(jax.config, f"jax_{flag}")
    other = {"default_prng_impl": "rbg", "random_seed_offset": 1}.get(flag, not before)
    with runtime.with_flags(**{flag: other}):
        with runtime.with_flags(**{flag: other}):
            pass
        assert getattr(jax.config, f"jax_{flag}") == other
    assert getattr(jax.config, f"jax_{flag}") == before


def names_compared(tree):
    """The text that code compares with an equation's `primitive.name`, directly or through a variable `name`."""
    for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
        if "primitive.name" in ast.unparse(function):
            for test in (node for node in ast.walk(function) if isinstance(node, ast.Compare)):
                if ast.unparse(test.left) == "name" or ast.unparse(test.left).endswith("primitive.name"):
                    (other,) = test.comparators
                    yield from (
                        each.value for each in getattr(other, "elts", [other]) if isinstance(each, ast.Constant)
                    )


def test_jax_has_every_operation_that_is_named():
    tables = [guards._CALLS, lapack._JAX_ROUTINES, rows_last._ELEMENTWISE, rows_last._JOINS, strands.RULES]
    tables += [inspection._KEEPS_DEGREE, inspection._LINEAR_IN, inspection._STEPS, vectorised.VECTORISED]
    tables += [simplify._CALLS, simplify._RULES, simplify.BODIES, [simplify.BARRIER]]
    tables += [names_compared(ast.parse(file.read_text("utf-8"))) for file in Path(jg.__file__).parent.rglob("*.py")]
    known = {each.name for each in gc.get_objects() if issubclass(type(each), Primitive)}
    assert set().union(*tables) - known == set()

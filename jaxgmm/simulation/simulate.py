"""`simulate`: a study as a pure function, for gradients."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import SpecificationError
from ..estimator import Model, checked_names
from ..runtime import mapped, require_float64
from .capacity import vmap_size_under_grad
from .designs.base import Design
from .draws import Draw, standard_draws
from .points import require_names
from .request import Entrant, Request, keywords_of_rivals, named_models
from .rivals import Rival, at_point
from .user_functions import Draws


def _checked_keys(keys: Any) -> Array:
    typed = hasattr(keys, "dtype") and jax.dtypes.issubdtype(keys.dtype, jax.dtypes.prng_key)
    if not typed and getattr(keys, "dtype", None) == jnp.uint32 and keys.shape[1:] == (2,):
        return _checked_keys(jax.random.wrap_key_data(keys, impl="threefry2x32"))
    if not (typed and keys.ndim == 1 and len(keys)):
        raise SpecificationError("keys is not a row of JAX keys. Use jg.random.keys(seed, reps).")
    return keys


def simulate(
    design: Draw,
    model: Entrant | Mapping[str, Entrant],
    keys: Array,
    values: Mapping[str, object] | None = None,
    *,
    tests: Sequence[str] | None = None,
    memory: float | None = None,
) -> Any:
    """An `Estimate` whose arrays have a first axis over `keys`, or a dict of those for a dict of models.

    It is pure, so `jit` and `grad` pass through `values` and whatever `design` and `model` hold. A failed
    replication has NaN values and zero derivatives: mask it with `jnp.where(estimates.converged, ...)`.

    design, model: As in `monte_carlo`.
    keys: One for each replication. `jg.random.keys(seed, reps)` gives those of `monte_carlo`.
    values: Fields of a built-in design, or keywords of `draw(key, **values)` or of a rival.
    tests: As in `estimate`.
    memory: About the most bytes to work in: by default 256 MiB on a CPU, and all that is free on a GPU. No sample is
        stored: a gradient draws and fits each one again.
    """
    models, values = named_models(design, model), dict(values or {})
    require_float64()
    request = Request(design, models, tests=checked_names(tests), memory=memory)
    require_names("values", design, values, keywords_of_rivals(models))
    own = request.for_design(values)
    draw = design.at(**own) if isinstance(design, Design) else functools.partial(design, **own)

    def one(key: Array) -> list[Any]:
        drawn = draw(key)
        return [
            each.estimate(drawn, tests=tests)
            if isinstance(each, Model)
            else Rival.of(at_point(each, values), drawn, differentiated=True).run(drawn)[0]
            for each in models.values()
        ]

    # A GPU would otherwise round the terms of a float32 product to 11 bits.
    with standard_draws(), jax.default_matmul_precision("highest"):
        keys = _checked_keys(keys)
        if not isinstance(design, Design):
            Draws(draw, [{}])  # It refuses a draw that is not random, or not by its key.
        vmap_size = vmap_size_under_grad(jax.make_jaxpr(one)(keys[0]).jaxpr, len(keys), memory)
        groups = keys[jnp.arange(-(-len(keys) // vmap_size) * vmap_size).reshape(-1, vmap_size) % len(keys)]
        found = mapped(jax.vmap(one), groups)
    found = jax.tree.map(lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[: len(keys)], found)
    return dict(zip(models, found, strict=True)) if isinstance(model, Mapping) else found[0]

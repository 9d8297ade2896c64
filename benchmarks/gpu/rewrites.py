"""Switching off, for the rest of a process, each thing that only an accelerator gets."""

from unittest import mock

from jaxgmm.data.samples import blocks
from jaxgmm.runtime import lapack
from jaxgmm.runtime.rewrites import accelerator, one_pass, order
from jaxgmm.runtime.rewrites.strands import Strands


def _instead(module, name, value):
    """It fails if the name has gone."""
    return mock.patch.object(module, name, value).start


OFF = {
    "thin products": _instead(accelerator, "thin_product", lambda equation: None),
    "products apart": _instead(accelerator, "product_apart", lambda equation: None),
    "one pass": _instead(accelerator, "with_sums_in_one_pass", lambda closed: closed),
    # The sums are still taken together, but of slices of whole arrays.
    "strands": _instead(one_pass, "_strands", lambda jaxpr, read, fixed: Strands({}, read, set())),
    "stragglers": _instead(order, "with_stragglers_apart", lambda closed: closed),
    "factorisations": _instead(
        lapack, "_ROUTINES", {kind: each._replace(batched=each.library) for kind, each in lapack._ROUTINES.items()}
    ),
    "large blocks": _instead(blocks, "_ACCELERATOR_BLOCK_VALUES", blocks._BLOCK_VALUES),
}

"""The one switch: the rewrites, or with `JAXGMM_PLAIN=1` stand-ins that leave every program as JAX traced it."""

from typing import TYPE_CHECKING

from .platform import PLAIN

if TYPE_CHECKING or not PLAIN:
    from .rewrites.accelerator import portable
    from .rewrites.order import replication_parts, staged_chunk, staged_fit
    from .rewrites.rows_last import over_rows
    from .rewrites.simplify import simple, simplified, traced_simply
    from .rewrites.vectorised import threefry
else:
    from .plain import *  # noqa: F403

"""What is there only because of JAX and XLA: compiling, tracing users' functions, LAPACK and threads."""

from .accelerator import fused
from .compile import HostProgram, batch_options, cached_program, pure_program, require_float64, signature, traced_once
from .derivatives import mapped, perturbed_only
from .fusion import diagonal
from .guards import has_guards
from .inspection import inputs_used, is_affine, may_jump, reduces_a_number
from .lapack import calls_lapack, eigenvectors, inverse, inverse_cholesky, orthonormalise, singular_values
from .node import PyTree, PyTreeNode, Tree, static, traced
from .platform import is_tuned
from .program import Program, array_bytes, equations, variables
from .randomness import has_fresh_randomness, seeds_a_generator
from .sharing import sharing_programs
from .simplify import Rewrites, evaluated, simple, traced_simply
from .stages import Footprint, StagedProgram, compile_together, on_device, passes_and_algebra
from .stragglers import with_stragglers_apart
from .threads import cores, cpu_threads, one_blas_thread
from .tracing import (
    Fingerprint,
    TracedFunction,
    fingerprints_of,
    fresh_traces,
    trace,
    with_fingerprinted_numbers,
    with_flags,
)
from .vectorised import VECTORISED, log_of_positive, series, threefry

"""The benchmark's parts: their workloads, the sizes of those, and who runs each."""

from typing import NamedTuple

from .contest import Entrant

# Those of `rewrites.OFF` that a study can meet.
REWRITES = ("thin products", "products apart", "one pass", "strands", "stragglers", "factorisations")
# JAX takes its share of the card when it starts. This one is its default, and leaves room for the peers.
USUAL_SHARE = 0.75


class Sizes(NamedTuple):
    # Replications, for a run of a second or two on a large card and on 16 cores.
    card: int
    cpu: int
    # The chunk at which the rewrites are compared, where seven processes share the card.
    chunk: int
    # Those that the peer in JAX chooses among. Only a study that has them has peers.
    chunks_by_hand: tuple[int, ...] = ()


SIZES = {
    "singletons": Sizes(1_048_576, 262_144, 65_536, (4_096, 32_768)),
    "exponential": Sizes(262_144, 32_768, 16_384, (1_024, 8_192)),
    "min": Sizes(8_192, 512, 1_024),
    "selection": Sizes(8_192, 2_048, 512),
    "arellano-bond": Sizes(262_144, 32_768, 16_384),
    "20-parameters": Sizes(32_768, 2_048, 1_024),
    "bootstrap": Sizes(8_192, 512, 256),
}
# The stragglers are set apart only in a chunk of 256.
REHEARSED_SIZES = {name: Sizes(4, 4, 2) for name in SIZES} | {
    "singletons": Sizes(256, 64, 256, (16, 32)),
    "exponential": Sizes(256, 64, 256, (16, 32)),
}
MAIN, OTHERS = list(SIZES)[:4], list(SIZES)[4:]


class Entrants:
    """Those of each workload. In a rehearsal the CPU, with a card's rewrites, and Numba's simulator stand in for it."""

    def __init__(self, rehearsal):
        self.rehearsal, self.sizes = rehearsal, REHEARSED_SIZES if rehearsal else SIZES

    def on_cpu(self, name, function, *arguments, **environment):
        off = dict.fromkeys(("JAXGMM_PLAIN", "JAXGMM_AS_GPU", "JAX_ENABLE_COMPILATION_CACHE"), "0")
        environment = {"JAX_PLATFORMS": "cpu"} | off | environment
        return Entrant(name, (f"{__package__}.{function}", *arguments), environment)

    def on_card(self, name, share, *recipe):
        if self.rehearsal:
            return self.on_cpu(name, *recipe, JAXGMM_AS_GPU="1")
        # A missing card is then an error.
        return self.on_cpu(name, *recipe, JAX_PLATFORMS="cuda,cpu", XLA_CLIENT_MEM_FRACTION=f"{share:.3f}")

    def study(self, name):
        card, cpu, _, chunks = self.sizes[name]
        yield self.on_card("jaxgmm", USUAL_SHARE, "workloads.study", name, card)
        yield self.on_cpu("jaxgmm on the CPU", "workloads.study", name, cpu)
        if chunks:
            yield self.on_card("JAX by hand", 0.17, "peers.by_jax", name, card, chunks)
            yield self.on_cpu("Numba by hand on the CPU", "peers.by_numba", name, cpu)
            reps, simulated = (8, "1") if self.rehearsal else (card, "0")
            yield self.on_cpu("CUDA kernel by hand", "peers.by_kernel", name, reps, NUMBA_ENABLE_CUDASIM=simulated)

    def rewrites(self, name):
        chunk = self.sizes[name].chunk
        for off in (None, *REWRITES):
            title = f"without {off}" if off else "jaxgmm"
            yield self.on_card(title, 0.9 / (1 + len(REWRITES)), "workloads.study", name, 2 * chunk, chunk, off)

    def gradient(self, _):
        reps = 8 if self.rehearsal else 16_384
        yield self.on_card("jaxgmm", 0.45, "workloads.gradient", reps)
        yield self.on_card("without the gradient", 0.45, "workloads.gradient", reps, False)
        yield self.on_cpu("jaxgmm on the CPU", "workloads.gradient", reps)

    def large_fit(self, _):
        rows = 50_000 if self.rehearsal else 10_000_000
        yield self.on_card("jaxgmm", 0.45, "workloads.large_fit", rows)
        yield self.on_card("without large blocks", 0.45, "workloads.large_fit", rows, "large blocks")
        yield self.on_cpu("jaxgmm on the CPU", "workloads.large_fit", rows)


# In the order of their importance.
PARTS = {
    "main": dict.fromkeys(MAIN, Entrants.study),
    "rewrites": dict.fromkeys(MAIN, Entrants.rewrites),
    "others": dict.fromkeys(OTHERS, Entrants.study) | {"gradient": Entrants.gradient, "large-fit": Entrants.large_fit},
    "other-rewrites": dict.fromkeys(OTHERS, Entrants.rewrites),
}

"""Padding a sample to a shared size, and cutting a large one into blocks."""

import math
from typing import Any

import jax
import numpy as np

from ..core.sample import Codes, Sample
from .grid import seen

_BLOCK_VALUES = 2**19
_sizes_in_use: set[int] = set()


def shared_size(count: int) -> int:
    """A size of at least `count` that similar samples will also be given, and so share a program."""
    fitting = [size for size in tuple(_sizes_in_use) if count <= size <= 1.5 * count + 16]
    if fitting:
        return min(fitting)
    size = 8 * math.ceil(2 ** (math.ceil(4 * math.log2(1.05 * count + 8)) / 4) / 8)
    size += 8 * (size % 256 == 0)
    _sizes_in_use.add(size)
    return size


def _block_size(power: int) -> int:
    """Just over a power of two, at which an observation's values would all compete for one cache set."""
    return 2**power + 8


def _is_codes(node: Any) -> bool:
    return isinstance(node, Codes)


def _padded(sample: Sample) -> Sample:
    """Repeat each array's last observation, which keeps the moments finite, and mark the copies as absent.

    Some arrays may cover only the leading observations.
    """
    lengths = sorted({leaf.shape[-1] for leaf in jax.tree.leaves(sample)})
    sizes = dict(zip(lengths, np.maximum.accumulate([shared_size(length) for length in lengths]), strict=True))
    padded = jax.tree.map(lambda leaf: np.take(leaf, np.arange(sizes[leaf.shape[-1]]), -1, mode="clip"), sample)
    padded.present[len(sample.present) :] = False
    for key in filter(sample.values.__contains__, map(seen, sample.values)):
        padded[key][..., sample[key].shape[-1] :] = False
    return padded


def arrange(sample: Sample, width: int) -> Sample:
    """The sample as `fit` runs it. `width` is about how many values an observation takes in a pass."""
    if len(sample.present) == 1:
        return sample  # Aggregate moments, which have no axis of observations.
    block = _block_size(max(10, int(math.log2(_BLOCK_VALUES / width))))
    return _in_blocks(sample, block) if sample.divisible and len(sample.present) > 4 * block else _padded(sample)


def _in_blocks(sample: Sample, block: int) -> Sample:
    count = len(sample.present)
    order, starts = np.arange(count), list(range(0, count, block))
    if isinstance(sample.clusters, Codes):
        codes = np.asarray(sample.clusters.codes)
        order = np.argsort(codes, kind="stable")
        ends = np.cumsum(np.bincount(codes))
        block = max(block, _block_size(math.ceil(math.log2(np.diff(ends, prepend=0).max()))))
        starts = [0]
        while starts[-1] + block < count:
            starts.append(int(ends[np.searchsorted(ends, starts[-1] + block, "right") - 1]))
    # A few spare blocks let samples of nearly the same size share a program.
    spare = -len(starts) % 2 ** max(0, int(math.log2(len(starts))) - 3)
    pieces = [*np.split(order, starts[1:]), *[order[:1]] * spare]
    lengths = np.array([len(piece) for piece in pieces[: len(starts)]] + [0] * spare)

    def cut(leaf: Any) -> Any:
        if isinstance(leaf, Codes):
            blocks = cut(leaf.codes)
            for codes in blocks:
                codes[:] = np.unique(codes, return_inverse=True)[1]
            return Codes(blocks)
        blocks = _aligned((len(pieces), *leaf.shape[:-1], block), leaf.dtype)
        for target, piece in zip(blocks, pieces, strict=True):
            target[..., : len(piece)] = leaf[..., piece]
            target[..., len(piece) :] = leaf[..., piece[-1:]]
        return blocks

    blocked = jax.tree.map(cut, sample, is_leaf=_is_codes)
    blocked.present[np.arange(block) >= lengths[:, None]] = False
    return blocked


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX's CPU backend can use without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)

"""Running independent studies together."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tqdm.auto import tqdm

from ..runtime.threads import cores

Case = TypeVar("Case")
Result = TypeVar("Result")


def side_by_side(run: Callable[[Case], Result], cases: Sequence[Case]) -> list[Result]:
    """XLA compiles outside the interpreter lock, so one study compiles while another does, or runs."""
    pool = ThreadPoolExecutor(cores())
    try:
        return list(tqdm(pool.map(run, cases), total=len(cases), unit="study", leave=False, disable=None))
    finally:
        pool.shutdown(cancel_futures=True)

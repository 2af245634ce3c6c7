"""Threads within a rank, which share the bands of one large field.

Bands depend on the field's size alone, so the number of threads changes no bit.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

T = TypeVar("T")

#: A band of fewer values would take less time than waking a thread.
BAND_VALUES = 2**16


@cache
def count() -> int:
    """The first number in OMP_NUM_THREADS, or 1."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, int(asked)) if asked.isdecimal() else 1


@cache
def bands(rows: int, row_values: int) -> tuple[slice, ...]:
    """Runs of rows, each a multiple of 16 long so that all are aligned alike."""
    step = -(-BAND_VALUES // (16 * row_values)) * 16
    return tuple(slice(start, min(start + step, rows)) for start in range(0, rows, step))


def spread(job: Callable[[T], object], items: Sequence[T]) -> None:
    """Do `job` for every item. It gains from threads as far as it runs in kernels or in FFTW."""
    if len(items) <= 1 or count() == 1:
        for item in items:
            job(item)
    else:
        _share_out(job, items, min(count(), len(items)))


def _share_out(job: Callable[[T], object], items: Sequence[T], threads: int) -> None:
    def share(thread: int) -> None:
        for item in items[thread * len(items) // threads : (thread + 1) * len(items) // threads]:
            job(item)

    others = [_pool().submit(share, thread) for thread in range(1, threads)]
    try:
        share(0)
    finally:
        wait(others)
    for other in others:
        other.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count() - 1)


os.register_at_fork(after_in_child=_pool.cache_clear)

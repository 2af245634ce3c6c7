"""Copies between *rows*, which have a particle each, and *columns*, which have an item each.

Both take a run of items at a time, whose columns stay in cache while the particles pass.
"""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel

_RUN = 512
_index = np.uint64  # spares a kernel the test for a negative index


@kernel
def gather(rows: Array, items: Indices, columns: Array, first: int) -> None:
    """columns[i, first + p] = rows[p, items[i]]."""
    whole = len(rows) // 4 * 4
    for run in range(0, len(items), _RUN):
        end = min(run + _RUN, len(items))
        for start in range(0, whole, 4):
            for i in range(_index(run), _index(end)):
                item = _index(items[i])
                for p in range(4):
                    columns[i, _index(first + start + p)] = rows[_index(start + p), item]
        for p in range(whole, len(rows)):
            for i in range(_index(run), _index(end)):
                columns[i, _index(first + p)] = rows[_index(p), _index(items[i])]


@kernel
def scatter(columns: Array, first: int, items: Indices, rows: Array) -> None:
    """The inverse of `gather`."""
    whole = len(rows) // 4 * 4
    for run in range(0, len(items), _RUN):
        end = min(run + _RUN, len(items))
        for start in range(0, whole, 4):
            for i in range(_index(run), _index(end)):
                item = _index(items[i])
                for p in range(4):
                    rows[_index(start + p), item] = columns[i, _index(first + start + p)]
        for p in range(whole, len(rows)):
            for i in range(_index(run), _index(end)):
                rows[_index(p), _index(items[i])] = columns[i, _index(first + p)]

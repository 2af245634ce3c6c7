"""Matrix products that sum over an axis spread across ranks, with rank-independent bits."""

from collections.abc import Iterable

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition


def sum_in_order(comm: Communicator, terms: Iterable[Array], count: int, size: int) -> Array:
    """Add `count` vectors of length `size` in their order. A rank gives its `Partition` of them.

    The vectors are transposed, so that each rank adds up all terms for a part of the entries.
    """
    owners, entries = Partition(count, comm.size), Partition(size, comm.size)
    mine = np.array([term.ravel() for term in terms]).reshape(-1, size)
    parts = np.empty((count, entries.counts[comm.rank]))
    comm.exchange(
        dict(enumerate(np.split(mine, entries.bounds[1:-1], axis=1))),
        dict(enumerate(np.split(parts, owners.bounds[1:-1]))),
    )
    total = np.zeros(parts.shape[1])
    for part in parts:
        total += part
    return comm.allgather(total, entries.counts)


def scatter_matrix(comm: Communicator, partition: Partition, rows: Array) -> Array:
    """Σ rᵢ rᵢᵀ over the rows of all ranks, which they hold according to `partition`."""
    width = rows.shape[1]
    length = max(256, width)
    count = -(-partition.count // length)
    bounds = np.minimum(Partition(count, comm.size).bounds * length, partition.count)
    start, stop = bounds[comm.rank : comm.rank + 2]
    blocks = np.empty((stop - start, width))
    first = partition.bounds[comm.rank]
    comm.exchange(
        dict(enumerate(np.split(rows, np.maximum(bounds[1:-1] - first, 0)))),
        dict(enumerate(np.split(blocks, np.maximum(partition.bounds[1:-1] - start, 0)))),
    )
    terms = (
        blocks[i : i + length].T @ blocks[i : i + length] for i in range(0, len(blocks), length)
    )
    return sum_in_order(comm, terms, count, width * width).reshape(width, width)

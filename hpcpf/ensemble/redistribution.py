"""Redistribution: moving copies of particles between ranks after resampling."""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition


def redistribute(comm: Communicator, partition: Partition, rows: Array, ancestors: Indices) -> None:
    """Make each of this rank's `rows` a copy of its ancestor, in place.

    Every ancestor must be its own ancestor, so that nothing is read after it is overwritten. An
    ancestor travels at most once to each rank, in one message for each pair of ranks.
    """
    if comm.size == 1:
        _copy_own(rows, ancestors)
        return
    first = partition.of(comm.rank).start
    slots = np.flatnonzero(ancestors != np.arange(len(ancestors)))
    parents = ancestors[slots]
    sources, destinations = partition.owners(parents), partition.owners(slots)
    leaving = (sources == comm.rank) & (destinations != comm.rank)
    sends = {
        int(rank): rows[np.unique(parents[leaving & (destinations == rank)]) - first]
        for rank in np.unique(destinations[leaving])
    }
    arriving = (destinations == comm.rank) & (sources != comm.rank)
    wanted, which = np.unique(parents[arriving], return_inverse=True)
    arrivals = np.empty((len(wanted), *rows.shape[1:]))
    ranks, starts = np.unique(partition.owners(wanted), return_index=True)
    receives = dict(zip(ranks.tolist(), np.split(arrivals, starts[1:]), strict=False))
    comm.exchange(sends, receives)
    del sends
    staying = (sources == comm.rank) & (destinations == comm.rank)
    _copy_rows(rows, parents[staying] - first, rows, slots[staying] - first)
    _copy_rows(arrivals, which, rows, slots[arriving] - first)


@kernel
def _copy_own(rows: Array, ancestors: Indices) -> None:
    """Short rows are copied onto themselves too, which is quicker than to ask."""
    width = rows.shape[1]
    for row in range(len(rows)):
        source = np.uint64(ancestors[row])
        if width < 8 or source != row:
            for k in range(width):
                rows[row, k] = rows[source, k]


@kernel
def _copy_rows(source: Array, taken: Indices, target: Array, filled: Indices) -> None:
    """target[filled] = source[taken]."""
    for i in range(len(taken)):
        giver, taker = np.uint64(taken[i]), np.uint64(filled[i])
        for k in range(target.shape[1]):
            target[taker, k] = source[giver, k]


def regroup(comm: Communicator, rows: Array, held: Indices, wanted: Indices) -> Array:
    """Rows that the ranks hold between the bounds `held`, shared anew between those `wanted`."""
    start, stop = wanted[comm.rank : comm.rank + 2]
    result = np.empty((stop - start, *rows.shape[1:]))
    comm.exchange(
        dict(enumerate(np.split(rows, np.maximum(wanted[1:-1] - held[comm.rank], 0)))),
        dict(enumerate(np.split(result, np.maximum(held[1:-1] - start, 0)))),
    )
    return result

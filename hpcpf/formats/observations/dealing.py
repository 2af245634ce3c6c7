"""Which rank reads which files of observations, and which then holds which rows."""

import stat
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hpcpf.formats.observations.table import Table, joined
from hpcpf.kernels.arrays import Indices
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.holding import Holding, of_all_ranks

#: Fewer rows stay on the root. They take it less memory than the program itself does, and spread
#: ones cost every cycle some more messages.
FEWEST_SPREAD = 100_000


@dataclass
class Part:
    """A table that one rank has read. On the others it has no rows."""

    reader: int
    length: int
    table: Table


def own_files(paths: Sequence[Path], earlier: int, comm: Communicator) -> Sequence[Path]:
    """Each rank in turn reads a run of them, of about as many bytes. All ranks call this together.

    A set of few files goes to other ranks than the `earlier` tables did. The root reads all unless
    each is a plain file that its reader sees as the root does.
    """
    if comm.size == 1:
        return paths
    sizes = np.array(comm.on_root(lambda: list(map(_size, paths))))
    ranks = min(comm.size, len(paths))
    middles = (np.cumsum(sizes + 2) - (sizes + 2) / 2) / (sizes + 2).sum()
    readers = min(earlier % comm.size, comm.size - ranks) + (ranks * middles).astype(np.int64)
    own = np.flatnonzero(readers == comm.rank).tolist()
    if comm.anyone(any(sizes[k] < 0 or _size(paths[k]) != sizes[k] for k in own)):
        return paths if comm.is_root else []
    return [paths[k] for k in own]


def _size(path: Path) -> int:
    """−1 unless it is a plain file."""
    try:
        found = path.stat()
    except OSError:
        return -1
    return found.st_size if stat.S_ISREG(found.st_mode) else -1


def parts_of(tables: Sequence[Table], comm: Communicator) -> list[Part]:
    """Those of all ranks, given this one's."""
    own = iter(tables)
    blanks = (Part(comm.rank, len(t), t.mapped(lambda column: column[:0].copy())) for t in tables)
    parts = of_all_ranks(blanks, comm)
    for part in parts:
        if part.reader == comm.rank:
            part.table = next(own)
    return parts


def is_worth_spreading(parts: Sequence[Part]) -> bool:
    """Supplied predictions become part of every state, so those never are."""
    many = sum(part.length for part in parts) >= FEWEST_SPREAD
    return many and all(part.table.predicted is None for part in parts)


def dealt(parts: Sequence[Part], spread: bool, comm: Communicator) -> Table:
    """One table, of which each rank gets an equal run of rows, or else the root gets all."""
    count, start = sum(part.length for part in parts), 0
    if comm.size > 1:
        holders = comm.size if spread else 1
        edges = np.minimum(np.arange(comm.size + 1) * count // holders, count)
        for part in parts:
            own = np.clip(edges - start, 0, part.length)
            part.table = part.table.mapped(
                partial(_moved, reader=part.reader, edges=own, comm=comm)
            )
            start += part.length
    table = joined([part.table for part in parts])
    if spread:
        table.holding = Holding(comm, count)
    return table


def _moved(column: np.ndarray, reader: int, edges: Indices, comm: Communicator) -> np.ndarray:
    own = np.empty((edges[comm.rank + 1] - edges[comm.rank], *column.shape[1:]), column.dtype)
    takers = np.flatnonzero(np.diff(edges)).tolist() if comm.rank == reader else []
    comm.transfer({rank: column[edges[rank] : edges[rank + 1]] for rank in takers}, {reader: own})
    return own

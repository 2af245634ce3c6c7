"""Halos: the columns of a few elements, fetched from the ranks whose tiles have them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcpf.ensemble.transposition import Domain
from hpcpf.kernels.arrays import Array, Indices

#: Turns the transformed values of some elements, with a row for each, into physical ones.
Inverse = Callable[[Indices, Array], Array]


@dataclass
class Halo:
    domain: Domain
    #: those that this rank wants, in any order. Each must lie in a tile.
    elements: Indices
    #: by rank, the elements to send
    sends: dict[int, Indices] = field(default_factory=dict)
    #: by rank, where its rows go among the `elements`
    receives: dict[int, Indices] = field(default_factory=dict)

    def fetch(self, columns: Array, convert: Inverse | None = None) -> Array:
        """A row for each of the `elements`. The sender may `convert` its elements' rows first."""

        def rows_of(elements: Indices) -> Array:
            rows = columns[self.domain.rows[elements]]
            return convert(elements, rows) if convert else rows

        comm, count = self.domain.comm, columns.shape[1]
        sends = {r: rows_of(own) for r, own in self.sends.items() if r != comm.rank}
        receives = {
            r: np.empty((len(at), count)) for r, at in self.receives.items() if r != comm.rank
        }
        comm.exchange(sends, receives)
        fetched = np.empty((len(self.elements), count))
        for rank, rows in receives.items():
            fetched[self.receives[rank]] = rows
        # Most rows are this rank's own. They are copied a few at a time, to spare memory.
        at, step = self.receives.get(comm.rank, self.elements[:0]), max(1, 2**18 // count)
        for some in (at[start : start + step] for start in range(0, len(at), step)):
            fetched[some] = rows_of(self.elements[some])
        return fetched


def plan_halos(domain: Domain, wanted: Sequence[Indices]) -> list[Halo]:
    """One for each list of elements. All ranks call this together, with equally many lists."""
    halos, size = [Halo(domain, elements) for elements in wanted], domain.tiling.size
    requests: dict[int, list[Indices]] = {}
    for number, halo in enumerate(halos):
        owners = domain.owners(halo.elements)
        for rank in np.unique(owners).tolist():
            halo.receives[rank] = at = np.flatnonzero(owners == rank)
            requests.setdefault(rank, []).append(number * size + halo.elements[at])
    asked = domain.comm.swap({rank: np.concatenate(parts) for rank, parts in requests.items()})
    for rank, codes in asked.items():
        numbers, elements = np.divmod(codes, size)
        used, starts = np.unique(numbers, return_index=True)
        for number, some in zip(used, np.split(elements, starts[1:]), strict=True):
            halos[number].sends[rank] = some
    return halos

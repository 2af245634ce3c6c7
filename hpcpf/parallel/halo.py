"""Halos: the columns of a few elements, fetched from the ranks whose tiles have them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.parallel.transposition import Domain


@dataclass
class Halo:
    domain: Domain
    #: those that this rank wants, in any order. Each must lie in a tile.
    elements: Indices
    #: by rank, the elements to send
    sends: dict[int, Indices] = field(default_factory=dict)
    #: by rank, where its rows go among the `elements`
    receives: dict[int, Indices] = field(default_factory=dict)

    def fetch(
        self, columns: Array, convert: Callable[[Indices, Array], Array] | None = None
    ) -> Array:
        """A row for each of the `elements`. The sender may `convert` its elements' rows first."""
        sends = {rank: columns[self.domain.rows[own]] for rank, own in self.sends.items()}
        if convert:
            sends = {rank: convert(self.sends[rank], rows) for rank, rows in sends.items()}
        count = columns.shape[1]
        receives = {rank: np.empty((len(at), count)) for rank, at in self.receives.items()}
        self.domain.comm.exchange(sends, receives)
        fetched = np.empty((len(self.elements), count))
        for rank, at in self.receives.items():
            fetched[at] = receives[rank]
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

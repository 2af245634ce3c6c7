"""Sharing numbered items among ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.kernels.arrays import Indices


@dataclass(frozen=True)
class Partition:
    """Consecutive runs of nearly equal length, the longer ones first. Runs may be empty."""

    count: int
    ranks: int
    #: each run is made of whole blocks of so many items, of which the very last may be short
    block: int = 1

    @cached_property
    def bounds(self) -> Indices:
        share, extra = divmod(-(-self.count // self.block), self.ranks)
        rank = np.arange(self.ranks + 1)
        return np.minimum((rank * share + np.minimum(rank, extra)) * self.block, self.count)

    @cached_property
    def counts(self) -> Indices:
        return np.diff(self.bounds)

    def of(self, rank: int) -> range:
        return range(self.bounds[rank], self.bounds[rank + 1])

    def owners(self, items: Indices) -> Indices:
        return np.searchsorted(self.bounds, items, side="right") - 1

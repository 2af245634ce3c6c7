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

    @cached_property
    def bounds(self) -> Indices:
        share, extra = divmod(self.count, self.ranks)
        rank = np.arange(self.ranks + 1)
        return rank * share + np.minimum(rank, extra)

    @cached_property
    def counts(self) -> Indices:
        return np.diff(self.bounds)

    def of(self, rank: int) -> range:
        return range(self.bounds[rank], self.bounds[rank + 1])

    def owners(self, items: Indices) -> Indices:
        return np.searchsorted(self.bounds, items, side="right") - 1

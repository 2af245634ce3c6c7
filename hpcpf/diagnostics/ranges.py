"""Each layer's own range: how far its values vary by the model's doing, and not the analyses'.

A layer's *extent* is the mean square of all members' values about the layer's first mean, so it
holds their variation in space, in time and among the members. Its *gain* is ln of the factor by
which the analyses have enlarged it on balance, and is never below 0. Its *range* is the largest
extent so far, each divided by e to the gain of its time. So the range follows a model that spins up
or grows, and stays behind when the growth comes from the analyses.
"""

from typing import NamedTuple

import numpy as np

from hpcpf.ensemble.transposition import Domain
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel


class Layers:
    """Means over each layer of the state, with the same bits on any number of ranks.

    `moments` are the mean and the variance of each of this rank's items. Any beyond the state's
    own are left out.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.count = domain, len(domain.layout.layer_starts)
        #: the layer of each of this rank's items
        kind = np.uint16 if self.count <= 2**16 else np.uint32
        self.numbers = domain.for_items(lambda items: domain.layout.split(items)[0], kind)
        sizes = np.zeros(self.count, np.int64)
        for tiles in domain.runs:
            sizes += np.bincount(self.numbers[domain.rows_of(tiles)], minlength=self.count)
        sizes = domain.comm.sum_counts(sizes)
        self._sizes, self._tiles = np.maximum(sizes, 1), np.arange(len(domain.bounds))

    @classmethod
    def of(cls, domain: Domain) -> "Layers":
        return domain.state.derived("layers", lambda: cls(domain.state))

    def compare(self, moments: Array, variances: Array, centres: Array) -> Array:
        """Rows of the extent, the variance, the other `variances`, and the part where those are
        clearly the smaller."""
        sums = _sums(moments, variances, centres, self.numbers, self.domain.bounds)
        return np.asarray(self.domain.total(sums, self._tiles).reshape(4, -1) / self._sizes)

    def extents(self, moments: Array, centres: Array) -> Array:
        return np.asarray(self.compare(moments, moments[:, 1], centres)[0])

    def by_tile(self, values: Array, tiles: range) -> Array:
        """From a value for each item of a run of this rank's tiles, each tile's sum by layer."""
        bounds = self.domain.bounds[tiles.start : tiles.stop + 1]
        return _sums_by_layer(values, self.numbers[bounds[0] :], bounds - bounds[0], self.count)

    def mean_of_tiles(self, by_tile: Array) -> Array:
        return np.asarray(self.domain.total_of_tiles(by_tile) / self._sizes)

    def means(self, moments: Array) -> Array:
        return np.asarray(self.compare(moments, moments[:, 0], np.zeros(self.count))[2])


class Ranges(NamedTuple):
    """A value for each layer."""

    centres: Array
    ranges: Array
    gains: Array

    @classmethod
    def first(cls, layers: Layers, moments: Array) -> "Ranges":
        return cls(np.nan_to_num(layers.means(moments)), *np.zeros((2, layers.count)))

    def after_forecast(self, extents: Array) -> "Ranges":
        own = np.where(np.isfinite(extents), extents * np.exp(-self.gains), 0)
        return Ranges(self.centres, np.maximum(self.ranges, own), self.gains)

    def after_analysis(self, before: Array, after: Array) -> "Ranges":
        """It has changed each layer's extent, or its variance, from `before` to `after`."""
        change = np.log(after / before)
        gains = np.maximum(self.gains + np.where(np.isfinite(change), change, 0), 0)
        return Ranges(self.centres, self.ranges, gains)


#: A variance has shrunk by more than rounding, in single precision too, below this part of itself.
_CLEARLY = 0.999


@kernel
def _sums(
    moments: Array, variances: Array, centres: Array, layers: np.ndarray, bounds: Indices
) -> Array:
    """A row for each tile."""
    count = len(centres)
    sums = np.zeros((len(bounds) - 1, 4 * count))
    for tile in range(len(sums)):
        for i in range(bounds[tile], bounds[tile + 1]):
            layer, variance = layers[i], moments[i, 1]
            sums[tile, layer] += (moments[i, 0] - centres[layer]) ** 2 + variance
            sums[tile, count + layer] += variance
            sums[tile, 2 * count + layer] += variances[i]
            sums[tile, 3 * count + layer] += variances[i] < _CLEARLY * variance
    return sums


@kernel
def _sums_by_layer(values: Array, layers: np.ndarray, bounds: Indices, count: int) -> Array:
    sums = np.zeros((len(bounds) - 1, count))
    for tile in range(len(sums)):
        for i in range(bounds[tile], bounds[tile + 1]):
            sums[tile, layers[i]] += values[i]
    return sums

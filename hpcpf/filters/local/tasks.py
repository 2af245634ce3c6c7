"""Tasks: the patches of a local analysis, each with its sites.

With a vertical taper each level of a tile has sites of its own, which often see few observations or
none. A *stack* has those of several levels, so that they share one search and one call.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.filters.local.patches import Patch
from hpcpf.filters.local.sites import Sites
from hpcpf.geometry.heights import Heights
from hpcpf.geometry.tiles import Tile
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.tapered import Tapers

#: A stack is analysed in parts of at most so many pairs of a site and an observation near its tile,
#: and within these numbers of sites: a tile's level, and as many as stay in cache.
_PAIRS, _FEWEST_SITES, _MOST_SITES = 2**20, 256, 2560


@dataclass(frozen=True)
class Task:
    """A patch of one of this rank's tiles, and the sites of its analyses."""

    tile: int
    patch: Patch
    sites: Sites
    places: Array
    #: the sites' levels, if there is a vertical taper
    heights: Array | None
    #: the number of one of the patch's fields
    field: int
    #: the points' own levels, if there is a vertical taper
    point_heights: Array | None
    #: the sum of the tapers that each point sees, unless the sites are the points
    influence: Array | None = None
    #: the slots of the observations that the sites may see, and their tapers, if those are kept
    tapers: tuple[Indices, Tapers] | None = None
    #: in a stack, which of the `places` each site has
    spots: Indices | None = None

    def at(self, sites: Indices) -> "Task":
        """Some of a stack's sites."""
        assert self.spots is not None
        assert self.heights is not None
        assert not isinstance(self.patch.rows, slice)
        patch = Patch(self.patch.points[sites], self.patch.rows.take(sites, axis=0))
        own = Sites(self.sites.positions.take(sites, axis=0))
        return replace(
            self, patch=patch, sites=own, heights=self.heights[sites], spots=self.spots[sites]
        )

    def parts(self, observations: int) -> Iterator["Task"]:
        """Those in which it is analysed, if so many observations are near its tile."""
        if self.spots is None:
            yield self
            return
        step = min(max(_PAIRS // (1 + observations), _FEWEST_SITES), _MOST_SITES)
        for start in range(0, len(self.spots), step):
            yield self.at(np.arange(start, min(start + step, len(self.spots))))


def stack_of(
    number: int, tile: Tile, sites: Sites, first_row: int, groups: Indices, heights: Heights
) -> Task:
    """All levels of this rank's tile `number`, whose `sites` are its points, level by level.

    `groups` are those of the layers.
    """
    layout, shape = heights.layout, (len(tile.wet), len(tile.starts))
    wet = np.ones(shape, bool)
    if layout.active is not None and tile.counts.min() < len(tile.starts):
        wet = layout.active[tile.wet[:, None] + tile.starts]
    leaders, levels = np.unique(groups[layout.split(tile.starts)[0]], return_inverse=True)
    rows, spots, kept = _rows_by_level(wet, levels, first_row)
    sites = sites.serving(np.searchsorted(tile.box, tile.wet))
    own = np.concatenate([heights.of_layer(layer)[tile.wet] for layer in leaders])[kept]
    patch = Patch(tile.wet[spots], rows)
    each, field = Sites(sites.positions.take(spots, axis=0)), int(layout.layer_fields[leaders[0]])
    return Task(number, patch, each, sites.places(tile.points), own, field, None, spots=spots)


@kernel
def _rows_by_level(wet: Mask, levels: Indices, first_row: int) -> tuple[Indices, Indices, Indices]:
    """For each level and point that has any elements: their rows, the point, and the pair's number.

    `wet` has a row for each point and a column for each layer, whose `levels` count from 0.
    """
    ranks, sizes = np.empty_like(levels), np.zeros(levels.max() + 1, np.int64)
    for layer in range(len(levels)):
        ranks[layer] = sizes[levels[layer]]
        sizes[levels[layer]] += 1
    rows = np.full((len(sizes) * len(wet), sizes.max()), -1)
    used, row = np.zeros(len(rows), np.bool_), first_row
    for point in range(len(wet)):
        for layer in range(len(levels)):
            if wet[point, layer]:
                pair = levels[layer] * len(wet) + point
                rows[pair, ranks[layer]], used[pair] = row, True
                row += 1
    pairs, points, count = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64), 0
    for level in range(len(sizes)):
        for point in range(len(wet)):
            pair = level * len(wet) + point
            if used[pair]:
                pairs[count], points[count] = pair, point
                for k in range(rows.shape[1]):
                    rows[count, k] = rows[pair, k]
                count += 1
    return rows[:count], points[:count], pairs[:count]

"""Sites for predictions that are carried with the state, if those far outnumber its points.

An analysis at each prediction's own place would cost the square of their number. So those at one
place share an analysis. If there are still too many, so do all that are nearest to one point of the
state, which is as fine as the state's own analysis is.
"""

import math

import numpy as np

from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.local.patches import Patch, padded
from hpcpf.geometry.heights import Heights
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.tiles import Tile
from hpcpf.kernels.arrays import Array, Indices

#: Predictions may have so many sites, or twice as many as the state has if that is more.
_MOST_SITES = 2000
#: Crowded predictions share a site within this part of the vertical radius.
_SLICE = 0.05


class Crowding:
    """Of the blocks that have been appended to the state in `domain`."""

    def __init__(self, domain: Domain, heights: Heights | None, vertical_radius: float) -> None:
        self.layout, self.state, self.heights = domain.layout, domain.state.layout, heights
        self.vertical_radius = vertical_radius
        sites = sum(points.size for points in self.state.point_sets)
        self.most = max(_MOST_SITES, 2 * (sites if heights is None else self.state.state_size))
        self._groups: dict[PointSet, tuple[Indices, Array]] = {}

    def merged(self, patch: Patch, tile: Tile) -> Patch:
        """The patch with one point for each group: the one nearest to the state's own."""
        if tile.points.size <= self.most:
            return patch
        if tile.points not in self._groups:
            self._groups[tile.points] = self._grouped(tile)
        groups, gaps = (each[patch.points] for each in self._groups[tile.points])
        rows = np.r_[patch.rows] if isinstance(patch.rows, slice) else patch.rows.ravel()
        order = np.lexsort([gaps, groups])
        _, firsts, counts = np.unique(groups[order], return_index=True, return_counts=True)
        leaders = patch.points[order[firsts]].repeat(counts)
        by_leader = np.argsort(leaders, kind="stable")
        return Patch(*padded(leaders[by_leader], rows[order][by_leader]), patch.layer)

    def _grouped(self, tile: Tile) -> tuple[Indices, Array]:
        """Each prediction's group, and its distance from that group's place."""
        places, space = tile.points.places, self.layout.space
        levels = np.zeros(len(places))
        if self.heights is not None:
            levels = self.heights[tile.starts[0] + np.arange(len(places))]
            levels = np.nan_to_num(levels, nan=np.inf)
        groups = _numbered(places, levels)
        if groups.max() < self.most:
            return groups, np.zeros(len(places))
        targets = np.vstack([each.places[each.placed] for each in self.state.point_sets])
        nearest = space.closest(targets, places)
        if self.vertical_radius < math.inf:
            levels = np.floor(levels / (_SLICE * self.vertical_radius))
        gaps = np.linalg.norm(space.shortest(places - targets[nearest]), axis=1)
        return _numbered(nearest, levels), gaps


def _numbered(*keys: np.ndarray) -> Indices:
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()

"""The horizontal points of a field: a logical rectangle, a mesh, or a bare list.

Interpolation and the cutting of tiles are all that differs between them.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.coordinates import embed
from hpcpf.geometry.curvilinear import Curvilinear
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.space import Space, Sphere
from hpcpf.geometry.triangles import among_points, in_mesh
from hpcpf.kernels.arrays import Array, Indices, Mask

#: In local spacings: how far a corner of a triangle, or a point that stands alone, may lie.
_CORNER_REACH, _NEAREST_REACH = 2.5, 0.75
_TILE_POINTS, _SAMPLED_POINTS = 192, 2000


@dataclass
class Located:
    """Targets among some points, with a row for each."""

    #: in grid points on a rectangle, and else the coordinates
    positions: Array
    places: Array
    #: the points that each target is interpolated from, and their weights: NaN if there are none
    corners: Indices
    weights: Array
    #: no corner is further from its target
    reach: Array


#: Which corners a target gets depends on the others. If some of those are located elsewhere, this
#: tells which of some flags are set for any part of them.
Anywhere = Callable[[Mask], Mask]


def _only_here(flags: Mask) -> Mask:
    return flags


class PointSet(ABC):
    """Points in the C order of `dimensions`."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    #: the coordinates' names, in the order in which methods take them
    names: tuple[str, ...]
    space: Space
    #: what `hpcpf check` calls it
    kind: str
    #: the points' indices as a grid
    grid: Grid
    #: whether points that are near in space are near in their indices too
    regular: bool
    #: the most that a tile has, if it is no box
    tile_points: int = _TILE_POINTS
    #: whether some points have no coordinates because a projection puts them off the Earth
    leaves_the_earth = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    @abstractmethod
    def places(self) -> Array:
        """A row for each point."""

    @property
    @abstractmethod
    def placed(self) -> Mask:
        """The points that have coordinates."""

    @property
    def coordinates(self) -> Mapping[str, Array]:
        """An axis for each dimension, or arrays of the whole shape. Empty if they count points."""
        return {}

    def at(self, positions: Array) -> Located:
        """Targets at these positions of `grid`."""
        raise NotImplementedError

    def locate(self, coordinates: Array, anywhere: Anywhere = _only_here) -> Located:
        raise NotImplementedError

    def coordinates_at(self, positions: Array) -> Array:
        """The coordinates that go with `Located.positions`."""
        return positions

    def coordinates_of(self, points: Indices) -> dict[str, Array]:
        """The coordinates of the points with these flat indices, by the coordinates' names."""
        positions = self.at(self.grid.positions(points)).positions
        return dict(zip(self.names, self.coordinates_at(positions).T, strict=True))

    def tile_numbers(self, wet: Mask, halvings: int = 0) -> Indices:
        """Each point's tile. If tiles are boxes, their edges are halved `halvings` times."""
        numbers = np.zeros(self.size, np.int64)
        for number, part in enumerate(self.clusters(np.flatnonzero(wet), self.tile_points)):
            numbers[part] = number
        return numbers

    def clusters(self, points: Indices, most: int) -> Iterator[Indices]:
        """Halve `points` across their widest span, until no part has more than `most`."""
        parts = [points]
        while parts:
            part = parts.pop()
            if len(part) <= most:
                yield part
                continue
            places = self.places[part]
            order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
            parts += np.array_split(part[order], 2)[::-1]

    @cached_property
    def tree(self) -> Any:
        """A k-d tree of the points that are `placed`."""
        return _tree(self.places[self.placed])

    @cached_property
    def usual_spacing(self) -> float:
        """The median distance between neighbours."""
        gaps = self._gaps(max(1, int(self.placed.sum()) // _SAMPLED_POINTS))
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0

    def _gaps(self, stride: int) -> Array:
        """From every so many of the points to their nearest neighbours."""
        places = self.places[self.placed][::stride]
        return np.asarray(self.tree.query(places, [min(2, self.tree.n)])[0])

    def spacing_near(self, places: Array) -> Array:
        """The usual distance between neighbours, round each of `places`."""
        near = self.tree.query(places, range(1, min(12, self.tree.n) + 1))[1]
        return np.asarray(np.median(self._spacings[near], axis=1))

    @cached_property
    def _spacings(self) -> Array:
        """Each point's distance to its third nearest neighbour, or its furthest if it has fewer."""
        return np.asarray(self.tree.query(self.tree.data, [min(4, self.tree.n)])[0][:, 0])

    def _in_triangles(
        self, positions: Array, places: Array, corners: Indices, weights: Array
    ) -> Located:
        gaps = np.linalg.norm(self.places[corners] - places[:, None], axis=2)
        reach = np.where(weights > 0, gaps, 0.0).max(axis=1, initial=0.0)
        return Located(positions, places, corners, weights, reach * np.pi / 2)


class Rectangle(PointSet):
    """Multilinear interpolation. Triangles bridge the seams and folds of a curvilinear grid.

    If the user's coordinates differ in their units, `scales` take each to those of the `grid`.
    """

    def __init__(self, grid: Grid, scales: Array | None = None) -> None:
        self.grid, self.dimensions, self.shape = grid, grid.dimensions, grid.shape
        self._scales = scales

    # The geometry is made at first use, which comes after the check that a run fits in memory.

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.grid.geometry.names if self.grid.coordinates else self.dimensions

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        return self.grid.space

    @cached_property
    def kind(self) -> str:  # type: ignore[override]
        wraps = [d for d, wraps in zip(self.dimensions, self.grid.periodic, strict=True) if wraps]
        name = "curvilinear grid" if self._curvilinear else "rectangular grid"
        return name + (f" that wraps along {' and '.join(wraps)}" if wraps else "")

    @cached_property
    def regular(self) -> bool:  # type: ignore[override]
        if not self._curvilinear:
            return not (self.grid.coordinates and self.grid.geometry.has_gaps)
        places = self.places.reshape(*self.shape, -1)
        repeated = any(
            np.allclose(lines[0], line, rtol=0, atol=1e-3 * self.grid.spacing)
            for lines in (places, places.swapaxes(0, 1))
            for line in lines[max(1, len(lines) - 4) :]
        )
        return bool(self._curvilinear.sound.all()) and not repeated

    @property
    def coordinates(self) -> Mapping[str, Array]:
        if self._scales is None:
            return self.grid.coordinates
        pairs = zip(self.grid.coordinates.items(), self._scales, strict=True)
        return {name: values / scale for (name, values), scale in pairs}

    @cached_property
    def places(self) -> Array:
        return self.grid.places(self.grid.positions(np.arange(self.size)))

    @cached_property
    def placed(self) -> Mask:
        return self._curvilinear.placed.ravel() if self._curvilinear else np.ones(self.size, bool)

    @property
    def rim(self) -> Mask:
        """The points on the grid's edges, and beside its tears."""
        if self._curvilinear:
            return self._curvilinear.rim.ravel()
        inside = [slice(None) if wraps else slice(1, -1) for wraps in self.grid.periodic]
        rim = np.ones(self.shape, bool)
        rim[tuple(inside)] = False
        return rim.ravel()

    def at(self, positions: Array, anywhere: Anywhere = _only_here) -> Located:
        grid = self.grid
        positions = np.where(grid.periodic, positions % np.array(grid.shape), positions)
        lower = np.floor(positions).astype(np.int64)
        fraction = positions - lower
        between = anywhere(np.array([f.any() for f in fraction.T]))
        corners = list(itertools.product(*[(0, 1) if some else (0,) for some in between]))
        modes: Any = tuple("wrap" if periodic else "clip" for periodic in grid.periodic)
        points = [np.ravel_multi_index(tuple((lower + c).T), grid.shape, modes) for c in corners]
        weights = np.stack([np.where(c, fraction, 1 - fraction).prod(1) for c in corners], 1)
        reach = grid.spacing * math.sqrt(len(grid.shape)) * fraction.any(axis=1)
        return Located(
            positions,
            grid.places(positions),
            np.stack(points, 1),
            weights,
            np.asarray(reach, float),
        )

    def locate(self, coordinates: Array, anywhere: Anywhere = _only_here) -> Located:
        scaled = coordinates if self._scales is None else coordinates * self._scales
        positions = self.grid.geometry.locate(scaled)
        outside = np.isnan(positions[:, 0])
        found = self.at(np.nan_to_num(positions), anywhere)
        found.positions, found.weights[outside] = positions, np.nan
        has_seams = self._curvilinear and isinstance(self.space, Sphere)
        if has_seams and anywhere(np.array([outside.any()]))[0]:
            rows = np.flatnonzero(outside)
            seam = self._across_seams(embed(self.space, self.names, coordinates[rows]))
            padding = (0, 0), (0, 4 - found.weights.shape[1])
            found.corners = np.pad(found.corners, padding, "edge")
            found.weights = np.pad(found.weights, padding)
            found.corners[rows] = np.pad(seam.corners, ((0, 0), (0, 1)), "edge")
            found.weights[rows] = np.pad(seam.weights, ((0, 0), (0, 1)))
            found.positions[rows], found.places[rows] = seam.positions, seam.places
            found.reach[rows] = seam.reach
        return found

    def coordinates_at(self, positions: Array) -> Array:
        coordinates = self.grid.geometry.coordinates(positions)
        return coordinates if self._scales is None else coordinates / self._scales

    def tile_numbers(self, wet: Mask, halvings: int = 0) -> Indices:
        """The tiles are boxes of the grid, if that is `regular`."""
        if not self.regular:
            return super().tile_numbers(wet)
        shape = self.shape
        longest = (16 >> halvings) ** (2 if len(shape) == 1 else 1)
        edges = [min(max(length // 4, 8), longest) for length in shape]
        counts = [-(-length // edge) for length, edge in zip(shape, edges, strict=True)]
        indices = np.unravel_index(np.arange(self.size), shape)
        return np.ravel_multi_index([i // e for i, e in zip(indices, edges, strict=True)], counts)

    @property
    def _curvilinear(self) -> Curvilinear | None:
        geometry = self.grid.geometry if self.grid.coordinates else None
        return geometry if isinstance(geometry, Curvilinear) else None

    def _gaps(self, stride: int) -> Array:
        """With straight axes the nearest lies along one of them, which spares the `tree`."""
        grid = self.grid
        spans = map(np.ptp, grid.coordinates.values())
        overlaps = isinstance(self.space, Sphere) and max(spans) > 360
        if self._curvilinear or overlaps or self.size == 1:
            return super()._gaps(stride)
        positions = grid.positions(np.arange(0, self.size, stride))
        steps = np.eye(len(self.shape))[np.array(self.shape) > 1]
        others = [grid.places((positions + step) % self.shape) for step in (*steps, *-steps)]
        return np.asarray(np.linalg.norm(others - grid.places(positions), axis=2).min(axis=0))

    def _across_seams(self, targets: Array) -> Located:
        """Locate targets in a seam or a fold, among rim points that are near them on the Earth."""
        assert self._curvilinear is not None
        rim = np.flatnonzero(self._curvilinear.rim)
        tree = _tree(self.places[rim])
        nearest = rim[tree.query(targets)[1]]
        reach = _CORNER_REACH * self._curvilinear.widths(self.grid.positions(nearest))
        corners, weights = among_points(tree, targets, reach)
        corners = rim[corners]
        indices = self.grid.positions(corners.ravel()).reshape(-1, 3, 2)
        gaps = abs(indices - np.roll(indices, 1, axis=1))
        gaps = np.where(self.grid.periodic, np.minimum(gaps, self.shape - gaps), gaps)
        if not self._is_global:  # else it is a bay in the edge of a regional grid
            weights[gaps.max(axis=(1, 2)) <= 2 * _CORNER_REACH] = np.nan
        return self._in_triangles(self.grid.positions(nearest), targets, corners, weights)

    @cached_property
    def _is_global(self) -> bool:
        """Whether it has points in all eight octants."""
        return len(np.unique((self.places[self.placed] > 0) @ [1, 2, 4])) == 8


class Scattered(PointSet):
    """Barycentric interpolation, in the `triangles` of a mesh or else among near neighbours.

    A target that no neighbours surround takes the nearest point, if that is within its spacing.
    """

    regular = False
    #: the nodes of each point's face or edge, padded with −1, if the points are their centres
    corners: Indices | None = None

    def __init__(
        self,
        dimensions: Sequence[str],
        coordinates: Mapping[str, Array],
        triangles: Indices | None = None,
        periods: Sequence[float] = (0.0, 0.0),
    ) -> None:
        self.dimensions, self.names = tuple(dimensions), tuple(coordinates)
        self._coordinates, self.triangles = coordinates, triangles
        self.shape = next(iter(coordinates.values())).shape
        self.grid = Grid(self.size)
        self.space = Sphere() if set(self.names) == {"lat", "lon"} else Space(np.array(periods))
        self.kind = "list of points" if triangles is None else "mesh"
        self._table = np.column_stack([values.ravel() for values in coordinates.values()])
        if not self.placed.any() or (self.size > 1 and not np.ptp(self.places, axis=0).any()):
            raise InputError(
                f"the coordinates {' and '.join(coordinates)} are missing, or the same at every "
                "point."
            )

    @property
    def coordinates(self) -> Mapping[str, Array]:
        return self._coordinates

    @cached_property
    def places(self) -> Array:
        table = np.where(self.placed[:, None], self._table, self._table[self.placed.argmax()])
        return embed(self.space, self.names, table)

    @cached_property
    def placed(self) -> Mask:
        return np.asarray(np.isfinite(self._table).all(axis=1))

    def at(self, positions: Array) -> Located:
        points = positions.astype(np.int64)
        places, weights = self.places[points[:, 0]], np.ones(points.shape)
        return Located(self._table[points[:, 0]], places, points, weights, np.zeros(len(points)))

    def locate(self, coordinates: Array, anywhere: Anywhere = _only_here) -> Located:
        targets = embed(self.space, self.names, coordinates)
        if self.triangles is not None:
            corners, weights = in_mesh(self.places, self.triangles, self._centres, targets)
            reach = 0.01 * self.spacing_near(targets)  # a boundary node, but for rounding
        else:
            spacing = self.spacing_near(targets)
            usual = np.maximum(spacing, np.median(self._spacings))
            corners, weights = among_points(self.tree, targets, _CORNER_REACH * usual)
            corners, reach = np.flatnonzero(self.placed)[corners], _NEAREST_REACH * spacing
        distances, nearest = self.tree.query(targets)
        slack = 1e-3 if isinstance(self.space, Sphere) else 0.0
        alone = np.isnan(weights[:, 0]) & (distances <= reach + slack)
        corners[alone] = np.flatnonzero(self.placed)[nearest[alone], None]
        weights[alone] = (1, 0, 0)
        return self._in_triangles(coordinates, targets, corners, weights)

    @cached_property
    def _centres(self) -> Any:
        return _tree(self.places[self.triangles].mean(axis=1))


def _tree(places: Array) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(places)

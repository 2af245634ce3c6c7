"""The taper between every two analysed elements of a state: a horizontal one times a vertical one.

A covariance stays one under a taper that is itself a correlation. Gaspari and Cohn's function is
that in up to three dimensions, and on a ring or a sphere while its radius is at most half way
round. So is a product of two, wherever the elements lie.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.heights import Heights
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.points import Rectangle
from hpcpf.geometry.space import Space, Sphere
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.banded import column_product, convolution, require_small
from hpcpf.numerics.solvers import RowMap

#: The only taper that is a correlation. The others end with a jump.
CORRELATION = "gaspari-cohn"
#: The values that a rank holds for each entry of a matrix, while it forms that.
VALUES_PER_ENTRY = 10
#: A plain grid of more points takes FFTs.
_FEW_POINTS = 1024
#: The neighbours of so many elements stand for those of all, in estimates of size.
_SAMPLED = 64
#: A taper that reaches so many times round an axis varies along it by less than 0.1%.
_MOST_TURNS = 3
#: The entries that are formed at once, which bounds the temporary arrays.
_BATCH_ENTRIES = 2**22


def is_correlation(kind: str, space: Space, radius: float) -> bool:
    """Whether the taper of the shortest distance is sure to be one."""
    rounds = [2 * math.pi * Sphere.RADIUS] if isinstance(space, Sphere) else space.periods
    fits = all(radius <= period / 2 for period in rounds if period)
    return radius == math.inf or (kind == CORRELATION and fits)


class Horizontal:
    """The taper between `places`, which may be all the points of a plain `grid`.

    If it is to be `mended`, one that reaches more than half way round becomes a correlation too:
    it is summed over all the ways round an axis, and on the sphere it goes by the chord.
    """

    def __init__(
        self, space: Space, places: Array, kind: str, radius: float, mended: bool, grid: Grid | None
    ) -> None:
        self.kind, self.radius, self.grid = kind, radius, grid
        self.shifts = np.zeros((1, len(space.periods)))
        if mended and not is_correlation(kind, space, radius):
            flat = (space.periods > 0) & (radius > _MOST_TURNS * space.periods)
            space, places = Space(space.periods * ~flat), places * ~flat
            turns = [math.ceil(radius / p - 0.5) if p else 0 for p in space.periods]
            ways = itertools.product(*(range(-count, count + 1) for count in turns))
            self.shifts, self.grid = np.array(list(ways)) * space.periods, None
        self.space, self.places = space, places

    def near(self, centres: Array) -> list[Indices]:
        return self.space.near(self.places, centres, np.full(len(centres), self.radius))

    @cached_property
    def entries(self) -> float:
        """Roughly how many its `matrix` has."""
        some = self.places[:: max(1, len(self.places) // _SAMPLED)]
        return len(self.places) * float(np.mean([len(near) for near in self.near(some)]))

    @cached_property
    def matrix(self) -> Any:
        """In compressed rows."""
        from scipy import sparse

        require_small(self.entries)
        lists = self.near(self.places)
        rows = [
            self._row(place, self.places[near])
            for place, near in zip(self.places, lists, strict=True)
        ]
        bounds = np.cumsum([0, *map(len, lists)])
        matrix = sparse.csr_matrix((np.concatenate(rows), np.concatenate(lists), bounds))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def times(self) -> RowMap:
        """Multiplies columns, which have a row for each place."""
        if self.grid:
            convolve = convolution(self.grid, self.kind, self.radius)
            return lambda columns: convolve(columns.T).T
        return lambda columns: column_product(self.matrix, columns)

    def sweep(self, places: Array) -> tuple[Indices, int]:
        """The order along the axis that gives these places the narrowest band, and its width."""
        found = []
        gaps = self.space.shortest(places - places[0])
        for along in np.where(self.space.periods > 0, abs(gaps), gaps).T:
            order = np.argsort(along, kind="stable")
            ends = np.searchsorted(along[order], along[order] + self.radius)
            found.append((order, int((ends - np.arange(len(order))).max())))
        return min(found, key=lambda each: each[1])

    def _row(self, place: Array, others: Array) -> Array:
        if len(self.shifts) == 1:
            return taper(self.kind, self.space.distances(place[None], others)[0], self.radius)
        gaps = self.space.shortest(np.vstack([place, others]) - place)
        distances = np.linalg.norm(gaps[:, None] + self.shifts, axis=2)
        sums = taper(self.kind, distances, self.radius).sum(axis=1)
        return np.asarray(sums[1:] / sums[0])


class Vertical:
    """The taper between `levels`, which are the distinct ones among some `heights`.

    What has no level cannot be fully correlated with levels that are unrelated to each other. It
    is taken as their sum, which is as near to all as it can be.
    """

    def __init__(self, heights: Array, kind: str, radius: float) -> None:
        self.kind, self.radius = kind, radius
        self.levels, self.numbers = np.unique(heights, return_inverse=True)

    def between(self, first: Indices, second: Indices) -> Array:
        """For pairs of the levels' numbers."""
        gaps = abs(self.levels[first] - self.levels[second])
        tapers = taper(self.kind, np.nan_to_num(gaps), self.radius)
        if np.isnan(self.levels[-1]):
            return np.where(np.isnan(gaps), self._to_all[np.minimum(first, second)], tapers)
        return tapers

    @cached_property
    def _to_all(self) -> Array:
        """Each level's correlation with the sum, and last 1 for the sum itself."""
        known, stride = self.levels[:-1], 1 + len(self.levels) // _SAMPLED
        sums = np.zeros(len(known))
        for level in known[::stride]:
            sums += taper(self.kind, abs(known - level), self.radius)
        return np.append(sums / math.sqrt(sums[::stride].sum()), 1.0)


class StateTaper:
    """The taper between the `elements` of some fields that are not land.

    Each lies at one of the `sites` and, if there is a vertical taper, at one of the levels. Where
    those are flat, the whole is the Kronecker product of two small matrices. Levels that follow
    the terrain have no such form: each point's own are then *nodes* of one larger matrix.
    """

    def __init__(
        self,
        layout: Layout,
        fields: Sequence[Field],
        kind: str,
        radius: float,
        vertical_radius: float = math.inf,
        by_pressure: bool = False,
        mended: bool = True,
    ) -> None:
        if mended and kind != CORRELATION and min(radius, vertical_radius) < math.inf:
            raise InputError(
                f'filter.taper = "{kind}" is no correlation, and would give the localized '
                f'covariance negative variances. Use "{CORRELATION}".'
            )
        point_sets = list(dict.fromkeys(field.points for field in fields))
        firsts = np.cumsum([0, *(points.size for points in point_sets)])
        elements, sites = [], []
        for field in fields:
            wet = np.flatnonzero(field.water)
            elements.append(layout.slices[field.name].start + wet)
            sites.append(firsts[point_sets.index(field.points)] + wet % field.points.size)
        self.elements, self.sites = np.concatenate(elements), np.concatenate(sites)
        places, grid = np.vstack([points.places for points in point_sets]), None
        if len(point_sets) == 1 and isinstance(points := point_sets[0], Rectangle):
            grid = None if points.grid.coordinates or points.size <= _FEW_POINTS else points.grid
        if grid is None:
            used, self.sites = np.unique(self.sites, return_inverse=True)
            places = places[used]
        self.horizontal = Horizontal(layout.space, places, kind, radius, mended, grid)
        heights = np.zeros(len(self.elements))
        if vertical_radius < math.inf:
            heights = Heights.of(layout, layout.measure(by_pressure))[self.elements]
        self.vertical = Vertical(heights, kind, vertical_radius)
        self.is_flat = len(self.vertical.levels) <= sum(field.layers for field in fields)

    @cached_property
    def entries(self) -> float:
        """Roughly how many its `matrix` has."""
        return self._entries(self.sites, self.vertical.numbers)

    def matrix(self) -> Any:
        """Between the `elements`, in compressed rows."""
        return self._matrix(self.sites, self.vertical.numbers)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the table of nodes and levels, on which the taper is a Kronecker product."""
        if self.is_flat:
            return len(self.horizontal.places), len(self.vertical.levels)
        return len(self._nodes[0]), 1

    @cached_property
    def slots(self) -> Indices:
        """Where each element stands in that table. Variables at one level share their slots."""
        if self.is_flat:
            return np.asarray(self.sites * self.shape[1] + self.vertical.numbers)
        return self._nodes[2]

    @cached_property
    def node_entries(self) -> float:
        """Roughly how many its `node_matrix` has, if `times` needs that."""
        if self.is_flat:
            return 0.0 if self.horizontal.grid else self.horizontal.entries
        return self._entries(*self._nodes[:2])

    @cached_property
    def node_matrix(self) -> Any:
        if self.is_flat:
            return self.horizontal.matrix
        require_small(self.node_entries)
        return self._matrix(*self._nodes[:2])

    @cached_property
    def level_matrix(self) -> Any:
        from scipy import sparse

        pairs = np.indices((self.shape[1],) * 2)
        return sparse.csr_matrix(self.vertical.between(*pairs))

    def sweep(self) -> tuple[Indices, int]:
        """An order of the `elements`, and the width of the `matrix` as a band in that order."""
        return self.horizontal.sweep(self.horizontal.places[self.sites])

    def node_sweep(self) -> tuple[Indices, int]:
        """The same for the `node_matrix`."""
        places = self.horizontal.places
        return self.horizontal.sweep(places if self.is_flat else places[self._nodes[0]])

    def times(self, columns: Array) -> Array:
        """Multiplies columns with a row for each of the `elements`. None changes another's bits."""
        nodes, levels = self.shape
        table = column_product(self._into_slots, columns).reshape(nodes, -1)
        if self.is_flat:
            table = self.horizontal.times(table)
        else:
            table = column_product(self.node_matrix, table)
        if levels > 1:
            by_level: Array = table.reshape(nodes, levels, -1).swapaxes(0, 1).reshape(levels, -1)
            by_level = column_product(self.level_matrix, by_level)
            return by_level.reshape(levels, nodes, -1)[self.slots % levels, self.slots // levels]
        return table[self.slots]

    @cached_property
    def _into_slots(self) -> Any:
        return _incidence(self.slots, math.prod(self.shape))

    @cached_property
    def _nodes(self) -> tuple[Indices, Indices, Indices]:
        """Each node's site and level, and each element's node."""
        count = len(self.vertical.levels)
        pairs, nodes = np.unique(self.sites * count + self.vertical.numbers, return_inverse=True)
        return pairs // count, pairs % count, nodes

    def _entries(self, sites: Indices, levels: Indices) -> float:
        some = np.linspace(0, len(sites) - 1, _SAMPLED).astype(np.int64)
        at_sites = _incidence(sites, len(self.horizontal.places))
        lists = self.horizontal.near(self.horizontal.places[sites[some]])
        counts = [
            np.count_nonzero(self.vertical.between(level, levels[at_sites[near].indices]))
            for level, near in zip(levels[some], lists, strict=True)
        ]
        return len(sites) * float(np.mean(counts))

    def _matrix(self, sites: Indices, levels: Indices) -> Any:
        """Between items at these sites and levels."""
        from scipy import sparse

        horizontal, parts = self.horizontal.matrix, []
        at_sites = _incidence(sites, horizontal.shape[0])
        longest = np.diff(horizontal.indptr).max() * np.diff(at_sites.indptr).max()
        step = max(1, _BATCH_ENTRIES // int(longest))
        for start in range(0, len(sites), step):
            part = horizontal[sites[start : start + step]] @ at_sites
            if len(self.vertical.levels) > 1:
                own = levels[start : start + step].repeat(np.diff(part.indptr))
                part.data *= self.vertical.between(own, levels[part.indices])
                part.eliminate_zeros()
            parts.append(part.sorted_indices())
        return sparse.vstack(parts, "csr")


def _incidence(homes: Indices, count: int) -> Any:
    """A row for each of `count` homes, with a 1 for each item that is there."""
    from scipy import sparse

    entries = np.ones(len(homes)), (homes, np.arange(len(homes)))
    return sparse.csr_matrix(entries, shape=(count, len(homes)))

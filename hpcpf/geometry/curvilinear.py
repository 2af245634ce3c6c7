"""Grids whose coordinates are two fields, as those of map projections and tripolar oceans are."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.coordinates import EDGE, Geometry, embed, snapped
from hpcpf.geometry.space import Space, Sphere
from hpcpf.kernels.arrays import Array, Mask

#: An edge so many times as long as those in line with it joins points that are not neighbours.
_TEAR = 5.0


class Curvilinear(Geometry):
    """Two coordinates at every point of a plane, and bilinear cells between them.

    Models leave land without coordinates, or move it out of the way. A cell that has such a corner
    holds no observation.
    """

    def __init__(self, fields: Mapping[str, Array], periodic: Sequence[bool]) -> None:
        self.names, self.periodic = tuple(fields), np.array(periodic)
        self.space = Sphere() if set(fields) == {"lat", "lon"} else Space(np.zeros(2))
        nodes = embed(self.space, self.names, np.stack(list(fields.values()), axis=-1))
        #: the points that have coordinates
        self.placed = np.isfinite(nodes).all(axis=2)
        nodes[~self.placed] = nodes[self.placed][:1] if self.placed.any() else 0.0
        if min(nodes.shape[:2]) < 2:
            raise InputError(
                f"the coordinates {' and '.join(fields)} need two points along each dimension."
            )
        padding = [(0, int(wraps)) for wraps in periodic]
        self.nodes = np.pad(nodes, [*padding, (0, 0)], "wrap")
        self._last = np.array(self.nodes.shape[:2]) - 1
        down, across = (np.linalg.norm(np.diff(self.nodes, axis=a), axis=2) for a in (0, 1))
        longest = np.maximum.reduce([down[:, :-1], down[:, 1:], across[:-1], across[1:]])
        placed = np.pad(self.placed, padding, "wrap")
        #: the cells whose corners are neighbours
        self.sound = placed[:-1, :-1] & placed[1:, :-1] & placed[:-1, 1:] & placed[1:, 1:]
        self.sound &= longest > 0
        if isinstance(self.space, Sphere):
            down, across = _tears(down, 0), _tears(across, 1)
            self.sound &= ~(down[:, :-1] | down[:, 1:] | across[:-1] | across[1:])
        if not self.sound.any():
            raise InputError(
                f"the coordinates {' and '.join(fields)} are missing, or the same at every point."
            )
        self._longest = longest * self.sound
        self.spacing = float(self._longest.max()) * np.pi / 2  # no arc is longer

    @cached_property
    def rim(self) -> Mask:
        """The points that lack a sound cell on some side. Seams run between such points."""
        cells = self.sound
        for axis, wraps in enumerate(self.periodic):
            padding = [(0, 0), (0, 0)]
            padding[axis] = (1, 0) if wraps else (1, 1)
            cells = np.pad(cells, padding, "wrap" if wraps else "constant")
        sides = cells[:-1, :-1], cells[1:, :-1], cells[:-1, 1:], cells[1:, 1:]
        return np.asarray(np.logical_or.reduce(sides) & ~np.logical_and.reduce(sides))

    def widths(self, positions: Array) -> Array:
        """The longest edge of the sound cells that meet at each of these points."""
        cells = np.clip(
            positions.astype(np.int64)[:, None] - [*np.ndindex(2, 2)], 0, self._last - 1
        )
        return np.asarray(self._longest[cells[..., 0], cells[..., 1]].max(axis=1))

    def places(self, positions: Array) -> Array:
        points = self._patch(positions)[0]
        if isinstance(self.space, Sphere):
            points *= Sphere.RADIUS / np.linalg.norm(points, axis=1, keepdims=True)
        return points

    def coordinates(self, positions: Array) -> Array:
        if not isinstance(self.space, Sphere):
            return self.places(positions)
        degrees = Sphere.degrees(self.places(positions))
        return np.column_stack([degrees[name] for name in self.names])

    def locate(self, coordinates: Array) -> Array:
        """Newton's method, started in the cell whose centre is nearest and then in others."""
        targets = embed(self.space, self.names, coordinates)
        found = np.full((len(coordinates), 2), np.nan)
        left, cells = np.flatnonzero(np.isfinite(targets).all(axis=1)), self._centres
        starts = np.argwhere(self.sound) + 0.5
        for rank in range(1, min(4, cells.n) + 1):
            nearest = cells.query(targets[left], [rank])[1][:, 0]
            found[left] = self._in_sound_cells(self._newton(starts[nearest], targets[left]))
            left = left[np.isnan(found[left, 0])]
        return snapped(found)

    @cached_property
    def _centres(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self.places(np.argwhere(self.sound).astype(float) + 0.5))

    def _in_sound_cells(self, positions: Array) -> Array:
        """Blank the rows that are neither in a sound cell nor on its edge."""
        if self.sound.all():
            return positions
        known, inside = np.nan_to_num(positions), np.zeros(len(positions), bool)
        for nudge in itertools.product((-1e-8, 1e-8), repeat=2):
            cells = np.clip(np.floor(known + nudge).astype(np.int64), 0, self._last - 1)
            inside |= self.sound[tuple(cells.T)]
        return np.where(inside[:, None], positions, np.nan)

    def _newton(self, positions: Array, targets: Array) -> Array:
        moving, settled = np.arange(len(targets)), np.zeros(len(targets), bool)
        for _ in range(20):
            points, a, b = self._patch(positions[moving])
            miss = targets[moving] - points
            if isinstance(self.space, Sphere):  # only the direction from the centre matters
                up = targets[moving] / Sphere.RADIUS
                miss, a, b = (v - up * _dots(v, up)[:, None] for v in (miss, a, b))
                miss[_dots(points, up) <= 0] = np.nan
            aa, ab, bb, am, bm = map(_dots, (a, a, b, a, b), (a, b, b, miss, miss))
            with np.errstate(all="ignore"):
                step = np.column_stack([bb * am - ab * bm, aa * bm - ab * am])
                step /= ((aa * bb - ab**2) + 1e-14 * (aa + bb) ** 2)[:, None]
            wanted = positions[moving] + np.clip(np.nan_to_num(step), -1, 1)
            new = np.where(self.periodic, wanted % self._last, np.clip(wanted, 0, self._last))
            settled[moving] = np.sqrt(_dots(miss, miss)) <= EDGE * np.sqrt(np.maximum(aa, bb))
            moved = abs(new - positions[moving]).max(axis=1) > 1e-11
            positions[moving] = new
            moving = moving[moved]
        return np.where(settled[:, None], positions, np.nan)

    def _patch(self, positions: Array) -> tuple[Array, Array, Array]:
        """The bilinear surface, and its derivatives along both dimensions."""
        cell = np.clip(np.floor(positions).astype(np.int64), 0, self._last - 1)
        s, t = (positions - cell).T[..., None]
        corners = itertools.product((0, 1), repeat=2)
        p, q, r, u = (self.nodes[cell[:, 0] + i, cell[:, 1] + j] for i, j in corners)
        low, high = p + t * (q - p), r + t * (u - r)
        return low + s * (high - low), high - low, (q - p) + s * (u - r - q + p)


def _tears(lengths: Array, axis: int) -> Mask:
    """Which edges along `axis` are far longer than those in line with them, and so join no cell."""
    if lengths.max() <= _TEAR * np.median(lengths):
        return np.zeros(lengths.shape, bool)
    from scipy.ndimage import median_filter

    usual = median_filter(lengths, (7, 1) if axis == 0 else (1, 7), mode="mirror")
    return np.asarray(lengths > _TEAR * usual + 1e-6)


def _dots(a: Array, b: Array) -> Array:
    return np.asarray((a * b).sum(axis=1))

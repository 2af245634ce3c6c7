"""Carrying the increments of a wind or a current from a mesh's cells to its edges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.companions.member import Member, Rule, aligned
from hpcpf.formats.states.model_entries import Edges
from hpcpf.geometry.layout import Field
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Indices


@dataclass
class ToEdges(Rule):
    """An edge gets the mean of its two cells' increments, along its normal.

    One that lies on the coast or on the domain's boundary stays as it is.
    """

    targets: Sequence[str]
    origin: str
    #: the dimension of the edges
    dimension: str
    #: each edge's two cells, with -1 for one that does not exist
    cells: Indices
    #: by each analysed component, its share of each edge's normal
    shares: dict[str, Array]

    def apply(self, member: Member) -> None:
        (target,) = self.targets
        frame, field = member.entry(target), member.layout[self.origin]
        inner = (self.cells >= 0).all(axis=1)
        for parts in zip(*(member.increments(name, field) for name in self.shares), strict=True):
            slab = parts[0][0]
            wet = slab.field.water.reshape(slab.field.layers, -1)
            normal = np.zeros((len(wet), len(self.cells)))
            for (_, _, increments), share in zip(parts, self.shares.values(), strict=True):
                normal += increments[:, self.cells].mean(axis=2) * share
            normal[~(wet[:, self.cells].all(axis=2) & inner)] = 0.0
            normal = normal.reshape(*map(len, slab.field.axes.values()), -1)
            member.add(target, aligned(normal, [*field.axes, self.dimension], frame), slab.cut)


def cells_of_edges(catalogue: Catalogue, keys: Edges, angle: Entry, field: Field) -> Indices | None:
    """From the mesh's own list, or else the two cells nearest to each edge."""
    ((dimension, count),) = angle.long.items()
    listed = catalogue.find(keys.cells, angle)
    if listed and list(listed.long.values()) == [count, 2] and dimension in listed.long:
        cells = np.nan_to_num(listed.values.reshape(count, 2)).astype(np.int64) - 1
        return np.where(cells < field.points.size, cells, -1).clip(-1)
    lat, lon = (catalogue.find(name, angle) for name in keys.places)
    on_earth = isinstance(field.points.space, Sphere) and field.points.placed.sum() > 1
    if not (lat and lon and on_earth and lat.long == lon.long == angle.long):
        return None
    places = Sphere.at(_degrees(lat), _degrees(lon))
    known = np.isfinite(places.sum(axis=1, keepdims=True))
    nearest = field.points.tree.query(np.nan_to_num(places), 2)[1]
    return np.where(known, np.flatnonzero(field.points.placed)[nearest], -1)


def in_radians(entry: Entry) -> Array:
    values = entry.values.ravel()
    return np.radians(values) if entry.text("units").lower().startswith("deg") else values


def _degrees(entry: Entry) -> Array:
    return np.degrees(in_radians(entry))

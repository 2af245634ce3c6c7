"""Another variable's values at a variable's own points."""

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.meshes import corners_of
from hpcpf.formats.states.staggering import Overlay, overlay
from hpcpf.geometry.points import PointSet
from hpcpf.kernels.arrays import Array, Indices

#: By the dimension of a mesh's cells or edges: that of the points round each, and their table.
_AMONG = {"nele": ("node", "nv"), "nEdges": ("nCells", "cellsOnEdge")}  # FVCOM and MPAS


def fits(
    catalogue: Catalogue, entry: Entry, variable: Entry, points: PointSet, level: str = ""
) -> bool:
    """Whether the entry varies along nothing but `level` and the variable's points."""
    if _neighbours(catalogue, entry, variable, points, level) is not None:
        return True
    return _overlay(catalogue, entry, variable, points, level) is not None


def on_points(
    catalogue: Catalogue,
    entry: Entry,
    variable: Entry,
    points: PointSet,
    level: str = "",
    values: Array | None = None,
) -> Array | None:
    """The entry's `values`, or None if it does not fit.

    They have a row for each index along `level` or one for all, and likewise a column for each
    point.
    """
    if (neighbours := _neighbours(catalogue, entry, variable, points, level)) is not None:
        values = entry.values if values is None else values
        along = list(entry.sizes).index(_AMONG[points.dimensions[0]][0])
        rows = np.moveaxis(values, along, -1).reshape(-1, values.shape[along])
        there = neighbours >= 0
        return np.asarray((rows[:, neighbours] * there).sum(axis=2) / np.maximum(there.sum(1), 1))
    if not (fit := _overlay(catalogue, entry, variable, points, level)):
        return None
    laid = fit.on({d: variable.sizes[d] for d in (level, *points.dimensions) if d}, values)
    laid = laid if level else laid[None]
    if laid.size > len(laid):
        laid = np.broadcast_to(laid, (len(laid), *points.shape))
    return laid.reshape(len(laid), -1)


def _overlay(
    catalogue: Catalogue, entry: Entry, variable: Entry, points: PointSet, level: str
) -> Overlay | None:
    fit = overlay(catalogue, entry, variable, staggered=True, level=level)
    return fit if fit and set(fit.dimensions) <= {level, *points.dimensions} else None


def _neighbours(
    catalogue: Catalogue, entry: Entry, variable: Entry, points: PointSet, level: str
) -> Indices | None:
    """The entry's points round each of the variable's, if it is on another part of a mesh."""
    among, table = _AMONG.get(points.dimensions[0], ("", ""))
    if among not in entry.long or not set(entry.long) <= {among, level}:
        return None
    found = corners_of(catalogue, variable, table, entry.sizes[among], 1)
    return found if found is not None and len(found) == points.size else None

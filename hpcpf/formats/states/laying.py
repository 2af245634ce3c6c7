"""Another variable's values at a variable's own points."""

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.staggering import Overlay, overlay
from hpcpf.geometry.points import PointSet
from hpcpf.kernels.arrays import Array


def fits(
    catalogue: Catalogue, entry: Entry, variable: Entry, points: PointSet, level: str = ""
) -> Overlay | None:
    """How the entry lies on the variable, if it varies along nothing but `level` and the points."""
    fit = overlay(catalogue, entry, variable, staggered=True, level=level)
    return fit if fit and set(fit.dimensions) <= {level, *points.dimensions} else None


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
    sizes = {d: variable.sizes[d] for d in (level, *points.dimensions) if d}
    if not (fit := fits(catalogue, entry, variable, points, level)):
        return None
    laid = fit.on(sizes, values)
    laid = laid if level else laid[None]
    if laid.size > len(laid):
        laid = np.broadcast_to(laid, (len(laid), *points.shape))
    return laid.reshape(len(laid), -1)

"""Laying one variable over another, whose dimensions may be staggered or named otherwise."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.roles import in_degrees
from hpcpf.kernels.arrays import Array

#: A pattern of a dimension's name, the direction that it lies along, and where its first point is.
_HABITS = (
    (r"(.+)_stag", r"\1", -0.5),  # WRF
    (r"xi_(u|psi)", "xi", 0.5),  # ROMS and CROCO
    (r"eta_(v|psi)", "eta", 0.5),
    (r"(xi|eta)_(rho|u|v)", r"\1", 0.0),
    (r"([XY])p1", r"\1", -0.5),  # MITgcm
    (r"([ij])_g", r"\1", -0.5),
    (r"s(rlat|rlon)", r"\1", 0.5),  # COSMO
    (r"slat", "lat", 0.5),  # CAM's finite volumes
    (r"slon", "lon", -0.5),
    (r"([xy])(h|t_ocean)|grid_([xy])(t|_T)", r"FMS \1\3", 0.0),  # MOM and FV3
    (r"([xy])(q|u_ocean)|grid_([xy])(_C)?", r"FMS \1\3", 0.5),
    (r"lonh", "FMS x", 0.0),
    (r"lath", "FMS y", 0.0),
    (r"lonq", "FMS x", 0.5),
    (r"latq", "FMS y", 0.5),
    (r"([xy])axis_\d", r"FMS \1", math.nan),  # FMS's restart files, which do not say where
)
#: SGRID: where the first cell lies, if the first node is at zero.
_PADDING = {"none": 0.5, "high": 0.5, "low": -0.5, "both": -0.5}


@dataclass(frozen=True)
class Overlay:
    """How an entry's long dimensions lie on those of a variable."""

    entry: Entry
    #: for each, the variable's dimension, and the entry's index at which that one begins
    pairs: Mapping[str, tuple[str, float]]

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(dimension for dimension, _ in self.pairs.values())

    def on(self, sizes: Mapping[str, int], values: Array | None = None) -> Array:
        """The entry's `values` with an axis for each of `sizes`, of length 1 if it lacks that."""
        values = self.entry.values if values is None else values
        values = values.reshape([self.entry.sizes[d] for d in self.pairs])
        for axis, (dimension, start) in enumerate(self.pairs.values()):
            values = shifted(values, axis, start, sizes[dimension])
        order = sorted(range(values.ndim), key=lambda k: list(sizes).index(self.dimensions[k]))
        shape = [n if d in self.dimensions else 1 for d, n in sizes.items()]
        return values.transpose(order).reshape(shape)


def overlay(
    catalogue: Catalogue, entry: Entry, variable: Entry, staggered: bool = False, level: str = ""
) -> Overlay | None:
    """Match the entry's dimensions to the variable's. Returns None if they do not fit.

    They match by name, or by length if the entry's file has names of its own and those do not show
    other points. If `staggered`, a dimension that is half a cell away matches too. The dimension
    `level` matches any other of its length, and if `staggered` also that of its interfaces.
    """
    sizes, pairs = variable.sizes, {}
    own = entry.long or (entry.sizes if len(entry.sizes) == 1 and not level else {})
    if not (foreign := [d for d, length in own.items() if sizes.get(d) != length]):
        return Overlay(entry, {dimension: (dimension, 0.0) for dimension in own})
    known = {d for name in variable.files[0].variables for d in variable.files[0].dimensions(name)}
    staggers = {d: _stagger(catalogue, d, variable) for d in (*foreign, *sizes)}
    for dimension, length in own.items():
        if dimension not in foreign:
            pairs[dimension] = dimension, 0.0
            continue
        for other in (d for d in sizes if d != dimension):
            start = _start(staggers[dimension], staggers[other], sizes[other] - length)
            renamed = start == 0 and sizes[other] == length and dimension not in known
            if start is not None and (staggered or renamed):
                pairs[dimension] = other, start
    for dimension in reversed([d for d in own if d not in pairs]):
        free = [d for d in reversed(sizes) if d not in {other for other, _ in pairs.values()}]
        beside = any(staggers[d][0] == staggers[dimension][0] for d in free if d != dimension)
        equal = [d for d in free if sizes[d] == own[dimension] and not beside]
        if dimension not in known and equal and (len(own) > 1 or len(equal) == 1):
            pairs[dimension] = equal[0], 0.0
        elif level in free and abs(gap := own[dimension] - sizes[level]) <= staggered:
            pairs[dimension] = level, gap / 2
        else:
            return None
    return Overlay(entry, {dimension: pairs[dimension] for dimension in own})


def _start(given: tuple[str, float], wanted: tuple[str, float], more: int) -> float | None:
    """The index along a `given` dimension at which one begins that has `more` points.

    Each is a direction and a first point. None if they do not lie beside each other.
    """
    if given[0] != wanted[0] or abs(more) > 1:
        return None
    start = wanted[1] - given[1]
    if math.isnan(start) or (more and abs(start) == 0.5):  # the longer has both outer faces
        return -more / 2
    return start


def shifted(values: Array, axis: int, start: float, count: int) -> Array:
    """`values` at `count` indices from `start` on, interpolated or extrapolated linearly."""
    if not start and count == values.shape[axis]:
        return values
    at = start + np.arange(count)
    lower = np.clip(np.floor(at).astype(np.int64), 0, values.shape[axis] - 2)
    share = np.expand_dims(at - lower, tuple(k for k in range(values.ndim) if k != axis))
    return np.asarray((1 - share) * values.take(lower, axis) + share * values.take(lower + 1, axis))


def _stagger(catalogue: Catalogue, dimension: str, near: Entry) -> tuple[str, float]:
    for grid in catalogue.with_role("grid_topology", near):
        text = " ".join(str(value) for key, value in grid.items() if key.endswith("_dimensions"))
        triples = re.findall(r"(\w+):\s*(\w+)\s*\(\s*padding:\s*(\w+)", text)
        for cell, node, padding in triples:
            if dimension in (cell, node):
                return f"sgrid {node}", _PADDING.get(padding, 0.5) if dimension == cell else 0.0
        if node := dict(re.findall(r"(\w+):\s*(\w+)", text)).get(dimension):
            return f"sgrid {node}", 0.0
    for pattern, direction, start in _HABITS:
        if found := re.fullmatch(pattern, dimension):
            return found.expand(direction), start
    axis = catalogue.attributes_of(dimension, near)
    if (letter := str(axis.get("axis", ""))) and any(
        "c_grid_axis_shift" in other and str(other.get("axis")) == letter
        for other in near.files[0].attributes.values()
    ):  # the COMODO convention
        return f"comodo {letter}", float(np.ravel(axis.get("c_grid_axis_shift", 0))[0])
    return dimension, 0.0


def repeat_axes(axes: tuple[Overlay, ...], fields: tuple[Overlay, ...], variable: Entry) -> bool:
    """Whether fields of latitude and longitude only repeat the axes, which are then true."""
    if set(fields[0].dimensions) != {d for axis in axes for d in axis.dimensions}:
        return len(fields[0].dimensions) < 2
    lat, lon = (
        a.on(variable.sizes, in_degrees(a.entry)) - f.on(variable.sizes, in_degrees(f.entry))
        for a, f in zip(axes, fields, strict=True)
    )
    return not ((abs(lat) > 1e-3) | (abs((lon + 180) % 360 - 180) > 1e-3)).any()

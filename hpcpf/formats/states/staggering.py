"""Laying one variable over another, whose dimensions may be staggered or named otherwise."""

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

    They match by name, or by length if the entry's file has names of its own. If `staggered`, a
    dimension that is half a cell away matches too. The dimension `level` matches any other of its
    length, and if `staggered` also that of its interfaces.
    """
    sizes, pairs = variable.sizes, {}
    own = entry.long or (entry.sizes if len(entry.sizes) == 1 and not level else {})
    for dimension, length in own.items():
        if sizes.get(dimension) == length:
            pairs[dimension] = dimension, 0.0
        elif staggered:
            direction, start = _stagger(catalogue, dimension, variable)
            for other in sizes:
                along, first = _stagger(catalogue, other, variable)
                if along == direction and other != dimension and abs(sizes[other] - length) <= 1:
                    pairs[dimension] = other, first - start
    known = {d for name in variable.files[0].variables for d in variable.files[0].dimensions(name)}
    for dimension in reversed([d for d in own if d not in pairs]):
        free = [d for d in reversed(sizes) if d not in {other for other, _ in pairs.values()}]
        equal = [d for d in free if sizes[d] == own[dimension]]
        if dimension not in known and equal and (len(own) > 1 or len(equal) == 1):
            pairs[dimension] = equal[0], 0.0
        elif level in free and abs(gap := own[dimension] - sizes[level]) <= staggered:
            pairs[dimension] = level, gap / 2
        else:
            return None
    return Overlay(entry, {dimension: pairs[dimension] for dimension in own})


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

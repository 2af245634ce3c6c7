"""Points that are given by their numbers: gathered from a grid, or of a named global grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.mappings import mapping_of
from hpcpf.formats.states.roles import in_degrees, plane_axis, role
from hpcpf.kernels.arrays import Array, Indices

#: For HEALPix's twelve faces, the ring of the southern corner in sides, and eighths of a turn.
_FACE_RINGS = np.repeat([2, 3, 4], 4)
_FACE_TURNS = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])
_MOST_REFINEMENTS = 20


@dataclass(frozen=True)
class Listed:
    dimension: str
    #: `lat` and `lon`, or `y` and `x`, at each point
    values: dict[str, Array]
    #: for `hpcpf check`
    source: str
    entries: dict[str, Entry]


def listed_points(catalogue: Catalogue, variable: Entry) -> Listed | None:
    axes = {d: catalogue.axis(d, variable) for d in variable.sizes}
    for axis in axes.values():
        if axis and axis.text("compress"):
            return _gathered(catalogue, variable, axis)
    mapping = mapping_of(catalogue, variable)
    if not (mapping and axes and mapping.kind in ("healpix", "reduced_gaussian")):
        return None
    named = (catalogue.find(n, variable) for n in (*axes, *variable.text("coordinates").split()))
    indices = [e for e in named if e and e.text("standard_name") == f"{mapping.kind}_index"]
    dimension = next((d for index in indices for d in index.sizes if d in axes), list(axes)[-1])
    index = indices[0] if indices else axes[dimension]
    numbers = index.values if index else np.arange(float(variable.sizes[dimension]))
    if mapping.kind == "healpix":
        values = _healpix(mapping.attributes, numbers.ravel(), whole=index is None)
    else:
        values = _reduced_gaussian(catalogue, variable, mapping.attributes, numbers.ravel())
    entries = {index.name: index} if index else {}
    return Listed(dimension, values, f"the numbers along {dimension}, in {mapping}", entries)


def _gathered(catalogue: Catalogue, variable: Entry, index: Entry) -> Listed:
    """CF's compression by gathering: `index` numbers the points of a whole grid, in C order."""
    dimensions = index.text("compress").split()
    on_grid = [e for e in catalogue.entries(variable) if e.long and set(e.sizes) <= set(dimensions)]
    found = {role(e): e for e in reversed(on_grid) if role(e)}
    if len(found) < 2:
        found = {plane_axis(e): e for e in on_grid if e.name in dimensions and plane_axis(e)}
    sizes = {d: n for entry in found.values() for d, n in entry.sizes.items()}
    if len(found) < 2 or set(sizes) != set(dimensions):
        raise InputError(
            f"'{index.name}' gathers the points of '{variable.name}' from {', '.join(dimensions)}, "
            "and those must be two horizontal dimensions that have coordinates. Add the file "
            "that has these to prior.grid_files, or expand the variable onto its whole grid."
        )
    shape = [sizes[d] for d in dimensions]
    numbers = _whole_numbers(index.values, int(np.prod(shape)), f"'{index.name}'")
    at = dict(zip(dimensions, np.unravel_index(numbers, shape), strict=True))
    values = {
        name: (in_degrees(entry) if role(entry) else entry.decimals)[*map(at.get, entry.sizes)]
        for name, entry in sorted(found.items())
    }
    names = " and ".join(found[name].name for name in values)
    entries = {**found, index.name: index}
    return Listed(index.name, values, f"{names}, gathered by {index.name}", entries)


def _healpix(mapping: Mapping[str, Any], numbers: Array, whole: bool) -> dict[str, Array]:
    """The centres of the cells. Older files give the side and the order under other names."""
    scheme = str(mapping.get("indexing_scheme", mapping.get("healpix_order", ""))).lower()
    level = np.ravel(mapping.get("refinement_level", -1))[0]
    known = level in range(_MOST_REFINEMENTS)
    side = 2 ** int(level) if known else int(np.ravel(mapping.get("healpix_nside", 0))[0])
    if scheme not in ("nested", "nest", "ring") or side < 1:
        raise InputError(
            "a HEALPix grid needs a refinement_level, and an indexing_scheme of nested or ring. "
            "Otherwise add its latitudes and longitudes to prior.grid_files."
        )
    if whole and len(numbers) != 12 * side**2:
        raise InputError("the HEALPix grid is not whole, and no variable numbers its cells.")
    cells = _whole_numbers(numbers, 12 * side**2, "the HEALPix index")
    rings = np.arange(1, 4 * side)
    quarters = np.minimum(np.minimum(rings, 4 * side - rings), side)
    if scheme == "ring":
        ring, along = _line_and_place(4 * quarters, cells)
        quarter = quarters[ring]
        turn = (along + np.where((quarter < side) | ((ring + 1 - side) % 2 == 0), 0.5, 0)) / quarter
    else:
        face, within = np.divmod(cells, side**2)
        bits = np.arange(side.bit_length())
        x, y = (((within[:, None] >> (2 * bits + k) & 1) << bits).sum(axis=1) for k in (0, 1))
        ring = _FACE_RINGS[face] * side - x - y - 2
        quarter = quarters[ring]
        turn = (_FACE_TURNS[face] + (x - y) / quarter) / 2
    belt = (2 * side - 1 - ring) * 2 / (3 * side)
    sine = np.where(quarter < side, np.sign(belt) * (1 - quarter**2 / (3 * side**2)), belt)
    return {"lat": np.degrees(_geodetic(mapping, np.arcsin(sine))), "lon": 90 * turn % 360}


def _geodetic(mapping: Mapping[str, Any], authalic: Array) -> Array:
    """On an ellipsoid, HEALPix's latitudes are those of the sphere with the same areas."""
    major, minor, inverse = (
        float(np.ravel(mapping.get(name, 0))[0])
        for name in ("semi_major_axis", "semi_minor_axis", "inverse_flattening")
    )
    flattening = 1 / inverse if inverse else 1 - minor / major if major and minor else 0.0
    squared = flattening * (2 - flattening)
    return np.asarray(authalic + (squared / 3 + 31 * squared**2 / 180) * np.sin(2 * authalic))


def _reduced_gaussian(
    catalogue: Catalogue, variable: Entry, mapping: Mapping[str, Any], numbers: Array
) -> dict[str, Array]:
    lat, each, running = (
        catalogue.find(str(mapping.get(name, "")), variable)
        for name in ("latitude_dimension", "points_per_latitude", "accumulated_points_per_latitude")
    )
    counts = each.values if each else np.diff(running.values, prepend=0) if running else None
    if not lat or counts is None or counts.shape != lat.values.shape:
        raise InputError(
            "a reduced Gaussian grid needs the variables that its latitude_dimension and "
            "points_per_latitude name. Add the file that has them to prior.grid_files."
        )
    order = np.argsort(-lat.values)
    lengths = np.nan_to_num(counts[order]).astype(np.int64)
    points = _whole_numbers(numbers, int(lengths.sum()), "the reduced Gaussian index")
    line, along = _line_and_place(lengths, points)
    first = float(np.ravel(mapping.get("longitude_of_first_meridian", 0))[0])
    return {"lat": lat.values[order][line], "lon": first + 360 * along / lengths[line]}


def _line_and_place(counts: Indices, numbers: Indices) -> tuple[Indices, Indices]:
    """For points that are numbered line by line, where the lines have these `counts`."""
    ends = np.cumsum(counts)
    line = np.searchsorted(ends, numbers, side="right")
    return line, numbers - (ends - counts)[line]


def _whole_numbers(values: Array, count: int, name: str) -> Indices:
    if not ((values >= 0) & (values < count) & (values % 1 == 0)).all():
        raise InputError(
            f"{name} must number points from 0 to {count - 1:,}, and runs from {values.min():g} to "
            f"{values.max():g}. Correct it."
        )
    return values.astype(np.int64)

"""Finding the ground's height above sea level, under a variable's points."""

import re
from collections.abc import Iterator

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.laying import on_points
from hpcpf.formats.states.measures import NAMES, in_metres
from hpcpf.geometry.layout import Field
from hpcpf.kernels.arrays import Array

_STANDARD_NAMES = ("surface_altitude", "ground_level_altitude", "surface_geopotential")
#: In WRF, MPAS, COSMO, ICON, CAM, CMIP and the Unified Model.
_NAMES = re.compile(r"HGT(_M)?|ter|HSURF|topography_c|PHIS|orog(raphy)?|surface_altitude")
#: The heights of the faces between levels, of which the lowest is the ground.
_FACES = ("zgrid", "z_ifc", "HHL", "PHB")


def ground_of(
    catalogue: Catalogue, variable: Entry, field: Field, chosen: str
) -> tuple[Array | None, str]:
    """In metres, with a value for each point or one for all, and its source."""
    if chosen.lower() == "none":
        return np.zeros(1), "the settings"
    key = f"variables.{variable.name}.ground"
    entries = (
        [catalogue.named(chosen, variable, key)]
        if chosen
        else _candidates(catalogue, variable, field)
    )
    for entry in entries:
        if (ground := _laid(catalogue, entry, variable, field)) is not None:
            return ground, entry.name
    if chosen:
        raise InputError(f"{key} must name heights in metres on the points of '{variable.name}'.")
    if any(re.search(r"\ba:", axis.text("formula_terms")) for axis in _hybrid(catalogue, variable)):
        return np.zeros(1), "formula_terms that have no orog"
    return None, ""


def _candidates(catalogue: Catalogue, variable: Entry, field: Field) -> Iterator[Entry]:
    names = [
        name
        for axis in _hybrid(catalogue, variable)
        for name in re.findall(r"orog:\s*(\S+)", axis.text("formula_terms"))
    ]
    yield from filter(None, (catalogue.find(name, variable) for name in names))
    for entry in catalogue.entries(variable):
        if entry.text("standard_name") in _STANDARD_NAMES or _NAMES.fullmatch(entry.name):
            yield entry
    used = re.findall(r"\w+", field.levels.source if field.levels else "")
    yield from filter(None, (catalogue.find(name, variable) for name in _FACES if name in used))


def _hybrid(catalogue: Catalogue, variable: Entry) -> Iterator[Entry]:
    """Its coordinates of hybrid height, unless they name a ground that no file has."""
    for name in (*variable.sizes, *variable.text("coordinates").split()):
        entry = catalogue.find(name, variable)
        if entry and "hybrid_height" in entry.text("standard_name"):
            named = re.findall(r"orog:\s*(\S+)", entry.text("formula_terms"))
            if all(catalogue.find(each, variable) for each in named):
                yield entry


def _laid(catalogue: Catalogue, entry: Entry, variable: Entry, field: Field) -> Array | None:
    level, values = "", entry.values
    if entry.name in _FACES and field.levels and field.levels.dimension:
        level = field.levels.dimension
        along = [k for k, d in enumerate(entry.sizes) if NAMES.fullmatch(d.lower())]
        values = np.broadcast_to(values.min(tuple(along), keepdims=True), values.shape)
    laid, scale = (
        on_points(catalogue, entry, variable, field.points, level, values),
        in_metres(entry),
    )
    return None if laid is None or scale is None else np.asarray(laid[0] * scale)

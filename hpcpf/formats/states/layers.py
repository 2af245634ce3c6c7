"""Levels from the thicknesses of layers, where an axis of depths is nominal or absent."""

import re

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.measures import in_metres, in_pascals
from hpcpf.geometry.levels import HEIGHT, VANISHED, Levels
from hpcpf.kernels.arrays import Array

#: By the level dimension, the thickness that is the model's own truth: MOM6's and MPAS's.
_OWN = {"Layer": "h", "zl": "h", "nVertLevels": "layerThickness"}
_NAMES = re.compile(r"thknss|thkcello|layer_?thickness|dzs|dzsoi")
_STANDARD_NAMES = ("cell_thickness", "ocean_layer_thickness")
#: HYCOM gives a metre of water as so many pascals.
_PASCALS_IN_A_METRE = 9806.0
#: Beyond this part of the cells, a thickness that contradicts the axis replaces it.
_CONTRADICTED = 0.01


def thickness_of(catalogue: Catalogue, variable: Entry, dimension: str) -> Entry | None:
    """The variable that has the thicknesses of the layers along `dimension`."""
    if variable.text("standard_name").startswith("air_"):
        return None
    for entry in catalogue.entries(variable):
        named = _NAMES.fullmatch(entry.name.lower()) or is_the_models_own(entry, dimension)
        if dimension in entry.sizes and (named or entry.text("standard_name") in _STANDARD_NAMES):
            return entry
    return None


def is_the_models_own(thickness: Entry, dimension: str) -> bool:
    return _OWN.get(dimension) == thickness.name


def from_thickness(
    entry: Entry, dimension: str, thickness: Array, bottom_first: bool
) -> Levels | None:
    """Each layer's middle, below the surface. `thickness` has a row for each layer."""
    if pascals := in_pascals(entry):
        thickness = thickness * pascals / _PASCALS_IN_A_METRE
    elif metres := in_metres(entry):
        thickness = thickness * metres
    else:
        return None
    thickness, order = np.fmax(thickness, 0.0), slice(None, None, -1 if bottom_first else 1)
    middles = thickness / 2 - thickness[order].cumsum(axis=0)[order]
    source = f"the thicknesses {entry.name}"
    return Levels(dimension, {HEIGHT: middles}, source, reaches_surface=True, thickness=thickness)


def contradicts(layers: Levels, axis: Levels) -> bool:
    """Whether many layers lie nearer to another of the axis's depths than to their own."""
    if layers.thickness is None:  # they change in time
        return False
    nominal, there = axis.values[HEIGHT], layers.thickness > VANISHED
    if _may_be_some_of(layers.thickness, abs(nominal[:, 0])):
        return False
    apart = abs(abs(layers.values[HEIGHT]) - abs(nominal)) > abs(np.gradient(nominal, axis=0)) / 2
    return bool((apart & there).sum() > _CONTRADICTED * there.sum())


def _may_be_some_of(thickness: Array, depths: Array) -> bool:
    """Whether these could be some of a model's fixed levels, cut out of a fuller file."""
    usual = thickness.max(axis=1)
    there = thickness > VANISHED
    whole = (thickness > 0.9 * usual[:, None]) & there  # but for cells at the floor
    room = (abs(np.diff(depths)) >= 0.9 * (usual[1:] + usual[:-1]) / 2).all()
    return bool(
        room and depths.min() >= 0.45 * usual[depths.argmin()] and whole.sum() > there.sum() / 2
    )


def runs_upwards(axis: Entry | None, dimension: str) -> bool:
    """Whether the first layer is the deepest. MOM6 calls its depths positive up."""
    if axis is None or dimension == "s_rho":
        return dimension == "s_rho"
    first, last = axis.values[[0, -1]]
    if axis.text("positive").lower() == "up" and dimension not in _OWN:
        return bool(first < last)
    return bool(abs(first) > abs(last))

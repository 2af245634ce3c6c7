"""The units of the distances d, and whether they suit a layout."""

import math
from collections.abc import Mapping

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import LEVEL, Field, Layout
from hpcpf.geometry.levels import HEIGHT, PRESSURE
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array

_UNITS = {HEIGHT: "metres", PRESSURE: "ln p", LEVEL: "levels"}
#: A distance may fall this far short of a spacing, which coordinates in float32 blur.
_SLACK = 0.999
#: At so many times a grid's extent, even its two ends have a correlation of 0.96.
_OVERLONG = 3.0


def measure_of(layout: Layout) -> str:
    """The vertical one. Unlike a taper's, it must not change with the observations."""
    return layout.measure(by_pressure=False)


def units_of(layout: Layout) -> tuple[str, str]:
    """Sideways and upwards."""
    across = "km" if isinstance(layout.space, Sphere) else "the coordinates' units"
    return across, _UNITS[measure_of(layout)]


def has_levels(field: Field) -> bool:
    return bool(field.levels and field.levels.dimension)


def heights_of(field: Field, measure: str) -> Array:
    """A row for each level: one value, or one for each point."""
    assert field.levels is not None
    if measure in field.levels.values:
        return field.levels.values[measure]
    return np.arange(field.level_numbers.max() + 1.0)[:, None]


def check_distances(
    layout: Layout,
    distances: Mapping[str, float],
    vertical_distances: Mapping[str, float],
    keys: tuple[str, str],
) -> None:
    """Refuse what is most likely in the wrong units. `keys` are the names of both kinds."""
    (across, up), measure = units_of(layout), measure_of(layout)
    for name, distance in distances.items():
        if distance and distance < _SLACK * (spacing := layout[name].points.usual_spacing):
            raise InputError(
                f"{keys[0]} = {distance:g} is shorter than the grid's spacing, which for '{name}' "
                f"is {spacing:.4g}, in {across}. Give at least that."
            )
    if any(vertical_distances.values()) and not layout.has_levels:
        raise InputError(f"{keys[1]} needs a variable with levels. Remove it.")
    for name, distance in vertical_distances.items():
        levels = layout[name].levels
        if not (levels and levels.dimension and 0 < distance < math.inf):
            continue
        if measure != LEVEL and measure not in levels.values:
            raise InputError(
                f"{keys[1]} is in {up}, in which the levels of '{name}' are not known. Set "
                f"variables.{name}.vertical, or give a table that leaves '{name}' out."
            )
        spacing = _least_spacing(heights_of(layout[name], measure))
        if distance < _SLACK * spacing:
            raise InputError(
                f"{keys[1]} = {distance:g} is shorter than the spacing of the levels of '{name}', "
                f"which is at least {spacing:.4g}, in {up}. Give at least that, or remove it for "
                "independent levels."
            )


def overlong_distances(
    layout: Layout,
    distances: Mapping[str, float],
    vertical_distances: Mapping[str, float],
    keys: tuple[str, str],
) -> list[str]:
    """Warnings of those that exceed the extent of every variable that they are for."""
    measure = measure_of(layout)
    widths = {n: math.hypot(*np.ptp(layout[n].points.places, axis=0)) for n in distances}
    deep = (name for name in vertical_distances if has_levels(layout[name]))
    heights = {name: heights_of(layout[name], measure) for name in deep}
    depths = {name: float(np.nanmax(own) - np.nanmin(own)) for name, own in heights.items()}
    warnings = []
    for key, units, given, extents in zip(
        keys, units_of(layout), (distances, vertical_distances), (widths, depths), strict=True
    ):
        for distance in dict.fromkeys(given[name] for name in extents):
            extent = max(extents[name] for name in extents if given[name] == distance)
            if 0 < _OVERLONG * extent < distance < math.inf:
                warnings.append(
                    f"{key} = {distance:g} is far beyond the grid's extent of {extent:.4g}, so the "
                    f"noise is nearly the same all along it. Check that it is in {units}"
                )
    return warnings


def _least_spacing(heights: Array) -> float:
    """Between the two closest levels, in a usual column."""
    steps = abs(np.diff(heights, axis=0))
    return min((float(np.median(row[row > 0])) for row in steps if (row > 0).any()), default=0.0)

"""A variable's grid mapping, and the latitudes and longitudes that it gives to a plane's points."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.projections import in_metres, is_mapping, mapping_kind, to_lat_lon
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.roles import plane_axis, units_of
from hpcpf.kernels.arrays import Array

#: Values of prior.projection that define none.
FILE, NONE = "file", "none"
#: Unlabelled coordinates that stay below this could as well be kilometres as metres.
_MOST_KILOMETRES = 20_000
_CURE = "Give the projection in prior.projection, as an EPSG code, a PROJ string or WKT."


@dataclass(frozen=True)
class GridMapping:
    name: str
    attributes: Mapping[str, Any]
    #: the coordinates that it is for, if the variable says so
    coordinates: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        return mapping_kind(self.attributes)

    def __str__(self) -> str:
        return self.name if self.kind in ("", self.name.lower()) else f"{self.name} ({self.kind})"


def named_mappings(variable: Entry) -> dict[str, list[str]]:
    """The variables that its `grid_mapping` names, each with the coordinates listed after it."""
    text = variable.text("grid_mapping")
    if ":" not in text:
        return {text: []} if text else {}
    words = re.split(r"(\S+?)\s*:", text)[1:]
    return {name: own.split() for name, own in zip(words[::2], words[1::2], strict=True)}


def is_defined_by_key(catalogue: Catalogue) -> bool:
    return catalogue.reading.projection.strip().lower() not in ("", FILE, NONE)


def mapping_of(catalogue: Catalogue, variable: Entry) -> GridMapping | None:
    """That of prior.projection, or the one that the variable names, or its file's only one."""
    if is_defined_by_key(catalogue):
        text = catalogue.reading.projection.strip()
        named = catalogue.attributes_of(text, variable)
        return GridMapping("prior.projection", named or {"crs_wkt": text})
    found = [
        GridMapping(name, catalogue.attributes_of(name, variable), tuple(own))
        for name, own in named_mappings(variable).items()
    ]
    if found:
        return min(found, key=lambda each: each.kind == "latitude_longitude")
    every = variable.files[0].attributes
    if is_mapping(variable.attributes):
        return GridMapping("its own attributes", variable.attributes)
    names = [name for name, attributes in every.items() if name and is_mapping(attributes)]
    if len(names) == 1:
        return GridMapping(names[0], every[names[0]])
    return GridMapping("the file's attributes", every[""]) if is_mapping(every[""]) else None


def unprojected(
    catalogue: Catalogue,
    variable: Entry,
    coordinates: Mapping[str, Array],
    entries: Mapping[str, Entry],
) -> tuple[dict[str, Array], GridMapping]:
    """`lat` and `lon` for two `coordinates` of one shape, which come from these `entries`."""
    name, mapping = variable.name, mapping_of(catalogue, variable)
    if mapping is None:
        raise InputError(f"'{name}' has no grid mapping. {_CURE}")
    if not mapping.attributes:
        raise InputError(
            f"'{name}' names the grid mapping '{mapping.name}', which no file has. Add its file "
            f"to prior.grid_files. Or else: {_CURE[0].lower()}{_CURE[1:]}"
        )
    if len(coordinates) != 2 or set(coordinates) - set(entries):
        raise InputError(
            f"a projection needs the x and y of '{name}', which lies along "
            f"{', '.join(coordinates)}. Name them in variables.{name}.coordinates."
        )
    x, y = _x_and_y(variable, mapping, {key: entries[key] for key in coordinates})
    units = units_of(entries[x]) or units_of(entries[y])
    lengths = [in_metres(units_of(entries[key])) for key in (x, y)]
    ratio = lengths[1] / lengths[0] if lengths[0] and lengths[1] else 1.0
    try:
        lat, lon = to_lat_lon(mapping.attributes, coordinates[x], ratio * coordinates[y], units)
    except InputError as error:
        cure = "Correct it." if is_defined_by_key(catalogue) else _CURE
        raise InputError(
            f"cannot put '{name}' on the Earth by {mapping.name}: {error} {cure} Wrong units can "
            "be replaced by prior.coordinate_units."
        ) from error
    if np.isnan(lat).all():
        raise InputError(
            f"{mapping.name} puts every point of '{name}' off the Earth. Check the units of "
            f"{entries[x].name} and {entries[y].name}, which prior.coordinate_units replaces."
        )
    reach = max(np.nanmax(abs(values)) for values in coordinates.values())
    if not units and reach < _MOST_KILOMETRES and np.nanmax(abs(lat - coordinates[y])) > 1e-3:
        catalogue.doubt(
            variable,
            entries[x].name,
            f"'{entries[x].name}' has no units, and is taken to be in the projection's own",
            "Set prior.coordinate_units",
        )
    return {"lat": lat, "lon": lon}, mapping


def _x_and_y(variable: Entry, mapping: GridMapping, entries: Mapping[str, Entry]) -> list[str]:
    """The keys of `entries`, with that of x first."""
    axes = [key if key in ("x", "y") else plane_axis(entry) for key, entry in entries.items()]
    stated = [plane_axis(entry) for entry in entries.values()]
    axes = stated if sorted(stated) == ["x", "y"] else axes
    if axes[0] != axes[1]:
        return list(entries)[:: 1 if axes[0] == "x" or axes[1] == "y" else -1]
    by_name = {entry.name: key for key, entry in entries.items()}
    if set(by_name) == set(mapping.coordinates):
        return [by_name[name] for name in mapping.coordinates]
    first, second = by_name
    raise InputError(
        f"cannot tell which of '{first}' and '{second}' is the projection's x. Say so, as in "
        f'variables.{variable.name}.coordinates = ["x = {second}", "y = {first}"].'
    )

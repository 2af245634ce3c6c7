"""The account of a state variable's dimensions, coordinates and attributes.

Its levels, units, quantity, mask and bounds are accounted for where they are found.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states import cf_attributes as cf
from hpcpf.formats.states.catalogue import TILE, Catalogue, Entry
from hpcpf.formats.states.cells import point_of
from hpcpf.formats.states.mappings import mapping_of, named_mappings
from hpcpf.formats.states.placement import MIDWAY, Placement
from hpcpf.formats.states.planes import has_lengths, stated_shape
from hpcpf.formats.states.roles import counts_against, is_in_radians, units_of
from hpcpf.formats.states.times import account_for_time

#: Dimensions with these names are not horizontal.
_UPRIGHT = {"z", "depth", "height", "altitude", "pressure", "plev", "lev", "level", "layer", "time"}
_PACKING = ("scale_factor", "add_offset")
_CODES = ("_FillValue", "missing_value")


def is_upright(dimension: str, axis: Entry | None) -> bool:
    """Whether a dimension is plainly vertical, or of time."""
    marked = axis and (axis.text("axis") in ("Z", "T") or axis.text("positive"))
    return bool(marked and axis and not counts_against(axis)) or dimension.lower() in _UPRIGHT


def account_for(catalogue: Catalogue, variable: Entry, placement: Placement) -> None:
    _coordinates(catalogue, variable, placement)
    _dimensions(catalogue, variable, placement)
    account_for_time(catalogue, variable)
    if placement.on_earth:
        _degrees(catalogue, variable, placement)
        _datum(catalogue, variable, placement)
    _stagger(catalogue, variable, placement)
    _cell_methods(catalogue, variable)
    _flags(catalogue, variable)
    _packing(catalogue, variable)
    if "difference" in (said := variable.text("units_metadata")):
        problem = f"'{variable.name}' has \"{said}\", and a change of units would add an offset"
        catalogue.doubt(variable, "units_metadata", problem, "Give observations in its own units")
    stated = variable.files[0].stated(variable.name)
    read = (cf.Use.READ, cf.Use.CHECKED)
    catalogue.account.unused(variable.name, (a for a in stated if cf.ATTRIBUTES.get(a) not in read))


def refuse_aggregation(variable: Entry) -> None:
    if "aggregated_dimensions" in variable.attributes:
        raise InputError(
            f"'{variable.name}' has aggregated_dimensions, so its values are in other files. Name "
            "those in prior.files, or write it out in full."
        )


def _coordinates(catalogue: Catalogue, variable: Entry, placement: Placement) -> None:
    points, entries = placement.points, list(placement.entries.values())
    notes = [f"{e.name} counts {way}" for e in entries if (way := counts_against(e))]
    if placement.on_earth:
        notes += [f"{entry.name} is in radians" for entry in entries if is_in_radians(entry)]
        bare = [entry for entry in entries if not (units_of(entry) or is_in_radians(entry))]
        if len(bare) == 2 and all(np.nanmax(abs(e.values)) < 2 * np.pi for e in bare):
            notes.append('taken for degrees, unless prior.coordinate_units = "radians"')
        distances = "on the Earth, with distances in km"
    else:
        units = next((units_of(entry) for entry in reversed(entries) if units_of(entry)), "")
        distances = f"on a plane, with distances in {units or 'their own units'}"
    text = f"{placement.source}; a {points.kind} {distances}"
    catalogue.account.understood(variable.name, "coordinates", "; ".join([text, *notes]))
    if not placement.on_earth and (mapping := mapping_of(catalogue, variable)):
        catalogue.account.understood(
            variable.name,
            "grid_mapping",
            f'{mapping}, not applied; prior.projection = "file" would put the grid on the Earth',
        )
    others = catalogue.alternative.get("coordinates", ())
    if set(points.names) == {"x", "y"} == {name.partition(" ")[0] for name in others}:
        first, second = (name.rpartition(" ")[2] for name in others)
        catalogue.doubt(
            variable,
            first,
            f"x and y count the grid points of '{variable.name}', though '{first}' and '{second}' "
            "seem to give their positions",
            f'Set prior.coordinates = ["{others[0]}", "{others[1]}"]',
        )
    used = {entry.name for entry in entries} | set(variable.stored)
    absent = (
        n for n in variable.text("coordinates").split() if not _exists(catalogue, variable, n)
    )
    catalogue.account.unused(variable.name, (f"{n} (absent)" for n in absent if n not in used))


def _exists(catalogue: Catalogue, variable: Entry, name: str) -> bool:
    return name in variable.files[0].attributes or bool(catalogue.find(name, variable))


def _dimensions(catalogue: Catalogue, variable: Entry, placement: Placement) -> None:
    kinds: dict[str, list[str]] = {}
    for dimension, length in {**variable.stored, **variable.sizes}.items():
        if dimension == variable.member_dimension:
            kind = "members"
        elif dimension in placement.points.dimensions:
            kind = "horizontal"
        elif catalogue.is_time(dimension, variable.files[0]):
            kind = "time"
        elif length == 1:
            kind = "of length 1"
        elif is_upright(dimension, catalogue.axis(dimension, variable)):
            kind = "vertical"
        elif catalogue.axis(dimension, variable):
            kind = "levels or categories, which are all analysed"
        else:
            kind = "levels or categories, which are all analysed; its column counts from 0"
        kinds.setdefault(kind, []).append("its files" if dimension == TILE else dimension)
    text = "; ".join(f"{' and '.join(names)}: {kind}" for kind, names in kinds.items())
    catalogue.account.understood(variable.name, "dimensions", text)


def _degrees(catalogue: Catalogue, variable: Entry, placement: Placement) -> None:
    """Doubt degrees that the file itself contradicts."""
    lat, lon = placement.entries.get("lat"), placement.entries.get("lon")
    if not (lat and lon) or catalogue.reading.coordinate_units:
        return
    for entry in (lat, lon):
        way = counts_against(entry)
        if way and np.nanmax(entry.values) < 0 and np.nanmin(entry.values) > -180:
            catalogue.doubt(
                variable,
                entry.name,
                f"'{entry.name}' is said to count {way}, and its values are negative, which puts "
                "the grid on the other side",
                'If it counts the usual way, set prior.coordinate_units = "degrees"',
            )
    stated = stated_shape(catalogue, variable)
    if (
        stated
        and stated[0]
        and stated[1].startswith("sph")
        and not has_lengths(catalogue, variable)
    ):
        catalogue.doubt(
            variable,
            "spherical",
            f"the grid has {stated[1]}, yet '{lat.name}' and '{lon.name}' are taken for degrees",
            'If they are lengths, set prior.coordinate_units to "m" or "km"',
        )


def _datum(catalogue: Catalogue, variable: Entry, placement: Placement) -> None:
    """Doubt a grid mapping that would move the latitudes and longitudes that were used."""
    lat, names = placement.entries.get("lat"), named_mappings(variable)
    if not (lat and names) or not placement.source.endswith(
        tuple(e.name for e in placement.entries.values())
    ):
        return
    mapping = mapping_of(catalogue, variable)
    assert mapping is not None
    meridian = _number(mapping.attributes, "longitude_of_prime_meridian")
    unturned = "rotated" in f"{mapping.name} {mapping.kind}".lower() and len(lat.long) == 1
    if unturned and len(placement.points.dimensions) == 2:
        problem = f"the grid mapping '{mapping.name}' gives no pole"
    elif meridian:
        problem = f"the grid mapping '{mapping.name}' has its prime meridian at {meridian:g}°"
    else:
        return
    catalogue.doubt(
        variable,
        "grid_mapping",
        f"{problem}, and {placement.source} are taken for the usual latitudes and longitudes",
        "Set prior.projection if they are not",
    )


def _stagger(catalogue: Catalogue, variable: Entry, placement: Placement) -> None:
    stagger, points = variable.text("stagger"), placement.points
    if stagger.lower() in ("", "-", "m", "t", "z", "none", "mass", "center", "centre", "0"):
        return
    by_wrf = any(re.match("west_east|south_north", d) for d in points.dimensions)
    names = (*points.dimensions, *(entry.name for entry in placement.entries.values()))
    own = any(re.search("stag|_[uv]$", name.lower()) for name in names)
    own |= any(point_of(name) not in ("", "centre") for name in names)
    own |= bool(variable.text("coordinates")) or placement.source.startswith(MIDWAY)
    if by_wrf or own or catalogue.reading.coordinates:
        catalogue.account.understood(variable.name, "stagger", f"{stagger}, as its coordinates")
    else:
        catalogue.doubt(
            variable,
            "stagger",
            f"'{variable.name}' has stagger = {stagger[:20]}, and is put at {placement.source}",
            f"Name its own points in variables.{variable.name}.coordinates",
        )


def _cell_methods(catalogue: Catalogue, variable: Entry) -> None:
    name, text = variable.name, variable.text("cell_methods")
    methods = re.findall(r":\s*(\w+)\b(?!\s*:)", re.sub(r"\(.*?\)", "", text.lower()))
    cure = "Analyse the quantity itself"
    if derived := [method for method in methods if method in cf.DERIVED_METHODS]:
        problem = f"'{name}' is a {derived[0].replace('_', ' ')} by its cell_methods, and no state"
        catalogue.doubt(variable, "cell_methods", problem, cure)
    elif set(methods) - {"point"}:
        meaning = f"{text[:80]}; each observation is compared with that as it is"
        catalogue.account.understood(name, "cell_methods", meaning)
    modifier = (variable.text("standard_name").split() or [""])[-1]
    if modifier in cf.MODIFIERS:
        problem = f"'{name}' is a {modifier.replace('_', ' ')} by its standard_name, and no state"
        catalogue.doubt(variable, modifier, problem, cure)
    for coordinate in (*variable.stored, *variable.text("coordinates").split()):
        if variable.files[0].text(coordinate, "climatology"):
            meaning = f"{coordinate} stands for the same part of several years"
            catalogue.account.understood(name, "climatology", meaning)


def _flags(catalogue: Catalogue, variable: Entry) -> None:
    """Flags are harmless if they count as missing, as a product's codes for land often do."""
    attributes = variable.attributes
    key = next((key for key in ("flag_masks", "flag_values") if key in attributes), "")
    if not key:
        return
    flags, valid = _numbers(attributes, key), _numbers(attributes, "valid_range")
    low = valid[0] if len(valid) else _number(attributes, "valid_min", -np.inf)
    high = valid[-1] if len(valid) else _number(attributes, "valid_max", np.inf)
    codes = np.concatenate([_numbers(attributes, code) for code in _CODES])
    flags = flags[(flags >= low) & (flags <= high) & ~np.isin(flags, codes)]
    if key == "flag_masks" or _occur(variable, flags):
        catalogue.doubt(
            variable,
            key,
            f"'{variable.name}' holds flags, by its {key}, and they are analysed as numbers",
            f"Leave it out of prior.variables, or mask them with variables.{variable.name}.mask",
        )
    else:
        catalogue.account.understood(variable.name, key, "none of them is among its valid values")


def _packing(catalogue: Catalogue, variable: Entry) -> None:
    """CF's attributes are followed. Others that say the same are not, and so are doubted."""
    name, attributes = variable.name, variable.attributes
    if packed := [f"{key} {attributes[key]}" for key in _PACKING if key in attributes]:
        catalogue.account.understood(name, "packing", " and ".join(packed))
    for key in variable.files[0].stated(name):
        word, numbers = key.lower().replace("_", ""), _numbers(attributes, key)
        if key in cf.ATTRIBUTES or len(numbers) != 1:
            continue
        harmless, proper = cf.OTHER_PACKING.get(word, (numbers[0], ""))
        if numbers[0] != harmless and not packed:
            problem = f"'{name}' has {key} = {numbers[0]:g}, which is not applied to its values"
            catalogue.doubt(variable, key, problem, f"If it should be, rename it {proper}")
        elif word in cf.OTHER_CODES and abs(numbers[0]) < 1e30 and _occur(variable, numbers):
            problem = f"'{name}' has {key} = {numbers[0]:g}, which does not mark values as missing"
            catalogue.doubt(variable, key, problem, "If it should, rename it missing_value")


def _occur(variable: Entry, stored: np.ndarray) -> bool:
    """Whether the first member has any of these stored values, and they are not missing."""
    if not len(stored):
        return False
    scale, offset = (
        _number(variable.attributes, key, k) for key, k in zip(_PACKING, (1, 0), strict=True)
    )
    values = variable.read(slice(0, 1), lenient=False)
    return any(np.isclose(values, scale * code + offset, 1e-6, 0).any() for code in stored)


def _numbers(attributes: Mapping[str, Any], key: str) -> np.ndarray:
    """An attribute's numbers, of which there are none if it is absent or is other text."""
    value = attributes.get(key, ())
    try:
        return np.ravel(
            np.array(value.replace(",", " ").split() if isinstance(value, str) else value, float)
        )
    except (ValueError, TypeError):
        return np.zeros(0)


def _number(attributes: Mapping[str, Any], key: str, default: float = 0.0) -> float:
    return float(next(iter(_numbers(attributes, key)), default))

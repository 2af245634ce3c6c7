"""Map projections: from a CF grid mapping and projected coordinates to latitudes and longitudes."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array

#: Attributes that hold a whole definition, as WKT, as a PROJ string or as a code, the best first.
_DEFINITIONS = (
    *("crs_wkt", "spatial_ref", "esri_pe_string"),
    *("proj4", "proj4text", "proj4string", "proj4_string", "proj4_params", "proj_params"),
    *("epsg_code", "epsg"),
)
_LAT = ("latitude_of_projection_origin",)
_LON = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)
_SCALE = ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian")
_HEIGHT = ("perspective_point_height",)
_CENTRED = {"lat_0": _LAT, "lon_0": _LON}
#: CF's appendix F: each mapping's name in PROJ, and the attributes that give each parameter.
_MAPPINGS: dict[str, tuple[str, dict[str, tuple[str, ...]]]] = {
    "albers_conical_equal_area": ("aea", _CENTRED),
    "azimuthal_equidistant": ("aeqd", _CENTRED),
    "geostationary": ("geos", {"lon_0": _LON, "h": _HEIGHT}),
    "lambert_azimuthal_equal_area": ("laea", _CENTRED),
    "lambert_conformal_conic": ("lcc", _CENTRED),
    "lambert_cylindrical_equal_area": ("cea", {"lon_0": _LON}),
    "latitude_longitude": ("longlat", {}),
    "mercator": ("merc", {"lon_0": _LON}),
    "oblique_mercator": (
        "omerc",
        {"lat_0": _LAT, "lonc": _LON, "alpha": ("azimuth_of_central_line",), "k_0": _SCALE},
    ),
    "orthographic": ("ortho", _CENTRED),
    "polar_stereographic": ("stere", {"lon_0": _LON[::-1]}),
    "rotated_latitude_longitude": (
        "ob_tran",
        {"o_lat_p": ("grid_north_pole_latitude",), "lon_0": ("grid_north_pole_longitude",)},
    ),
    "sinusoidal": ("sinu", {"lon_0": _LON}),
    "stereographic": ("stere", _CENTRED),
    "transverse_mercator": ("tmerc", {**_CENTRED, "k_0": _SCALE}),
    "vertical_perspective": ("nsper", {**_CENTRED, "h": _HEIGHT}),
}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|f(oo|ee)t|international_f(oo|ee)t": 0.3048,
    r"us_survey_f(oo|ee)t|us[-_]?ft|f(oo)?t_?us": 1200 / 3937,
}
_RADIANS = {r"rad(ian)?s?": 1.0, r"(micro|u)rad(ian)?s?": 1e-6, r"deg(ree)?s?(_\w+)?": np.pi / 180}
#: In metres: no false easting is larger, and no radius of the Earth smaller.
_LARGEST_OFFSET, _LEAST_RADIUS = 7e7, 1e4


def to_lat_lon(mapping: Mapping[str, Any], x: Array, y: Array, units: str) -> tuple[Array, Array]:
    """The latitudes and longitudes of points, with NaN for those that are off the Earth.

    `mapping` has the attributes of a grid mapping's variable. `x` and `y` are broadcast against
    each other. Without `units` they are in the projection's own. The caller adds the file's name
    to error messages.
    """
    import pyproj

    attributes = {name.lower(): value for name, value in mapping.items()}
    online = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)
    try:
        with warnings.catch_warnings(action="ignore"):
            system = _defined(attributes) or pyproj.CRS(_from_parameters(attributes, units))
            scale = _scale(system, units)
            transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
            x, y = np.broadcast_arrays(scale * np.asarray(x, float), scale * np.asarray(y, float))
            lon, lat = transformer.transform(x, y)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"PROJ cannot use the projection: {str(error)[:300]}.") from error
    finally:
        pyproj.network.set_network_enabled(online)
    on_earth = np.isfinite(lon) & (np.abs(lat) <= 90)
    return np.where(on_earth, lat, np.nan), np.where(on_earth, lon, np.nan)


def is_mapping(attributes: Mapping[str, Any]) -> bool:
    """Whether these attributes, of a variable or of a whole file, claim to define a projection."""
    return any(name.lower() in ("grid_mapping_name", *_DEFINITIONS) for name in attributes)


def in_metres(units: str) -> float | None:
    """The length of a unit such as "km" or "100 km", or None if it is no length."""
    return _size(units, _METRES)


def _size(units: str, sizes: Mapping[str, float]) -> float | None:
    parts = re.fullmatch(r"(\d+\.?\d*)? *([a-z][-a-z_ ]*)", units.strip().lower())
    for pattern, size in sizes.items():
        if parts and re.fullmatch(pattern, parts[2].replace(" ", "_")):
            return float(parts[1] or 1) * size
    return None


def _defined(attributes: Mapping[str, Any]) -> Any:
    """The system that one attribute defines whole, or None if CF's parameters must serve."""
    import pyproj

    given = [name for name in _DEFINITIONS if str(attributes.get(name, "")).strip()]
    by_parameters = mapping_kind(attributes) in _MAPPINGS
    for name in given:
        text = str(attributes[name]).strip()
        try:
            system = pyproj.CRS(f"EPSG:{text}" if text.isdigit() else text)
        except pyproj.exceptions.CRSError:
            continue
        # Some files give only the datum here, beside the parameters of a projection.
        if system.is_projected or (system.is_geographic and not by_parameters):
            return system
    if given and not by_parameters:
        raise InputError(
            f"'{str(attributes[given[0]])[:80]}' is no map projection that PROJ knows."
        )
    return None


def mapping_kind(attributes: Mapping[str, Any]) -> str:
    """CF's name for the projection, if they give one."""
    return str(attributes.get("grid_mapping_name", "")).strip().lower()


def _from_parameters(attributes: Mapping[str, Any], units: str) -> str:
    """The PROJ string for a mapping of CF's appendix F."""
    if (kind := mapping_kind(attributes)) not in _MAPPINGS:
        raise InputError(
            f"the grid mapping '{kind[:60]}' is none of CF's projections, and has no crs_wkt."
            if kind
            else "the grid mapping has neither grid_mapping_name nor crs_wkt."
        )
    name, sources = _MAPPINGS[kind]
    terms: dict[str, Any] = {term: _required(attributes, *own)[0] for term, own in sources.items()}
    terms |= _particular_terms(kind, attributes, terms) | _figure(attributes)
    if name not in ("longlat", "ob_tran"):
        terms |= _offsets(attributes, _unit_length(units, terms["h"] if name == "geos" else None))
    return " ".join(f"+{term}={value}" for term, value in {"proj": name, **terms}.items())


def _particular_terms(
    kind: str, attributes: Mapping[str, Any], terms: Mapping[str, float]
) -> dict[str, Any]:
    parallels, scale = _numbers(attributes, "standard_parallel"), _numbers(attributes, *_SCALE)
    if kind in ("albers_conical_equal_area", "lambert_conformal_conic"):
        parallels = _required(attributes, "standard_parallel")
        return {"lat_1": parallels[0], "lat_2": parallels[-1]}
    if kind in ("mercator", "lambert_cylindrical_equal_area"):
        true = parallels or _required(attributes, "standard_parallel", *_SCALE)
        return {"lat_ts" if parallels else "k_0": true[0]}
    if kind == "polar_stereographic":
        pole = math.copysign(90, _required(attributes, *_LAT, "standard_parallel")[0])
        if parallels:
            return {"lat_0": pole, "lat_ts": math.copysign(parallels[0], pole)}
        return {"lat_0": pole, "k_0": _required(attributes, "standard_parallel", *_SCALE)[0]}
    if kind == "stereographic":
        return {"k_0": scale[0] if scale else 1.0}
    if kind == "oblique_mercator":
        return {"gamma": (_numbers(attributes, "rectified_grid_angle") or [terms["alpha"]])[0]}
    if kind == "rotated_latitude_longitude":
        spin = _numbers(attributes, "north_pole_grid_longitude") or [0.0]
        return {"o_proj": "longlat", "o_lon_p": spin[0], "lon_0": terms["lon_0"] + 180}
    if kind == "geostationary":
        fixed = str(attributes.get("fixed_angle_axis", "")).strip().lower()
        sweep = str(attributes.get("sweep_angle_axis", {"x": "y", "y": "x"}.get(fixed)))
        if sweep.strip().lower() not in ("x", "y"):
            raise InputError('the geostationary mapping needs a sweep_angle_axis of "x" or "y".')
        return {"sweep": sweep.strip().lower()}
    return {}


def _figure(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The shape of the Earth, which is WGS 84's if the mapping gives none."""

    def length(*names: str) -> float:  # some files give kilometres
        value = (_numbers(attributes, *names) or [0.0])[0]
        return 1000 * value if value < _LEAST_RADIUS else value

    major, minor = length("semi_major_axis", "earth_radius"), length("semi_minor_axis")
    flattening = (_numbers(attributes, "inverse_flattening") or [0.0])[0]
    terms: dict[str, Any] = {"ellps": "WGS84"}
    if major and minor:
        terms = {"a": major, "b": minor}
    elif major:
        terms = {"a": major, "rf": flattening} if flattening else {"R": major}
    if shift := _numbers(attributes, "towgs84"):
        terms["towgs84"] = ",".join(map(str, shift))
    if any(meridian := _numbers(attributes, "longitude_of_prime_meridian")):
        terms["pm"] = meridian[0]
    return terms


def _offsets(attributes: Mapping[str, Any], unit: float) -> dict[str, float]:
    """CF gives the false origin in the axes' `unit`. Where that is absurd, metres were meant."""
    east, north = (
        (_numbers(attributes, f"false_{n}") or [0.0])[0] for n in ("easting", "northing")
    )
    if max(abs(east), abs(north)) * unit > _LARGEST_OFFSET:
        unit = 1.0
    return {"x_0": east * unit, "y_0": north * unit}


def _scale(system: Any, units: str) -> float:
    """The factor from `units` to those of the system's axes."""
    if not units.strip():
        return 1.0
    own = float(system.axis_info[0].unit_conversion_factor)
    if system.is_geographic:
        if (angle := _size(units, _RADIANS)) is None:
            raise InputError(f"the mapping is of degrees, and its axes are in '{units[:40]}'.")
        return 1.0 if math.isclose(angle, own) else angle / own
    terms = system.to_dict()
    return _unit_length(units, terms["h"] if terms.get("proj") == "geos" else None) / own


def _unit_length(units: str, height: float | None) -> float:
    """In metres. A satellite's scanning angles count as lengths at its `height`."""
    if not units.strip():
        return 1.0
    if length := in_metres(units):
        return length
    if height and (angle := _size(units, _RADIANS)):
        return angle * height
    raise InputError(f"the projected coordinates are in '{units[:40]}', which is not a length.")


def _numbers(attributes: Mapping[str, Any], *names: str) -> list[float]:
    """The numbers in the first of these attributes that there is. Some files give them as text."""
    for name in (name for name in names if name in attributes):
        value = attributes[name]
        words = re.split(r"[,\s]+", value.strip()) if isinstance(value, str) else np.ravel(value)
        try:
            return [float(str(word)) for word in words]
        except ValueError:
            raise InputError(
                f"the grid mapping's {name} is '{str(value)[:40]}', which is not a number."
            ) from None
    return []


def _required(attributes: Mapping[str, Any], *names: str) -> list[float]:
    if numbers := _numbers(attributes, *names):
        return numbers
    raise InputError(f"the {mapping_kind(attributes)} mapping lacks the attribute {names[0]}.")

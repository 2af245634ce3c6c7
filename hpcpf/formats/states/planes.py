"""Models on a plane whose files look like those of the Earth: idealised cases, lakes and ice."""

import re
from collections.abc import Sequence

import numpy as np

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.cells import preference
from hpcpf.formats.states.roles import is_constant, nominal_role, plane_axis, role, units_of
from hpcpf.formats.states.staggering import Overlay, overlay
from hpcpf.kernels.arrays import Array

#: Positions on a plane in ROMS, MPAS, MITgcm and FVCOM.
_NAMES = re.compile(r"[xy](_(rho|u|v|psi)|cell|edge|vertex|[cguv]|_?2d)?|(east|north)ing")
_WRF = {"south_north": ("y", "DY"), "west_east": ("x", "DX")}


def stated_shape(catalogue: Catalogue, variable: Entry) -> tuple[bool, str] | None:
    """Whether the files say that the model's world is flat or round, and in which words."""
    for file in dict.fromkeys(entry.files[0] for entry in catalogue.entries(variable)):
        flags = {"spherical": "".join(file.texts("spherical")[1])}
        if "spherical" in file.variables:
            flags["spherical"] = f"{file.read('spherical', (...,), True).flat[0]:g}"
        for name in ("on_a_sphere", "MAP_PROJ", "CoordinateSystem"):
            flags[name] = file.text("", name)
        for name, value in flags.items():
            if value.lower() not in ("", "nan"):
                return value.lower() in ("f", "0", "no", "cartesian"), f"{name} = {value}"
    return None


def is_flat(catalogue: Catalogue, variable: Entry) -> bool:
    stated = stated_shape(catalogue, variable)
    return bool(stated and stated[0])


def are_lengths(catalogue: Catalogue, variable: Entry, lat: Entry, lon: Entry) -> bool:
    """Whether what is called a latitude and a longitude holds positions on a plane.

    A model on a plane may have true ones too. MITgcm labels its own as degrees on any grid.
    """
    mitgcm = bool(re.fullmatch("Y[CGUV]", lat.name))
    if lat.coordinate_units or not (mitgcm or is_flat(catalogue, variable)):
        return False
    if _beyond(lat.values, 90.001) or _beyond(lon.values, 720):
        return True
    lengths = [e for e in _candidates(catalogue, variable) if not role(e) and plane_axis(e) == "x"]
    lengths = [e for e in lengths if units_of(e).startswith(("m", "km")) or not mitgcm]
    ends = np.nanmin(lon.values), np.nanmax(lon.values)
    if any(np.allclose(ends, (np.nanmin(e.values), np.nanmax(e.values))) for e in lengths):
        return True
    return not (mitgcm or lengths or units_of(lat) or lat.name.startswith("latCell"))


def has_lengths(catalogue: Catalogue, variable: Entry) -> bool:
    return any(not role(entry) for entry in _candidates(catalogue, variable))


def cartesian_pair(
    catalogue: Catalogue, variable: Entry, named: Sequence[str]
) -> dict[str, Overlay] | None:
    """The variables that give `y` and `x` at the variable's points. Those `named` come first."""
    entries = sorted(
        _candidates(catalogue, variable),
        key=lambda e: (e.name not in named, bool(nominal_role(e)), preference(e, variable)),
    )
    for staggered in (False, True):
        fits = [f for e in entries if (f := overlay(catalogue, e, variable, staggered)) and f.pairs]
        for y in (fit for fit in fits if plane_axis(fit.entry) == "y"):
            partners = (
                x
                for x in fits
                if plane_axis(x.entry) == "x"
                and (x.dimensions == y.dimensions or len(x.pairs) == len(y.pairs) == 1)
            )
            if x := min(partners, key=lambda x: x.entry.name[1:] != y.entry.name[1:], default=None):
                return {"y": y, "x": x}
    return None


def idealised_wrf(catalogue: Catalogue, variable: Entry) -> tuple[list[str], dict[str, Array]]:
    """The dimensions, and metres from the south-west corner along each. Empty for other files."""
    file, lat = variable.files[0], catalogue.find("XLAT", variable)
    dimensions = [d for d in variable.sizes if d.removesuffix("_stag") in _WRF]
    nowhere = is_flat(catalogue, variable) or (lat and is_constant(lat))
    if not (nowhere and len(dimensions) == 2 and file.text("", "DX") and file.text("", "DY")):
        return [], {}
    axes = {}
    for dimension in dimensions:
        name, step = _WRF[dimension.removesuffix("_stag")]
        cells = np.arange(variable.sizes[dimension]) + (0.0 if "_stag" in dimension else 0.5)
        axes[name] = cells * float(np.ravel(file.attributes[""][step])[0])
    return dimensions, axes


def periods_of(variable: Entry, names: Sequence[str]) -> list[float]:
    """The lengths after which a plane mesh of MPAS wraps along `x` and `y`, or zeros."""
    file = variable.files[0]
    wraps = file.text("", "is_periodic").upper() == "YES"
    return [float(wraps and np.ravel(file.attributes[""].get(f"{n}_period", 0))[0]) for n in names]


def _candidates(catalogue: Catalogue, variable: Entry) -> list[Entry]:
    """What could give positions on a plane: no index, and no true latitude or longitude."""

    def could(entry: Entry) -> bool:
        named = _NAMES.fullmatch(entry.name.lower()) or nominal_role(entry)
        if not (named or re.match("(projection|plane)_[xy]_", entry.text("standard_name"))):
            return False
        if entry.name == variable.name or entry.member_dimension in entry.stored:
            return False
        values = entry.values
        counts = list(entry.stored) == [entry.name] and not units_of(entry)
        return bool(np.isfinite(values).any()) and not (counts or is_constant(entry))

    return [entry for entry in catalogue.entries(variable) if entry.long and could(entry)]


def _beyond(values: Array, most: float) -> bool:
    """Whether some are too large for degrees, and are not just codes for a few missing ones."""
    large = abs(values) > most
    return bool((large & (abs(values) < 990)).any() or large.mean() > 0.5)

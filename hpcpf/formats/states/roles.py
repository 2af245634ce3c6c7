"""What a coordinate is, by its attributes or by the habits of the common models."""

import re

import numpy as np

from hpcpf.formats.netcdf import role_by
from hpcpf.formats.states.catalogue import Entry
from hpcpf.kernels.arrays import Array

#: Names of latitude and longitude in WRF, ROMS, NEMO, MOM, POP, MPAS, ICON, FV3 and FVCOM.
_HABITS = {
    role: re.compile(
        rf"x{wrf}(_[uvm])?|{role}_(rho|u|v|psi|d)|nav_{role}.*|{nemo}[tuvf]|geo{role}.*"
        rf"|[tu]{role}g?|{role}(cell|edge|vertex|c)|[cev]{role}|grid_{role}t?|{role}[hq]|s{role}"
    )
    for role, wrf, nemo in (("lat", "lat", "gphi"), ("lon", "long", "glam"))
}


def role(entry: Entry) -> str:
    """`lat` or `lon` if it is a true latitude or longitude, else nothing."""
    name, units = entry.name.lower(), entry.text("units").lower()
    if rotated_role(entry):
        return ""
    if found := role_by(entry.name, units, entry.text("standard_name")):
        return found
    if units and not units.startswith(("deg", "rad", "-", "1")):
        return ""
    if re.fullmatch("[XY][CGUV]", entry.name) and not (abs(entry.values) > 360).any():  # MITgcm
        return "lon" if entry.name[0] == "X" else "lat"
    return next((role for role, habit in _HABITS.items() if habit.fullmatch(name)), "")


def nemo_point(variable: Entry) -> str:
    """`u` or `v` for the velocities of NEMO's restart files, which place tracers alone."""
    found = re.fullmatch(
        r"([uv])(?:[nbuv]|[uv]_[nb]|_ice|b2_b|b2_i_b|n_bf|tau_b)|ss([uv])_m", variable.name
    )
    return (found[1] or found[2]) if found and not variable.text("coordinates") else ""


def rotated_role(entry: Entry) -> str:
    if re.fullmatch("[cev]l(at|on)", entry.name):  # ICON gives true places these standard names
        return ""
    found = re.fullmatch(
        r"grid_(lat|lon)g?itude|s?r(lat|lon)", entry.text("standard_name") or entry.name.lower()
    )
    return (found[1] or found[2]) if found else ""


def preference(latitude: Entry, variable: Entry) -> int:
    """A sort key for latitudes on one grid: POP's velocities take ULAT, and the rest TLAT."""
    name = latitude.name.lower()
    if name == "ulat":
        return -1 if re.match(r"[uv](vel|btrop)", variable.name.lower()) else 1
    return int(bool(re.fullmatch("gphi[uvf]|clat", name)))


def in_degrees(entry: Entry) -> Array:
    units = entry.text("units").lower()
    by_habit = not units.startswith("deg") and re.fullmatch(
        "l(at|on)(Cell|Edge|Vertex)", entry.name
    )
    return np.degrees(entry.values) if units.startswith("rad") or by_habit else entry.decimals


def is_constant(entry: Entry) -> bool:
    return entry.values.size > 1 and bool(np.nanmax(entry.values) == np.nanmin(entry.values))


def only_counts(axis: Entry) -> bool:
    """Whether a coordinate variable only numbers its points."""
    values, units = axis.values, axis.text("units").lower()
    numbered = values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(numbered) and units in ("", "1", "none", "-") and not role(axis)


def direction(name: str, entry: Entry | None) -> str:
    """The axis that a coordinate lies along, such as x for x_u, by its `axis` or by its name."""
    letters = re.findall(r"(?:^|_)([xyz])", name.lower())
    return (entry.text("axis").lower() if entry else "") or "".join(letters[-1:]) or name

"""Taking one member out of a NetCDF file that holds several."""

from pathlib import Path
from typing import Any

from hpcpf.errors import InputError
from hpcpf.formats import signatures
from hpcpf.storage.names import netcdf_at


def require_splittable(path: Path) -> None:
    if (kind := signatures.format_of(path)) in (signatures.GRIB, signatures.ZARR):
        raise InputError(
            f"{path} holds several members, which cannot be copied one by one out of {kind}. Give "
            "a file for each member."
        )


def copy_member(source: Path, target: Path, dimension: str, member: int) -> None:
    """A copy of `source` in which `dimension` has that member alone."""
    with netcdf_at(source) as old, netcdf_at(target, "w", format=old.data_model) as new:
        old.set_auto_maskandscale(False)
        old.set_auto_chartostring(False)
        _copy_group(old, new, dimension, member)


def _copy_group(old: Any, new: Any, dimension: str, member: int) -> None:
    new.setncatts(old.__dict__)
    for name, own in old.dimensions.items():
        length = 1 if name == dimension else len(own)
        new.createDimension(name, None if own.isunlimited() else length)
    for name, variable in old.variables.items():
        attributes, filters = dict(variable.__dict__), variable.filters() or {}
        copy = new.createVariable(
            name,
            variable.dtype,
            variable.dimensions,
            zlib=bool(filters.get("complevel")),
            fill_value=attributes.pop("_FillValue", None),
        )
        copy.setncatts(attributes)
        copy.set_auto_maskandscale(False)
        copy.set_auto_chartostring(False)
        part = tuple(
            slice(member, member + 1) if each == dimension else slice(None)
            for each in variable.dimensions
        )
        if variable.size:
            copy[...] = variable[part or ...]
    for name, group in old.groups.items():
        _copy_group(group, new.createGroup(name), dimension, member)

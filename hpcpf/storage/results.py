"""Reading a run's folder back."""

import json
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.numerics.arrays import Array
from hpcpf.storage.files import check_format, open_netcdf, reason
from hpcpf.storage.folder import RunFolder


def read_summary(folder: RunFolder) -> dict[str, Any]:
    try:
        summary = dict(json.loads(folder.summary.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot read {folder.summary}: {reason(error)}. Give the folder of a finished run."
        ) from error
    check_format(folder.summary, summary.get("format_version"))
    return summary


def read_diagnostics(folder: RunFolder) -> dict[str, Array]:
    with open_netcdf(folder.diagnostics) as dataset:
        return {name: variable[...] for name, variable in dataset.variables.items()}


def read_last_fields(folder: RunFolder, most: int) -> dict[str, Array]:
    """`time` and the fields along it, at no more than the `most` last times of the last file."""
    files = folder.all_fields()
    if not files:
        return {}
    with open_netcdf(files[-1]) as dataset:
        along_time = (v for v in dataset.variables.values() if v.dimensions[:1] == ("time",))
        return {variable.name: np.asarray(variable[-most:]) for variable in along_time}

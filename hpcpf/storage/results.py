"""Reading a run's folder back."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import check_format, open_netcdf, reason, write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.names import plain_name
from hpcpf.storage.tables import read_table

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class Results:
    """The folder of a finished run or analysis. Each part is read into memory at first use."""

    path: Path
    summary: dict[str, Any]

    @cached_property
    def diagnostics(self) -> "Dataset":
        return load_netcdf(RunFolder(self.path).diagnostics)

    @cached_property
    def ensemble(self) -> "Dataset":
        return load_netcdf(RunFolder(self.path).ensemble)

    @cached_property
    def paths(self) -> "Dataset":
        return load_netcdf(RunFolder(self.path).paths)

    @cached_property
    def verification(self) -> "Dataset":
        return load_netcdf(RunFolder(self.path).verification)

    @cached_property
    def forecast(self) -> "Dataset":
        return load_netcdf(RunFolder(self.path).forecast)

    @cached_property
    def posterior(self) -> "Dataset":
        return load_netcdf(RunFolder(self.path).posterior, "posterior")

    @cached_property
    def simulations(self) -> "Dataset":
        return load_netcdf(RunFolder(self.path).simulations)

    @cached_property
    def fields(self) -> "Dataset":
        import xarray as xr

        folder = RunFolder(self.path)
        fields, *smoothed = (
            xr.concat(_alike(paths), "time", data_vars="all", join="outer")
            for paths in (
                folder.all_fields() or [self.path / "fields"],
                folder.all_smoothed_fields(),
            )
            if paths
        )
        return fields.merge(smoothed[0], compat="override", join="left") if smoothed else fields

    @cached_property
    def feedback(self) -> "Dataset":
        path = _existing(RunFolder(self.path).feedback)
        table = read_table(path, texts=("variable", "status", "file", "set"))
        return table.rename_axis("observation").to_xarray()


def open_run(folder: str | os.PathLike[str]) -> Results:
    """Open what `run` or `hpcpf analyse` wrote."""
    return Results(Path(folder).absolute(), read_summary(RunFolder(Path(folder))))


def _alike(paths: list[Path]) -> "list[Dataset]":
    """If an older version began the run, only its later files have dates. Those are dropped."""
    parts = [load_netcdf(path) for path in paths]
    return [part.drop_vars(set(part.coords) - set(parts[0].coords)) for part in parts]


def load_netcdf(path: Path, group: str | None = None) -> "Dataset":
    import xarray as xr

    with plain_name(_existing(path)) as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unable to decode time axis into full numpy")
        dataset = xr.load_dataset(name, group=group)
    dataset.encoding["source"] = str(path)
    return dataset


def _existing(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path.parent} has no {path.name}: this run did not write any.")
    return path


def write_summary(folder: RunFolder, summary: Mapping[str, Any]) -> None:
    write_text(folder.summary, json.dumps(summary, indent=2) + "\n")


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

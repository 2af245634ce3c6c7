"""Writing a run's NetCDF files. The root alone calls these."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcpf.numerics.arrays import Array, Indices
from hpcpf.numerics.grid import Grid
from hpcpf.storage.files import new_netcdf
from hpcpf.storage.folder import RunFolder

if TYPE_CHECKING:
    from netCDF4 import Dataset

#: Fields are kept until they fill a file of about this size.
FIELD_FILE_BYTES = 2**22

_FIELDS = {
    "mean": "analysis mean of {}",
    "spread": "analysis standard deviation of {}",
    "truth": "true {}",
    "local_ess": "effective sample size of the local weights at {}",
}


class FieldWriter:
    """Writes fields along `time`, a run of cycles to a file."""

    def __init__(self, folder: RunFolder, grid: Grid) -> None:
        self.folder, self.grid = folder, grid
        self._times: dict[int, float] = {}
        self._fields: list[Mapping[str, Array]] = []

    def add(self, cycle: int, time: float, fields: Mapping[str, Array]) -> None:
        """Keep one cycle's `fields`: flat states, named as in `_FIELDS`."""
        self._times[cycle] = time
        self._fields.append(fields)
        size = sum(field.nbytes for field in fields.values())
        if len(self._fields) * max(size, 2**14) >= FIELD_FILE_BYTES:
            self.flush()

    def flush(self) -> None:
        if not self._fields:
            return
        grid = self.grid
        with new_netcdf(self.folder.fields(min(self._times)), "Analysis fields") as dataset:
            _add_times(dataset, list(self._times), list(self._times.values()))
            _add_grid(dataset, grid)
            for name in self._fields[0]:
                values = np.array([fields[name] for fields in self._fields])
                values = values.reshape(len(values), len(grid.variables), *grid.shape)
                for k, variable in enumerate(grid.variables):
                    description = _FIELDS[name].format(variable)
                    dimensions = ("time", *grid.dimensions)
                    _add(dataset, f"{variable}_{name}", dimensions, description, values[:, k])
        self._times, self._fields = {}, []


def write_diagnostics(
    path: Path,
    times: Array,
    series: Mapping[str, Array],
    descriptions: Mapping[str, str],
    rank_counts: Indices,
) -> None:
    with new_netcdf(path, "Scores of each cycle") as dataset:
        _add_times(dataset, np.arange(1, len(times) + 1), times)
        for name, values in series.items():
            _add(dataset, name, ("time",), descriptions.get(name, name), values)
        _add_axis(
            dataset, "rank", "number of particles below the truth", np.arange(len(rank_counts))
        )
        _add(dataset, "rank_histogram", ("rank",), "count after the burn-in", rank_counts)


def write_ensemble(
    path: Path, grid: Grid, time: float, log_weights: Array, batches: Iterable[tuple[int, Array]]
) -> None:
    """Write states as they arrive in `batches`, each with the index of its first particle."""
    with new_netcdf(path, "The last analysis ensemble") as dataset:
        members = _add_axis(dataset, "realization", "particle", np.arange(len(log_weights)))
        members.standard_name = "realization"
        _add_grid(dataset, grid)
        _add(dataset, "time", (), "model time", np.array(time))
        _add(dataset, "log_weight", ("realization",), "logarithm of the weight", log_weights)
        targets = [_add(dataset, v, ("realization", *grid.dimensions), v) for v in grid.variables]
        for target in targets:
            target.coordinates = "time"
        for first, states in batches:
            fields = states.reshape(len(states), len(targets), *grid.shape)
            for k, target in enumerate(targets):
                target[first : first + len(states)] = fields[:, k]


def _add(
    dataset: "Dataset", name: str, dimensions: tuple[str, ...], long_name: str, values: Any = None
) -> Any:
    """Add a variable. The built-in models have no dimensions, hence the units."""
    kind = np.float64 if values is None else np.asarray(values).dtype
    variable = dataset.createVariable(name, kind, dimensions, fill_value=False)
    variable.setncatts({"long_name": long_name, "units": "1"})
    if values is not None:
        variable[...] = values
    return variable


def _add_axis(dataset: "Dataset", name: str, long_name: str, values: Any) -> Any:
    dataset.createDimension(name, len(values))
    return _add(dataset, name, (name,), long_name, values)


def _add_times(dataset: "Dataset", cycles: Any, times: Any) -> None:
    _add_axis(dataset, "time", "model time", times)
    _add(dataset, "cycle", ("time",), "analysis cycle, counted from 1", cycles)


def _add_grid(dataset: "Dataset", grid: Grid) -> None:
    for name, length in zip(grid.dimensions, grid.shape, strict=True):
        _add_axis(dataset, name, f"{name} in grid points", np.arange(float(length)))

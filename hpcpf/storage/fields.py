"""Reading one variable of a run's saved fields, a few times or one point at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.options import suggest
from hpcpf.storage.files import open_netcdf
from hpcpf.storage.folder import RunFolder

Point = tuple[int, ...]


@dataclass(frozen=True)
class Samples:
    """Every particle's value at one point, with a row for each of `times`."""

    times: Array
    analysis: Array
    weights: Array
    forecast: Array | None = None


class SavedFields:
    """The folder must have saved fields. A *part* is `mean`, `spread`, `truth` or `local_ess`."""

    def __init__(self, folder: RunFolder, variable: str = "") -> None:
        self.folder, self._files = folder, folder.all_fields()
        names: dict[str, None] = {}
        times, cycles = [], []
        for path in self._files:
            with open_netcdf(path) as dataset:
                names |= dict.fromkeys(dataset.variables)
                times.append(dataset["time"][:])
                cycles.append(dataset["cycle"][:])
        self.times, self.cycles = np.concatenate(times), np.concatenate(cycles)
        self._starts = np.cumsum([0, *map(len, times)])
        means = [name.removesuffix("_mean") for name in names if name.endswith("_mean")]
        variables = [name for name in means if f"{name}_spread" in names]
        if variable not in ("", *variables):
            cure = suggest(variable, variables, "It has")
            raise InputError(f"{folder.path} has no variable '{variable}'. {cure}")
        self.variable, self._names = variable or variables[0], names
        with open_netcdf(self._files[-1]) as dataset:
            mean = dataset[f"{self.variable}_mean"]
            self.dimensions, self.shape = mean.dimensions[1:], mean.shape[1:]
            named = [*mean.dimensions, *getattr(mean, "coordinates", "").split()]
            along = {
                dataset[n].dimensions: dataset[n] for n in named if dataset[n].dtype is not str
            }
            axes = [_axis(dataset, d, along.get((d,))) for d in self.dimensions]
            plain = ["0"] * (len(self.shape) - 2) + ["up", "across"][max(0, 2 - len(self.shape)) :]
            self._roles = getattr(mean, "map", "").split() or plain
            #: a label and the values for each axis of a map or a line, the one across last
            self.plane = [axes[self._roles.index(r)] for r in ("up", "across") if r in self._roles]
            self._watched = dataset["point"][:].tolist() if self.has("analysis") else []

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(len(values) for _, values in self.plane)

    def has(self, part: str) -> bool:
        return f"{self.variable}_{part}" in self._names

    def read(self, part: str, times: Indices | None = None, point: Point = ()) -> Array:
        """A part at the saved times with these ascending indices, with NaN where a cycle had none.

        The values are those at `point`, or without one those of the whole `plane`.
        """
        times = np.arange(len(self.times)) if times is None else times
        index = point or [int(role) if role.isdecimal() else slice(None) for role in self._roles]
        turned = not point and [r for r in self._roles if r.isalpha()] == ["across", "up"]
        shape = (len(times),) if point else (len(times), *self.plane_shape)
        values = np.full(shape, np.nan)
        files = np.searchsorted(self._starts, times, side="right") - 1
        for file in np.unique(files):
            with open_netcdf(self._files[file]) as dataset:
                if (name := f"{self.variable}_{part}") in dataset.variables:
                    whole = dataset[name][(slice(None), *index)]
                    whole = whole.swapaxes(1, 2) if turned else whole
                    values[files == file] = whole[times[files == file] - self._starts[file]]
        return values

    def choose(self, point: Point) -> Point:
        """Check `point`. The default is the first of output.points, or water near the middle."""
        if not point and self._watched:
            return tuple(map(int, np.unravel_index(self._watched[0], self.shape)))
        point = point or self._middle()
        if len(point) != len(self.shape) or np.greater_equal(point, self.shape).any():
            raise InputError(
                f"--point {','.join(map(str, point))} is not on the grid of {self.folder.path}. "
                f"Give the indices {','.join(self.dimensions)}, counted from 0 and below "
                f"{','.join(map(str, self.shape))}."
            )
        return point

    def samples(self, point: Point) -> Samples | None:
        """The particles at `point`: at each saved time for output.points, else at the end."""
        if (flat := np.ravel_multi_index(point, self.shape) if point else 0) not in self._watched:
            return self._last_samples(point)
        column, parts = self._watched.index(flat), []
        for path in self._files:
            with open_netcdf(path) as dataset:
                analysis, forecast = (
                    dataset[f"{self.variable}_{stage}"][:, :, column]
                    for stage in ("analysis", "forecast")
                )
                parts.append((analysis, dataset["weight"][:], forecast))
        return Samples(self.times, *map(np.concatenate, zip(*parts, strict=True)))

    def _middle(self) -> Point:
        if not self.shape:
            return ()
        middle = np.array(self.shape) // 2
        with open_netcdf(self._files[-1]) as dataset:
            water = np.isfinite(dataset[f"{self.variable}_mean"][-1])
        if not water[tuple(middle)] and len(points := np.argwhere(water)):
            middle = points[((points - middle) ** 2).sum(axis=1).argmin()]
        return tuple(middle.tolist())

    def _last_samples(self, point: Point) -> Samples | None:
        if not self.folder.ensemble.exists():
            return None
        with open_netcdf(self.folder.ensemble) as dataset:
            values = dataset[self.variable][(slice(None), *point)]
            weights = np.exp(dataset["log_weight"][:])
            return Samples(np.ravel(dataset["time"][...]), values[None], weights[None])


def _axis(dataset: Any, dimension: str, variable: Any) -> tuple[str, Array]:
    if variable is None:
        return f"{dimension} in grid points", np.arange(float(len(dataset.dimensions[dimension])))
    is_longitude = getattr(variable, "units", "") == "degrees_east"
    return variable.long_name, np.unwrap(variable[:], period=360) if is_longitude else variable[:]

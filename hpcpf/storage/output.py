"""Writing a run's NetCDF files. The root alone calls these."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcpf.geometry.coordinates import standard_name
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import HEIGHT, PRESSURE
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.storage.background import Writer
from hpcpf.storage.dates import Dating, add_dates
from hpcpf.storage.files import new_netcdf
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.variables import add_axis, add_layout, add_place_names, add_variable

if TYPE_CHECKING:
    from netCDF4 import Dataset

#: Fields are kept until they fill a file of about this size.
FIELD_FILE_BYTES = 2**22

_FIELDS = {
    "mean": "analysis mean of {}",
    "spread": "analysis standard deviation of {}",
    "smoothed_mean": "smoothed mean of {}",
    "smoothed_spread": "smoothed standard deviation of {}",
    "truth": "true {}",
    "local_ess": "effective sample size of the local weights at {}",
}


@dataclass(frozen=True)
class Particles:
    """Every particle at a few points: a row each, with the points for each variable in turn."""

    forecast: Array
    analysis: Array
    weights: Array


class Output:
    """Fields go along `time`, a run of cycles to a file. Only built-in models have known units."""

    def __init__(
        self,
        folder: RunFolder,
        layout: Layout,
        dimensionless: bool,
        points: Indices,
        writer: Writer,
        dating: Dating | None = None,
    ) -> None:
        self.points, self.writer, self.dating = points, writer, dating
        self._particles: list[Particles] = []
        self.folder, self.layout, self.dimensionless = folder, layout, dimensionless
        self._path = folder.fields
        self._times: dict[int, float] = {}
        self._fields: list[Mapping[str, Array]] = []

    def for_smoothed_fields(self) -> "Output":
        """They are known some cycles later than the others, and so have files of their own."""
        other = Output(
            self.folder, self.layout, self.dimensionless, self.points, self.writer, self.dating
        )
        other._path = self.folder.smoothed_fields
        return other

    def add_fields(
        self,
        cycle: int,
        time: float,
        fields: Mapping[str, Array],
        particles: Particles | None = None,
    ) -> None:
        """Keep one cycle's `fields`: flat states, named as in `_FIELDS`."""
        self._times[cycle] = time
        self._fields.append(fields)
        if particles and len(self.points):
            self._particles.append(particles)
        size = sum(field.nbytes for field in fields.values())
        if len(self._fields) * max(size, 2**14) >= FIELD_FILE_BYTES:
            self.send_fields()

    def send_fields(self) -> None:
        """Hand those that are kept to the writer."""
        if self._fields:
            kept = self._times, self._fields, self._particles
            self._times, self._fields, self._particles = {}, [], []
            self.writer.submit(lambda: self._write_fields(*kept))

    def _write_fields(
        self, times: dict[int, float], cycles: list[Mapping[str, Array]], particles: list[Particles]
    ) -> None:
        """A field that a cycle lacks, as an empty one does its local ESS, is NaN there."""
        layout, blank = self.layout, np.broadcast_to(np.nan, self.layout.state_size)
        with self._new(self._path(min(times)), "Analysis fields") as dataset:
            _add_times(dataset, list(times), list(times.values()))
            coordinates = add_layout(dataset, layout)
            for name in dict.fromkeys(name for fields in cycles for name in fields):
                rows = [fields.get(name, blank) for fields in cycles]
                values = np.array(rows) if len(rows) > 1 else rows[0][None]
                for variable, field in layout.fields(values).items():
                    if layout[variable].auxiliary:
                        continue
                    description = _FIELDS.get(name, f"{name} at {{}}").format(variable)
                    dimensions = ("time", *layout[variable].sizes)
                    added = add_variable(
                        dataset, f"{variable}_{name}", dimensions, description, field
                    )
                    if coordinates[variable]:
                        added.coordinates = " ".join(coordinates[variable])
                    if view := _map_of(layout[variable]):
                        added.map = view
            if particles:
                self._add_particles(dataset, particles)

    def _add_particles(self, dataset: "Dataset", particles: list[Particles]) -> None:
        grid, weights = self.layout, np.array([each.weights for each in particles])
        add_axis(dataset, "realization", "particle", np.arange(weights.shape[1]))
        add_axis(dataset, "point", "index of a grid point, in C order", self.points)
        add_variable(dataset, "weight", ("time", "realization"), "weight in the analysis", weights)
        for stage in ("forecast", "analysis"):
            values = np.array([getattr(each, stage) for each in particles])
            for name, part in zip(
                grid.variables, np.split(values, len(grid.variables), 2), strict=True
            ):
                along = ("time", "realization", "point")
                add_variable(
                    dataset, f"{name}_{stage}", along, f"each particle's {stage} of {name}", part
                )

    def write_diagnostics(
        self,
        times: Array,
        series: Mapping[str, Array],
        descriptions: Mapping[str, str],
        rank_counts: Indices,
    ) -> None:
        self.writer.wait()
        with self._new(self.folder.diagnostics, "Scores of each cycle") as dataset:
            _add_times(dataset, np.arange(1, len(times) + 1), times)
            for name, values in series.items():
                add_variable(dataset, name, ("time",), descriptions.get(name, name), values)
            if "rmse" in series:
                ranks = np.arange(len(rank_counts))
                add_axis(dataset, "rank", "number of particles below the truth", ranks)
                add_variable(
                    dataset, "rank_histogram", ("rank",), "count after the burn-in", rank_counts
                )

    def write_paths(self, cycles: Indices, times: Array, paths: Array, distinct: Indices) -> None:
        """`paths` has axes for the times, the paths and the state."""
        self.writer.wait()
        with self._new(
            self.folder.paths, "Paths that are smoothed over the whole record"
        ) as dataset:
            _add_times(dataset, cycles, times)
            add_axis(dataset, "realization", "path", np.arange(paths.shape[1]))
            meaning = "particles that the paths go through"
            add_variable(dataset, "distinct_particles", ("time",), meaning, distinct)
            coordinates = add_layout(dataset, self.layout)
            for name, values in self.layout.fields(paths).items():
                along = tuple(self.layout[name].sizes)
                moments = {
                    "smoothed_mean": values.mean(axis=1),
                    "smoothed_spread": values.std(axis=1, ddof=1),
                }
                added = [add_variable(dataset, name, ("time", "realization", *along), name, values)]
                for part, own in moments.items():
                    label, meaning = f"{name}_{part}", _FIELDS[part].format(name)
                    added.append(add_variable(dataset, label, ("time", *along), meaning, own))
                for variable in added if coordinates[name] else ():
                    variable.coordinates = " ".join(coordinates[name])

    def write_ensemble(
        self,
        time: float | None,
        log_weights: Array,
        batches: Iterable[tuple[int, Array]],
        parameters: Mapping[str, Array],
        title: str = "The last analysis ensemble",
    ) -> None:
        """Write states as they arrive in `batches`, each with the index of its first particle.

        Only an analysis has a `time`: a run from the file leaves out the observations made then.
        This is a job for the `writer`.
        """
        layout = self.layout
        with self._new(self.folder.ensemble, title) as dataset:
            members = add_axis(dataset, "realization", "particle", np.arange(len(log_weights)))
            members.standard_name = "realization"
            coordinates = add_layout(dataset, layout)
            times = (
                [] if time is None else [add_variable(dataset, "time", (), "model time", time).name]
            )
            add_variable(
                dataset, "log_weight", ("realization",), "logarithm of the weight", log_weights
            )
            for name, values in parameters.items():
                add_variable(
                    dataset, f"parameter_{name}", ("realization",), f"the parameter {name}", values
                )
            for field in layout:
                added = add_variable(dataset, field.name, ("realization", *field.sizes), field.name)
                added.coordinates = " ".join([*times, *coordinates[field.name]])
                if field.units:
                    added.units = field.units
            for first, states in batches:
                for name, fields in layout.fields(states).items():
                    dataset[name][first : first + len(states)] = fields

    @contextmanager
    def _new(self, path: Path, title: str) -> Iterator["Dataset"]:
        with new_netcdf(path, title) as dataset:
            yield dataset
            if self.dimensionless:
                for variable in dataset.variables.values():
                    variable.units = "1"
            add_dates(dataset, self.dating)
            add_place_names(dataset, self.layout)


def timeless(field: Field) -> Field:
    """Without dimensions of length 1, such as the time of a program's first restart file."""
    kept = (*field.axes, *field.points.dimensions)
    if field.auxiliary:
        kept = tuple(name for name, length in field.sizes.items() if length > 1)
    return replace(field, sizes={name: n for name, n in field.sizes.items() if name in kept})


def _map_of(field: Field) -> str:
    """For each dimension `up`, `across` or an index: a map of the level nearest the surface."""
    points, levels = field.points, field.levels
    if len(points.dimensions) != 2 or (len(field.sizes) == 2 and not points.coordinates):
        return ""
    up, across = points.dimensions
    lengths = {standard_name(name): values.shape for name, values in points.coordinates.items()}
    if lengths and next(iter(lengths)) == "lon" and len(lengths["lon"]) == 1:
        up, across = across, up
    roles: dict[str | None, Any] = {up: "up", across: "across"}
    if levels and (HEIGHT in levels.values or PRESSURE in levels.values):
        away = abs(levels.values[HEIGHT]) if HEIGHT in levels.values else -levels.values[PRESSURE]
        roles[levels.dimension] = np.nan_to_num(np.fmin.reduce(away, 1), nan=np.inf).argmin()
    return " ".join(str(roles.get(name, 0)) for name in field.sizes)


def _add_times(dataset: "Dataset", cycles: Any, times: Any) -> None:
    add_axis(dataset, "time", "model time", times)
    add_variable(dataset, "cycle", ("time",), "analysis cycle, counted from 1", cycles)

"""What ``hpcpf forecast`` writes: forecast.nc, and forecast.csv for what is few."""

from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.arrays import Labelled, write_arrays
from hpcpf.storage.dates import Dating
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.output import timeless
from hpcpf.storage.tables import write_table

#: A forecast's columns begin with its mean and its spread. The quantiles and the chances follow.
MOMENTS = 2
#: The table has the stations, and the state's values, if they are no more than these.
_MOST_SERIES = 1000


@dataclass(frozen=True)
class Products:
    experiment: Experiment
    dating: Dating | None
    #: the step of the analysis, and the steps after it
    issued: int
    leads: Indices
    levels: Array
    thresholds: dict[str, Array]
    #: with axes for the leads, the elements or the stations, and the columns
    of_state: Array
    of_stations: Array
    #: what each station is called, and what it observes
    labels: list[str]
    variables: list[str]
    #: what is added to the times that its file states
    offsets: Array
    #: the last observations: columns for the station, the stated time and the value
    recent: Array

    def when(self, lead: int) -> str | float:
        time = float(self.experiment.time_at(self.issued + lead))
        return self.dating.text(time) if self.dating else time

    @property
    def times(self) -> Array:
        return np.asarray(self.experiment.time_at(self.issued + self.leads), float)

    def write(self, folder: RunFolder) -> None:
        layout = self.experiment.layout
        layout = layout.changed(timeless) if self.experiment.prior else layout
        issued = float(self.experiment.time_at(self.issued))
        arrays = {
            "time": Labelled(("time",), self.times, "model time"),
            "lead": Labelled(("time",), self.leads, "model steps after the analysis"),
            "issued_time": Labelled((), issued, "model time of the analysis"),
            "quantile": Labelled(("quantile",), self.levels, "level of a quantile"),
        }
        states = np.moveaxis(self.of_state, 2, 1)
        if self.experiment.prior and layout.active is not None:
            states = np.where(layout.water, states, np.nan)
        for name, values in layout.fields(states).items():
            arrays |= self._parts(name, tuple(layout[name].sizes), values, self.thresholds[name])
        if self.labels:
            arrays |= self._of_observations()
        write_arrays(folder.forecast, "A forecast", arrays, self.dating, layout)
        self._write_table(folder)

    def _of_observations(self) -> dict[str, Labelled]:
        thresholds = np.array([self.thresholds[name] for name in self.variables])
        along, (numbers, times, values) = ("observed_station",), self.recent.T
        return {
            along[0]: Labelled(along, np.array(self.labels, object), "what is observed, and where"),
            **self._parts("observed", along, np.moveaxis(self.of_stations, 2, 1), thresholds.T),
            "recent_time": Labelled(("recent",), times, "time, as its file has it"),
            "stated_time": Labelled(
                ("time", *along),
                self.times[:, None] - self.offsets,
                "time, as the observations' file would have it",
            ),
            "recent_station": Labelled(("recent",), numbers.astype(int), "counted from 0"),
            "recent_value": Labelled(("recent",), values, "one of the last observations"),
        }

    def _parts(
        self, name: str, along: tuple[str, ...], values: Array, thresholds: Array
    ) -> dict[str, Labelled]:
        """`values` has axes for the leads and the columns, and then those `along`."""
        first = MOMENTS + len(self.levels)
        count = np.isfinite(thresholds).any(axis=tuple(range(1, thresholds.ndim))).sum()
        axis = f"{name}_threshold"
        parts = {
            f"{name}_mean": Labelled(("time", *along), values[:, 0], "mean"),
            f"{name}_spread": Labelled(("time", *along), values[:, 1], "standard deviation"),
            f"{name}_quantile": Labelled(
                ("time", "quantile", *along), values[:, MOMENTS:first], "quantile"
            ),
            f"{name}_chance": Labelled(
                ("time", axis, *along), values[:, first : first + count], "chance of a higher value"
            ),
        }
        if thresholds.ndim > 1:
            return parts | {f"{axis}s": Labelled((axis, *along), thresholds[:count], "threshold")}
        return parts | {axis: Labelled((axis,), thresholds[:count], "threshold")}

    def _write_table(self, folder: RunFolder) -> None:
        kinds, labels, names, parts = [], [], [], []
        if len(self.labels) <= _MOST_SERIES:
            kinds += ["observation"] * len(self.labels)
            labels, names, parts = [*self.labels], [*self.variables], [self.of_stations]
        if (layout := self.experiment.layout).state_size <= _MOST_SERIES:
            elements = np.flatnonzero(layout.water | (not self.experiment.prior))
            fields = layout.layer_fields[layout.split(elements)[0]]
            kinds += ["state"] * len(elements)
            labels += map(self._label_of, elements.tolist())
            names += [layout.variables[k] for k in fields]
            parts.append(self.of_state[:, elements])
        if not labels:
            return
        rows, count = (
            np.hstack(parts).swapaxes(0, 1).reshape(-1, self.of_state.shape[2]),
            len(labels),
        )
        times = np.tile(self.times, count)
        columns = {
            "kind": np.array(kinds, object).repeat(len(self.leads)),
            "series": np.array(labels, object).repeat(len(self.leads)),
            **self._dates(times, np.array(kinds)),
            "time": times,
            "lead": np.tile(self.leads, count),
            "mean": rows[:, 0],
            "spread": rows[:, 1],
        }
        columns |= {f"quantile_{q:.15g}": rows[:, MOMENTS + k] for k, q in enumerate(self.levels)}
        thresholds = np.array([self.thresholds[name] for name in names]).repeat(len(self.leads), 0)
        chances = rows[:, MOMENTS + len(self.levels) :]
        for value in np.unique(thresholds[np.isfinite(thresholds)]):
            own = np.where(thresholds == value, chances, np.nan)
            columns[f"chance_above_{value:.15g}"] = np.fmax.reduce(own, axis=1)
        known = ~np.isnan(rows[:, 0])
        write_table(folder.forecast_table, {n: own[known] for n, own in columns.items()}, 10)

    def _dates(self, times: Array, kinds: np.ndarray) -> dict[str, np.ndarray]:
        if not self.dating:
            return {}
        dates = {"date": self.dating.texts(times)}
        if self.offsets.any() and "observation" in kinds:
            offsets = np.append(self.offsets, np.full((kinds == "state").sum(), np.nan))
            dates = {
                "stated_date": self.dating.texts(times - offsets.repeat(len(self.leads)))
            } | dates
        return dates

    def _label_of(self, element: int) -> str:
        layout = self.experiment.layout
        layer, point = (int(part[0]) for part in layout.split(np.array([element])))
        field = layout[layout.variables[layout.layer_fields[layer]]]
        name = field.layer_names[layer - layout.first_layer(field.name)]
        if field.points.size == 1 and not layout.place_names:
            return name
        if layout.place_names and field.points.size == len(layout.place_names):
            return f"{name} at {layout.place_names[point]}"
        indices = zip(
            field.points.dimensions, np.unravel_index(point, field.points.shape), strict=True
        )
        return f"{name}[{', '.join(f'{axis} {index}' for axis, index in indices)}]"

"""The account of every observation that was given: feedback.csv."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcpf.formats.clock import duration
from hpcpf.geometry.layout import Layout
from hpcpf.intake.placed import PlacedObservations, require_some, tally
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import NAMES, Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.dates import Dating
from hpcpf.storage.tables import write_table_together


class Feedback:
    """What became of given observations. `status` and `moments` are in their sorted order.

    All ranks call the methods that take a communicator together.
    """

    def __init__(
        self,
        given: PlacedObservations,
        options: ObservationOptions,
        layout: Layout | None = None,
        dating: Dating | None = None,
    ) -> None:
        """A run's `layout` may name the places, and its `dating` dates the times."""
        self.layout, self.dating, self._sets = layout, dating, options.each
        self.given, self.names = given, [each.name for each in options.each]
        self.status = np.full(len(given.rows), int(Status.AFTER_END))
        self.moments = np.full((len(given.rows), 4), np.nan)

    def note(self, part: slice, status: Indices, moments: Array | None) -> None:
        self.status[part] = status
        if moments is not None:
            self.moments[part] = moments

    def counts(self, comm: Communicator) -> dict[str, int]:
        return self.given.of_table(comm, lambda: tally(self.given.table, self._statuses))

    def require_some(self, comm: Communicator) -> None:
        self.given.of_table(comm, lambda: require_some(self.given.table, self._statuses))

    def columns(self, times: Array | None = None) -> dict[str, np.ndarray]:
        """A row for each of the file's. `times` are those of the observations' analyses."""
        table = self.given.table
        read = {name: values for name, values in table.columns.items() if name != "withheld"}
        value, error = read.pop("value"), read.pop("error_std")
        moments = self._in_file_order(self.moments, np.full((len(table), 4), np.nan)).T
        columns = {
            "line": table.rows,
            **read,
            "variable": np.array([*table.names, ""], object)[table.kinds],
            "value": value,
            "error_std": error,
            "status": np.array(NAMES, object)[self._statuses],
            "forecast_departure": value - moments[0],
            "analysis_departure": value - moments[2],
            "forecast_spread": np.sqrt(moments[1]),
            "analysis_spread": np.sqrt(moments[3]),
        }
        if len(table.sources) > 1:
            columns["file"] = np.array([source.origin for source in table.sources], object)[
                table.files
            ]
        if any(self.names):
            columns["set"] = np.array(self.names, object)[table.sets]
        if times is not None:
            columns["analysis_time"] = self._in_file_order(times, np.full(len(table), np.nan))
        return columns | {name: own for name, own in self._labels() if name not in columns}

    def _labels(self) -> Iterator[tuple[str, np.ndarray]]:
        """The rows' dates, and the names of their places."""
        table, layout, dating = self.given.table, self.layout, self.dating
        if dating:
            yield "date", dating.texts(table.columns["time"])
            offsets = np.array([_in_model_time(each.time_offset, dating) for each in self._sets])
            if offsets.any():
                yield "stated_date", dating.texts(table.columns["time"] - offsets[table.sets])
        if layout and layout.place_names:
            places = table.columns[layout.names[0]]
            is_named = np.isin(places, np.arange(len(layout.place_names)))
            names = np.array([*layout.place_names, ""], object)
            yield f"{layout.names[0]}_name", names[np.where(is_named, places, -1).astype(np.int64)]

    def write(self, path: Path, comm: Communicator, times: Array | None = None) -> None:
        writers = self.given.table.holding.comm
        self.given.of_table(
            comm, lambda: write_table_together(path, self.columns(times), 10, writers)
        )

    @property
    def _statuses(self) -> Indices:
        return self._in_file_order(self.status, self.given.table.status)

    def _in_file_order(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        whole = others.copy()
        whole[self.given.rows] = values
        return whole


def _in_model_time(offset: float | str, dating: Dating) -> float:
    if isinstance(offset, str):
        return duration(offset, "observations.time_offset") / dating.unit
    return offset

"""The account of every observation that was given: feedback.csv."""

from pathlib import Path

import numpy as np

from hpcpf.intake.placed import PlacedObservations, require_some, tally
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import NAMES, Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.tables import write_table_together


class Feedback:
    """What became of given observations. `status` and `moments` are in their sorted order.

    All ranks call the methods that take a communicator together.
    """

    def __init__(self, given: PlacedObservations, options: ObservationOptions) -> None:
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
        return columns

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

"""Quality control that needs the forecast, and the account of every observation."""

from pathlib import Path

import numpy as np

from hpcpf.diagnostics.alarm import Innovations
from hpcpf.diagnostics.scores import predicted_moments
from hpcpf.engine.plausibility import ABSURD, absurd_departures
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.formats.observations.table import Table
from hpcpf.intake.placed import PlacedObservations, require_some
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.missing import code_warning, looks_like_a_code
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import NAMES, Status, counts
from hpcpf.storage.tables import write_table


class Screening:
    """Narrows one cycle's observations: to those not withheld, and then to those that pass.

    Its arrays are empty on ranks that do not hold all observations.
    """

    def __init__(
        self,
        cycle: Cycle,
        withheld: Mask,
        options: ObservationOptions,
        origin: tuple[Table, Indices] | None = None,
    ) -> None:
        """`origin` is the table of given observations, and the rows of this cycle's."""
        self.cycle, self.offered, self.origin = cycle, cycle.observations, origin
        sets = self.offered.observer.network.stencils.sets
        self.limits = np.array([each.gross_error or np.inf for each in options.each])[sets]
        if any(chances := [each.withhold for each in options.each]):
            withheld = withheld | (
                cycle.generator("withhold").random(len(withheld)) < np.array(chances)[sets]
            )
        self.status = np.where(withheld, int(Status.WITHHELD), int(Status.USED))
        #: the mean and the variance of h(x), in the forecast and then in the analysis
        self.moments = np.empty((len(withheld), 4))
        cycle.observations = self.offered.subset(~withheld)
        self._needed = len(self.offered) and bool(
            options.given or options.gross_error or len(cycle.observations) < len(self.offered)
        )

    def check_forecast(self, ensemble: Ensemble) -> Innovations | None:
        """Returns the innovations if it has looked at them, with those that it rejected."""
        if not self._needed:
            return None
        observer = self.offered.observer
        self.moments[:, :2] = predicted_moments(ensemble, observer, self.cycle.domain)
        expected = np.sqrt(self.moments[:, 1] + observer.errors.variance)
        departures, offered = (
            abs(self.offered.values - self.moments[:, 0]),
            self.status == Status.USED,
        )
        self.status[departures > self.limits * expected] = Status.GROSS_ERROR
        if origin := self.origin:
            # A relative error grows with the value, and would excuse any.
            apart = (departures > ABSURD * np.sqrt(self.moments[:, 1])) & (
                departures > 10 * abs(self.moments[:, 0])
            )
            absurd = (departures > ABSURD * expected) | apart
            self.cycle.warnings += observer.from_all(lambda: self._doubt(*origin, absurd))
        self.cycle.observations = self.cycle.observations.subset(
            self.status[offered] == Status.USED
        )
        self._verify("forecast_withheld_rms", self.moments[:, 0])
        items = np.flatnonzero(self.status != Status.MISSING)
        found = Innovations(observer.network, items, (departures / expected)[items])
        return found.on_root(ensemble.comm)

    def check_analysis(self, ensemble: Ensemble) -> None:
        if self._needed:
            observer = self.offered.observer
            self.moments[:, 2:] = predicted_moments(ensemble, observer, self.cycle.domain)
            self._verify("withheld_rms", self.moments[:, 2])

    def _doubt(self, table: Table, rows: Indices, absurd: Mask) -> list[str]:
        """Returns warnings. An absurd value that looks like a code for none is taken for one."""
        values, warnings = self.offered.values, []
        if (codes := absurd & (self.status <= Status.WITHHELD) & looks_like_a_code(values)).any():
            self.status[codes], first = Status.MISSING, int(codes.argmax())
            warnings.append(code_warning(table.where(rows[first]), values[first], int(codes.sum())))
        used = self.status == Status.USED
        means, variances = self.moments[used, :2].T
        return warnings + absurd_departures(table, rows[used], means, np.sqrt(variances))

    def _verify(self, score: str, means: Array) -> None:
        departures = (self.offered.values - means)[self.status == Status.WITHHELD]
        self.cycle.scores |= self.offered.observer.from_all(
            lambda: {score: float(np.sqrt(np.mean(departures**2)))} if len(departures) else {}
        )


class Feedback:
    """What became of given observations. `status` and `moments` are in their sorted order."""

    def __init__(self, given: PlacedObservations, options: ObservationOptions) -> None:
        self.given, self.names = given, [each.name for each in options.each]
        self.status = np.full(len(given.rows), int(Status.AFTER_END))
        self.moments = np.full((len(given.rows), 4), np.nan)

    def note(self, part: slice, screening: Screening) -> None:
        self.status[part], self.moments[part] = screening.status, screening.moments

    def counts(self) -> dict[str, int]:
        return counts(self._in_file_order(self.status, self.given.table.status))

    def require_some(self) -> None:
        table = self.given.table
        require_some(table, self._in_file_order(self.status, table.status))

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
            "status": np.array(NAMES, object)[self._in_file_order(self.status, table.status)],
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

    def write(self, path: Path, times: Array | None = None) -> None:
        write_table(path, self.columns(times), digits=10)

    def _in_file_order(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        whole = others.copy()
        whole[self.given.rows] = values
        return whole

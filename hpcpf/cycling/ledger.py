"""A run's account of its observations, which goes into its checkpoints and its folder."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from hpcpf.cycling.dating import dating_of
from hpcpf.cycling.feed import Feed, FileFeed
from hpcpf.cycling.twin import Twin
from hpcpf.engine.stage import Screened
from hpcpf.errors import InputError
from hpcpf.intake.feedback import Feedback
from hpcpf.kernels.arrays import Array
from hpcpf.observations.general import GeneralErrors
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.status import NAMES, named
from hpcpf.parallel.holding import Spread
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.tables import GrowingTable

#: Of spread observations: a row for each of a rank's, with its number, status and moments.
OWN_ROWS = "rows"


class Ledger(ABC):
    """All ranks call every method. Cycles are counted from 1."""

    @abstractmethod
    def note(self, cycle: int, values: Array, screened: Screened) -> None:
        """Learn what became of a cycle's observations."""

    @abstractmethod
    def saved(self, cycle: int) -> dict[str, np.ndarray]:
        """What a checkpoint after this cycle must hold.

        That is the root's, except for `OWN_ROWS`: `restore` gets those of all ranks.
        """

    @abstractmethod
    def restore(self, cycle: int, saved: Mapping[str, np.ndarray]) -> None:
        """Go on from that, or refuse to. No file changes."""

    def rewind(self) -> None:  # noqa: B027
        """Take back what was written after the checkpoint."""

    @abstractmethod
    def finish(self) -> None:
        """Write its own files."""

    @abstractmethod
    def counts(self) -> dict[str, int]:
        """How many observations had each status."""


def ledger_of(feed: Feed, folder: RunFolder) -> Ledger:
    if isinstance(feed, Twin):
        return TwinLedger(feed, folder)
    assert isinstance(feed, FileFeed)
    return FileLedger(feed, folder)


class FileLedger(Ledger):
    def __init__(self, feed: FileFeed, folder: RunFolder) -> None:
        self.experiment, self.timetable, self.comm = feed.experiment, feed.timetable, feed.comm
        self.given, self.path = feed.timetable.given, folder.feedback
        experiment, dating = feed.experiment, dating_of(feed.experiment, feed.timetable)
        self.feedback = Feedback(self.given, experiment.observations, experiment.layout, dating)

    def note(self, cycle: int, values: Array, screened: Screened) -> None:
        self.feedback.note(self.timetable.part(cycle), screened.status, screened.moments)

    def saved(self, cycle: int) -> dict[str, np.ndarray]:
        part, saved = self._until(cycle), {"digest": self._digest(cycle)}
        status, moments = self.feedback.status[part], self.feedback.moments[part]
        if isinstance(holding := self.given.holding_of(part), Spread):
            return saved | {OWN_ROWS: np.column_stack([holding.numbers, status, moments])}
        return saved | {"status": holding.whole(status), "moments": holding.whole(moments)}

    def restore(self, cycle: int, saved: Mapping[str, np.ndarray]) -> None:
        part, digest = self._until(cycle), self._digest(cycle)
        if not self.comm.on_root(lambda: np.array_equal(digest, saved["digest"])):
            window = ""
            if self.experiment.observations.asynchronous:
                window = (
                    " A window that has been analysed takes no more: end a run with its last "
                    "whole one, by run.cycles."
                )
            raise InputError(
                f"cannot resume: the observations in {self.given.table.origin} up to cycle {cycle} "
                "have changed, and only later ones may. Put them back, or choose another folder."
                f"{window}"
            )
        if OWN_ROWS in saved:
            rows = saved[OWN_ROWS][np.argsort(saved[OWN_ROWS][:, 0])]
            saved = {
                "status": rows[:, 1].astype(self.feedback.status.dtype),
                "moments": rows[:, 2:],
            }
        holding = self.given.holding_of(part)
        status, moments = (holding.part(saved[name], part.stop) for name in ("status", "moments"))
        self.feedback.note(part, status, moments)

    def finish(self) -> None:
        times = self.experiment.time_at(self.timetable.analysis_steps)
        self.feedback.write(self.path, self.comm, times)
        self.feedback.require_some(self.comm)

    def counts(self) -> dict[str, int]:
        return self.feedback.counts(self.comm)

    def _until(self, cycle: int) -> slice:
        return slice(self.given.at(int(self.timetable.ends[: cycle + 1][-1])).stop)

    def _digest(self, cycle: int) -> np.ndarray:
        own, ends = self.given.digest(self._until(cycle)), self.timetable.ends[: cycle + 1]
        return np.frombuffer(hashlib.sha256(own + ends.tobytes()).digest(), np.uint8)


class TwinLedger(Ledger):
    """Its checkpoints hold the truth too."""

    def __init__(self, twin: Twin, folder: RunFolder) -> None:
        self.twin, self._counts = twin, np.zeros(len(NAMES), np.int64)
        exported = twin.experiment.output.observations and twin.comm.is_root
        self._export = GrowingTable(folder.observations) if exported else None

    def note(self, cycle: int, values: Array, screened: Screened) -> None:
        self._counts += np.bincount(screened.status, minlength=len(NAMES))
        if self._export:
            twin, network = self.twin, self.twin.observer.network
            self._export.append(
                {
                    "time": np.full(network.size, twin.experiment.time_at(twin.end(cycle))),
                    **network.coordinates,
                    **_levels(network),
                    "value": values,
                    **_errors(twin.observer.errors),
                }
            )

    def saved(self, cycle: int) -> dict[str, np.ndarray]:
        if self._export:
            self._export.sync()
        exported = np.array(self._export.length if self._export else 0)
        return {"truth": self.twin.truths[cycle], "counts": self._counts, "exported": exported}

    def restore(self, cycle: int, saved: Mapping[str, np.ndarray]) -> None:
        self.twin.truths = {cycle: saved["truth"]}
        self._counts[: len(saved["counts"])] = saved["counts"]
        if self._export:
            self._export.resume_at(int(saved["exported"]))

    def rewind(self) -> None:
        if self._export and self._export.length:
            self._export.rewind()

    def finish(self) -> None:
        if self._export:
            self._export.finish()

    def counts(self) -> dict[str, int]:
        return self.twin.comm.on_root(lambda: named(self._counts))


def _errors(errors: Likelihood) -> dict[str, Array]:
    std = errors.stated if isinstance(errors, GeneralErrors) else errors.std
    return {"error_std": std} if std.all() else {}


def _levels(network: Network) -> dict[str, np.ndarray]:
    """The columns that say which layer each observation is of."""
    layout, layers = network.layout, network.stencils.layers
    columns = {d: np.full(network.size, np.nan) for field in layout.analysed for d in field.axes}
    for field, rows in network.by_field():
        shape = [len(axis) for axis in field.axes.values()]
        indices = np.unravel_index(layers[rows] - layout.first_layer(field.name), shape or [1])
        for (name, axis), index in zip(field.axes.items(), indices, strict=False):
            columns[name][rows] = axis[index]
    return {**columns, "variable": np.array(layout.variables, object)[layout.layer_fields[layers]]}

"""Where a run's observations come from: the protocol, and a file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcpf.engine.distribution import root_keeps_in_run
from hpcpf.engine.predictions import Augmentation
from hpcpf.engine.screening import Feedback, Screening
from hpcpf.errors import InputError
from hpcpf.filters.needs import Need
from hpcpf.formats.observations.formats import read_sets
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table
from hpcpf.intake.placed import PlacedObservations, read_on_root
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.status import Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.relay import Relay
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.folder import RunFolder

#: A time so many steps or cycles ahead is a mistake of units.
MOST_STEPS, MOST_CYCLES = 10**9, 10**7

#: Observations within a cycle: the state that carries their predictions, and each one's step.
Within = tuple[Augmentation, Indices]


class Feed:
    """All ranks call every method. Cycles are counted from 1."""

    #: the truth at the last analysis, in a twin
    truth: Array | None = None

    def end(self, cycle: int) -> int:
        """The step at which a cycle ends; 0 for cycle 0."""
        raise NotImplementedError

    def steps(self, cycle: int) -> range:
        return range(self.end(cycle - 1) + 1, self.end(cycle) + 1)

    def prepare(self, cycle: int) -> Relay | None:
        """A job to finish before `observe`."""
        return None

    def observe(self, cycle: int) -> tuple[Observations, Mask]:
        """The observations, and which of them are marked as withheld."""
        raise NotImplementedError

    def origin(self, cycle: int) -> tuple[Table, Indices] | None:
        """The table that the observations come from, and their rows."""
        return None

    def within(self, cycle: int, observations: Observations) -> Within | None:
        """If some of the observations are of earlier steps than the last: those steps."""
        return None

    def note(self, cycle: int, screening: Screening) -> None:
        """Learn what became of them."""

    def saved(self, cycle: int) -> dict[str, np.ndarray]:
        """What a checkpoint after this cycle must hold."""
        raise NotImplementedError

    def restore(self, cycle: int, saved: Mapping[str, np.ndarray]) -> None:
        raise NotImplementedError

    def finish(self, folder: RunFolder) -> None:
        """Write the feed's own files."""

    def counts(self) -> dict[str, int]:
        """How many observations had each status."""
        raise NotImplementedError


@dataclass(frozen=True)
class Timetable:
    given: PlacedObservations
    #: the step at which each cycle ends, after a 0
    ends: Indices

    def part(self, cycle: int) -> slice:
        """The observations that a cycle assimilates."""
        return self.given.between(self.ends[cycle - 1] if cycle > 1 else -1, self.ends[cycle])

    @property
    def analysis_steps(self) -> Indices:
        return self.ends[1:][np.searchsorted(self.ends[1:], self.given.steps)]


def read_timetable(
    experiment: Experiment, analysed_at_start: bool, comm: Communicator
) -> Timetable:
    made: list[Timetable] = []

    def read() -> PlacedObservations:
        made.append(_timetable(experiment, analysed_at_start))
        return made[0].given

    given = read_on_root(comm, read, root_keeps_in_run(experiment, comm))
    return Timetable(given, comm.from_root(lambda: made[0].ends))


def _timetable(experiment: Experiment, analysed_at_start: bool) -> Timetable:
    """Each observation goes to the nearest step, or the later of two. Each such step ends a cycle.

    So do the multiples of observations.every, and they alone if it is asynchronous.
    """
    design, run, layout = experiment.observations, experiment.run, experiment.layout
    table = read_sets([Request(layout, each, cycling=True) for each in design.each])
    times = table.columns["time"]
    with np.errstate(over="ignore"):
        exact = np.nan_to_num((times - run.start_time) / experiment.model.dt, nan=-1.0)
    problem = "time {} is over 10⁹ steps ahead. Check its units, model.dt and run.start_time."
    table.refuse(exact > MOST_STEPS, problem, times)
    steps = np.floor(np.maximum(exact, -1) + 0.5 + 1e-9).astype(np.int64)
    needs_a_step = bool({Need.MODEL, Need.MODEL_ERROR} & set(experiment.filter.demands))
    early = steps < (analysed_at_start or needs_a_step)
    table.leave_out(early, Status.BEFORE_START)
    ends = np.unique(steps[~early])
    if design.every:
        ends = np.unique(-(-ends // design.every) * design.every) if design.asynchronous else ends
        count = run.cycles or int(ends.max(initial=0)) // design.every
        if count > MOST_CYCLES and not run.cycles:
            problem = (
                f"time {{}} is {count:,} cycles ahead. Check its units, model.dt and "
                "run.start_time, or set run.cycles."
            )
            table.refuse(steps == steps.max(), problem, times)
        ends = np.union1d(ends, design.every * np.arange(1, count + 1))
    ends = ends[: run.cycles or None]
    table.leave_out(steps > ends.max(initial=0), Status.AFTER_END)
    given = PlacedObservations(table, layout, steps, design.each, design)
    if not len(ends):
        raise InputError(
            f"{table.origin} has no observations. For a forecast without any, set "
            "observations.every and run.cycles."
        )
    return Timetable(given, np.append(0, ends))


class FileFeed(Feed):
    def __init__(self, experiment: Experiment, timetable: Timetable, comm: Communicator) -> None:
        self.experiment, self.given, self.ends = experiment, timetable.given, timetable.ends
        self.feedback, self.comm = Feedback(self.given, experiment.observations), comm
        self.timetable = timetable
        self._last: tuple[slice, Observer] | None = None

    def end(self, cycle: int) -> int:
        return int(self.ends[cycle])

    def observe(self, cycle: int) -> tuple[Observations, Mask]:
        """Cycles share an observer, and the plans made for it, while the network stays."""
        given, experiment = self.given, self.experiment
        part = self.timetable.part(cycle)
        before, observer = self._last or (part, None)
        if observer is None or not observer.from_all(lambda: given.alike(part, before)):
            network, design = given.network(experiment.layout, part), experiment.observations
            observer = design.observer(network, experiment.operator, given.std[part])
            observer = observer.kept_by_root(self.comm if given.at_root else None)
            self._last = part, observer
        return Observations(observer, given.values[part]), given.withheld[part]

    def note(self, cycle: int, screening: Screening) -> None:
        self.feedback.note(self.timetable.part(cycle), screening)

    def origin(self, cycle: int) -> tuple[Table, Indices]:
        return self.given.table, self.given.rows[self.timetable.part(cycle)]

    def within(self, cycle: int, observations: Observations) -> Within | None:
        part = self.timetable.part(cycle)
        steps = self.given.steps[part]
        if not (earlier := steps < self.end(cycle)).any():
            return None
        return Augmentation.of(observations, earlier, self.given.variables(part)), steps

    def saved(self, cycle: int) -> dict[str, np.ndarray]:
        part = slice(self.given.at(self.end(cycle)).stop)
        digest = hashlib.sha256(self.given.digest(part) + self.ends[: cycle + 1].tobytes()).digest()
        return {
            "digest": np.frombuffer(digest, np.uint8),
            "status": self.feedback.status[part],
            "moments": self.feedback.moments[part],
        }

    def restore(self, cycle: int, saved: Mapping[str, np.ndarray]) -> None:
        if not self.comm.is_root:  # which alone writes the feedback
            return
        now = self.saved(cycle)
        if not np.array_equal(now["digest"], saved["digest"]):
            raise InputError(
                f"cannot resume: the observations in {self.given.table.origin} up to cycle {cycle} "
                "have changed, and only later ones may. Put them back, or choose another folder."
            )
        now["status"][:], now["moments"][:] = saved["status"], saved["moments"]

    def finish(self, folder: RunFolder) -> None:
        if self.comm.is_root:
            self.feedback.write(
                folder.feedback, self.experiment.time_at(self.timetable.analysis_steps)
            )
            self.feedback.require_some()

    def counts(self) -> dict[str, int]:
        return self.comm.on_root(self.feedback.counts)

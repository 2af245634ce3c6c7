"""Where a run's observations come from: the protocol, and a file."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.engine.batch import Batch
from hpcpf.engine.distribution import may_divide_in_run
from hpcpf.errors import InputError
from hpcpf.filters.traits import Trait
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table
from hpcpf.intake.placed import PlacedObservations, read_and_place
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.batch import Observer
from hpcpf.observations.status import Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.relay import Relay
from hpcpf.settings.experiment import Experiment

#: A time so many steps or cycles ahead is a mistake of units.
MOST_STEPS, MOST_CYCLES = 10**9, 10**7
#: Cycles with fewer observations than the first would spend much of their time on the messages of
#: spread ones. So the root keeps those up to the second in all, which take it 600 MB.
FEWEST_IN_A_CYCLE, _MOST_KEPT = 1000, 10**6


class Feed(ABC):
    """All ranks call every method. Cycles are counted from 1."""

    @abstractmethod
    def end(self, cycle: int) -> int:
        """The step at which a cycle ends; 0 for cycle 0."""

    @abstractmethod
    def batch(self, cycle: int) -> Batch:
        """That cycle's observations. They may be asked for again, until a later cycle's are."""

    def reports(self, cycle: int) -> Sequence[int]:
        """The steps of that cycle that are times of observation."""
        return (self.end(cycle),)

    def prepare(self, cycle: int) -> Relay | None:
        """A job that spares `batch` its work, if it is finished before that."""
        return None

    def truth_at(self, step: int) -> Array | None:
        """A twin's, if one of its last cycles has ended there."""
        return None

    def truth_within(self, cycle: int, step: int) -> Array | None:
        """A twin's at a step of the cycle whose `batch` was the last, if that can be had."""
        return None


@dataclass(frozen=True)
class Timetable:
    given: PlacedObservations
    #: the step at which each cycle ends, after a 0
    ends: Indices
    #: the steps that are times of observation, be all values there missing
    reports: Indices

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

    def place(table: Table) -> PlacedObservations:
        made.append(_timetable(table, experiment, analysed_at_start))
        return made[0].given

    def in_small_cycles(table: Table) -> bool:
        with np.errstate(over="ignore"):
            steps = np.nan_to_num(table.columns["time"] / experiment.model.dt)
        cycles = table.holding.distinct(
            steps.clip(-MOST_STEPS, MOST_STEPS).round().astype(np.int64)
        )
        return table.holding.count < min(FEWEST_IN_A_CYCLE * len(cycles), _MOST_KEPT)

    requests = [Request(experiment.layout, s, cycling=True) for s in experiment.observations.each]
    divide = may_divide_in_run(experiment, comm)
    given = read_and_place(requests, place, comm, divide, for_root=in_small_cycles)
    return Timetable(given, *comm.from_root(lambda: (made[0].ends, made[0].reports)))


def _timetable(table: Table, experiment: Experiment, analysed_at_start: bool) -> Timetable:
    """Each observation goes to the nearest step, or the later of two. Each such step ends a cycle.

    So do the multiples of observations.every, and they alone if it is asynchronous.
    """
    design, run, layout = experiment.observations, experiment.run, experiment.layout
    times = table.columns["time"]
    with np.errstate(over="ignore"):
        exact = np.nan_to_num((times - run.start_time) / experiment.model.dt, nan=-1.0)
    problem = "time {} is over 10⁹ steps ahead. Check its units, model.dt and run.start_time."
    table.refuse(exact > MOST_STEPS, problem, times)
    steps = np.floor(np.maximum(exact, -1) + 0.5 + 1e-9).astype(np.int64)
    needs_a_step = Trait.STEPS_MODEL in experiment.filter.traits
    early = steps < (analysed_at_start or needs_a_step)
    table.leave_out(early, Status.BEFORE_START)
    ends = reports = table.holding.distinct(steps[~early])
    if design.every:
        ends = np.unique(-(-ends // design.every) * design.every) if design.asynchronous else ends
        count = run.cycles or int(ends.max(initial=0)) // design.every
        if count > MOST_CYCLES and not run.cycles:
            problem = (
                f"time {{}} is {count:,} cycles ahead. Check its units, model.dt and "
                "run.start_time, or set run.cycles."
            )
            table.refuse(steps == table.holding.largest(steps.astype(float)), problem, times)
        ends = np.union1d(ends, design.every * np.arange(1, count + 1))
    ends = ends[: run.cycles or None]
    table.leave_out(steps > ends.max(initial=0), Status.AFTER_END)
    given = PlacedObservations(table, layout, steps, design.each, design)
    if not len(ends):
        raise InputError(
            f"{table.origin} has no observations. For a forecast without any, set "
            "observations.every and run.cycles."
        )
    return Timetable(given, np.append(0, ends), reports)


def uneven_reports(timetable: Timetable, experiment: Experiment) -> list[str]:
    """Accumulators start anew at every time of observation, whatever is observed then."""
    given, gaps, layout = timetable.given, np.diff(timetable.reports), experiment.layout
    if len(gaps) < 2:
        return []
    usual, kinds = np.median(gaps), given.table.kinds[given.rows]
    totals = getattr(experiment.model, "accumulators", ())
    for kind, name in enumerate(given.table.names):
        own = np.diff(np.unique(given.steps[kinds == kind]))
        may_be_total = name not in layout.variables or layout.slices[name] in totals
        if may_be_total and len(own) > 1 and own.min() > 1.5 * usual:
            return [
                f"'{name}' is reported every {np.median(own):g} steps, but the model's "
                f"accumulators start anew every {usual:g}, at each time that the table has. If it "
                "is a total, remove the other rows, or reset it in `simulate` by at.time"
            ]
    if (gaps == usual).mean() > 0.5 and (long := gaps >= 2 * usual).any():
        time = experiment.time_at(timetable.reports[1:][long.argmax()])
        return [
            f"the report at time {time:g} follows a gap, and is taken for the total of all that "
            "gap. If reports are only missing, add blank rows for them"
        ]
    return []


class FileFeed(Feed):
    def __init__(self, experiment: Experiment, timetable: Timetable, comm: Communicator) -> None:
        self.experiment, self.timetable, self.comm = experiment, timetable, comm
        self._last: tuple[slice, Observer] | None = None
        self._reported = np.searchsorted(timetable.reports, timetable.ends, side="right")

    def end(self, cycle: int) -> int:
        return int(self.timetable.ends[cycle])

    def reports(self, cycle: int) -> Sequence[int]:
        first = self._reported[cycle - 1] if cycle > 1 else 0
        return list(self.timetable.reports[first : self._reported[cycle]].tolist())

    def batch(self, cycle: int) -> Batch:
        """Cycles share an observer, and the plans made for it, while the network stays."""
        given, experiment, part = self.timetable.given, self.experiment, self.timetable.part(cycle)
        before, observer = self._last or (part, None)
        if observer is None or not given.alike(part, before):
            network, design = given.network(experiment.layout, part), experiment.observations
            observer = design.observer(network, experiment.operator, given.std[part])
            observer = observer.held(given.holding_of(part))
            self._last = part, observer
        steps = given.steps[part]
        earlier = len(steps) > 0 and steps[0] < self.end(cycle)
        return Batch.of(given, part, observer, steps if earlier else None, self.reports(cycle))

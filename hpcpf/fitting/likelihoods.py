"""Log-likelihoods at many values of the parameters, from filters on groups of ranks."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.inputs import Inputs, read_for_job, try_model
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import InputError, RunError, Stopped, ZeroWeightsError
from hpcpf.filters.traits import Trait
from hpcpf.fitting import keys
from hpcpf.fitting.filters import Restartable
from hpcpf.fitting.plan import FitPlan
from hpcpf.fitting.record import Record
from hpcpf.fitting.small import SmallFilter, is_small
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.priors import Unknowns
from hpcpf.numerics.random import Stream
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.memory import available_memory
from hpcpf.parallel.world import checked_copy
from hpcpf.settings.resources import memory_per_rank, ranks_on_this_node
from hpcpf.storage.folder import RunFolder

#: The variance of the log-likelihood that the particles are chosen for, and their limits.
WANTED_VARIANCE, FEWEST, MOST = 0.7, 100, 20_000
#: With more variance than this, a chain sticks.
TOO_NOISY = 4.0
#: A RunError that begins so is no fault of the parameters.
_OURS = "cannot write"

T = TypeVar("T")
#: The number of a task that has failed, the kind of failure, and its message.
_Fault = tuple[int, str, str]


@dataclass
class Tally:
    """What a checkpoint keeps of the filters."""

    particles: int
    #: how many have been run, by which the next ones' random numbers are keyed
    filters: int = 0
    #: how many of those have had no likelihood, and how many because the model failed
    zeros: int = 0
    failures: int = 0
    first_failure: str = ""
    #: how many have lost some of their particles to such failures
    damaged: int = 0
    #: whether all get the same random numbers, which makes the likelihood a plain function
    common: bool = False


class Likelihoods:
    """All ranks of `world` call every method, and get every result."""

    def __init__(self, plan: FitPlan, world: Communicator, folder: RunFolder, groups: int) -> None:
        self.plan, self.world, self.folder = plan, world, folder
        self.groups = world.size if is_small(plan.experiment) else min(groups, world.size)
        self.group = world.rank * self.groups // world.size
        part = world.mpi.Split(self.group, world.rank) if world.size > 1 else None
        self.comm = checked_copy(part)
        if part is not None:
            part.Free()
        self.timers, self._neighbours = Timers(self.comm), ranks_on_this_node(world)
        self.inputs: Inputs = self.on_each_group(self._read)
        self.experiment = experiment = self.inputs.experiment
        layout = experiment.layout
        self.unknowns = Unknowns(
            plan.priors, layout.analysed[0].points.size, plan.settings.method == "if2"
        )
        self.cycles, self.tally = experiment.run.cycles, Tally(experiment.ensemble.size)
        self._filter: Restartable | None = None
        #: the message of the last filter that had no likelihood
        self.last_fault = ""

    def open(self) -> None:
        """Once the folder may be written, since a program runs there."""

        def record() -> Record:
            job = self.job_for(self.inputs, None)
            try:
                if job.program:
                    job.program.begin()
                return Record(job.feed, self.experiment)
            finally:
                job.close()

        self.record = self.on_each_group(record)

    def close(self) -> None:
        if self._filter:
            self._filter.job.close()
        if self.comm.mpi is not None:
            self.comm.mpi.Free()

    @property
    def is_exact(self) -> bool:
        """Whether the filter's estimate of the likelihood has no bias."""
        return Trait.EXACT_WEIGHTS in self.experiment.filter.traits

    @property
    def filter(self) -> Restartable:
        """This group's. Only a task may ask for it."""
        if self._filter is None or self._filter.base.ensemble.size != self.tally.particles:
            ensemble = replace(self.experiment.ensemble, size=self.tally.particles)
            experiment = keys.changed(self.experiment, ensemble=ensemble)
            job = self.job_for(replace(self.inputs, experiment=experiment), self.record)
            is_lean = (
                is_small(experiment) and is_small(self.plan.experiment) and self.record.is_plain
            )
            self._filter = (SmallFilter if is_lean else Restartable)(
                job, self.record, self.unknowns
            )
        return self._filter

    def job_for(self, inputs: Inputs, feed: Record | None) -> Assimilation:
        home = RunFolder(self.folder.workspace / f"group_{self.group:03d}")
        if inputs.program:
            self.comm.on_root(lambda: home.path.mkdir(parents=True, exist_ok=True))
        return Assimilation(inputs, self.timers, home, feed)

    def generator(self, purpose: str, time: int = 0) -> np.random.Generator:
        """It is the same on every rank."""
        return Stream(self.experiment.seed, f"fit: {purpose}").generator(time)

    def new_keys(self, count: int) -> Indices:
        """Each stands for the random numbers of one filter."""
        self.tally.filters += count
        return np.arange(self.tally.filters - count, self.tally.filters) + 1

    def seed_of(self, key: int) -> int:
        return self.experiment.seed + ((int(key) + 1) << 128)

    def at(self, free: Array, cycles: int | None = None) -> Array:
        """Each row's log-likelihood, of all cycles or of the first."""
        return self.by_cycle(free, self.usual_keys(len(free)), cycles, last=1)[:, 0]

    def aside(self, free: Array) -> Array:
        """The same, for a fit's outcome. It leaves the tally alone, so that the fit can go on."""
        keys = (self.tally.filters + 1 + np.arange(len(free))) * (not self.tally.common)
        return self.by_cycle(free, keys, last=1, again=True)[:, 0]

    def usual_keys(self, count: int) -> Indices:
        return self.new_keys(count) * (not self.tally.common)

    def by_cycle(
        self,
        free: Array,
        keys: Indices,
        cycles: int | None = None,
        last: int = 0,
        again: bool = False,
    ) -> Array:
        """A column for the cycles up to each, from none on, or the `last` ones of those columns.

        Filters that are run `again` are not counted.
        """
        width = (self.cycles if cycles is None else cycles) + 1
        free, last = self.world.broadcast(np.array(free, order="C")), last or width

        def task(k: int, out: Array) -> None:
            totals = np.full(width, -np.inf)
            try:
                self.filter.run(free[k], self.seed_of(keys[k]), totals)
            finally:
                out[:] = totals[-last:]

        return self.map(task, free, last, counted=not again)

    def noise(self, free: Array, count: int, cycles: int | None = None) -> float:
        """The variance of the log-likelihood at one vector. It is infinite if some have none."""
        found = self.by_cycle(np.tile(free, (count, 1)), self.new_keys(count), cycles, last=1)
        return float(found.var(ddof=1)) if np.isfinite(found).all() else math.inf

    def size_for(self, variance: float) -> int:
        """The particles that would bring that variance to the wanted one, within the limits."""
        size = self.tally.particles
        if not self.plan.settings.choose_size:
            return size
        factor = min(max(variance / WANTED_VARIANCE, 0.25), 4.0)
        wanted = min(max(50 * math.ceil(size * factor / 50), FEWEST), MOST)
        larger = keys.changed(
            self.experiment, ensemble=replace(self.experiment.ensemble, size=wanted)
        )
        needed = self._neighbours * memory_per_rank(larger, self.comm.size)
        has_room = self.world.on_root(lambda: needed < available_memory(self._neighbours))
        return wanted if has_room else min(size, wanted)

    def map(
        self, task: Callable[[int, Array], None], free: Array, width: int, counted: bool = True
    ) -> Array:
        """The groups take turns at the rows of `free`. A task fills a row that is −inf at first.

        If the model fails, the row stays as it then is.
        """
        mine = range(self.group, len(free), self.groups)
        rows, faults = np.full((len(mine), width + 1), -np.inf), list[_Fault]()
        for k, row in zip(mine, rows, strict=True):
            with _noting(faults, k):
                self.comm.all_or_none(partial(task, k, row[:-1]))
                row[-1] = bool(self._filter and self._filter.has_lost_particles)
            if faults and faults[-1][1] in _ENDING:
                break
        if self.inputs.program:
            self.world.rest_until_all_arrive()
        turns = np.arange(len(free)) % self.groups
        roots = -(-np.arange(self.groups) * self.world.size // self.groups)
        counts = np.bincount(roots[turns], minlength=self.world.size)
        table = np.empty((len(free), width + 1))
        table[np.argsort(turns, kind="stable")] = self.world.allgather(
            rows if self.comm.is_root else rows[:0], counts
        )
        self.tally.damaged += counted * int((table[:, -1] > 0).sum())
        if (table[:, -1] < 0).any():
            self._count(
                sorted(self.world.all_items(faults if self.comm.is_root else [])), free, counted
            )
        return table[:, :-1]

    def on_each_group(self, action: Callable[[], T]) -> T:
        """If it fails on any, it does on all."""
        faults: list[_Fault] = []
        with _noting(faults, 0):
            result = self.comm.all_or_none(action)
        for _, kind, message in self.world.all_items(faults):
            raise _ENDING.get(kind, RunError)(message)
        return result

    def _count(self, faults: list[_Fault], free: Array, counted: bool) -> None:
        for _, kind, message in faults:
            if kind in _ENDING:
                raise _ENDING[kind](message)
        tally = self.tally
        for k, kind, message in faults:
            self.last_fault = f"With {self.unknowns.in_words(free[k])}: {message}"
            tally.zeros += counted and kind == "zero"
            if counted and kind == "model":
                tally.failures += 1
                tally.first_failure = tally.first_failure or self.last_fault

    def _read(self) -> Inputs:
        output = replace(self.plan.experiment.output, scores="none")
        inputs = read_for_job(replace(self.plan.experiment, output=output), self.comm)
        with suppress(InputError):  # at its own options, which the fit may never take
            try_model(inputs, self.comm)
        return inputs


_ENDING = {"input": InputError, "stop": Stopped, "ours": RunError}


@contextmanager
def _noting(faults: list[_Fault], number: int) -> Iterator[None]:
    """Turns a failure into an entry with its kind and its message."""
    try:
        yield
    except (InputError, Stopped, RunError, ArithmeticError, np.linalg.LinAlgError) as error:
        message = re.sub(r"^rank \d+: ", "", str(error))
        kinds = {InputError: "input", Stopped: "stop", ZeroWeightsError: "zero"}
        kind = next((kinds[cls] for cls in kinds if isinstance(error, cls)), "model")
        if message.startswith("every particle has zero likelihood"):
            kind = "zero"
        faults.append((number, "ours" if message.startswith(_OURS) else kind, message))

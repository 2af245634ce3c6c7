"""The one loop over cycles, which owns time, output and checkpoints."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

from hpcpf.cycling.command import CommandTwin, Members
from hpcpf.cycling.feed import Feed, FileFeed, Within
from hpcpf.cycling.inputs import Inputs, read_inputs
from hpcpf.cycling.recorder import Recorder
from hpcpf.cycling.resume import RunState
from hpcpf.cycling.schedule import Schedule
from hpcpf.cycling.smoothing import Smoothing
from hpcpf.cycling.twin import Twin
from hpcpf.diagnostics.history import History
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.bounds import clip
from hpcpf.engine.screening import Screening
from hpcpf.engine.start import (
    draw_ensemble,
    draw_parameters,
    dynamics_of,
    initial_law,
    perturb_members,
)
from hpcpf.engine.step import AnalysisStep
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import MemberError, RunError, Stopped
from hpcpf.filters.cycle import Cycle, Window
from hpcpf.filters.needs import Need
from hpcpf.kernels.arrays import Array
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.resources import require_memory_for_job
from hpcpf.storage.checkpoints import rewind
from hpcpf.storage.files import write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.sharing import require_shared

#: The summary keeps no more of the cycles' warnings than these.
MOST_WARNINGS = 100


class Run:
    """An experiment under way, as a context that holds its folder. All ranks call every method."""

    def __init__(
        self,
        experiment: Experiment,
        comm: Communicator,
        folder: RunFolder,
        overwrite: bool = False,
        resume: bool = False,
        started: float | None = None,
    ) -> None:
        self.folder, self.timers = folder, Timers(comm, started)
        require_memory_for_job(experiment, comm)
        inputs = read_inputs(experiment, comm)
        if inputs.paths:
            require_memory_for_job(inputs.experiment, comm)
            comm.on_root(lambda: folder.protect(inputs.paths))
        self.experiment = inputs.experiment
        #: what the user should know before the first cycle
        self.warnings = inputs.warnings
        #: and after the last
        self.closing: list[str] = []
        self._lock: FolderLock | None = None
        self._set_up(comm, inputs)
        if not resume:  # before an old run is removed, since the first states may prove bad
            self._start(inputs)
        try:
            comm.on_root(self._lock_folder)
            require_shared(folder.path, comm)
            if not resume:
                comm.on_root(lambda: folder.clear(overwrite))
            if members := self.state.members:
                members.on_root(members.workspace.empty)
            if resume:
                self._resume(comm, inputs)
            comm.on_root(lambda: write_text(folder.config, self.experiment.to_toml()))
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        with suppress(RunError):  # another failure has come first
            self.recorder.output.writer.wait()
        if self.state.members:
            self.state.members.program.keeper.close()
        if self._lock:
            self._lock.release()

    def complete(self, report: Callable[[Cycle], None] = lambda cycle: None) -> dict[str, Any]:
        """Run the remaining cycles, passing each to `report`, and return the summary."""
        first, last = self.state.history.cycles + 1, self.experiment.run.cycles
        if first <= last and (job := self.feed.prepare(first)):
            job.finish()
            self.timers.wait()
        schedule, self._saved = Schedule(self.experiment, self.timers), first - 1
        for number in range(first, last + 1):
            report(self._cycle_or_stop(number))
            due, reason = schedule.after(number)
            if due:
                self._checkpoint()
                schedule.saved()
            if reason:
                self.recorder.write_diagnostics()
                raise Stopped(
                    f"stopped by {reason} after cycle {number} of {last}, with a checkpoint. "
                    "Run the same command with --resume to go on."
                )
        if members := self.state.members:
            with self.timers("output"):
                members.finish(self.state.ensemble, self.feed.end(last), self.feed.truth)
            self.closing = [text for text in members.clipping() if text not in self.state.warnings]
        with self.timers("scores"):
            self.smoothing.finish()
        return self.recorder.finish(self.warnings + self.state.warnings + self.closing)

    def _lock_folder(self) -> None:
        self._lock = FolderLock(self.folder)
        if not self._lock.held:
            self.warnings.append(
                f"{self.folder.path} is on a file system without locks: make sure that no other "
                "run writes there"
            )

    def _set_up(self, comm: Communicator, inputs: Inputs) -> None:
        experiment, folder = self.experiment, self.folder
        layout, members = experiment.layout, None
        ensemble = Ensemble(comm, experiment.ensemble.size, layout.state_size)
        self.dynamics = dynamics_of(experiment, ensemble)
        self._partial = bool(inputs.program and inputs.program.partial)
        if inputs.program:
            self.timers.share_cores_with_programs()
            members = Members(inputs, folder, self.timers)
            members.on_root(members.workspace.require_apart)
        self.feed: Feed
        if inputs.timetable:
            self.feed = FileFeed(experiment, inputs.timetable, comm)
        elif members:
            self.feed = CommandTwin(members, inputs, folder)
        else:
            self.feed = Twin(experiment, self.timers, folder, experiment.first_state)
        domain = Domain(comm, ensemble.size, layout)
        history = History(experiment.run.cycles, ensemble.size)
        carried = experiment.filter.carry(len(domain.items))
        self.state = RunState(ensemble, domain, history, self.feed, carried, members=members)
        self.recorder = Recorder(experiment, self.state, folder, self.timers)
        smoothed = self.recorder.output.for_smoothed_fields()
        self.smoothing = Smoothing(experiment, self.state, smoothed)
        self.analyse = AnalysisStep(
            experiment.choices["filter"], self.recorder, parameters=experiment.parameters
        )

    def _start(self, inputs: Inputs) -> None:
        ensemble = self.state.ensemble
        draw_parameters(ensemble, self.experiment)
        if inputs.program:
            ensemble.states = inputs.program.states
            perturb_members(ensemble, self.experiment)
        elif inputs.members:
            inputs.members.read(ensemble)
        else:
            draw_ensemble(ensemble, self.experiment)
        self.state.warnings = list(inputs.members.warnings) if inputs.members else []

    def _resume(self, comm: Communicator, inputs: Inputs) -> None:
        self.warnings += self.state.restore(self.folder, self.experiment)
        self.timers.earlier = self.state.earlier_seconds
        comm.on_root(lambda: rewind(self.folder, self.state.history.cycles, self.smoothing.lag))
        if not self.state.history.cycles:
            self._start(inputs)

    def _cycle(self, number: int) -> Cycle:
        experiment, state, timers, feed = self.experiment, self.state, self.timers, self.feed
        ensemble = state.ensemble
        with timers("truth"):
            observations, withheld = feed.observe(number)
            within = feed.within(number, observations)
        cycle = Cycle(
            number,
            feed.steps(number),
            within[0].observations if within else observations,
            self.dynamics,
            state.domain,
            experiment.seed,
            timers,
            state.carried,
            lambda: initial_law(experiment),
            kept=state.kept,
            program=state.members.forecast if state.members else None,
            partial=self._partial,
        )
        screening = Screening(cycle, withheld, experiment.observations, feed.origin(number))
        if number < experiment.run.cycles:
            cycle.background = feed.prepare(number + 1)
        if Need.RERUN in experiment.filter.demands:
            cycle.window = self._window(cycle, within)
        with timers("forecast"), experiment.choices["filter"].labelled_errors:
            log_ratio = self._forecast(ensemble, cycle, within)
            if cycle.background:
                cycle.background.finish()
        self.analyse(ensemble, cycle, screening, log_ratio)
        with timers("scores"):
            self.smoothing.take_in(number)
        ensemble.forget_columns()
        cycle.window = None
        with timers("output"):
            self.recorder.record(cycle)
            feed.note(number, screening)
        cycle.warnings = [warning for warning in cycle.warnings if warning not in state.warnings]
        state.warnings += cycle.warnings[: max(0, MOST_WARNINGS - len(state.warnings))]
        cycle.warnings += cycle.remarks
        return cycle

    def _forecast(self, ensemble: Ensemble, cycle: Cycle, within: Within | None) -> Array | None:
        """Returns a proposal's log p/q."""
        if within:
            within[0].forecast(ensemble, cycle, within[1])
            return None
        method = self.experiment.filter
        return (method.forecast if len(cycle.observations) else method.drift)(ensemble, cycle)

    def _window(self, cycle: Cycle, within: Within | None) -> Window:
        """The cycle's forecast once more, from the same files if the model is a program."""
        dynamics = replace(self.dynamics, error=None)
        steady = replace(cycle, forecast_model=dynamics, background=None, kept={})
        lineage = self.state.ensemble.lineage

        def run(ensemble: Ensemble) -> None:
            clip(ensemble, self.experiment.layout)
            ensemble.lineage = lineage
            with self.timers("forecast"):
                self._forecast(ensemble, steady, within)

        return Window(self.state.ensemble.states.copy(), run)

    def _cycle_or_stop(self, number: int) -> Cycle:
        """If a program fails, or TERM ends it, the cycle before gets a checkpoint."""
        if not self.state.members:
            return self._cycle(number)
        try:
            with self.timers("forecast"), self.state.undone_on(MemberError, Stopped):
                return self._cycle(number)
        except (MemberError, Stopped) as error:
            if self._saved < number - 1:
                self._checkpoint()
            if number > 1:
                self.recorder.write_diagnostics()
            if isinstance(error, Stopped):
                raise Stopped(
                    f"{error} in cycle {number}. Run the same command with --resume to go on."
                ) from error
            raise MemberError(
                f"{error}\nMend the cause, and run the same command with --resume to go on from "
                f"cycle {number}."
            ) from error

    def _checkpoint(self) -> None:
        self.recorder.flush_fields()
        self.smoothing.flush()
        with self.timers("checkpoint"):
            self.state.save(self.folder, self.experiment, self.timers.means())
        self._saved = self.state.history.cycles

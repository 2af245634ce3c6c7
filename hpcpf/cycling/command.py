"""Forecasts by a model that is a program."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path

import numpy as np

from hpcpf.cycling.inputs import ProgramInputs
from hpcpf.cycling.refill import refill
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.state import State
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError, MemberError, Stopped
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.forecaster import Forecaster
from hpcpf.filters.memory import FolderSizes
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.formats.forcing import ForcingFile
from hpcpf.formats.paths import some_of
from hpcpf.formats.states.members import has_further_variables
from hpcpf.formats.states.parts import open_member
from hpcpf.formats.states.restarts import Restart
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Dynamics, Steering
from hpcpf.models.forcing import forcing_stream
from hpcpf.numerics.random import Stream
from hpcpf.parallel import signals
from hpcpf.parallel.queue import Queue
from hpcpf.programs.coupled import CoupledProgram
from hpcpf.programs.forcing import MemberForcing
from hpcpf.programs.invocation import Task
from hpcpf.programs.process import end_of
from hpcpf.programs.program import Program
from hpcpf.programs.settings import Coupled
from hpcpf.programs.workspace import Workspace
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.checkpoints import Checkpoint
from hpcpf.storage.files import writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.trees import copy_tree, entries, link_file, remove_tree, size_of

#: A folder that grows in so many cycles running is taken to grow for ever.
_GROWTHS = 5
#: Within the workspace, where the folders of a finished run wait while it is being extended.
_FINISHED = ".finished"


@dataclass
class _Outcome:
    """Of the members that one rank has run, by slot. It is false if there is nothing to tell."""

    failed: list[tuple[int, tuple[str, str]]] = field(default_factory=list)
    retried: list[tuple[int, str]] = field(default_factory=list)
    untouched: list[str] = field(default_factory=list)
    unchanged: bool = False
    hidden_state: str | None = None

    def __bool__(self) -> bool:
        return bool(self.failed or self.retried or self.untouched or self.unchanged)


class ProgramForecaster(Forecaster):
    """All ranks call every method, unless that says otherwise. Particle k has the slot k + 1."""

    def __init__(
        self,
        experiment: Experiment,
        start: ProgramInputs,
        dynamics: Dynamics,
        folder: RunFolder,
        timers: Timers,
        forcing_file: ForcingFile | None = None,
    ) -> None:
        assert experiment.prior is not None
        super().__init__(replace(dynamics, piece=start.invocation.command.restart_every))
        self.experiment, self.timers, self.comm = experiment, timers, timers.comm
        self._forcing_file = forcing_file
        self.holds_more = self._started_with_more = start.holds_more
        timers.share_cores_with_programs()
        self.workspace = Workspace(folder, experiment.prior, start.members, start.truth)
        self.on_root(self.workspace.require_apart)
        restart = Restart(experiment.layout, experiment.prior, experiment.variables, start.revision)
        is_coupled = isinstance(start.invocation.command, Coupled)
        self.program = (CoupledProgram if is_coupled else Program)(
            start.invocation.reseeded(experiment.seed), self.workspace, restart, timers
        )
        #: whether the program is known to have no hidden state
        self._is_checked = not is_coupled
        self._finished, self._set_aside = self.workspace.run.workspace / _FINISHED, False
        self.needed = self.program.command.min_members or experiment.ensemble.size
        #: the states that the last cycle started from, and that cycle
        self._spare: Array = np.empty(0)
        self._spare_cycle = 0

    def on_root(self, action: Callable[[], None]) -> None:
        def guarded() -> None:
            with writing(self.workspace.run.workspace):
                action()

        self.comm.on_root(guarded)

    def begin(self, checkpoint: Checkpoint | None = None, finished: bool = False) -> None:
        """Empty the workspace, and bring back a checkpoint's folders.

        The folders of a `finished` run are set aside, until they are discarded or put back.
        """
        self._set_aside = finished
        self.on_root(self._set_finished_aside if finished else self.workspace.empty)
        if checkpoint:
            step = str(checkpoint.manifest["step"])
            for name in self.own_folders(checkpoint):
                path = name if "/" in name else f"{name}/{step}"  # those on a shelf name their step
                checkpoint.restore_folder(name, self.workspace.forecasts / path)
            self.comm.barrier()

    def own_folders(self, checkpoint: Checkpoint) -> list[str]:
        """This rank's share of those in a checkpoint."""
        return sorted(checkpoint.manifest["folders"])[self.comm.rank :: self.comm.size]

    def take_forecasts(self, other: "ProgramForecaster") -> None:
        """Begin with links to the forecasts of another, which never change."""
        self.begin()
        self._is_checked = other._is_checked
        if self.comm.on_root(other.workspace.forecasts.exists):
            self.on_root(
                lambda: copy_tree(other.workspace.forecasts, self.workspace.forecasts, link_file)
            )

    def discard_finished(self) -> None:
        self._set_aside = False
        self.on_root(lambda: remove_tree(self._finished))

    def put_finished_back(self) -> None:
        """The root alone calls this. A folder in their way is that of a member that has failed."""
        if self._set_aside and self._finished.exists():
            with suppress(OSError):  # another failure has come first
                for kept in self._finished.iterdir():
                    home = self._finished.parent / kept.name
                    if home.exists():
                        home.rename(home.with_name(f"{home.name}.failed"))
                    kept.rename(home)
                self._finished.rmdir()
                remove_tree(self.workspace.forecasts)

    def advance(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        dynamics: Dynamics,
        steps: range,
        steering: Steering | None,
    ) -> Array | None:
        """Run the program for every particle, once for each piece."""
        self.program.invocation = self.program.invocation.reseeded(cycle.seed)
        log_ratio = np.zeros(len(ensemble.mine))
        for piece in dynamics.pieces(steps):
            log_ratio += self._take(ensemble, cycle, dynamics, piece, steering)
        return ensemble.gather(log_ratio) if steering else None

    def _take(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        dynamics: Dynamics,
        steps: range,
        steering: Steering | None,
    ) -> Array:
        """One piece. Returns the log p/q of this rank's particles."""
        analyses, ensemble.states = ensemble.states, self._room(ensemble.states, cycle.number)
        last, outcome = steps.stop - 1, self._run_all(ensemble, analyses, cycle, steps)
        self.stop_if_asked()
        outcomes = [
            _Outcome(*each) for each in self.comm.all_items([astuple(outcome)] if outcome else [])
        ]
        if not self._is_checked:
            verdict = self.comm.on_root(lambda: outcome.hidden_state)
            self._is_checked = verdict is not None
            if verdict:
                raise InputError(verdict)
        failed = dict(sorted(pair for each in outcomes for pair in each.failed))
        retried = dict(sorted(pair for each in outcomes for pair in each.retried))
        if (left := ensemble.size - len(failed)) < self.needed:
            raise MemberError(
                f"{failed[min(failed)][1]}\nAt most {left} of {ensemble.size} members are left, "
                f"and {self.needed} are needed (model.min_members)."
            )
        cycle.remarks += [
            f"member {slot} had to be run again in cycle {cycle.number}: {fault}"
            for slot, fault in list(retried.items())[:3]
        ]
        cycle.warnings += self.clipping()
        if any(each.unchanged for each in outcomes):
            cycle.warnings.append(
                "the program has given back a member's state unchanged. Unless the model may rest, "
                "check that it takes its steps, and hands over the arrays or files that it steps"
            )
        ensemble.lineage = np.arange(ensemble.size)
        log_ratio = np.zeros(len(ensemble.mine))
        # A step is steered from its start, as a Python model's is. That of a longer run is stale.
        judged = analyses if len(steps) == 1 else ensemble.states
        for particles, rows in ensemble.batches():
            shift = steering(judged[rows], last, np.empty_like(judged[rows])) if steering else None
            log_ratio[rows] = dynamics.end_piece(ensemble.states[rows], particles, steps, shift)
        if failed:
            weighs = Trait.RESAMPLES in self.experiment.filter.traits
            refill(ensemble, cycle, np.array(list(failed)) - 1, failed[min(failed)][0], weighs)
        again = cycle.window.start_step if cycle.window else last
        for particle in ensemble.mine:
            self.workspace.forget(particle + 1, (cycle.steps.start - 1, again, last))
        if last == cycle.last_step and self.program.keeps_folders:
            untouched = [name for each in outcomes for name in each.untouched]
            slot = int(ensemble.lineage[0]) + 1
            kept = self.workspace.forecast(slot, last)
            size, self.holds_more = self.comm.on_root(
                lambda: (size_of(kept), self._holds_more(slot, kept))
            )
            self._watch(cycle, size, untouched)
        return log_ratio

    def _run_all(self, ensemble: Ensemble, analyses: Array, cycle: Cycle, steps: range) -> _Outcome:
        """From the `analyses` into the ensemble's states, on whichever rank is free."""
        mine, outcome, program = ensemble.mine, _Outcome(), self.program
        borrowed = [
            np.empty(rows.shape[1]) for rows in (analyses, analyses, ensemble.forcing_noise)
        ]

        def rows_of(particle: int) -> list[Array]:
            """Its analysis, its forecast and the noise on its forcing."""
            if particle not in mine:
                return borrowed
            own = particle - mine.start
            return [analyses[own], ensemble.states[own], ensemble.forcing_noise[own]]

        queue = Queue(
            self.comm,
            mine,
            inputs=lambda particle: rows_of(particle)[::2],
            outputs=lambda particle: rows_of(particle)[1:],
            shared=ensemble.size + bool(cycle.background) > self.comm.size,
        )
        program.expect(steps.stop - 1)
        with queue.open():
            if not self._is_checked and self.comm.is_root:
                outcome.hidden_state = self.hidden_state(ensemble, analyses, steps, cycle.number)
                if outcome.hidden_state:
                    queue.give_up()
            if cycle.background:  # first, so that others can take this rank's members meanwhile
                cycle.background.finish()
            for particle in queue.jobs():
                state, forecast, noise = rows_of(particle)
                task = self._task(ensemble, particle, noise, steps, cycle.number, cycle.seed)
                good, faults = program.advance(task, state, forecast)
                if not good:
                    forecast[:] = state
                    outcome.failed.append((task.slot, self.account(task, faults)))
                elif faults:
                    outcome.retried.append((task.slot, faults[-1]))
                if good and particle == 0:
                    outcome.untouched = program.untouched
                if len(outcome.failed) > ensemble.size - self.needed:
                    queue.give_up()
        outcome.unchanged = bool(program.unchanged)
        program.unchanged.clear()
        return outcome

    def hidden_state(
        self, ensemble: Ensemble, states: Array, steps: range, cycle: int, afresh: bool = False
    ) -> str | None:
        """The root alone calls this. See `CoupledProgram.hidden_state`."""
        assert isinstance(self.program, CoupledProgram)
        noise = ensemble.forcing_noise[0].copy()
        task = self._task(ensemble, 0, noise, steps, cycle, self.experiment.seed)
        return self.program.hidden_state(task, states[0], afresh)

    def _task(
        self, ensemble: Ensemble, particle: int, noise: Array, steps: range, cycle: int, seed: int
    ) -> Task:
        """It advances the `noise` on the particle's forcing."""
        named = self.experiment.parameters.named(ensemble.parameters[particle])
        forcing = self.forcing_for(noise, steps, forcing_stream(seed), particle)
        return Task(particle + 1, int(ensemble.lineage[particle]) + 1, cycle, steps, named, forcing)

    def forcing_for(
        self, noise: Array, steps: range, stream: Stream, number: int
    ) -> MemberForcing | None:
        forcing, file = self.experiment.contexts.forcing, self._forcing_file
        if not (forcing and file):
            return None
        return MemberForcing.after(noise, file, forcing, steps, stream, number)

    def account(self, task: Task, faults: list[str]) -> tuple[str, str]:
        """Why a member has failed: in short, and with the end of its log."""
        fault, (folder, log) = "".join(faults[-1:]), self.program.place(task.slot)
        origin = self.workspace.origins[task.slot].path.name
        who = f"member {task.slot} (at first {origin})" if task.slot else "the twin's truth"
        tries = f"{len(faults)} tries" if len(faults) > 1 else "1 try"
        ending = f"ends:{end}" if (end := end_of(log)) else "is empty."
        return fault, (
            f"{who} failed in cycle {task.cycle}, in {tries}: {fault}. It ran in "
            f"{folder}, and its log, {log.name}, {ending}"
        )

    def clipping(self) -> list[str]:
        """A warning for each variable whose analysis did not fit its files since the last call."""
        names = set(self.comm.all_items(self.program.clipped))
        self.program.clipped.clear()
        return [
            f"the analysis of '{name}' left the range that its files can store, and the program "
            f"gets clipped values. Widen its packing or valid range, or bound variables.{name}"
            for name in sorted(names)
        ]

    def stop_if_asked(self) -> None:
        """Wait, asleep, for every rank's programs."""
        self.timers.wait()
        if self.comm.sum_counts(np.array([int(signals.terminated())]))[0]:
            raise Stopped("stopped by a signal")

    def folders(self, ensemble: Ensemble, step: int) -> dict[str, Path]:
        """This rank's share of those that the run goes on from after `step`."""
        if not self.program.keeps_folders:
            return {}
        slots = [k + 1 for k in ensemble.mine if k in ensemble.lineage]
        if 0 in self.workspace.origins and self.comm.rank == self.comm.size - 1:
            slots.append(0)
        paths = (self.workspace.forecast(slot, step) for slot in slots if step)
        return {path.parent.name: path for path in paths}

    def finish(self, last: State, truth: Array | None) -> None:
        """Leave each member's folder with its last analysis."""
        ensemble, step = last.ensemble, last.step
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            self.program.deliver(particle + 1, ensemble.lineage[particle] + 1, step, state)
        if truth is not None and self.comm.rank == self.comm.size - 1:
            self.program.deliver(0, 0, step, truth)
        self.timers.wait()
        self.on_root(lambda: remove_tree(self.workspace.forecasts))

    def _set_finished_aside(self) -> None:
        """Any that a killed job has left aside are the true ones."""
        home = self.workspace.run.workspace
        if home.exists() and not self._finished.exists():
            draft = Path(tempfile.mkdtemp(dir=home))
            for slot in self.workspace.origins:
                if (folder := self.workspace.folder(slot)).exists():
                    folder.rename(draft / folder.name)
            draft.rename(self._finished)
        self.workspace.empty(spared=[self._finished])

    def _holds_more(self, slot: int, folder: Path) -> bool:
        """Whether a forecast has files or variables beside the state. Only a rotation cares."""
        experiment = self.experiment
        if self._started_with_more or not ROTATE.is_offered_by(experiment.filter):
            return self._started_with_more
        paths = self.workspace.state_files(slot, folder=folder)
        files = sum(not entry.is_dir() for _, entry in entries(folder))
        if files > len(paths) + len(self.program.invocation.written):
            return True
        assert experiment.prior is not None
        with open_member(paths, experiment.prior, experiment.variables) as catalogue:
            return has_further_variables(catalogue, experiment.layout)

    def _room(self, analyses: Array, cycle: int) -> Array:
        """For the forecasts. Used memory is far quicker to fill than new."""
        if cycle == self._spare_cycle:
            return np.empty(analyses.shape)
        room, self._spare, self._spare_cycle = self._spare, analyses, cycle
        return room if room.shape == analyses.shape else np.empty(analyses.shape)

    def _watch(self, cycle: Cycle, size: int, untouched: list[str]) -> None:
        """One member's folder stands for all."""
        first, last, growths = cycle.memory.folder or (size, size, 0)
        growths = growths + 1 if size > last else 0
        cycle.memory.folder = FolderSizes(first, size, growths)
        if growths >= _GROWTHS and size > 1.1 * first:
            cycle.warnings.append(
                "the members' folders grow with every cycle. Name in model.discard the files that "
                "the program writes and does not need again"
            )
        if untouched:
            cycle.warnings.append(
                f"the program does not write {some_of(untouched)}, so the variables there are "
                "analysed but not forecast. Check that this is meant"
            )

"""Forecasts by a model that is a program."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np

from hpcpf.cycling.outcomes import Outcome, failures, note_doubts, watch_folder
from hpcpf.cycling.program_inputs import ProgramInputs
from hpcpf.cycling.refill import refill
from hpcpf.cycling.traces import Traces
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.state import State
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError, Stopped
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.forecaster import Forecaster
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.formats.forcing import ForcingFile
from hpcpf.formats.states.members import has_further_variables
from hpcpf.formats.states.parts import open_member
from hpcpf.formats.states.restarts import Restart
from hpcpf.kernels.arrays import Array, Indices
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
from hpcpf.programs.runner import Runner
from hpcpf.programs.series import SeriesFile
from hpcpf.programs.settings import Coupled
from hpcpf.programs.workspace import Workspace
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.checkpoints import Checkpoint
from hpcpf.storage.files import writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.trees import copy_tree, entries, link_file, remove_tree, size_of


@dataclass(frozen=True)
class _Piece:
    """One run of the program for every member."""

    steps: range
    #: those of them at which its series must have values
    observed: list[int]
    #: room for that series, with a row for each of this rank's particles
    series: Array


def slots_in_use(ensemble: Ensemble) -> list[int]:
    """Those of this rank's particles whose folders some particle has."""
    return [k + 1 for k in ensemble.mine if k in ensemble.lineage]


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
        restart = Restart(start.stored, experiment.prior, experiment.variables, start.revision)
        invocation, series = start.invocation.reseeded(experiment.seed), None
        if keys := invocation.command.series_settings:
            times = experiment.run.start_time, invocation.command.dt
            series = SeriesFile(keys, experiment.layout, experiment.observations, *times)
            self.traced = series.elements
        self.traces = Traces(len(self.traced))
        self.program: Runner
        if is_coupled := isinstance(invocation.command, Coupled):
            self.program = CoupledProgram(invocation, self.workspace, restart, timers)
        else:
            self.program = Program(invocation, self.workspace, restart, timers, series)
        #: whether the program is known to have no hidden state
        self._is_checked = not is_coupled
        self._set_aside = False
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
        self.on_root(self.workspace.set_finished_aside if finished else self.workspace.empty)
        if checkpoint:
            step = str(checkpoint.manifest["step"])
            for name in self.own_folders(checkpoint):
                path = name if "/" in name else f"{name}/{step}"  # those on a shelf name their step
                checkpoint.restore_folder(name, self.workspace.forecasts / path)
            self.comm.barrier()

    def restart(self, experiment: Experiment, dynamics: Dynamics) -> None:
        """From the first members again, with an experiment that differs only in its numbers."""
        self.experiment, self.dynamics = experiment, replace(dynamics, piece=self.dynamics.piece)
        self._spare_cycle = 0
        self.timers.wait()
        self.begin()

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
        self.on_root(lambda: remove_tree(self.workspace.finished))

    def put_finished_back(self) -> None:
        """The root alone calls this."""
        if self._set_aside:
            self.workspace.put_finished_back()

    def advance(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        dynamics: Dynamics,
        steps: range,
        steering: Steering | None,
        observed: Sequence[int] = (),
    ) -> Array | None:
        """Run the program for every particle, once for each piece.

        A run fails if its series lacks one of the `observed` steps.
        """
        self.program.invocation = self.program.invocation.reseeded(cycle.seed)
        log_ratio = np.zeros(len(ensemble.mine))
        for piece in dynamics.pieces(steps):
            rows = self.traces.rows(ensemble, cycle, steps, piece)
            own = _Piece(piece, [step for step in observed if step in piece], rows)
            log_ratio += self._take(ensemble, cycle, dynamics, own, steering)
        return ensemble.gather(log_ratio) if steering else None

    def trace(
        self, ensemble: Ensemble, cycle: Cycle, dynamics: Dynamics, steps: range, at: Indices
    ) -> Array:
        self.advance(ensemble, cycle, dynamics, steps, None, at.tolist())
        rows = self.traces.rows(ensemble, cycle, steps, steps)
        return rows.reshape(len(rows), len(steps), len(self.traced))[:, at - steps.start]

    def _take(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        dynamics: Dynamics,
        piece: _Piece,
        steering: Steering | None,
    ) -> Array:
        """Returns the log p/q of this rank's particles."""
        steps = piece.steps
        analyses, ensemble.states = ensemble.states, self._room(ensemble.states, cycle.number)
        last, outcome = steps.stop - 1, self._run_all(ensemble, analyses, cycle, piece)
        self.stop_if_asked()
        outcomes = [
            Outcome(*each) for each in self.comm.all_items([astuple(outcome)] if outcome else [])
        ]
        if not self._is_checked:
            verdict = self.comm.on_root(lambda: outcome.hidden_state)
            self._is_checked = verdict is not None
            if verdict:
                raise InputError(verdict)
        failed = failures(outcomes, ensemble.size, self.needed)
        cycle.warnings += self.clipping()
        note_doubts(outcomes, cycle)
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
            watch_folder(cycle, size, untouched)
        return log_ratio

    def _run_all(self, ensemble: Ensemble, analyses: Array, cycle: Cycle, piece: _Piece) -> Outcome:
        """From the `analyses` into the ensemble's states, on whichever rank is free."""
        mine, outcome, program, steps = ensemble.mine, Outcome(), self.program, piece.steps
        arrays = analyses, ensemble.states, ensemble.forcing_noise, piece.series
        borrowed = [np.empty(rows.shape[1]) for rows in arrays]

        def rows_of(particle: int) -> list[Array]:
            """Its analysis, its forecast, the noise on its forcing and its series."""
            if particle not in mine:
                return borrowed
            return [rows[particle - mine.start] for rows in arrays]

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
                state, forecast, noise, series = rows_of(particle)
                task = self._task(ensemble, particle, noise, steps, cycle.number, cycle.seed)
                good, faults = program.advance(
                    replace(task, observed=piece.observed), state, forecast
                )
                series[:] = program.simulated.ravel() if good else np.nan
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
        if self.comm.anyone(signals.terminated()):
            raise Stopped("stopped by a signal")

    def folders(self, ensemble: Ensemble, step: int) -> dict[str, Path]:
        """This rank's share of those that the run goes on from after `step`."""
        if not self.program.keeps_folders:
            return {}
        slots = slots_in_use(ensemble)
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

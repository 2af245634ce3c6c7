"""Forecasts by a model that is a program: of the ensemble, and of a twin's truth."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from hpcpf.cycling.inputs import Inputs, ProgramInputs
from hpcpf.cycling.refill import refill
from hpcpf.cycling.twin import Twin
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
from hpcpf.programs.forcing import MemberForcing
from hpcpf.programs.process import end_of
from hpcpf.programs.program import Program, Task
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
        self.program = Program(
            start.invocation.reseeded(experiment.seed), self.workspace, restart, timers
        )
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
                checkpoint.restore_folder(name, self.workspace.forecasts / name / step)
            self.comm.barrier()

    def own_folders(self, checkpoint: Checkpoint) -> list[str]:
        """This rank's share of those in a checkpoint."""
        return sorted(checkpoint.manifest["folders"])[self.comm.rank :: self.comm.size]

    def take_forecasts(self, other: "ProgramForecaster") -> None:
        """Begin with links to the forecasts of another, which never change."""
        self.begin()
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
        failed: dict[int, tuple[str, str]] = {}
        retried, last, untouched = {}, steps.stop - 1, []
        analyses, ensemble.states = ensemble.states, self._room(ensemble.states, cycle.number)
        for particle, state, forecast in zip(ensemble.mine, analyses, ensemble.states, strict=True):
            if len(failed) > ensemble.size - self.needed:
                break
            named = self.experiment.parameters.named(ensemble.parameters[particle])
            noise = ensemble.forcing_noise[particle - ensemble.mine.start]
            forcing = self.forcing_for(noise, steps, forcing_stream(cycle.seed), particle)
            ancestor = ensemble.lineage[particle] + 1
            task = Task(particle + 1, ancestor, cycle.number, steps, named, forcing)
            good, faults = self.program.advance(task, state, forecast)
            if not good:
                forecast[:] = state
                failed[task.slot] = self.account(task, faults)
            elif faults:
                retried[task.slot] = faults[-1]
            if good and particle == 0:
                untouched = self.program.untouched
        if cycle.background:
            cycle.background.finish()
        self.stop_if_asked()
        failed, retried = (
            dict(self.comm.all_items(failed.items())),
            dict(self.comm.all_items(retried.items())),
        )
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
        if last == cycle.last_step:
            slot = int(ensemble.lineage[0]) + 1
            kept = self.workspace.forecast(slot, last)
            size, self.holds_more, untouched = self.comm.on_root(
                lambda: (size_of(kept), self._holds_more(slot, kept), untouched)
            )
            self._watch(cycle, size, untouched)
        return log_ratio

    def forcing_for(
        self, noise: Array, steps: range, stream: Stream, number: int
    ) -> MemberForcing | None:
        forcing, file = self.experiment.contexts.forcing, self._forcing_file
        if not (forcing and file):
            return None
        return MemberForcing.after(noise, file, forcing, steps, stream, number)

    def account(self, task: Task, faults: list[str]) -> tuple[str, str]:
        """Why a member has failed: in short, and with the end of its log."""
        fault, log = "".join(faults[-1:]), self.workspace.log(task.slot)
        origin = self.workspace.origins[task.slot].path.name
        who = f"member {task.slot} (at first {origin})" if task.slot else "the twin's truth"
        tries = f"{len(faults)} tries" if len(faults) > 1 else "1 try"
        ending = f"ends:{end}" if (end := end_of(log)) else "is empty."
        return fault, (
            f"{who} failed in cycle {task.cycle}, in {tries}: {fault}. It ran in "
            f"{self.workspace.folder(task.slot)}, and its log, {log.name}, {ending}"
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


class CommandTwin(Twin):
    """The last rank runs the program for the truth, whose files are kept as a member's are."""

    def __init__(self, members: ProgramForecaster, inputs: Inputs) -> None:
        assert inputs.program is not None
        origin, self._invocation = inputs.program.truth, inputs.program.invocation
        assert origin is not None

        def read() -> Array:
            try:
                return members.program.restart.read(origin.files)
            except InputError as error:
                raise InputError(f"the truth, {origin.path}: {error}") from error

        super().__init__(members.experiment, members.timers, members.comm.from_root(read))
        self.dynamics = replace(self.dynamics, piece=members.dynamics.piece)
        self.run_beside(members)

    def run_beside(self, members: ProgramForecaster) -> None:
        """In their workspace, but with the seeds that the twin began with."""
        self.members, self._account = members, ""
        self._program = copy(members.program)
        self._program.invocation = self._invocation

    @property
    def leaps(self) -> bool:
        return True

    def advance(self, state: Array, cycle: int, steps: range) -> int:
        parameters = cast(dict[str, float], self.experiment.true_parameters)
        ends = [self.end(cycle - back) for back in range(3)]
        for piece in self.dynamics.pieces(steps):
            noise, stream = (
                self._forcing_noise.after(piece.start - 1)[0],
                self._forcing_noise.stream,
            )
            task = Task(
                0, 0, cycle, piece, parameters, self.members.forcing_for(noise, piece, stream, 0)
            )
            good, faults = self._program.advance(task, state.copy(), state)
            self._account = "" if good else self.members.account(task, faults)[1]
            self.members.workspace.forget(0, [*ends, piece[-1]])
            if not good:
                break
            self.dynamics.end_piece(state[None], range(1), piece)
        return 0

    def _check(self) -> None:
        self.members.stop_if_asked()
        if account := "".join(self.comm.all_texts(self._account)):
            raise MemberError(account)

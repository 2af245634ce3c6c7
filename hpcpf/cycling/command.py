"""Forecasts by a model that is a program: of the ensemble, and of a twin's truth."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from hpcpf.cycling.inputs import Inputs
from hpcpf.cycling.twin import Twin
from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError, MemberError, Stopped
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.resampling import ResamplingFilter
from hpcpf.formats.paths import some_of
from hpcpf.formats.states.restarts import Restart
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.models.dynamics import Dynamics
from hpcpf.observations.batch import Observations
from hpcpf.parallel import signals
from hpcpf.programs.process import end_of
from hpcpf.programs.program import Program, Task
from hpcpf.programs.workspace import Workspace
from hpcpf.storage.checkpoints import Checkpoint
from hpcpf.storage.files import writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.trees import remove_tree, size_of

#: A new member has this part of a second survivor's anomaly.
_BLEND = 0.5
#: A folder that grows in so many cycles running is taken to grow for ever.
_GROWTHS = 5


class Members:
    """All ranks call every method. Particle k has the slot k + 1."""

    def __init__(self, inputs: Inputs, folder: RunFolder, timers: Timers) -> None:
        experiment, start = inputs.experiment, inputs.program
        assert start is not None
        assert experiment.prior is not None
        self.experiment, self.timers, self.comm = experiment, timers, timers.comm
        self.workspace = Workspace(folder, experiment.prior, start.members, start.truth)
        restart = Restart(experiment.layout, experiment.prior, experiment.variables)
        self.program = Program(start.invocation, self.workspace, restart, timers)
        self.needed = self.program.command.min_members or experiment.ensemble.size
        #: the states that the last cycle started from, and that cycle
        self._spare: Array = np.empty(0)
        self._spare_cycle = 0

    def on_root(self, action: Callable[[], None]) -> None:
        def guarded() -> None:
            with writing(self.workspace.run.workspace):
                action()

        self.comm.on_root(guarded)

    def forecast(self, ensemble: Ensemble, cycle: Cycle, dynamics: Dynamics, steps: range) -> None:
        """Run the program for every particle. Model error is added once, for all the steps."""
        failed: dict[int, tuple[str, str]] = {}
        retried, last, untouched = {}, steps.stop - 1, []
        analyses, ensemble.states = ensemble.states, self._room(ensemble.states, cycle.number)
        for particle, state, forecast in zip(ensemble.mine, analyses, ensemble.states, strict=True):
            if len(failed) > ensemble.size - self.needed:
                break
            named = self.experiment.parameters.named(ensemble.parameters[particle])
            task = Task(particle + 1, ensemble.lineage[particle] + 1, cycle.number, steps, named)
            good, faults = self.program.advance(task, state, forecast)
            if not good:
                forecast[:] = state
                failed[task.slot] = self.account(task, faults)
            elif faults:
                retried[task.slot] = faults[-1]
            if not particle:
                untouched = self.program.untouched * good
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
        for particles, rows in ensemble.batches():
            dynamics.add_error(ensemble.states[rows], particles, last, math.sqrt(len(steps)))
        if failed:
            self._refill(ensemble, cycle, np.array(list(failed)) - 1, failed[min(failed)][0])
        for particle in ensemble.mine:
            self.workspace.forget(particle + 1, (cycle.steps.start - 1, last))
        if last == cycle.last_step:
            kept = self.workspace.forecast(int(ensemble.lineage[0]) + 1, last)
            self._watch(cycle, *self.comm.on_root(lambda: (size_of(kept), untouched)))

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
        slots += [0] * (0 in self.workspace.origins and self.comm.rank == self.comm.size - 1)
        paths = (self.workspace.forecast(slot, step) for slot in slots if step)
        return {path.parent.name: path for path in paths}

    def restore(self, checkpoint: Checkpoint) -> None:
        """Bring back this rank's share of its folders."""
        step, names = checkpoint.manifest["step"], sorted(checkpoint.manifest["folders"])
        for name in names[self.comm.rank :: self.comm.size]:
            checkpoint.restore_folder(name, self.workspace.forecasts / name / str(step))

    def finish(self, ensemble: Ensemble, step: int, truth: Array | None) -> None:
        """Leave each member's folder with its last analysis."""
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            self.program.deliver(particle + 1, ensemble.lineage[particle] + 1, step, state)
        if truth is not None and self.comm.rank == self.comm.size - 1:
            self.program.deliver(0, 0, step, truth)
        self.timers.wait()
        self.on_root(lambda: remove_tree(self.workspace.forecasts))

    def _room(self, analyses: Array, cycle: int) -> Array:
        """For the forecasts. Used memory is far quicker to fill than new."""
        if cycle == self._spare_cycle:
            return np.empty(analyses.shape)
        room, self._spare, self._spare_cycle = self._spare, analyses, cycle
        return room if room.shape == analyses.shape else np.empty(analyses.shape)

    def _refill(self, ensemble: Ensemble, cycle: Cycle, lost: Indices, fault: str) -> None:
        """Each takes the files and the parameters of a survivor that is drawn at random."""
        alive = np.setdiff1d(np.flatnonzero(ensemble.weights), lost)
        if not len(alive):
            raise MemberError(
                f"all members that had any weight failed in cycle {cycle.number}: {fault}."
            )
        order = cycle.generator("refill").permutation(alive)
        donors, partners = np.resize(order, len(lost)), np.resize(np.roll(order, -1), len(lost))
        ancestors = np.arange(ensemble.size)
        ancestors[lost] = donors
        ensemble.copy_from(lambda: ancestors)
        if isinstance(self.experiment.filter, ResamplingFilter):
            ensemble.reweight(np.where(ancestors != np.arange(ensemble.size), -np.inf, 0.0))
            rule = "get the weight 0"
        else:  # a bare copy would stay equal to its donor for ever
            columns = ensemble.yield_columns(cycle.domain)
            mean = sum(columns[:, [k]] for k in alive) / len(alive)
            own, other = columns[:, donors] - mean, columns[:, partners] - mean
            columns[:, lost] = mean + math.sqrt(1 - _BLEND**2) * own + _BLEND * other
            ensemble.take_columns(cycle.domain, columns)
            rule = "are refilled with blends of two survivors"
        cycle.scores["failed_particles"] = cycle.scores.get("failed_particles", 0) + len(lost)
        cycle.warnings.append(
            f"{some_of([f'member {k + 1}' for k in lost])} failed in cycle {cycle.number}: "
            f"{fault}. {len(alive)} members go on, and the failed ones {rule}"
        )

    def _watch(self, cycle: Cycle, size: int, untouched: list[str]) -> None:
        """One member's folder stands for all."""
        first, last, growths = cycle.kept.get("folder", (size, size, 0))
        growths = (growths + 1) * (size > last)
        cycle.kept["folder"] = np.array([first, size, growths], float)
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

    def __init__(self, members: Members, inputs: Inputs, folder: RunFolder) -> None:
        experiment, self.members = members.experiment, members
        assert inputs.program is not None
        origin = inputs.program.truth
        assert origin is not None

        def read() -> Array:
            try:
                return members.program.restart.read(origin.files)
            except InputError as error:
                raise InputError(f"the truth, {origin.path}: {error}") from error

        super().__init__(experiment, members.timers, folder, members.comm.from_root(read))
        self._account = ""

    @property
    def leaps(self) -> bool:
        return True

    def advance(self, state: Array, cycle: int, steps: range) -> int:
        task = Task(0, 0, cycle, steps, cast(dict[str, float], self.experiment.true_parameters))
        good, faults = self.members.program.advance(task, state.copy(), state)
        self._account = "" if good else self.members.account(task, faults)[1]
        if good:
            self.dynamics.add_error(state[None], range(1), steps.stop - 1, math.sqrt(len(steps)))
        self.members.workspace.forget(0, [self.end(cycle - back) for back in range(3)])
        return 0

    def observe(self, cycle: int) -> tuple[Observations, Mask]:
        self.members.stop_if_asked()
        if account := "".join(self.comm.all_texts(self._account)):
            raise MemberError(account)
        return super().observe(cycle)

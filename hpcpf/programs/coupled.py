"""A forecast in memory, by a program that stays running and takes one member after another."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.formats.states.restarts import Restart
from hpcpf.kernels.arrays import Array
from hpcpf.programs.coupler.channel import Channel, ProgramFault
from hpcpf.programs.coupler.memory import SharedMemory
from hpcpf.programs.invocation import Invocation, Task
from hpcpf.programs.moments import Moment, as_time
from hpcpf.programs.runner import UNCHANGED, Runner
from hpcpf.programs.settings import Coupled
from hpcpf.programs.workspace import Workspace
from hpcpf.storage.trees import remove_tree


@dataclass
class _Running:
    """Copies of a runner share it."""

    channel: Channel | None = None


class CoupledProgram(Runner):
    """It starts at its first member, and again after any failure."""

    keeps_folders = False

    def __init__(
        self, invocation: Invocation, workspace: Workspace, restart: Restart, timers: Timers
    ) -> None:
        super().__init__(invocation, workspace, restart, timers)
        self._running = _Running()

    def place(self, slot: int) -> tuple[Path, Path]:
        folder = self.workspace.of_rank(self.timers.comm.rank)
        return folder, folder.with_suffix(".log")

    def deliver(self, slot: int, ancestor: int, step: int, state: Array) -> list[Path]:
        """The files are those that the slot began with."""
        with self._on_disk(slot):
            paths = self.workspace.fill(slot, slot, 0)
            self.clipped |= self.restart.write(paths, state, {})
        return paths

    def close(self) -> None:
        if channel := self._running.channel:
            channel.dismiss()
        self._stop()

    def hidden_state(self, task: Task, a: Array, afresh: bool) -> str | None:
        """Step A, then B, then A again, and if `afresh` B again in a new start of the program.

        B is A's forecast, so that they differ even if all members are alike. Returns why the
        program is refused, which may be nothing, or None if a forecast failed.
        """
        other, forecasts = replace(task, slot=task.slot + 1), np.empty((3, len(a)))
        b = forecasts[0]
        for own, state, forecast in zip((task, other, task), (a, b, a), forecasts, strict=True):
            if not self.advance(own, state, forecast)[0]:
                return None
        if fault := self._unread() or self._difference(forecasts[0], forecasts[2]):
            return fault
        if not afresh:
            return ""
        self.close()
        if not self.advance(other, b, forecasts[2])[0]:
            return None
        return self._difference(forecasts[1], forecasts[2])

    def _unread(self) -> str:
        assert self._running.channel is not None
        parameters = self._running.channel.memory.parameters
        for name in parameters["name"][parameters["was_read"] == 0]:
            return (
                f"the program never reads parameters.{name.decode()}, so that cannot be estimated. "
                f'Call hpcpf_parameter("{name.decode()}") after each hpcpf_sync.'
            )
        return ""

    def _difference(self, one: Array, other: Array) -> str:
        layout, tolerance = self.restart.layout, cast(Coupled, self.command).tolerance
        for field in layout:
            own = layout.slices[field.name]
            gap, values = abs(one[own] - other[own]).max(), one[own][field.water]
            if gap > 0 and gap > tolerance * (span := np.ptp(values) or abs(values).max()):
                return (
                    f"the program has hidden state: two forecasts of one member differ in "
                    f"'{field.name}', by up to {gap:.3g} where its range is {span:.3g}. It would "
                    "mix the members up. Register all that lasts from step to step, or work that "
                    "out anew after hpcpf_sync, with the time from hpcpf_time and random numbers "
                    "from hpcpf_seed. If its rounding alone varies, set model.tolerance."
                )
        return ""

    def _try(self, task: Task, state: Array, forecast: Array) -> str:
        try:
            channel = self._running.channel or self._start(task)
            memory, values = channel.memory, self.invocation.values(task, "")
            if task.forcing:
                task.forcing.write(self.place(task.slot)[0])
            order = (
                len(task.steps),
                task.slot,
                values["seed"],
                len(task.parameters),
                as_time(cast(Moment, values["start"]).time),
            )
            memory.order[0], memory.parameters["value"] = order, list(task.parameters.values())
            memory.put(state)
            with self.timers("program"):
                channel.take_turn(self.command.timeout)
            if problem := memory.take(forecast):
                raise ProgramFault(f"gave a forecast in which {problem}")
        except ProgramFault as fault:
            self._stop()
            return f"the program {fault}"
        return UNCHANGED if self._is_same(state, forecast, channel.singles) else ""

    def _start(self, task: Task) -> Channel:
        """In a copy of the first member's files, from which it may read its grid."""
        (folder, log), origin = self.place(task.slot), self.workspace.origins[1]
        remove_tree(folder)
        origin.copy_to(folder)
        values = self.invocation.values(task, origin.names[0])
        self.invocation.write_inputs(folder, task, values)
        orders = self.restart.file_orders(origin.files)
        memory = SharedMemory(self.restart.layout, orders, list(task.parameters))
        channel = self._running.channel = Channel(memory, self.keeper, self.timers.comm.attend)
        words = self.invocation.words(values)
        with self.timers("program"):
            self.keeper.start(words, folder, log, environment={"HPCPF_COUPLER": channel.name})
            channel.meet(self.command.timeout)
        return channel

    def _stop(self) -> None:
        channel, self._running.channel = self._running.channel, None
        if channel:
            channel.close()

    def _is_same(self, state: Array, forecast: Array, singles: set[str]) -> bool:
        layout = self.restart.layout
        for step in (max(1, len(state) // 64), 1):  # a few values nearly always tell
            for field in layout:
                own, bounds = layout.slices[field.name], field.bounds
                given = np.clip(state[own][::step], bounds.minimum, bounds.maximum)
                given = given.astype(np.float32) if field.name in singles else given
                if ((given != forecast[own][::step]) & field.water[::step]).any():
                    return False
        return True

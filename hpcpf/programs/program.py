"""A forecast through files: write the member's state, run the program, and read the state back."""

import os
import time
from pathlib import Path

from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import InputError
from hpcpf.formats.states.restarts import Restart
from hpcpf.kernels.arrays import Array
from hpcpf.programs.invocation import Invocation, Task
from hpcpf.programs.placeholders import Numbers, Values
from hpcpf.programs.runner import UNCHANGED, Runner
from hpcpf.programs.series import SeriesFile
from hpcpf.programs.workspace import Workspace


class Program(Runner):
    keeps_folders = True

    def __init__(
        self,
        invocation: Invocation,
        workspace: Workspace,
        restart: Restart,
        timers: Timers,
        series: SeriesFile | None = None,
    ) -> None:
        super().__init__(invocation, workspace, restart, timers)
        self.series = series
        #: by slot, the step of its last forecast on this rank, and what that had on land
        self._land: dict[int, tuple[int, dict[str, float]]] = {}

    def place(self, slot: int) -> tuple[Path, Path]:
        return self.workspace.folder(slot), self.workspace.log(slot)

    def deliver(self, slot: int, ancestor: int, step: int, state: Array) -> list[Path]:
        """The files are those that its ancestor had after that step."""
        with self._on_disk(slot):
            paths = self.workspace.fill(slot, ancestor, step)
            last, land = self._land.get(ancestor, (-1, {}))
            self.clipped |= self.restart.write(paths, state, land if last == step else {})
        return paths

    def expect(self, step: int) -> None:
        for slot in [slot for slot, (last, _) in self._land.items() if slot and last == step]:
            del self._land[slot]

    def _keep(self, task: Task) -> None:
        self.workspace.keep(task.slot, task.steps.stop - 1)
        self._land[task.slot] = task.steps.stop - 1, self.restart.land

    def _try(self, task: Task, state: Array, forecast: Array) -> str:
        slot, workspace, command = task.slot, self.workspace, self.command
        paths = self.deliver(slot, task.ancestor, task.steps.start - 1, state)
        folder, log = self.place(slot)
        values = self.invocation.values(task, str(paths[0].relative_to(folder)), self._named(state))
        self.invocation.write_inputs(folder, task, values)
        files = self.invocation.files(values)
        workspace.remove(slot, files.outputs)  # an earlier run's must not pass for this one's
        # Dated back, so that even a coarse clock shows whether the program has written them.
        written = (int(time.time()) // 2 * 2 - 4) * 10**9
        for path in paths:
            os.utime(path, ns=(written, written))
        words = self.invocation.words(values)
        with self.timers("program"):
            attend, streams = self.timers.comm.attend, (files.stdin, files.stdout)
            fault = self.keeper.run(words, folder, log, command.timeout, attend, streams)
        if fault:
            return f"the program {fault}"
        try:
            if self.series:
                self.simulated = self.series.read(folder / files.series, task.steps, task.observed)
                forecast[self.series.elements] = self.simulated[-1]  # unless the restart has them
            for name, path in zip(files.dumps, paths, strict=False):
                if not (folder / name).is_file():
                    raise InputError(f"{name} is missing, which model.dumps names")
                (folder / name).replace(path)
            paths = workspace.state_files(slot, written)
            workspace.discard(slot, command.discard, paths)
            self.restart.read(paths, forecast)
        except InputError as error:
            return f"the program ended with status 0, but {str(error).rstrip('.')}"
        self.untouched = [path.name for path in paths if path.stat().st_mtime_ns == written]
        if len(self.untouched) == len(paths):
            return (
                f"the program ended with status 0, but left {paths[0].name} unchanged. It must "
                "write its forecast into the files that it starts from, or into model.dumps"
            )
        if self.series:  # which shows that it has taken its steps
            return ""
        return UNCHANGED if self.restart.is_stored(state, forecast) else ""

    def _named(self, state: Array) -> Values:
        """The restart's variables that the command or a template names, within their bounds."""
        layout = self.restart.layout
        return {
            field.name.lower(): Numbers(
                state[layout.slices[field.name]]
                .clip(field.bounds.minimum, field.bounds.maximum)
                .tolist()
            )
            for field in layout
            if field.name.lower() in self.invocation.names_used
        }

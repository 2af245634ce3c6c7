"""One member's forecast by a program: write its state, run, read back, and try again if need be."""

import os
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from pathlib import Path

from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.shares import balanced
from hpcpf.errors import InputError
from hpcpf.formats.states.restarts import Restart
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.parallel import signals
from hpcpf.programs.executable import require_runnable
from hpcpf.programs.forcing import MemberForcing
from hpcpf.programs.origins import Origin
from hpcpf.programs.placeholders import Values, as_time, fill, names_in
from hpcpf.programs.process import Keeper
from hpcpf.programs.settings import Command
from hpcpf.programs.templates import Template
from hpcpf.programs.workspace import Workspace
from hpcpf.storage.files import write_failure


@dataclass(frozen=True)
class Task:
    """A member's forecast."""

    slot: int
    #: the slot whose files it starts from
    ancestor: int
    cycle: int
    steps: range
    parameters: Mapping[str, float]
    forcing: MemberForcing | None = None


class Invocation:
    """The command and the templates, which get their values from a task."""

    def __init__(self, command: Command, seed: int, start_time: float, forcing: str = "") -> None:
        """`forcing` is the name of that file, if there is one."""
        self.command, self.start_time, self.forcing = command, start_time, forcing
        self.templates = [Template.read(Path(path)) for path in command.templates]
        self._seeds = Stream(seed, "program")

    @property
    def written(self) -> list[str]:
        """The files that are put in a member's folder before each run."""
        return [template.name for template in self.templates] + (
            [self.forcing] if self.forcing else []
        )

    @property
    def names_used(self) -> set[str]:
        texts = [*self.command.command, *(template.text for template in self.templates)]
        return set().union(*map(names_in, texts))

    def reseeded(self, seed: int) -> "Invocation":
        other = copy(self)
        other._seeds = Stream(seed, "program")
        return other

    def values(self, task: Task, file: str) -> Values:
        """What each name in braces stands for. A retry gets the same seed as the first try."""
        first, count, dt = task.steps.start - 1, len(task.steps), self.command.dt
        draw = self._seeds.uniform(first, range(task.slot, task.slot + 1), 1)[0, 0]
        return {
            "here": self.command.here,
            "member": task.slot,
            "cycle": task.cycle,
            "start": as_time(self.start_time + first * dt),
            "end": as_time(self.start_time + (first + count) * dt),
            "duration": as_time(count * dt),
            "steps": count,
            "seed": 1 + int(draw * (2**31 - 2)),
            "file": file,
            "host": socket.gethostname(),
            **({"forcing": self.forcing} if self.forcing else {}),
            **task.parameters,
        }

    def check(self, members: Sequence[Origin], parameters: Mapping[str, float]) -> None:
        """Refuse what would fail in every try, or would estimate a parameter that nothing reads."""
        values = self.values(Task(1, 1, 1, range(1, 2), parameters), members[0].names[0])
        try:
            program, *_ = [fill(word, values) for word in self.command.command]
        except InputError as error:
            raise InputError(f"model.command: {error}") from error
        names = self.written
        if self.forcing in members[0].names:
            raise InputError(f"forcing.file would replace the members' {self.forcing}. Rename it.")
        for template in self.templates:
            template.check(values)
            if [*names, *members[0].names].count(template.name) > 1:
                raise InputError(
                    f"model.templates: {template.path} would replace another {template.name} in "
                    "the member's folder. Rename it."
                )
        if script := next((t for t in self.templates if program == f"./{t.name}"), None):
            program = str(script.path)
        for member in members if "/" in program and not os.path.isabs(program) else members[:1]:
            require_runnable(program, member.folder, self.command.here)
        for name in sorted(set(parameters) - self.names_used):
            raise InputError(
                f"the program is never told parameters.{name}, so that cannot be estimated. Put "
                f"{{{name}}} in model.command, or in one of model.templates."
            )


class Program:
    """Runs the forecasts of this rank's members. It involves no other rank."""

    def __init__(
        self, invocation: Invocation, workspace: Workspace, restart: Restart, timers: Timers
    ) -> None:
        self.invocation, self.command = invocation, invocation.command
        self.workspace, self.restart, self.timers = workspace, restart, timers
        self.keeper = Keeper()
        #: the state's files that the last good run left untouched
        self.untouched: list[str] = []
        #: the variables that have had values which their files cannot store
        self.clipped: set[str] = set()
        #: by slot, the step of its last forecast on this rank, and what that had on land
        self._land: dict[int, tuple[int, dict[str, float]]] = {}

    def advance(self, task: Task, state: Array, forecast: Array) -> tuple[bool, list[str]]:
        """Run from `state` into `forecast`. Returns whether a try worked, and why any failed."""
        faults: list[str] = []
        state = balanced(state, self.restart.layout)  # its bounds are kept as it is written
        while len(faults) <= self.command.retries and not signals.terminated():
            with self._on_disk(task.slot):
                if not (fault := self._try(task, state, forecast)):
                    self.workspace.keep(task.slot, task.steps.stop - 1)
                    self._land[task.slot] = task.steps.stop - 1, self.restart.land
                    return True, faults
            faults.append(fault)
        return False, faults

    def deliver(self, slot: int, ancestor: int, step: int, state: Array) -> list[Path]:
        """Fill the slot's folder with its ancestor's files, and write `state` into those."""
        with self._on_disk(slot):
            paths = self.workspace.fill(slot, ancestor, step)
            last, land = self._land.get(ancestor, (-1, {}))
            self.clipped |= self.restart.write(paths, state, land if last == step else {})
        return paths

    def _try(self, task: Task, state: Array, forecast: Array) -> str:
        slot, workspace, command = task.slot, self.workspace, self.command
        paths = self.deliver(slot, task.ancestor, task.steps.start - 1, state)
        values = self.invocation.values(task, str(paths[0].relative_to(workspace.folder(slot))))
        for template in self.invocation.templates:
            template.write(workspace.folder(slot), values)
        if task.forcing:
            task.forcing.write(workspace.folder(slot))
        # Dated back, so that even a coarse clock shows whether the program has written them.
        written = (int(time.time()) // 2 * 2 - 4) * 10**9
        for path in paths:
            os.utime(path, ns=(written, written))
        words = [fill(word, values) for word in command.command]
        with self.timers("program"):
            folder, log = workspace.folder(slot), workspace.log(slot)
            fault = self.keeper.run(words, folder, log, command.timeout, self.timers.comm.attend)
        if fault:
            return f"the program {fault}"
        try:
            paths = workspace.state_files(slot, written)
            workspace.discard(slot, command.discard, paths)
            self.restart.read(paths, forecast)
        except InputError as error:
            return f"the program ended with status 0, but {str(error).rstrip('.')}"
        self.untouched = [path.name for path in paths if path.stat().st_mtime_ns == written]
        if len(self.untouched) == len(paths) or self.restart.is_stored(state, forecast):
            return (
                f"the program ended with status 0, but left the state in {paths[0].name} "
                "unchanged. It must write its forecast into the files that it starts from"
            )
        return ""

    @contextmanager
    def _on_disk(self, slot: int) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(
                Path(error.filename or self.workspace.folder(slot)), error
            ) from error

"""What a program is told of a member's forecast, in its command and its templates."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.numerics.random import Stream
from hpcpf.programs import slurm
from hpcpf.programs.executable import require_runnable
from hpcpf.programs.forcing import MemberForcing
from hpcpf.programs.origins import Origin
from hpcpf.programs.placeholders import Values, as_time, fill, names_in
from hpcpf.programs.settings import Command, Coupled
from hpcpf.programs.templates import Template

#: A coupled program is started for all members, and so can be told these alone.
_OF_ALL_MEMBERS = {"here", "file", "host"}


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
            "host": slurm.node_name(),
            **({"forcing": self.forcing} if self.forcing else {}),
            **task.parameters,
        }

    def write_inputs(self, folder: Path, task: Task, values: Values) -> None:
        """The files that are `written`."""
        for template in self.templates:
            template.write(folder, values)
        if task.forcing:
            task.forcing.write(folder)

    def words(self, values: Values) -> list[str]:
        return [fill(word, values) for word in slurm.on_one_node(self.command.command)]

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
        if isinstance(self.command, Coupled):
            known = _OF_ALL_MEMBERS | ({"forcing"} if self.forcing else set())
            for name in sorted(self.names_used - known):
                raise InputError(
                    f"a coupled program is started once for all members, so {{{name}}} has no "
                    "value in model.command or a template. Remove it, and ask hpcpf_sync, "
                    "hpcpf_time, hpcpf_seed or hpcpf_parameter."
                )
            return
        for name in sorted(set(parameters) - self.names_used):
            raise InputError(
                f"the program is never told parameters.{name}, so that cannot be estimated. Put "
                f"{{{name}}} in model.command, or in one of model.templates."
            )

"""What a program is told of a member's forecast, in its command and its templates."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock
from hpcpf.numerics.random import Stream
from hpcpf.observations.options import SetOptions
from hpcpf.programs import slurm
from hpcpf.programs.executable import require_runnable
from hpcpf.programs.forcing import MemberForcing
from hpcpf.programs.moments import Moment, as_time
from hpcpf.programs.origins import Origin
from hpcpf.programs.placeholders import Values, fill, has_dates, names_in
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
    #: the steps at which observations will be matched with its series
    observed: Sequence[int] = ()


@dataclass(frozen=True)
class Files:
    """Their names in a member's folder, for one run. Those that no key asks for are empty."""

    stdin: str
    stdout: str
    series: str
    dumps: list[str]

    @property
    def outputs(self) -> list[str]:
        return [name for name in (self.stdout, self.series, *self.dumps) if name]


class Invocation:
    """The command and the templates, which get their values from a task."""

    def __init__(
        self,
        command: Command,
        seed: int,
        start_time: float,
        forcing: str = "",
        dates: SetOptions | None = None,
    ) -> None:
        """`forcing` is the name of that file, if there is one. `dates` say what the time counts."""
        self._clock, self._zone = None, dates.time_zone if dates else ""
        if dates and dates.time_units:
            self._clock = Clock.of(dates.time_units, dates.calendar, "observations.time_units")
        self.command, self.start_time, self.forcing = command, start_time, forcing
        self.templates = [Template.read(Path(path)) for path in command.templates]
        self._seeds = Stream(seed, "program")

    @property
    def written(self) -> list[str]:
        """The files that are put in a member's folder before each run."""
        return [template.name for template in self.templates] + (
            [self.forcing] if self.forcing else []
        )

    @cached_property
    def names_used(self) -> set[str]:
        return set().union(*map(names_in, self._texts))

    @property
    def uses_dates(self) -> bool:
        """Whether the program is told any, or may write any in its series."""
        return bool(self.command.series) or any(map(has_dates, self._texts))

    @property
    def _texts(self) -> list[str]:
        command, templates = self.command, (template.text for template in self.templates)
        return [*command.command, *templates, command.stdin, command.stdout, *command.dumps]

    def reseeded(self, seed: int) -> "Invocation":
        other = copy(self)
        other._seeds = Stream(seed, "program")
        return other

    def values(self, task: Task, file: str, state: Values | None = None) -> Values:
        """What each name in braces stands for. A retry gets the same seed as the first try."""
        first, count, dt = task.steps.start - 1, len(task.steps), self.command.dt
        draw = self._seeds.uniform(first, range(task.slot, task.slot + 1), 1)[0, 0]

        def moment(step: int) -> Moment:
            return Moment(self.start_time + step * dt, self._clock, self._zone)

        return {
            "last": moment(first + count - 1),
            **(state or {}),
            "here": self.command.here,
            "member": task.slot,
            "cycle": task.cycle,
            "start": moment(first),
            "end": moment(first + count),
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

    def files(self, values: Values) -> Files:
        command, series = self.command, self.command.series_settings

        def named(key: str, text: str) -> str:
            try:
                return fill(text, values)
            except InputError as error:
                raise InputError(f"model.{key}: {error}") from error

        return Files(
            named("stdin", command.stdin).removesuffix(".template"),
            named("stdout", command.stdout),
            named("series.file", series.file) if series else "",
            [named("dumps", name) for name in command.dumps],
        )

    def check(
        self, members: Sequence[Origin], parameters: Mapping[str, float], variables: Sequence[str]
    ) -> None:
        """Refuse what would fail in every try, or would estimate a parameter that nothing reads."""
        state = {name.lower(): 0.0 for name in variables}
        values = self.values(Task(1, 1, 1, range(1, 2), parameters), members[0].names[0], state)
        self._check_files(self.files(values), members[0])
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

    def _check_files(self, files: Files, member: Origin) -> None:
        inputs = [*self.written, *member.names]
        is_there = member.folder and (member.folder / files.stdin).is_file()
        if files.stdin and files.stdin not in inputs and not is_there:
            raise InputError(
                f"model.stdin is {files.stdin}, which a member's folder will not have. Add that "
                "file to model.templates, or to each member's folder."
            )
        if files.dumps and len(files.dumps) != len(member.names):
            raise InputError(
                f"model.dumps names {len(files.dumps)} files, and a member's state is in "
                f"{len(member.names)}. Give one for each, in the order of prior.files."
            )
        for name in files.outputs:
            if Path(name) in map(Path, [*inputs, files.stdin]):
                raise InputError(
                    f"{name} is an input of the program, so it cannot be its model.stdout, "
                    "model.series.file or one of model.dumps. Give that another name, or remove it."
                )

"""The keys of ``[model]`` for a program, and of its ``[prior]``."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hpcpf.errors import InputError
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.models.table_keys import TableKeys
from hpcpf.options import build, option

#: Those of series.nc itself.
_RESERVED = ("time", "date", "cycle", "weight", "realization", "quantile")


@dataclass(frozen=True)
class SeriesSettings(TableKeys):
    """The keys of ``[model.series]``."""

    file: str = option("", "the table that each run of the program writes in the member's folder")
    variables: tuple[str, ...] = option((), "the columns that may be observed, and are recorded")
    stamp: str = option(
        "end",
        "whether a row has the time at which its step ends, or at which that or its last part "
        "starts; `none` for one row a step, whatever its time",
        choices=("end", "start", "none"),
    )
    time_units: str = option(
        "", 'what its times count if they are numbers, as in `"hours since 2005-10-01"`'
    )

    def __post_init__(self) -> None:
        for key, example in (("file", '"out.txt"'), ("variables", '["flow"]')):
            if not getattr(self, key):
                raise InputError(
                    f"model.series.{key} is missing. Write {key} = {example} under [model.series]."
                )
        _require_within("model.series.file", self.file)
        names = [name.lower() for name in self.variables]
        if len(set(names)) < len(names):
            raise InputError("model.series.variables names a variable twice. Remove one.")
        for name in self.variables:
            if not re.fullmatch(r"[^\W\d][\w.+-]*", name) or name.lower() in _RESERVED:
                raise InputError(
                    f"model.series.variables has '{name}', which cannot name a variable. Give "
                    "that column a plain name in model.series.headings."
                )
            if self.headings and name.lower() not in map(str.lower, self.headings):
                raise InputError(
                    f"model.series.variables has '{name}', and model.series.headings does not. "
                    "Make them agree."
                )


@dataclass(frozen=True)
class Command:
    """Any program that advances the files in its folder."""

    command: tuple[str, ...] = option(
        (), "the program and its arguments, run in the member's folder with no shell"
    )
    dt: float = option(1.0, "the length of one of the program's steps, in model time", above=0)
    restart_every: int = option(
        0,
        "stop the program after this many steps, add the model error and any relaxation, and start "
        "it again; 0 for one run in each forecast",
        minimum=0,
        maximum=10**9,
    )
    templates: tuple[str, ...] = option(
        (),
        "text files to copy into the member's folder before each run, with names such as `{steps}`"
        " filled in",
    )
    stdin: str = option(
        "", "the file in the member's folder, such as a filled template, that is standard input"
    )
    stdout: str = option(
        "", "the file in the member's folder that gets standard output, in place of the log"
    )
    dumps: tuple[str, ...] = option(
        (),
        "the files in which the program leaves its state, if not those that it read: one for each "
        "of `prior.files`, which it then replaces",
    )
    series: dict[str, Any] = option(
        {}, "a table `[model.series]`, on the series that the program writes as it runs"
    )
    discard: tuple[str, ...] = option(
        (), "patterns of files to delete after each run, since the program does not need them again"
    )
    retries: int = option(1, "how often a failed member is run again", minimum=0, maximum=100)
    timeout: float = option(
        0.0,
        "a run of the program fails after this many seconds, or H:MM:SS; 0 for never",
        minimum=0,
        duration=True,
    )
    min_members: int = option(
        0, "go on while at least this many members survive; 0 for all", minimum=0
    )
    here: str = option("", "what `{here}` stands for; the experiment file's folder by default")

    def __post_init__(self) -> None:
        if not self.command or not self.command[0]:
            raise InputError(
                'model.command is missing. Write a list, as in ["{here}/ocean", "{steps}"].'
            )
        if any("\0" in word for word in self.command):
            raise InputError(
                "model.command has a NUL character, which no argument can hold. Remove it."
            )
        for pattern in self.discard:
            if not pattern or pattern.startswith("/") or ".." in pattern.split("/"):
                raise InputError(
                    f"model.discard has '{pattern}', which is not within the member's folder. "
                    'Write a pattern relative to that folder, such as "*.log".'
                )
        for key, names in (
            ("stdin", [self.stdin]),
            ("stdout", [self.stdout]),
            ("dumps", self.dumps),
        ):
            for name in filter(None, names):
                _require_within(f"model.{key}", name)
        self.series_settings  # noqa: B018 - refuses its bad keys now

    @cached_property
    def series_settings(self) -> SeriesSettings | None:
        return build(SeriesSettings, self.series, "model.series") if self.series else None


@dataclass(frozen=True)
class Coupled(Command):
    """A program that stays running, and swaps the members' states with hpcpf in memory."""

    tolerance: float = option(
        0.0,
        "by how much of a field's range two forecasts of one member may differ, in the check for "
        "hidden state",
        minimum=0,
        maximum=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("stdin", "stdout", "dumps", "series"):
            if getattr(self, key):
                raise InputError(
                    f'model.{key} is for model.name = "command", which starts the program for '
                    "each member. Remove it."
                )


@dataclass(frozen=True)
class FirstMembers(PriorSettings):
    truth: str = option(
        "", "for a twin with a program: the folder or file that the truth starts from"
    )
    auxiliary: tuple[str, ...] = option(
        (), "for a `coupled` model: further variables of its state, which are not analysed"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.estimates:
            raise InputError(
                "prior.estimates is only for 'hpcpf analyse', and not for a run. Remove it."
            )


def _require_within(key: str, name: str) -> None:
    if name.startswith("/") or ".." in name.split("/") or "\0" in name:
        raise InputError(
            f"{key} has {name!r}, which is not within the member's folder. Name the file as it is "
            "called there."
        )

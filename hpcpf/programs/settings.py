"""The keys of ``[model]`` for a program, and of its ``[prior]``."""

from dataclasses import dataclass

from hpcpf.errors import InputError
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.options import option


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

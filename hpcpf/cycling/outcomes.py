"""How the members' runs of a program have gone, and what the user is told of that."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hpcpf.errors import MemberError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.memory import FolderSizes
from hpcpf.formats.paths import some_of

#: A folder that grows in so many cycles running is taken to grow for ever.
_GROWTHS = 5


@dataclass
class Outcome:
    """Of the members that one rank has run, by slot. It is false if there is nothing to tell."""

    failed: list[tuple[int, tuple[str, str]]] = field(default_factory=list)
    retried: list[tuple[int, str]] = field(default_factory=list)
    untouched: list[str] = field(default_factory=list)
    unchanged: bool = False
    hidden_state: str | None = None

    def __bool__(self) -> bool:
        return bool(self.failed or self.retried or self.untouched or self.unchanged)


def failures(outcomes: Sequence[Outcome], size: int, needed: int) -> dict[int, tuple[str, str]]:
    """By slot. Raises if fewer members are left than are `needed`."""
    failed = dict(sorted(pair for each in outcomes for pair in each.failed))
    if (left := size - len(failed)) < needed:
        raise MemberError(
            f"{failed[min(failed)][1]}\nAt most {left} of {size} members are left, "
            f"and {needed} are needed (model.min_members)."
        )
    return failed


def note_doubts(outcomes: Sequence[Outcome], cycle: Cycle) -> None:
    retried = dict(sorted(pair for each in outcomes for pair in each.retried))
    cycle.remarks += [
        f"member {slot} had to be run again in cycle {cycle.number}: {fault}"
        for slot, fault in list(retried.items())[:3]
    ]
    if any(each.unchanged for each in outcomes):
        cycle.warnings.append(
            "the program has given back a member's state unchanged. Unless the model may rest, "
            "check that it takes its steps, and hands over the arrays or files that it steps"
        )


def watch_folder(cycle: Cycle, size: int, untouched: list[str]) -> None:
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

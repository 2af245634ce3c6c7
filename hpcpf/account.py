"""The account of how someone's files were read: what was understood, and what was not.

The readers of priors and of observations all write here. A doubt is a warning too. What cannot be
settled at all is refused with an `InputError` instead.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from enum import StrEnum


class Verdict(StrEnum):
    UNDERSTOOD = "understood"
    #: it has no bearing on where, when or what a value is
    UNUSED = "unused"
    DOUBTED = "doubted"


@dataclass(frozen=True)
class Item:
    #: a variable of the state, or a set of observations
    subject: str
    #: the dimension, coordinate, column or attribute, or a topic such as "levels"; empty for all
    name: str
    verdict: Verdict
    #: what it was taken for, or else the warning, which names the key that settles it
    text: str = ""


class Account:
    """The first item on a subject and name stands, so a thousand files alike make one entry.

    A doubt replaces any other verdict, and an understanding replaces "unused".
    """

    def __init__(self, items: Iterable[Item] = ()) -> None:
        self._items: dict[tuple[str, str], Item] = {}
        self.extend(items)

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items.values())

    def understood(self, subject: str, name: str, meaning: str) -> None:
        self.extend([Item(subject, name, Verdict.UNDERSTOOD, meaning)])

    def unused(self, subject: str, names: Iterable[str]) -> None:
        self.extend(Item(subject, name, Verdict.UNUSED) for name in names)

    def doubt(self, subject: str, name: str, warning: str) -> None:
        """The `warning` must make sense alone. Without a `name`, each different one is kept."""
        self.extend([Item(subject, name, Verdict.DOUBTED, warning)])

    def extend(self, items: Iterable[Item]) -> None:
        for item in items:
            key = item.subject, item.name or item.text
            known = self._items.get(key)
            if known is None or _WEIGHTS[item.verdict] > _WEIGHTS[known.verdict]:
                self._items[key] = item

    def under(self, heading: str) -> "Account":
        """With `heading` before each subject."""
        return Account(
            replace(item, subject=", ".join(filter(None, [heading, item.subject]))) for item in self
        )

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(item.text for item in self if item.verdict is Verdict.DOUBTED))

    def records(self) -> list[dict[str, str]]:
        """As summary.json has it."""
        return [asdict(item) for item in self]

    @classmethod
    def of_records(cls, records: Sequence[Mapping[str, str]]) -> "Account":
        return cls(Item(r["subject"], r["name"], Verdict(r["verdict"]), r["text"]) for r in records)

    def text(self) -> str:
        """A paragraph for each subject."""
        subjects: dict[str, list[Item]] = {}
        for item in self:
            subjects.setdefault(item.subject or "In general", []).append(item)
        lines = []
        for subject, items in subjects.items():
            rows = _rows(items)
            width = max(_LEAST_WIDTH, *(len(name) for name, _ in rows))
            lines.append(" ".join([f"{subject}:", *(text for name, text in rows if not name)]))
            lines += [f"  {name:<{width}}  {text}" for name, text in rows if name]
        return "\n".join(lines)


_WEIGHTS = {Verdict.UNUSED: 0, Verdict.UNDERSTOOD: 1, Verdict.DOUBTED: 2}
_LEAST_WIDTH = 11
#: So many of the unused names are printed.
_MOST_UNUSED = 40


def _rows(items: Sequence[Item]) -> list[tuple[str, str]]:
    rows = [(item.name, item.text) for item in items if item.verdict is Verdict.UNDERSTOOD]
    if unused := [item.name for item in items if item.verdict is Verdict.UNUSED]:
        more = f" and {len(unused) - _MOST_UNUSED} more" if len(unused) > _MOST_UNUSED else ""
        rows.append(("not used", ", ".join(unused[:_MOST_UNUSED]) + more))
    return rows + [("in doubt", item.text) for item in items if item.verdict is Verdict.DOUBTED]

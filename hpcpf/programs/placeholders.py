"""Names in braces, in a command and in templates."""

import re
from collections.abc import Mapping

from hpcpf.errors import InputError
from hpcpf.options import suggest
from hpcpf.programs.moments import Moment, is_date_format

#: Beside these, each parameter has its own.
NAMES = ("here", "member", "cycle", "start", "end", "duration", "steps", "seed", "file", "host")


class Numbers(tuple[float, ...]):
    """An array of the state, whose values are parted by spaces."""

    def __format__(self, form: str) -> str:
        return " ".join(format(value, form) for value in self)


Values = Mapping[str, str | int | float | Moment | Numbers]

# What starts like a name is taken for one, so that a slip is refused and not passed on as text.
_INSIDE = r"[ \t]*[A-Za-z_][\w .!\[\]-]*(?::[^{}\n]*)?"
_BRACES = re.compile(rf"\{{(\{{{_INSIDE}\}})\}}|\{{({_INSIDE})\}}")
_LONG_NUMBER = re.compile(r"\d{4}")


def fill(text: str, values: Values) -> str:
    """{name} and {name:format} get their values, and {{name}} becomes {name}. The rest stays."""

    def value(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        name, _, form = found[2].partition(":")
        if (key := name.strip().lower()) not in values:
            raise InputError(
                f"{found[0][:60]} is an unknown name in braces. "
                f"{suggest(key, values, 'The names are')} To keep braces as text, double them: "
                f"{{{{name}}}}."
            )
        try:
            if _LONG_NUMBER.search(form) and not (
                isinstance(values[key], Moment) and is_date_format(form)
            ):
                raise ValueError("it is too wide")
            return format(values[key], form)
        except ValueError as error:
            raise InputError(
                f"{found[0][:60]} has a format that does not suit {values[key]!r}: {error}. Write "
                "one of Python's, as in {member:03d} or {start:.1f}, or a date's, as in "
                "{end:%Y%m%d}."
            ) from error

    return _BRACES.sub(value, text)


def has_dates(text: str) -> bool:
    inner = (found[2] for found in _BRACES.finditer(text) if found[2])
    return any(is_date_format(name.partition(":")[2]) for name in inner)


def names_in(text: str) -> set[str]:
    inner = (found[2] for found in _BRACES.finditer(text) if found[2])
    return {name.partition(":")[0].strip().lower() for name in inner}

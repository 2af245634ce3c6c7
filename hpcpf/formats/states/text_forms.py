"""Where each variable's numbers stand in a text file: by their order, column or name."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcpf.errors import RELATIVE_PATHS, InputError
from hpcpf.formats.fortran import number_of
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.formats.text import encoding_of
from hpcpf.storage.files import reason

#: No text of a state has more numbers than this.
MOST_VALUES = 10**7
_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
#: It may have an index in brackets, and slashes as a date or a path has.
_PLAIN = r"(?:\([^()\n]{0,40}\)|[^\s,;=!#/]|(?<=\w)/(?=\w))+"
_WORD = re.compile(rf"[!#].*|{_QUOTED}|\{{[^{{}}\n]*\}}|[=/]|{_PLAIN}")
_REPEAT = re.compile(r"(\d{1,9})\*([^*]+)")
_NAME = re.compile(r"([A-Za-z_][\w%]*) *(?:\( *(\d{1,7}) *\))? *(?::(.+))?")


@dataclass(frozen=True)
class Word:
    """One value, or other word. The values of a repeat such as 3*0.0 share their `span`."""

    text: str
    span: tuple[int, int]
    line: int
    #: which of how many values of a repeat it is
    copy: int
    copies: int
    #: the Python format in which it is written back, if not at full precision
    form: str = ""


#: The words of each variable.
Found = dict[str, list[Word]]


def words_in(text: str) -> list[Word]:
    """Spaces, commas and semicolons part them, and ! or # begins a comment."""
    words: list[Word] = []
    line, passed = 1, 0
    for found in _WORD.finditer(text):
        line, passed = line + text.count("\n", passed, found.start()), found.start()
        if found[0][0] in "!#":
            continue
        count, word = 1, found[0]
        if repeat := _REPEAT.fullmatch(word):
            count, word = int(repeat[1]), repeat[2]
        if len(words) + count > MOST_VALUES:
            raise InputError("it has over ten million values. Keep so large a state in NetCDF")
        words += [Word(word, found.span(), line, k, count) for k in range(count)]
    return words


def find_variables(text: str, settings: PriorSettings) -> Found:
    if settings.order:
        return _in_order(words_in(text), [f"{{{n}}}" for n in settings.order], "prior.order")
    if settings.template:
        pattern = [word.text for word in words_in(_read_template(Path(settings.template)))]
        return _in_order(words_in(text), pattern, Path(settings.template).name)
    if settings.text == "columns":
        return _in_columns(text)
    return _by_name(text, {name.lower() for name in settings.variables})


def _in_order(words: list[Word], pattern: Sequence[str], origin: str) -> Found:
    """A name in braces takes values. Any other word must be the file's, but for its numbers."""
    slots = list(_slots(pattern, origin))
    found: Found = {}
    for word, (name, form, literal) in zip(words, slots, strict=False):
        if name:
            found.setdefault(name, []).append(replace(word, form=form))
        elif word.text.lower() != literal.lower() and not _is_value(literal):
            raise InputError(
                f"line {word.line}: it has {word.text[:30]!r} where {origin} has {literal[:30]!r}. "
                "Make them agree"
            )
    if len(words) != len(slots):
        raise InputError(
            f"it has {len(words)} values and words, and {origin} has {len(slots)}. Check that the "
            "file is whole, that spaces part its numbers, and that an array has its length, as in "
            "ice(3)"
        )
    return found


def _slots(pattern: Sequence[str], origin: str) -> Iterator[tuple[str, str, str]]:
    """For each word of the file: its variable and its format, or else what it should be."""
    for item in pattern:
        if not item.startswith("{"):
            yield "", "", item
            continue
        if not (found := _NAME.fullmatch(item[1:-1].strip())):
            raise InputError(
                f"{origin} has {item[1:-1][:40]!r}. Write a name, or one with a length or a "
                "format, as in ice(3) or depth:8.3f"
            )
        try:
            if re.search(r"\d{3}", found[3] or ""):
                raise ValueError("it is too wide")
            format(0.5, found[3] or "")
        except ValueError as error:
            raise InputError(
                f"{origin} has the format {found[3][:40]!r}: {error}. Write one of Python's for "
                "a float, as in depth:8.3f"
            ) from error
        yield from [(found[1], found[3] or "", "")] * int(found[2] or 1)


def _is_value(word: str) -> bool:
    """One that the program may change, such as a counter, a date or a file's name."""
    return bool(re.match(r"""[-+.]?\d|['"]|\.?(t|f|true|false)\.?$""", word, re.I))


def _in_columns(text: str) -> Found:
    """The heading is the last line above the numbers that has a name for each, even a comment."""
    rows: dict[int, list[Word]] = {}
    for word in words_in(text):
        rows.setdefault(word.line, []).append(word)
    body = [row for row in rows.values() if any(_is_number(word.text) for word in row)]
    first = next((row for row in body if 2 * sum(_is_number(w.text) for w in row) >= len(row)), [])
    above = text.split("\n")[: first[0].line - 1] if first else []
    for line in reversed(above):
        names = re.findall(r"[^\s,;]+", re.sub(r"""[(\[].*?[)\]]|[#!"'\ufeff]""", "", line))
        if len(names) == len(first) and all(map(_NAME.fullmatch, names)):
            break
    else:
        raise InputError(
            "it has no rows of numbers below a heading with a name for each column. Add one, or "
            "list the values in prior.order"
        )
    if len(set(names)) < len(names):
        raise InputError("two of its columns have the same name. Rename one")
    table = [row for line, row in rows.items() if line >= first[0].line]
    for row in table:
        if len(row) != len(names):
            raise InputError(
                f"line {row[0].line}: there are {len(row)} values below {len(names)} headings. "
                "Check that the file is whole, and that spaces part its numbers"
            )
    return {name: [row[k] for row in table] for k, name in enumerate(names)}


def _is_number(word: str) -> bool:
    """Or what stands for one that has gone wrong."""
    return math.isfinite(number_of(word)) or bool(
        re.match(r"\*\*|-?(nan|inf(inity)?)$", word, re.I)
    )


def _by_name(text: str, analysed: set[str]) -> Found:
    """Each variable has the values that follow `name =`, and any `name(2) =` adds to them."""
    found: Found = {}
    values: list[Word] = []
    words, name, passed = words_in(text), "", 0
    for word, following in zip(words, [*words[1:], None], strict=False):
        gap, passed = text[passed : word.span[0]], word.span[1]
        if following and following.text == "=":
            name, _, index = word.text.lower().partition("(")
            values, start = found.setdefault(name, []), re.match(r" *(\d+) *[:)]", index)
            follows = int(start[1]) == len(values) + 1 if start else not (values or index)
            if not follows and name in analysed:
                raise InputError(
                    f"line {word.line}: '{name}' is set twice, or not in the order 1, 2, 3. Put "
                    "that right, or describe the file in prior.template"
                )
        elif word.text[0] in "&$[/":  # a group begins or ends
            values, name = [], ""
        elif word.text != "=":
            if name in analysed and re.sub("[!#].*", "", gap).count(",") > bool(values):
                raise InputError(f"line {word.line}: '{name}' leaves a value out. Give all of them")
            values.append(word)
    if not found:
        raise InputError("it has nothing of the form name = value. Check prior.text")
    return found


def _read_template(path: Path) -> str:
    try:
        data = path.read_bytes()
        return data.decode(encoding_of(data), "surrogateescape")
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"cannot read prior.template, {path}: {reason(error)}. {RELATIVE_PATHS.rstrip('.')}"
        ) from error

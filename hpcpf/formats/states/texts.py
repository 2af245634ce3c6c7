"""A state in a text file, shown with the interface of netCDF4.

Only the numbers that have changed are written anew, so all else stays as the program wrote it.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.foreign import Group, Variable
from hpcpf.formats.fortran import number_of, why_no_number
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.formats.states.text_forms import Found, Word, find_variables
from hpcpf.formats.text import encoding_of
from hpcpf.geometry.coordinates import standard_name
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import reason


class TextFile(Group):
    """Its state is at one place, where an array is as a column's layers, unless it has places.

    Those are given by arrays called lat and lon, or by those of `prior.coordinates`.
    """

    def __init__(self, values: dict[str, Array], settings: PriorSettings, path: Path) -> None:
        named = {text.rpartition("=")[2].strip().lower() for text in settings.coordinates}
        places = [n for n in values if n.lower() in named or standard_name(n) in ("lat", "lon")]
        count = max((values[name].size for name in places), default=1)
        self.has_places = count > 1 and (len(places) > 1 or bool(named))
        variables = {}
        for name, own in values.items():
            if len(own) == 1:
                variables[name] = Variable(name, (), own.reshape(()), {})
            elif self.has_places and len(own) == count:
                labels = {} if name in places else {"coordinates": " ".join(places)}
                variables[name] = Variable(name, ("row",), own, labels)
            else:
                variables[name] = Variable(name, (f"{name}_index",), own, {})
        super().__init__(variables, {}, {}, path)


@contextmanager
def open_text(path: Path, settings: PriorSettings, writable: bool) -> Iterator[TextFile]:
    """Any error names the file. If it is `writable`, the caller must explain an OSError."""
    try:
        data = path.read_bytes()
        encoding = encoding_of(data).removesuffix("-sig")
        text = data.decode(encoding, "surrogateescape")
        plain = re.sub("\r(?!\n)", "\n", text).replace("\ufeff", " ")  # of the same length
        found = find_variables(plain, settings)
        values = _numbers(found, settings)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {reason(error)}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}.") from error
    old = {name: own.copy() for name, own in values.items()}
    yield TextFile(values, settings, path)
    changed = {
        found[name][k]: float(own[k])
        for name, own in values.items()
        for k in np.flatnonzero(own != old[name])
    }
    if writable and changed:
        try:
            text = _rewritten(text, changed)
        except InputError as error:
            raise InputError(f"{path}: {error}.") from error
        path.write_bytes(text.encode(encoding, "surrogateescape"))


def _numbers(found: Found, settings: PriorSettings) -> dict[str, Array]:
    """Of the variables that hold nothing else. Those of the state must."""
    analysed, values = {name.lower() for name in settings.variables}, {}
    for name, words in found.items():
        own = np.array([number_of(word.text) for word in words])
        if len(own) and not np.isnan(own).any():
            values[name] = own
        elif name.lower() in analysed and words:
            word = words[int(np.isnan(own).argmax())]
            raise InputError(f"line {word.line}: '{name}' is {why_no_number(word.text)}")
    return values


def _rewritten(text: str, changed: dict[Word, float]) -> str:
    """A repeat such as 3*0.0 is spelled out if any of its values has changed."""
    spans: dict[tuple[int, int], list[str]] = {}
    for word, value in changed.items():
        spans.setdefault(word.span, [word.text] * word.copies)[word.copy] = _written(value, word)
    parts, passed = [], 0
    for (start, end), word in sorted({word.span: word for word in changed}.items()):
        before, new = text[passed:start], " ".join(spans[start, end])
        if word.form and word.copies == 1:  # it must end in the same column
            before = before.rstrip(" ")
            room = end - passed - len(before)
            is_parted = text[max(0, end - room - 1) : end - room] in ("", "\n", ",", ";", "=")
            if len(new := new.strip()) > (room if is_parted else room - 1):
                raise InputError(
                    f"line {word.line}: {new} does not fit its {room} columns. Give it a format "
                    "with fewer digits, or bound that variable"
                )
            new = new.rjust(room)
        parts += [before, new]
        passed = end
    return "".join([*parts, text[passed:]])


def _written(value: float, word: Word) -> str:
    """A whole number that had no point gets none, since the program may read it as an integer."""
    if word.form:
        return format(value, word.form)
    if value.is_integer() and abs(value) < 2**31 and re.fullmatch(r"[-+]?\d+", word.text):
        return str(int(value))
    return repr(value)

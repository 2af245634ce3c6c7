"""The records of DART's observation sequences, in their ASCII and binary forms.

A record holds copies of the value, quality flags, a location, a type, whatever that type adds, the
time as seconds and days since 1601, and the error's variance.
"""

import re
import struct
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.table import require_few
from hpcpf.formats.text import short_lines
from hpcpf.kernels.arrays import Array

_FIELDS = (
    "line",
    "value",
    "flag",
    "verdict",
    "a",
    "b",
    "c",
    "which",
    "kind",
    "seconds",
    "variance",
)


@dataclass
class Records:
    #: the names of the types, by their numbers
    types: dict[int, str]
    columns: dict[str, Array]
    #: loc1d or loc3d, or nothing if there are no records
    location: str
    #: what the column `line` counts
    unit: str = "line"
    warning: str = ""


class _Lines:
    """The lines that are not blank, counted."""

    def __init__(self, file: TextIO) -> None:
        self.number, self.ended = 0, True
        #: the length of the shortest variance so far, and whether the last may have been cut
        self.shortest, self.may_be_cut = 0, False
        self.rest = self._each(file)

    def _each(self, file: TextIO) -> Iterator[str]:
        for self.number, line in enumerate(short_lines(file), 1):
            if text := line.strip():
                self.ended = line[-1] in "\r\n"
                yield text

    def take(self, word: str = "") -> str:
        """The next line, which must start with `word`."""
        line = next(self.rest, None)
        if line is None:
            raise EOFError
        if word and not line.startswith(word):
            raise ValueError(f"expected {word}, not {line[:40]!r}")
        return line

    def pair(self, word: str) -> tuple[int, int]:
        first, second = re.findall(r"-?\d+", self.take(word))
        return int(first), int(second)


def ascii_records(file: TextIO) -> Records:
    lines = _Lines(file)
    try:
        return _parse(lines)
    except (EOFError, ValueError, IndexError, OverflowError) as error:
        cause = "the file ends early" if isinstance(error, EOFError) else str(error)[:100]
        raise InputError(
            f"line {lines.number}: {cause}. Check that this obs_seq is whole, and not truncated."
        ) from error


def _parse(lines: _Lines) -> Records:
    lines.take("obs_sequence")
    lines.take("obs_")
    listed = [lines.take().split() for _ in range(int(lines.take()))]
    copies, flags = lines.pair("num_copies")
    count = lines.pair("num_obs")[0]
    require_few(count)
    labels = [lines.take().lower() for _ in range(copies + flags)]
    lines.take("first")
    chosen = _copies(labels, copies, count)
    numbers, location = array("d"), ""
    if count:
        lines.take("OBS")
    for left in reversed(range(count)):
        line, data = lines.number, [lines.take() for _ in range(len(labels) + 1)]
        lines.take("obdef")
        location = lines.take(location or "loc")
        place = lines.take().split()
        while location == "loc3d" and len(place) < 4:  # some compilers break this line
            place += lines.take().split()
        lines.take("kind")
        kind = int(lines.take())
        numbers.extend((line, *(np.nan if k is None else _real(data[k]) for k in chosen)))
        numbers.extend([*map(_real, place), 0, 0, 0][:4])
        numbers.extend((kind, *_ending(lines, last=not left)))
    warning = ""
    if lines.may_be_cut:
        warning = "its last line has no line end: check that no digit is missing"
    return Records(
        {int(n): name for n, name in listed}, _columns(numbers), location, warning=warning
    )


def _ending(lines: _Lines, last: bool) -> tuple[float, float]:
    """The time in seconds and the variance, which stand just before the next record."""
    time = variance = ""
    for line in lines.rest:
        if line.startswith("OBS"):
            if last:
                raise ValueError("there are more records than num_obs says")
            break
        time, variance = variance, line
    else:
        if not last:
            raise EOFError
        if not lines.ended:
            if lines.shortest and len(variance) < lines.shortest:
                raise ValueError("the last line has no line end, and fewer digits than the others")
            lines.may_be_cut = not lines.shortest
    lines.shortest = min(lines.shortest or len(variance), len(variance))
    if len(parts := time.split()) != 2:
        raise ValueError("a record does not end with its time and variance")
    return int(parts[0]) + 86400.0 * int(parts[1]), _real(variance)


def _real(text: str) -> float:
    return float(text.replace("D", "E").replace("_", "?"))


def _copies(labels: Sequence[str], copies: int, count: int) -> tuple[int | None, ...]:
    """The indices of the observed value, of the data's own quality flag, and of DART's."""
    value = next((k for k in range(copies) if "obs" in labels[k]), None)
    if value is None and count:
        raise InputError(
            "none of its copies (DART's name for a record's values) is labelled as the "
            "observation. Give an obs_seq that has observed values, such as obs_seq.out."
        )
    flags = range(copies, len(labels))
    incoming = next((k for k in flags if "dart" not in labels[k]), None)
    return value or 0, incoming, next((k for k in flags if "dart" in labels[k]), None)


def _columns(numbers: array) -> dict[str, Array]:
    return dict(
        zip(_FIELDS, np.frombuffer(numbers).reshape(-1, len(_FIELDS)).T.copy(), strict=True)
    )


def binary_records(data: bytes) -> Records:
    try:
        return _Binary(data).records()
    except (struct.error, ValueError, IndexError, KeyError) as error:
        raise InputError(
            "its records are not those of a binary obs_seq. Check that it is whole, and not "
            "truncated; DART's obs_sequence_tool can also write it in ASCII."
        ) from error


class _Binary:
    """Fortran's records, each between two copies of its length, in either byte order."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at, self.order = data, 0, "<" if data[0] else ">"
        self._length = struct.Struct(f"{self.order}i").unpack_from

    def take(self) -> bytes:
        length, start = self._length(self.data, self.at)[0], self.at + 4
        if length < 0 or self._length(self.data, start + length)[0] != length:
            raise ValueError
        self.at = start + length + 4
        return self.data[start : start + length]

    def numbers(self, kinds: str, record: bytes | None = None) -> tuple:
        return struct.unpack(self.order + kinds, self.take() if record is None else record)

    def records(self) -> Records:
        self.take(), self.take()
        listed = [self.take() for _ in range(self.numbers("i")[0])]
        types = {self.numbers("i", r[:4])[0]: r[4:].decode("latin1").strip() for r in listed}
        copies, flags, count, _ = self.numbers("4i")
        require_few(count)
        labels = [self.take().decode("latin1").lower() for _ in range(copies + flags)]
        chosen = _copies(labels, copies, count)
        self.take()
        numbers, location = array("d"), ""
        for number in range(1, count + 1):
            real = {4: "f", 8: "d"}[self._length(self.data, self.at)[0]]
            step, start = struct.calcsize(real) + 8, self.at + 4
            own = [
                np.nan
                if k is None
                else struct.unpack_from(self.order + real, self.data, start + k * step)[0]
                for k in chosen
            ]
            self.at += step * len(labels)
            self.numbers("3i")
            record = self.take()
            location = "loc1d" if len(record) == step - 8 else "loc3d"
            place = self.numbers(real if location == "loc1d" else f"3{real}i", record)
            kind = self.numbers("i")[0]
            time, variance = self._ending(step, len(labels), last=number == count)
            seconds, days = self.numbers("2i", time)
            numbers.extend((number, *own, *[*place, 0, 0, 0][:4], kind, seconds + 86400.0 * days))
            numbers.extend(self.numbers(real, variance))
        if self.at != len(self.data):
            raise ValueError
        return Records(types, _columns(numbers), location, "record")

    def _ending(self, step: int, labels: int, last: bool) -> tuple[bytes, bytes]:
        """Read on to a record's time and variance, past whatever its type adds before them."""
        time, variance = self.take(), self.take()
        while not (self.at == len(self.data) if last else self._starts(step, labels)):
            time, variance = variance, self.take()
        return time, variance

    def _starts(self, step: int, labels: int) -> bool:
        links = self.at + step * labels
        marks = (self._length(self.data, at)[0] for at in (self.at, links, links + 16))
        return tuple(marks) == (step - 8, 12, 12)

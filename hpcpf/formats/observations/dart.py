"""DART's observation sequences, in their ASCII form.

A record holds copies of the value, quality flags, a location, a type, whatever that type adds, the
time as seconds and days since 1601, and the error's variance.
"""

import re
from array import array
from collections.abc import Iterator
from datetime import datetime
from typing import TextIO

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.clock import Clock
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import MOST_OBSERVATIONS, Table, too_many
from hpcpf.geometry.coordinates import Cartesian
from hpcpf.kernels.arrays import Array
from hpcpf.observations.status import Status

MISSING = -888888.0
_VERTICAL = {"level": 1, "pressure": 2, "height": 3}
_IDENTITY = "RAW_STATE_VARIABLE"
_FIELDS = ("line", "value", "flag", "a", "b", "c", "which", "kind", "seconds", "variance")


class _Lines:
    """The lines that are not blank, counted."""

    def __init__(self, file: TextIO) -> None:
        self.number, self.ended = 0, True
        self.rest = self._each(file)

    def _each(self, file: TextIO) -> Iterator[str]:
        for self.number, line in enumerate(file, 1):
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


def read_dart(file: TextIO, origin: str, request: Request) -> Table:
    lines = _Lines(file)
    try:
        types, records, location = _parse(lines)
    except (EOFError, ValueError, IndexError, OverflowError) as error:
        cause = "the file ends early" if isinstance(error, EOFError) else str(error)[:100]
        raise InputError(
            f"line {lines.number}: {cause}. Check that this obs_seq is whole, and not truncated."
        ) from error
    numbers, kinds = np.unique(records["kind"], return_inverse=True)
    names = [_IDENTITY if k < 0 else types.get(int(k), f"type {k:g}") for k in numbers]
    names = ["" if n == _IDENTITY and request.variable(n) is None else n for n in names]
    columns = {"value": records["value"], "error_variance": records["variance"]}
    columns |= _coordinates(records, location, request)
    if request.cycling:
        clock = Clock.of(request.options.time_units)
        columns["time"] = clock.at(datetime(1601, 1, 1)) + records["seconds"] / clock.seconds
    for values in columns.values():
        values[values == MISSING] = np.nan
    table = Table(origin, "line", records["line"].astype(np.int64), columns, names, kinds)
    table.several_times = not request.cycling and len(np.unique(records["seconds"])) > 1
    table.leave_out(records["flag"] > request.options.qc_threshold, Status.QUALITY_FLAG)
    return table


def _parse(lines: _Lines) -> tuple[dict[int, str], dict[str, Array], str]:
    lines.take("obs_sequence")
    lines.take("obs_")
    listed = [lines.take().split() for _ in range(int(lines.take()))]
    copies, flags = lines.pair("num_copies")
    count = lines.pair("num_obs")[0]
    if count > MOST_OBSERVATIONS:
        too_many(count)
    labels = [lines.take().lower() for _ in range(copies + flags)]
    lines.take("first")
    value = next((k for k in range(copies) if "obs" in labels[k]), None)
    if value is None and count:
        raise InputError("no copy is labelled as the observation. Give an obs_seq that has values.")
    flag = next((k for k in range(copies, len(labels)) if "dart" not in labels[k]), None)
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
        numbers.extend((line, _real(data[value or 0]), 0 if flag is None else _real(data[flag])))
        numbers.extend([*map(_real, place), 0, 0, 0][:4])
        numbers.extend((kind, *_ending(lines, last=not left)))
    records = np.frombuffer(numbers).reshape(-1, len(_FIELDS)).T.copy()
    return {int(n): name for n, name in listed}, dict(zip(_FIELDS, records, strict=True)), location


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
            raise ValueError("the last line has no line end; add one if no digit is missing")
    if len(parts := time.split()) != 2:
        raise ValueError("a record does not end with its time and variance")
    return int(parts[0]) + 86400.0 * int(parts[1]), _real(variance)


def _real(text: str) -> float:
    return float(text.replace("D", "E").replace("_", "?"))


def _coordinates(records: dict[str, Array], location: str, request: Request) -> dict[str, Array]:
    geometry = request.layout.grid.geometry if request.layout.grid else None
    if not location:
        return {name: np.empty(0) for name in request.coordinates}
    if location == "loc1d" and isinstance(geometry, Cartesian) and len(geometry.axes) == 1:
        axis = geometry.axes[0]
        length = axis.period or np.ptp(axis.values) + axis.spacing
        return {geometry.names[0]: axis.coordinates(np.zeros(1)) + length * records["a"]}
    if location != "loc3d" or set(request.coordinates) != {"lat", "lon"}:
        raise InputError(
            f"its locations are {location[:20]}, and the grid's {', '.join(request.coordinates)}. "
            "loc1d needs a line, and loc3d a grid of latitude and longitude."
        )
    columns = {"lon": np.degrees(records["a"]), "lat": np.degrees(records["b"])}
    if request.further and request.options.vertical == "none":
        raise InputError(
            f"the state varies along {request.further[0]}. Set observations.vertical to what that "
            "is, in DART's units: level, pressure (Pa) or height (m)."
        )
    for name in request.further:
        same = records["which"] == _VERTICAL[request.options.vertical]
        columns[name] = np.where(same, records["c"], np.nan)
    return columns

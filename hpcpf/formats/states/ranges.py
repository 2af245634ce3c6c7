"""Valid ranges that are no bounds: those that differ between members, or are a field's extremes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.formats.packing import Packing
from hpcpf.formats.states.catalogue import Entry
from hpcpf.kernels.arrays import Array

#: A file's least and greatest valid value, and the step between the values that it can store
Stated = Sequence[float]

#: Limits that agree so closely are the same, as in single and in double precision.
_ROUNDING = 2e-7
#: Values within this part of the range from one of its ends reach that end.
_NEAR = 0.05
#: A limit that someone has chosen has at most so many digits, and usually at most the second.
_MOST_DIGITS, _USUAL_DIGITS = 5, 2


@dataclass(frozen=True)
class ValidRange:
    #: what lies outside this is valid in no member
    hull: tuple[float, float]
    #: the ends that are true limits of the quantity, with infinity for the others
    bounds: tuple[float, float]
    is_packed: bool
    #: whether every member has a range of its own, so that the hull holds all good values
    is_complete: bool

    @classmethod
    def of(cls, stated: Sequence[Stated]) -> "ValidRange":
        """An end is a bound if all the files state it alike."""
        table, hull, bounds = np.array(stated, float), [], []
        for ends, side in ((table[:, 0], -1), (table[:, 1], 1)):
            given = ends[np.isfinite(ends)]
            if not given.size:
                given = ends[:1]
            agree = np.isclose(ends, given[0], _ROUNDING, table[:, 2].max()).all()
            hull.append(float(given[0] if agree else side * (side * given).max()))
            bounds.append(hull[-1] if agree else side * math.inf)
        is_complete = bool((np.isfinite(table[:, :2]) == np.isfinite(hull)).all())
        is_packed = bool(table[:, 2].any())
        return cls((hull[0], hull[1]), (bounds[0], bounds[1]), is_packed, is_complete)

    @property
    def is_loose(self) -> bool:
        return self.hull != self.bounds

    @property
    def may_be_extremes(self) -> bool:
        return not self.is_packed and any(map(_is_unusual, self.bounds))

    def given(self, extremes: Array) -> "ValidRange":
        """Without the bounds that are merely extremes. Those have a row for each member."""
        (low, high), ends = self.hull, (extremes[:, 0].min(), extremes[:, 1].max())
        if not math.isfinite(span := high - low):
            span = ends[1] - ends[0]
        reached = ends[0] <= low + _NEAR * span, ends[1] >= high - _NEAR * span
        exact = np.isclose(extremes, self.hull, _ROUNDING, 0).any(axis=0).all()
        if not exact and not any(
            near and _digits(end) > _MOST_DIGITS and _is_unusual(end)
            for end, near in zip(self.hull, reached, strict=True)
        ):
            return self
        first, last = (
            side * math.inf if _is_unusual(end) else end
            for end, side in zip(self.bounds, (-1, 1), strict=True)
        )
        return replace(self, bounds=(first, last), is_complete=False)


def stated_ranges(entry: Entry) -> list[Stated]:
    """Those of each of its files."""
    return [
        (*file.valid_range(entry.name), _step(file.attributes[entry.name])) for file in entry.files
    ]


def make_room(entry: Entry, values: Array) -> None:
    """Widen the valid range in the entry's files to hold the `values` that are not NaN."""
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    for file in entry.files:
        variable = file.variables[entry.name]
        for name, value in Packing.of(variable).widened(float(low), float(high)).items():
            variable.setncattr(name, value)


def _step(attributes: dict[str, object]) -> float:
    return abs(float(np.ravel(attributes.get("scale_factor", 0))[0]))  # type: ignore[call-overload]


def _is_unusual(end: float) -> bool:
    """Whether it is unlike the limits 0, 100, -1.8, 255, 1e20 and π."""
    quarters = end / (math.pi / 2)
    if not abs(end) < 1e15 or (abs(end) < 7 and abs(quarters - round(quarters)) < 1e-5):
        return False
    return _digits(end) > (_USUAL_DIGITS if end % 1 else _MOST_DIGITS)


def _digits(end: float) -> int:
    """The significant digits that it has in single precision."""
    with np.errstate(over="ignore"):
        mantissa = np.format_float_scientific(np.float32(end)).partition("e")[0]
    return sum(map(str.isdigit, mantissa))

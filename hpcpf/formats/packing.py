"""How a NetCDF variable stores values: its scale and offset, missing values and valid range."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel

#: The attributes of a valid range, and which of its ends each has
_VALID = {"valid_range": slice(0, 2), "valid_min": slice(0, 1), "valid_max": slice(1, 2)}


class Packing:
    """*Stored* values are those in the file, read as unsigned if the variable says so."""

    def __init__(self, attributes: Mapping[str, Any], dtype: np.dtype) -> None:
        self._attributes, self._dtype = attributes, dtype
        unsigned = str(attributes.get("_Unsigned")).strip().lower() == "true" and dtype.kind == "i"
        self.kind = np.dtype(f"u{dtype.itemsize}" if unsigned else dtype)
        self.scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        self.offset = float(np.ravel(attributes.get("add_offset", 0))[0])
        self.scaled = (self.scale, self.offset) != (1, 0)

    @classmethod
    def of(cls, variable: Any) -> "Packing":
        return cls({name: variable.getncattr(name) for name in variable.ncattrs()}, variable.dtype)

    @cached_property
    def codes(self) -> list[float]:
        """The stored values that mean "missing". NetCDF has no default one for bytes."""
        from netCDF4 import default_fillvals

        default = default_fillvals[self._dtype.str[1:]] if self._dtype.itemsize > 1 else ()
        fill = self._stored(self._attributes.get("_FillValue", ())) or self._stored(default)
        return sorted(fill + self._stored(self._attributes.get("missing_value", ())))

    @property
    def valid(self) -> tuple[float, float]:
        """The valid range in stored values.

        CF wants it stated in those, but some packed files state it in floats, and mean unpacked.
        """
        low, high = -np.inf, np.inf
        for given, side in self._ends:
            if self._is_unpacked(given):
                side *= int(np.sign(self.scale))
                values = [np.rint((float(given[0]) - self.offset) / self.scale)]
            else:
                values = self._stored(given)
            for value in values[:1]:
                low, high = (max(low, value), high) if side < 0 else (low, min(high, value))
        return (low, high) if low < high else (-np.inf, np.inf)

    @property
    def valid_range(self) -> tuple[float, float]:
        """The valid range in unpacked values."""
        low, high = sorted(self.unpack(np.array(self.valid)).tolist())
        return low, high

    def widened(self, low: float, high: float) -> dict[str, np.ndarray]:
        """The attributes that must change for the valid range to hold these unpacked values."""
        whole, valid = self.kind.kind != "f", self.valid
        if not (np.isfinite([low, high]).all() and np.isfinite(valid).any()):
            return {}
        info: Any = np.iinfo(self.kind) if whole else np.finfo(self.kind)
        ends = np.sort((np.array([low, high]) - self.offset) / self.scale)
        ends = np.clip([np.floor(ends[0]), np.ceil(ends[1])] if whole else ends, info.min, info.max)
        if valid[0] <= ends[0] and ends[1] <= valid[1]:
            return {}
        stored = ends.astype(self.kind)
        if not whole:  # rounded outwards
            outwards = np.nextafter(stored, np.array([info.min, info.max]))
            stored = np.where([stored[0] > ends[0], stored[1] < ends[1]], outwards, stored)
        stored = np.array([min(stored[0], valid[0]), max(stored[1], valid[1])], float)
        changes = {}
        for name, part in _VALID.items():
            if name in self._attributes:
                if self._is_unpacked(old := np.ravel(self._attributes[name])):
                    changes[name] = np.sort(self.unpack(stored))[part].astype(old.dtype)
                else:
                    changes[name] = stored[part].astype(self.kind).astype(self._dtype.str[1:])
        return changes

    @property
    def plain(self) -> bool:
        """Whether stored values need no unpacking: unscaled floats with at most two `codes`."""
        return (
            self.kind.kind == "f"
            and self.kind.itemsize > 2
            and not self.scaled
            and len(self.codes) < 3
        )

    @property
    def code_pair(self) -> tuple[float, float]:
        """The `codes` of a `plain` variable for a kernel, with NaN for those that it lacks."""
        first, second, *_ = *self.codes, np.nan, np.nan
        return first, second

    def blank(self, stored: np.ndarray) -> None:
        """Turn the `codes` in a contiguous array of `plain` values into NaN."""
        _blank(stored.reshape(-1), *self.code_pair)

    def overlay(
        self,
        values: Array,
        bounds: tuple[float, float],
        stored: np.ndarray,
        wet: Mask | None = None,
    ) -> int:
        """A faster `pack` for `plain` values, which writes into the contiguous array `stored`.

        It changes that only where `wet` is true, or without `wet` where `values` is not NaN.
        Returns how many values were clipped to the storable range.
        """
        limits, storable = self._limits(bounds), self._limits((-np.inf, np.inf))
        return _overlay(values.ravel(), wet, *limits, *storable, stored.reshape(-1))

    def unpack(self, stored: Array) -> Array:
        return np.asarray(stored * self.scale + self.offset) if self.scaled else stored

    def pack(self, values: Array, bounds: tuple[float, float]) -> tuple[np.ndarray, int]:
        """Stored values, with zero for NaN, and how many were clipped to the storable range."""
        whole, codes = self.kind.kind != "f", self.codes
        info: Any = np.iinfo(self.kind) if whole else np.finfo(self.kind)
        low, high = max(float(info.min), self.valid[0]), min(float(info.max), self.valid[1])
        while whole and high in codes and high - 1 < high:
            high -= 1
        new = (values - self.offset) / self.scale if self.scaled else values
        new = np.rint(new) if whole else new
        clipped = int(((new < low) | (new > high)).sum())
        new = np.clip(np.clip(new, *self._inside(bounds)), low, high)
        if whole:
            for code in codes:
                new[new == code] += 1
        return np.nan_to_num(new).astype(self.kind), clipped

    def _limits(self, bounds: tuple[float, float]) -> tuple[float, float]:
        """The least and the greatest `plain` value that is both storable and within `bounds`."""
        largest, (low, high) = float(np.finfo(self.kind).max), self.valid
        first, last = np.clip(self._inside(bounds), max(low, -largest), min(high, largest))
        return float(first), float(last)

    def _inside(self, bounds: tuple[float, float]) -> tuple[float, float]:
        """The outermost stored values that are within `bounds`."""
        low, high = sorted((bound - self.offset) / self.scale for bound in bounds)
        if self.kind.kind != "f":
            return np.ceil(low - 1e-9), np.floor(high + 1e-9)
        with np.errstate(over="ignore"):
            first, last = np.array([low, high]).astype(self.kind)
        first = first if float(first) >= low else np.nextafter(first, np.inf)
        return float(first), float(last if float(last) <= high else np.nextafter(last, -np.inf))

    @cached_property
    def _ends(self) -> list[tuple[np.ndarray, int]]:
        """Each limit as it is stated, with -1 for a lower one and 1 for an upper one."""
        both, low, high = (np.ravel(self._attributes.get(name, ())) for name in _VALID)
        pair = [(both[:1], -1), (both[1:], 1)] if len(both) == 2 else []
        return [*pair, (low, -1), (high, 1)]

    def _is_unpacked(self, given: np.ndarray) -> bool:
        """Whether a limit is stated in unpacked values."""
        packed = self.scaled and self.kind.kind != "f"
        return packed and given.size > 0 and given.dtype.kind == "f" and not self._reads_as_stored()

    def _reads_as_stored(self) -> bool:
        """Whether limits in floats are whole numbers that no unpacked value could reach."""
        floats = [
            float(given[0]) for given, _ in self._ends if given.size and given.dtype.kind == "f"
        ]
        info = np.iinfo(self.kind)
        low, high = sorted(self.unpack(np.array([info.min, info.max], float)))
        beyond = any(
            not low - 3 * (high - low) <= value <= high + 3 * (high - low) for value in floats
        )
        return beyond and all(value % 1 == 0 and info.min <= value <= info.max for value in floats)

    def _stored(self, given: Any) -> list[float]:
        """An attribute's values in the stored type. Integers ignore those that they cannot hold."""
        given = np.ravel(given)
        with suppress(ValueError):  # some files state them as text
            given = given.astype(float) if given.dtype.kind in "US" else given
        if given.dtype.kind not in "iuf":
            return []
        with np.errstate(all="ignore"):
            stored, signed = given.astype(self.kind), given.astype(self._dtype)
        fits = self.kind.kind == "f" or ((stored == given) | (signed == given)).all()
        return stored.astype(float).tolist() if fits else []


@kernel
def _blank(values: Array, code: float, other: float) -> None:
    for i in range(len(values)):
        values[i] = np.nan if (values[i] == code) | (values[i] == other) else values[i]


@kernel
def _overlay(
    values: Array, wet: Mask | None, low: float, high: float, least: float, most: float, old: Array
) -> int:
    clipped = 0
    for i in range(len(values)):
        value = values[i]
        wanted = value == value if wet is None else wet[i]
        clipped += wanted & ((value < least) | (value > most))
        value = low if value < low else high if value > high else value
        old[i] = value if wanted else old[i]
    return clipped

"""The memory that hpcpf shares with a coupled program: an order, and then the fields.

It has no name, so only a process that is handed it can reach it, and it ends with the last one.
"""

import mmap
import os
from collections.abc import Mapping

import numpy as np

from hpcpf.formats.states.comparison import HUGE
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel

#: as in hpcpf.c
NAME = "S128"
_ORDER = np.dtype(
    [("steps", "i8"), ("member", "i8"), ("seed", "i8"), ("parameters", "i8"), ("time", "f8")]
)
_PARAMETER = np.dtype([("name", NAME), ("value", "f8"), ("was_read", "i8")])


class SharedMemory:
    """Its fields are doubles in the files' order. Their land keeps the program's first values."""

    def __init__(
        self, layout: Layout, orders: Mapping[str, Indices | None], parameters: list[str]
    ) -> None:
        self.layout, self._orders = layout, orders
        head = _ORDER.itemsize + len(parameters) * _PARAMETER.itemsize
        self._start = -(-head // mmap.PAGESIZE) * mmap.PAGESIZE
        self.file = os.memfd_create("hpcpf")
        os.fchmod(self.file, 0o600)
        os.ftruncate(self.file, self._start + 8 * layout.state_size)
        memory = mmap.mmap(self.file, 0)
        self.order = np.frombuffer(memory, _ORDER, 1)
        self.parameters = np.frombuffer(memory, _PARAMETER, len(parameters), _ORDER.itemsize)
        self.parameters["name"] = [name.encode() for name in parameters]
        self._values = np.frombuffer(memory, float, layout.state_size, self._start)
        #: by field, in the files' order
        self.wet: dict[str, Mask] = {f.name: self._as_in_file(f.name, f.water) for f in layout}
        self._land: dict[str, Array] = {}

    def offset(self, name: str) -> int:
        """The byte at which that field begins."""
        return int(self._start + 8 * self.layout.slices[name].start)

    def keep_land(self) -> None:
        """Once the program has handed over its first arrays."""
        self._land = {
            field.name: self._values[self.layout.slices[field.name]].copy()
            for field in self.layout
            if field.wet is not None
        }

    def put(self, state: Array) -> None:
        """Within its bounds."""
        for field in self.layout:
            name, own = field.name, self.layout.slices[field.name]
            values, shared = self._as_in_file(name, state[own]), self._values[own]
            low, high = float(field.bounds.minimum), float(field.bounds.maximum)
            if name in self._land:
                _put_water(values, low, high, self.wet[name], self._land[name], shared)
            elif low > -np.inf or high < np.inf:
                np.clip(values, low, high, out=shared)
            else:
                shared[:] = values

    def take(self, state: Array) -> str:
        """With zero on land. Returns what is wrong with it, if anything."""
        for field in self.layout:
            own, order = self.layout.slices[field.name], self._orders[field.name]
            taken = state[own] if order is None else np.empty(field.size)
            bad = _take_water(self._values[own], self.wet[field.name], taken)
            if order is not None:
                state[own][order] = taken
            if bad:
                return f"'{field.name}' is NaN, infinite or missing at {bad:,} of its points"
        return ""

    def close(self) -> None:
        os.close(self.file)

    def _as_in_file(self, name: str, values: np.ndarray) -> np.ndarray:
        order = self._orders[name]
        return values if order is None else values[order]


@kernel
def _put_water(values: Array, low: float, high: float, wet: Mask, land: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = min(max(values[i], low), high) if wet[i] else land[i]


@kernel
def _take_water(values: Array, wet: Mask, out: Array) -> int:
    bad = 0
    for i in range(len(out)):
        out[i] = value = values[i] if wet[i] else 0.0
        bad += not abs(value) < HUGE
    return bad

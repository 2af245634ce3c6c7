"""Reading and rewriting a program's restart files between its runs, once the layout is known."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.packing import Packing
from hpcpf.formats.states.catalogue import Entry
from hpcpf.formats.states.companions.revision import Revision, renew_all_attributes
from hpcpf.formats.states.comparison import HUGE
from hpcpf.formats.states.fields import arranged, as_in_file, write_field
from hpcpf.formats.states.parts import open_member
from hpcpf.formats.states.ranges import make_room
from hpcpf.formats.states.settings import Reading, Variables
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.storage.files import writing


class Restart:
    """Reads and rewrites one member's files in place. A state has zero on land."""

    def __init__(
        self, layout: Layout, reading: Reading, keys: Variables, revision: Revision | None = None
    ) -> None:
        self.layout, self.reading, self.keys = layout, reading, keys
        self.revision = revision or Revision()
        self._wet = {field.name: field.water for field in layout}
        #: how each field was stored in the files last read
        self._packings: dict[str, Packing] = {}
        #: what those files have on land, for the fields that have one value there
        self.land: dict[str, float] = {}
        self._rows: dict[str, tuple[tuple[int, str], np.ndarray]] = {}

    def read(self, paths: Sequence[Path], state: Array | None = None) -> Array:
        """Refuses files that are cut short, of another shape, or not finite in the water.

        A `state` may go on with further variables, which are left alone.
        """
        state = np.empty(self.layout.state_size) if state is None else state
        self.land = {}
        with open_member(paths, self.reading, self.keys) as catalogue:
            for field in self.layout:
                entry, own = catalogue.variable(field.name), state[self.layout.slices[field.name]]
                packing = self._packings[field.name] = entry.packing
                if not entry.has_shape(field.sizes):
                    problem = f"'{field.name}' has the shape {entry.sizes}, not {dict(field.sizes)}"
                    if len(entry.long) > len(field.axes) + len(field.points.dimensions):
                        problem += ". Set prior.record if it gains a time"
                    raise InputError(problem)
                values = entry.stored_values() if entry.plain else entry.read(slice(0, 1))
                found = arranged(entry, values, field.sizes)
                codes = packing.code_pair if entry.plain else (np.nan, np.nan)
                flat, wet = np.ascontiguousarray(field.flat(found)[0]), self._wet[field.name]
                land = float(flat[wet.argmin()])
                bad, varied = _take_water(flat, wet, *codes, land, own)
                self.land |= {field.name: land} if entry.plain and not varied else {}
                if bad:
                    raise InputError(
                        f"'{field.name}' is NaN, infinite or missing at {bad:,} of its points."
                    )
        return state

    def write(self, paths: Sequence[Path], state: Array, land: Mapping[str, float]) -> set[str]:
        """Write `state`. Returns the variables that were clipped to what the files can store.

        `land` has the constants that `read` found on land. For those variables, the old values need
        not be read again.
        """
        clipped: Counter[str] = Counter()
        with writing(paths[0]), open_member(paths, self.reading, self.keys, True) as catalogue:
            member = self.revision.member(self.layout, catalogue)
            for field in self.layout:
                entry, own = catalogue.variable(field.name), state[self.layout.slices[field.name]]
                wet = self._wet[field.name]
                if field.name in self.revision.loose:
                    make_room(entry, own[wet])
                if not entry.plain:
                    rows = np.where(wet, own, np.nan)[None]
                    clipped[field.name] = write_field(entry, field, 0, rows)
                    continue
                flat = self._background(entry, field, land.get(field.name))
                bounds = field.bounds.minimum, field.bounds.maximum
                clipped[field.name] = entry.packing.overlay(own, bounds, flat, wet)
                entry.store_values(as_in_file(entry, field, flat))
            clipped.update(self.revision.apply(member))
            renew_all_attributes(catalogue, clipped)
        return {name for name, count in clipped.items() if count}

    def file_orders(self, paths: Sequence[Path]) -> dict[str, Indices | None]:
        """For each value of a field in the files, its index in the field. None if that is alike."""
        orders: dict[str, Indices | None] = {}
        with open_member(paths, self.reading, self.keys) as catalogue:
            for field in self.layout:
                plain: Any = np.arange(field.size)
                order: Any = as_in_file(catalogue.variable(field.name), field, plain[None]).ravel()
                orders[field.name] = None if np.array_equal(order, plain) else order
        return orders

    def is_stored(self, state: Array, found: Array) -> bool:
        """Whether `found`, which has just been read, is `state` as the files round it."""
        for step in (max(1, len(state) // 1000), 1):  # a few values nearly always tell
            for field in self.layout:
                own, packing = self.layout.slices[field.name], self._packings[field.name]
                wet = self._wet[field.name][::step]
                bounds = field.bounds.minimum, field.bounds.maximum
                stored = packing.pack(state[own][::step][wet], bounds)[0]
                if not np.array_equal(
                    packing.unpack(stored.astype(float)), found[own][::step][wet]
                ):
                    return False
        return True

    def _background(self, entry: Entry, field: Field, land: float | None) -> np.ndarray:
        """A row in the stored type, which has the file's values on land."""
        if land is None:
            old = arranged(entry, entry.stored_values(), field.sizes)
            return np.ascontiguousarray(field.flat(old))
        key = entry.packing.kind.itemsize, land.hex() if field.wet is not None else ""
        if self._rows.get(field.name, (None,))[0] != key:
            self._rows[field.name] = key, np.full((1, field.size), land, f"f{key[0]}")
        return self._rows[field.name][1]


@kernel
def _take_water(
    stored: np.ndarray, wet: Mask, code: float, other: float, land: float, out: Array
) -> tuple[int, int]:
    """Copy the water's values to `out`, with zero on land.

    Returns how many values in the water are missing, and how many on land differ from `land`.
    """
    bad = varied = 0
    bits = np.float64(land).view(np.uint64)
    for i in range(len(out)):
        value = np.float64(stored[i])
        out[i] = value if wet[i] else 0.0
        bad += wet[i] & ((not abs(value) < HUGE) | (value == code) | (value == other))
        varied += (not wet[i]) & (np.float64(value).view(np.uint64) != bits)
    return bad, varied

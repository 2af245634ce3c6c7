"""A state's values in a member's files, once its layout is known."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import renew_attributes
from hpcpf.formats.packing import Packing
from hpcpf.formats.states.catalogue import Catalogue, Entry, File
from hpcpf.formats.states.land import HUGE
from hpcpf.formats.states.parts import opened
from hpcpf.formats.states.settings import Reading, Variables
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.slabs import Slab, slabs
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.storage.files import writing


class Restart:
    """Reads and rewrites one member's files in place. A state has zero on land."""

    def __init__(self, layout: Layout, reading: Reading, keys: Variables) -> None:
        self.layout, self.reading, self.keys = layout, reading, keys
        self._wet = {field.name: field.water for field in layout}
        #: how each field was stored in the files last read
        self._packings: dict[str, Packing] = {}
        #: what those files have on land, for the fields that have one value there
        self.land: dict[str, float] = {}
        self._rows: dict[str, tuple[tuple[int, str], np.ndarray]] = {}

    def read(self, paths: Sequence[Path], state: Array | None = None) -> Array:
        """Refuses files that are cut, of another shape, or not finite in the water."""
        state = np.empty(self.layout.state_size) if state is None else state
        self.land = {}
        with self._open(paths, False) as catalogue:
            for field in self.layout:
                entry, own = catalogue.variable(field.name), state[self.layout.slices[field.name]]
                packing = self._packings[field.name] = entry.packing
                values = entry.stored_values() if entry.plain else entry.read(slice(0, 1))
                if (found := arranged(entry, values, field.sizes)) is None:
                    raise InputError(
                        f"'{field.name}' has the shape {entry.sizes}, not {dict(field.sizes)}"
                        + ". Set prior.record if it gains a time"
                        * (len(entry.long) > len(field.axes) + len(field.points.dimensions))
                    )
                codes = [*packing.codes * entry.plain, np.nan, np.nan]
                flat, wet = np.ascontiguousarray(field.flat(found)[0]), self._wet[field.name]
                land = float(flat[wet.argmin()])
                bad, varied = _take_water(flat, wet, codes[0], codes[1], land, own)
                self.land |= {field.name: land} if entry.plain and not varied else {}
                if bad:
                    raise InputError(
                        f"'{field.name}' is NaN, infinite or missing at {bad:,} of its points."
                    )
        return state

    def write(self, paths: Sequence[Path], state: Array, land: Mapping[str, float]) -> set[str]:
        """Returns the variables that were clipped to what the files can store.

        If their `land` is known from a `read`, the files need not be read again.
        """
        clipped = {}
        with writing(paths[0]), self._open(paths, True) as catalogue:
            for field in self.layout:
                entry, own = (
                    catalogue.variable(field.name),
                    state[self.layout.slices[field.name]],
                )
                wet, packing = self._wet[field.name], entry.packing
                if not entry.plain:
                    rows = np.where(wet, own, np.nan)[None]
                    clipped[field.name] = write_field(entry, field, 0, rows)
                    continue
                flat = self._background(entry, field, land.get(field.name))
                limits = packing.limits((field.bounds.minimum, field.bounds.maximum))
                if _put_water(own, wet, *limits, flat[0]):  # which the bounds alone may explain
                    clipped[field.name] = packing.pack(own[wet], (-np.inf, np.inf))[1]
                entry.store_values(_as_in(entry, field, flat))
            renew_all_attributes(catalogue, self.layout)
        return {name for name, count in clipped.items() if count}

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
            assert old is not None
            return np.ascontiguousarray(field.flat(old))
        key = entry.packing.kind.itemsize, land.hex() if field.wet is not None else ""
        if self._rows.get(field.name, (None,))[0] != key:
            self._rows[field.name] = key, np.full((1, field.size), land, f"f{key[0]}")
        return self._rows[field.name][1]

    @contextmanager
    def _open(self, paths: Sequence[Path], writable: bool) -> Iterator[Catalogue]:
        with ExitStack() as stack:
            each = (opened(path, self.reading, self.keys, writable) for path in paths)
            yield Catalogue([File(stack.enter_context(file)) for file in each], [], self.reading)


def arranged(entry: Entry, values: Array, sizes: Mapping[str, int]) -> Array | None:
    """Members' `values` of `entry`, with the dimensions `sizes`. Nothing if it has others."""
    if entry.long != {d: n for d, n in sizes.items() if n != 1}:
        return None
    order = [1 + list(entry.long).index(d) for d in sizes if d in entry.long]
    values = values.reshape(len(values), *entry.long.values()).transpose(0, *order)
    return values.reshape(len(values), *sizes.values())


def in_slabs(entry: Entry, layout: Layout, field: Field) -> Iterator[tuple[Entry, Slab]]:
    """The parts in which `entry`, which has the shape of `field`, is best read or written."""
    for slab in slabs(layout, field, entry.stride(next(iter(field.axes))) if field.axes else 1):
        yield entry if slab.field.size == field.size else replace(entry, cut=slab.cut), slab


def write_field(entry: Entry, field: Field, first: int, rows: Array) -> int:
    """Write members from the `first` on, except what is NaN. Returns how many were clipped."""
    bounds = field.bounds.minimum, field.bounds.maximum
    return entry.write(first, _as_in(entry, field, rows), bounds)


def _as_in(entry: Entry, field: Field, rows: Array) -> Array:
    """The field's part of some states, with the dimensions of `entry`."""
    long = [d for d, n in field.sizes.items() if n != 1]
    values = field.shaped(rows).reshape(len(rows), *(field.sizes[d] for d in long))
    values = values.transpose(0, *(1 + long.index(d) for d in entry.long))
    return values.reshape(len(rows), *entry.sizes.values())


def renew_all_attributes(catalogue: Catalogue, layout: Layout) -> None:
    for entry in map(catalogue.variable, layout.variables):
        for file in entry.files:
            renew_attributes(file.variables[entry.name])


@kernel
def _take_water(
    stored: np.ndarray, wet: Mask, code: float, other: float, land: float, out: Array
) -> tuple[int, int]:
    """Returns how many values in the water are none, and how many others differ from `land`."""
    bad = varied = 0
    bits = np.float64(land).view(np.uint64)
    for i in range(len(out)):
        value = np.float64(stored[i])
        out[i] = value if wet[i] else 0.0
        bad += wet[i] & ((not abs(value) < HUGE) | (value == code) | (value == other))
        varied += (not wet[i]) & (np.float64(value).view(np.uint64) != bits)
    return bad, varied


@kernel
def _put_water(values: Array, wet: Mask, low: float, high: float, stored: np.ndarray) -> int:
    """Returns how many were clipped."""
    clipped = 0
    for i in range(len(values)):
        value = low if values[i] < low else high if values[i] > high else values[i]
        stored[i] = value if wet[i] else stored[i]
        clipped += wet[i] & (value != values[i])
    return clipped

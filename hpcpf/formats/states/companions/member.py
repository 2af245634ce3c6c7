"""One member's variables before and after its analysis, and the rules that work on them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hpcpf.formats import units
from hpcpf.formats.states.catalogue import Catalogue, Entry, MemoryFile
from hpcpf.formats.states.fields import arranged, in_slabs
from hpcpf.formats.states.ranges import make_room
from hpcpf.geometry.layout import Bounds, Field, Layout
from hpcpf.geometry.slabs import SLAB_VALUES, Slab
from hpcpf.kernels.arrays import Array

#: a range along some dimensions
Cut = Mapping[str, slice]


@dataclass
class Member:
    """Values have all the dimensions of their entry's `sizes`, and NaN where they are missing."""

    layout: Layout
    after: Catalogue
    #: the files as they were. Files that are changed in place `remember` their old values instead
    before: Catalogue | None = None
    #: its place along the dimension of members, if the files have one
    index: int = 0
    #: whether a valid range gives way to new values
    widens: bool = False
    #: by each variable that has been written, how many of its values did not fit
    clipped: dict[str, int] = field(default_factory=dict)
    _remembered: dict[str, Array] = field(default_factory=dict)

    def entry(self, name: str) -> Entry:
        return self.after.variable(name)

    def remember(self, name: str) -> None:
        if self.before is None and name not in self._remembered:
            self._remembered[name] = self.read(name)

    def read(self, name: str, before: bool = False, cut: Cut | None = None) -> Array:
        whole = (self.before or self.after).variable(name) if before else self.entry(name)
        entry = _within(whole, cut)
        if before and name in self._remembered:
            return self._remembered[name][tuple(entry.cut.get(d, slice(None)) for d in entry.sizes)]
        return entry.read(slice(self.index, self.index + 1)).reshape(tuple(entry.sizes.values()))

    def read_like(self, name: str, frame: Entry, before: bool, cut: Cut | None = None) -> Array:
        """`read`, with the dimensions of `frame`."""
        return aligned(self.read(name, before, cut), list(self.entry(name).sizes), frame)

    def increments(self, name: str, own: Field) -> Iterator[tuple[Slab, Array, Array]]:
        """Old values and increments, with a row for each layer of `own`, which has their shape."""
        for entry, slab in in_slabs(self.entry(name), self.layout, own):
            old, new = (
                slab.field.by_layer(
                    arranged(entry, self.read(name, before, entry.cut)[None], slab.field.sizes)[0]
                )
                for before in (True, False)
            )
            yield slab, old, new - old

    def write(
        self, name: str, values: Array, cut: Cut | None = None, bounds: Bounds | None = None
    ) -> None:
        """What is not finite in `values` keeps its bits."""
        entry, ends = _within(self.entry(name), cut), bounds or Bounds()
        if not (wanted := np.isfinite(values)).any():
            return
        self.remember(name)
        values = np.where(wanted, np.clip(values, ends.minimum, ends.maximum), np.nan)[None]
        clipped = 0
        if isinstance(file := entry.files[0], MemoryFile):
            data = file.variables[name].values
            index, values = entry.index(slice(self.index, self.index + 1)), entry.as_stored(values)
            data[index] = np.where(np.isnan(values), data[index], values)
        else:
            if self.widens:
                make_room(entry, values)
            clipped = entry.write(self.index, values, (ends.minimum, ends.maximum))
        self.clipped[name] = self.clipped.get(name, 0) + clipped

    def add(self, name: str, increments: Array, cut: Cut | None = None) -> None:
        self.write(
            name, np.where(increments != 0, self.read(name, cut=cut) + increments, np.nan), cut
        )


class Rule(ABC):
    """How some variables follow others."""

    #: the variables that it may change
    targets: Sequence[str]
    #: the analysed variable, from which the change comes in the end
    origin: str

    @abstractmethod
    def apply(self, member: Member) -> None: ...


def aligned(values: Array, dimensions: Sequence[str], frame: Entry) -> Array:
    """Give `values` the axes of `frame`. Any `dimensions` that this lacks have length 1."""
    lengths = dict(zip(dimensions, values.shape, strict=True))
    order = [dimensions.index(d) for d in frame.sizes if d in lengths]
    others = [axis for axis in range(values.ndim) if axis not in order]
    return values.transpose(*others, *order).reshape([lengths.get(d, 1) for d in frame.sizes])


def fits_in(entry: Entry, frame: Entry) -> bool:
    return entry.long.items() <= frame.long.items()


def linear_conversion(source: str, target: str, density: float) -> units.Conversion | None:
    """Between two labels, if there is one. A `density` in kg m-3 turns a mass into a volume."""
    is_salinity = "ppt" in (source.lower(), target.lower())
    as_volume = [f"({units.spelled(source)})/({density} kg m-3)"] if density else []
    for label in (source, *as_volume):
        with suppress(units.UnknownUnitsError, units.UnlikeUnitsError):
            convert = units.conversion(label, target, 1, is_salinity)
            return None if isinstance(convert, units.Curve) else convert
    return None


def cuts_of(entry: Entry) -> Iterator[Cut]:
    """Parts of a variable that take little memory."""
    outermost = next((d for d in entry.long if d in entry.stored), None)
    if outermost is None:
        yield {}
        return
    length, stride = entry.sizes[outermost], entry.stride(outermost)
    step = stride * max(1, SLAB_VALUES * length // (stride * math.prod(entry.sizes.values())))
    for first in range(0, length, step):
        yield {outermost: slice(first, min(first + step, length))}


def differs(old: Array, new: Array) -> np.ndarray:
    return np.asarray((old != new) & ~np.isnan(old))


def _within(entry: Entry, cut: Cut | None) -> Entry:
    own = {d: part for d, part in (cut or {}).items() if d in entry.long}
    return replace(entry, cut=own) if own else entry

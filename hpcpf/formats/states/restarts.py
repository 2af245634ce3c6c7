"""A state's values in a member's files, once its layout is known."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import renew_attributes
from hpcpf.formats.packing import Packing
from hpcpf.formats.states.catalogue import Catalogue, Entry, File
from hpcpf.formats.states.parts import opened
from hpcpf.formats.states.settings import Reading, Variables
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import write_failure

#: Larger magnitudes stand for no value.
HUGE = 1e30


class Restart:
    """Reads and rewrites one member's files in place. A state has zero on land."""

    def __init__(self, layout: Layout, reading: Reading, keys: Variables) -> None:
        self.layout, self.reading, self.keys = layout, reading, keys
        self._land = {f.name: np.flatnonzero(~f.wet) for f in layout if f.wet is not None}
        #: how each field was stored in the files last read
        self._packings: dict[str, Packing] = {}

    def read(self, paths: Sequence[Path]) -> Array:
        """Refuses files that are cut, of another shape, or not finite in the water."""
        state = np.empty(self.layout.state_size)
        with self._open(paths, False) as catalogue:
            for field in self.layout:
                entry, own = catalogue.variable(field.name), state[self.layout.slices[field.name]]
                if (values := arranged(entry, entry.read(slice(0, 1)), field.sizes)) is None:
                    raise InputError(
                        f"'{field.name}' has the shape {entry.sizes}, not {dict(field.sizes)}."
                    )
                own[:] = field.flat(values)[0]
                own[self._land.get(field.name, slice(0))] = 0.0
                if not -HUGE < own.min() <= own.max() < HUGE:
                    raise InputError(
                        f"'{field.name}' is NaN, infinite or missing at "
                        f"{(~(abs(own) < HUGE)).sum():,} of its points."
                    )
                self._packings[field.name] = Packing.of(entry.files[0].variables[entry.name])
        return state

    def write(self, paths: Sequence[Path], state: Array) -> None:
        try:
            with self._open(paths, True) as catalogue:
                for field in self.layout:
                    own = state[self.layout.slices[field.name]]
                    if field.name in self._land:
                        own = own.copy()
                        own[self._land[field.name]] = np.nan
                    write_field(catalogue, field, 0, own[None])
                renew_all_attributes(catalogue, self.layout)
        except (OSError, RuntimeError) as error:  # netCDF4 raises both
            raise write_failure(paths[0], error) from error

    def is_stored(self, state: Array, found: Array) -> bool:
        """Whether `found`, which has just been read, is `state` as the files round it."""
        for step in (max(1, len(state) // 1000), 1):  # a few values nearly always tell
            for field in self.layout:
                own, packing = self.layout.slices[field.name], self._packings[field.name]
                wet = slice(None) if field.wet is None else field.wet.ravel()[::step]
                bounds = field.bounds.minimum, field.bounds.maximum
                stored = packing.pack(state[own][::step][wet], bounds)[0]
                if not np.array_equal(
                    packing.unpack(stored.astype(float)), found[own][::step][wet]
                ):
                    return False
        return True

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


def write_field(catalogue: Catalogue, field: Field, first: int, rows: Array) -> int:
    """Write members from the `first` on, except what is NaN. Returns how many were clipped."""
    entry, long = catalogue.variable(field.name), [d for d, n in field.sizes.items() if n != 1]
    values = field.shaped(rows).reshape(len(rows), *(field.sizes[d] for d in long))
    values = values.transpose(0, *(1 + long.index(d) for d in entry.long))
    bounds = field.bounds.minimum, field.bounds.maximum
    return entry.write(first, values.reshape(len(rows), *entry.sizes.values()), bounds)


def renew_all_attributes(catalogue: Catalogue, layout: Layout) -> None:
    for entry in map(catalogue.variable, layout.variables):
        for file in entry.files:
            renew_attributes(file.variables[entry.name])

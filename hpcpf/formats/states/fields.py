"""Moving a field's values between a state and a file, whose dimensions may be in any order."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from hpcpf.formats.states.catalogue import Entry
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.slabs import Slab, slabs
from hpcpf.kernels.arrays import Array


def arranged(entry: Entry, values: Array, sizes: Mapping[str, int]) -> Array:
    """Reorder values that were read from `entry`, with a first axis of members, into `sizes`.

    The caller has checked that `entry.has_shape(sizes)`.
    """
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
    return entry.write(first, as_in_file(entry, field, rows), bounds)


def as_in_file(entry: Entry, field: Field, rows: Array) -> Array:
    """The field's part of some states, with the dimensions of `entry`."""
    long = [d for d, n in field.sizes.items() if n != 1]
    values = field.shaped(rows).reshape(len(rows), *(field.sizes[d] for d in long))
    values = values.transpose(0, *(1 + long.index(d) for d in entry.long))
    return values.reshape(len(rows), *entry.sizes.values())

"""Comparing the members slab by slab: they must all lack values at the same points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.states.bounds import far_outside
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.slabs import Slab, slabs
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel

#: Larger magnitudes stand for no value.
HUGE = 1e30

#: Turns more of some values into NaN, and counts them.
Clean = Callable[[Array], int]


@dataclass(frozen=True)
class Comparison:
    """One slab, with a row for each layer: the first member's values, and where all share them."""

    slab: Slab
    first: Array
    same: Mask


def compare_members(
    ensemble: Ensemble,
    layout: Layout,
    field: Field,
    origin: Callable[[int], str],
    clean: Clean = lambda values: 0,
) -> Iterator[Comparison]:
    """Compare all members in each slab of `field`, and refuse them if they differ in what is NaN.

    All ranks call this together. `clean` is first applied to each member's values, and `origin`
    names a member's source for the message.
    """
    comm = ensemble.comm
    for slab in slabs(layout, field):
        water, size, wrong = slab.field.water.copy(), slab.field.size, 0
        first, differs = np.empty(size, ensemble.precision), np.zeros(size, bool)
        if comm.is_root:
            first[:] = ensemble.part(0, slab.elements)
        clean(comm.broadcast(first))
        for row in range(len(ensemble.mine)):
            if clean(values := ensemble.part(row, slab.elements)):
                ensemble.put(row, slab.elements, values)
            wrong += _compare(values, first, water, differs)
        if comm.total(wrong):
            _blame(ensemble, layout, field, origin, clean)
        same, shape = ~comm.any(differs) & (ensemble.size > 1), (slab.field.layers, -1)
        yield Comparison(slab, first.reshape(shape), same.reshape(shape))


def missing_values(ensemble: Ensemble, layout: Layout, origin: Callable[[int], str]) -> Mask:
    """Where all members are NaN, though the layout has water."""
    missing = np.zeros(layout.state_size, bool)
    for field in layout.analysed:
        for found in compare_members(ensemble, layout, field, origin):
            missing[found.slab.elements] = np.isnan(found.first).ravel() & found.slab.field.water
    return missing


def blank_invalid(
    ensemble: Ensemble, layout: Layout, field: Field, valid: tuple[float, float]
) -> None:
    """Turn this rank's values of `field` that are far outside the `valid` range into NaN."""
    if valid == (-np.inf, np.inf):
        return
    parts = [slab.elements for slab in slabs(layout, field)]
    for row in range(len(ensemble.mine)):
        each = (ensemble.part(row, part) for part in parts)
        ends = np.array([(np.fmin.reduce(own), np.fmax.reduce(own)) for own in each], float)
        for part, far in zip(parts, far_outside(ends, *valid), strict=True):
            if far.any():
                values = ensemble.part(row, part)
                values[far_outside(values.astype(float), *valid, among=ends)] = np.nan
                ensemble.put(row, part, values)


def extremes_of(ensemble: Ensemble, layout: Layout, field: Field) -> Array:
    """Every member's least and greatest value in the water. All ranks call this together."""
    ends = np.tile([np.inf, -np.inf], (len(ensemble.mine), 1))
    for slab in slabs(layout, field):
        for row, (low, high) in enumerate(ends):
            values = ensemble.part(row, slab.elements)
            values = values[slab.field.water & (abs(values) < HUGE)]
            ends[row] = values.min(initial=low), values.max(initial=high)
    return ensemble.gather(ends)


@kernel
def _compare(state: Array, first: Array, active: Mask, differs: Mask) -> int:
    """Returns how many values are huge, or NaN in just one of the two."""
    wrong = 0
    for i in range(len(state)):
        a, b = state[i], first[i]
        differs[i] |= a != b
        wrong += active[i] & (((a != a) != (b != b)) | (abs(a) > HUGE))
    return wrong


@kernel
def blank_huge(values: Array) -> int:
    """Turn huge values into NaN, and count them."""
    count = 0
    for i in range(len(values)):
        huge = abs(values[i]) > HUGE
        values[i] = np.nan if huge else values[i]
        count += huge
    return count


def _blame(
    ensemble: Ensemble, layout: Layout, field: Field, origin: Callable[[int], str], clean: Clean
) -> None:
    """Refuse the first member that has huge values, or gaps unlike those of most others."""
    # By member: its huge values, its odd gaps or numbers, and its numbers where half have gaps
    faults = np.zeros((len(ensemble.mine), 3))
    for slab in slabs(layout, field):
        gaps = np.empty((len(faults), slab.field.size), bool)
        for row, gap in enumerate(gaps):
            clean(values := ensemble.part(row, slab.elements))
            np.isnan(values, out=gap)
            faults[row, 0] += ((abs(values) > np.float64(HUGE)) & slab.field.water).sum()
        lead = 2 * ensemble.comm.sum_counts(gaps.sum(axis=0)) - ensemble.size
        faults[:, 1] += ((gaps != (lead > 0)) & slab.field.water).sum(axis=1)
        faults[:, 2] += (~gaps & (lead == 0) & slab.field.water).sum(axis=1)
    faults, tied = np.hsplit(ensemble.gather(faults), [2])
    member = int(faults.any(axis=1).argmax())
    differs = "differs from the other members in what is missing or huge"
    tied[member] = 0
    caveat = ""
    if tied.any() and not faults[member, 0]:
        caveat = (
            " Half of the members have numbers where the others have none, so the fault may lie in "
            f"{origin(int(tied.argmax()))} instead."
        )
    raise InputError(
        f"{origin(member)}: '{field.name}' of member {member} "
        f"{'is huge (over 1e30)' if faults[member, 0] else differs}, at "
        f"{faults[member].sum():,.0f} of its values. All members must have the same land, marked "
        f"by _FillValue, missing_value or NaN.{caveat}"
    )

"""The land that an ensemble's own values reveal: missing values, and constants that are no data."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.slabs import Slab, slabs
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.parallel.ensemble import Ensemble

#: A constant that fills less than this part of a field is not taken for its land.
_LEAST_LAND = 0.005
#: So many of each slab's commonest constants are counted.
_CANDIDATES = 16
#: Larger magnitudes stand for no value.
HUGE = 1e30


#: Turns more of some values into NaN, and counts them.
Clean = Callable[[Array], int]


@dataclass(frozen=True)
class Comparison:
    """In one slab, with a row for each layer: the first member, and where all have its value."""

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
    """They must agree in what is NaN. `origin` names a member's source. All ranks take part."""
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
        if comm.sum_counts(np.array([wrong]))[0]:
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


@kernel
def blank_codes(values: Array, code: float, other: float) -> None:
    for i in range(len(values)):
        values[i] = np.nan if (values[i] == code) | (values[i] == other) else values[i]


def _blame(
    ensemble: Ensemble, layout: Layout, field: Field, origin: Callable[[int], str], clean: Clean
) -> None:
    """The majority says who is at fault."""
    faults = np.zeros((len(ensemble.mine), 2))
    for slab in slabs(layout, field):
        gaps = np.empty((len(faults), slab.field.size), bool)
        for row, gap in enumerate(gaps):
            clean(values := ensemble.part(row, slab.elements))
            np.isnan(values, out=gap)
            faults[row, 0] += ((abs(values) > np.float64(HUGE)) & slab.field.water).sum()
        missing = 2 * ensemble.comm.sum_counts(gaps.sum(axis=0)) > ensemble.size
        faults[:, 1] += ((gaps != missing) & slab.field.water).sum(axis=1)
    faults = ensemble.gather(faults)
    member = int(faults.any(axis=1).argmax())
    differs = "differs from the other members in what is missing or huge"
    raise InputError(
        f"{origin(member)}: '{field.name}' of member {member} "
        f"{'is huge' if faults[member, 0] else differs}, at {faults[member].sum():,.0f} of its "
        "values. All need the same land, marked by _FillValue, missing_value or NaN."
    )


@dataclass
class Span:
    """How many values it has seen, and their range."""

    count: int = 0
    low: float = math.inf
    high: float = -math.inf

    def add(self, values: Array) -> None:
        if len(values):
            self.count += len(values)
            self.low = min(self.low, float(values.min()))
            self.high = max(self.high, float(values.max()))

    @property
    def ends(self) -> Array:
        return np.array([self.low, self.high] if self.count else [])


@dataclass(frozen=True)
class Undeclared:
    """What is found of a field's land where no mask declares any."""

    #: that land in a slab
    land: Callable[[Comparison], Mask] | None = None
    source: str = ""
    warning: str = ""


class Water:
    """Where a field has values, and what the first member holds there, found slab by slab.

    A value outside the `valid` range that all members share is missing. `possible` are the masks
    that may be the field's, and `land` is what an earlier pass has found.
    """

    def __init__(
        self,
        field: Field,
        comparisons: Iterable[Comparison],
        valid: tuple[float, float],
        possible: Sequence[tuple[str, Mask]] = (),
        land: Callable[[Comparison], Mask] | None = None,
    ) -> None:
        self.mask, self.has_gaps = np.empty((field.layers, field.points.size), bool), False
        #: the values everywhere, and where the members differ
        self.all, self._varying = Span(), Span()
        #: the commonest values that all members share
        self._constants: Counter[float] = Counter()
        #: for each side of each possible mask, the values there and how many of them vary
        self._sides = [(n, m, side, Span(), Span()) for n, m in possible for side in (False, True)]
        low, high = map(np.float64, valid)
        for found in comparisons:
            values, same, layers = found.first, found.same, found.slab.layers
            wet = found.slab.field.water.reshape(values.shape)
            gaps = wet & (np.isnan(values) | (same & ((values < low) | (values > high))))
            self.has_gaps |= bool(gaps.any())
            wet = self.mask[layers] = wet & ~(gaps | land(found) if land else gaps)
            self.all.add(values[wet])
            self._varying.add(values[wet & ~same])
            constants, counts = np.unique(values[wet & same], return_counts=True)
            for k in np.argsort(-counts, kind="stable")[:_CANDIDATES]:
                self._constants[float(constants[k]) + 0.0] += int(counts[k])
            for _, mask, side, there, varying in self._sides:
                there.add(values[own := wet & (mask[layers] == side)])
                varying.add(values[own & ~same])

    def undeclared_land(self, field: Field) -> Undeclared:
        """A possible mask is the field's if all members hold one constant on one side of it."""
        for name, mask, side, there, varying in self._sides:
            if there.low == there.high and not varying.count and self._varying.count:
                return Undeclared(partial(_on_side, mask, side), name)
        if found := self._constant(field):
            return found
        for (name, _, _, dry, _), wet in zip(self._sides[::2], self._sides[1::2], strict=True):
            if name.lower() == "mask" and dry.count and wet[3].count:
                return Undeclared(
                    warning=f"'{name}' may be the mask of '{field.name}', but is not used as that. "
                    f'Set variables.{field.name}.mask to it, or to "none"'
                )
        return Undeclared()

    def _constant(self, field: Field) -> Undeclared | None:
        """A value that all members share at many points, and that the rest keep clear of.

        Ice, cloud and rain are zero over wide areas too, but come close to zero elsewhere.
        """
        if not (self._varying.count and self._constants):
            return None
        constant, count = self._constants.most_common(1)[0]
        low, high, share = self._varying.low, self._varying.high, count / self.all.count
        on_earth = isinstance(field.points.space, Sphere)
        apart = max(low - constant, constant - high) > 0.1 * (high - low)
        signed = constant == 0 and low < 0 < high and on_earth and not field.bounds
        is_fraction = field.bounds.minimum == constant and field.bounds.maximum < np.inf
        if share < _LEAST_LAND or count < 2 or is_fraction or not (apart or signed):
            return None
        start = (
            f"'{field.name}' is {constant:g} in every member at {share:.0%} of its points, which"
        )
        cure = f"Add the mask's file to prior.grid_files, or set variables.{field.name}.mask"
        if not (apart and on_earth):
            return Undeclared(warning=f"{start} look like land, but count as data. {cure}")
        return Undeclared(
            lambda found: found.same & (found.first == constant),
            f"the constant {constant:g}",
            f'{start} are taken for land. {cure}; "none" takes them for data',
        )


def _on_side(mask: Mask, side: bool, found: Comparison) -> Mask:
    return np.asarray(mask[found.slab.layers] == side)

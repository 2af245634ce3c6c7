"""Guessing the land that no mask declares, from missing values and constants that are not data."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.states.comparison import Comparison
from hpcpf.geometry.layout import Field
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Mask

#: A constant that fills less than this part of a field is not taken for its land.
LEAST_LAND = 0.005
#: So many of each slab's commonest constants are counted.
_CANDIDATES = 16


def is_apart(constant: float, low: float, high: float) -> bool:
    """Whether a field's other values, which run from `low` to `high`, keep clear of it."""
    return max(low - constant, constant - high) > 0.1 * (high - low)


@dataclass
class Span:
    """The number and the range of the values that have been added to it."""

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
    """The outcome of looking for land in a field that has no declared mask."""

    #: that land in a slab
    land: Callable[[Comparison], Mask] | None = None
    source: str = ""
    warning: str = ""


@dataclass(frozen=True)
class _Side:
    """The points at which a possible mask has one `value`, and what the field holds there."""

    name: str
    mask: Mask
    value: bool
    #: the first member's values there: all of them, and those in which the members differ
    all: Span
    varying: Span

    def points(self, found: Comparison) -> Mask:
        return np.asarray(self.mask[found.slab.layers] == self.value)


class Water:
    """Where a field has values, and what the first member holds there, found slab by slab.

    A value outside the `valid` range is missing if all members share it. `possible` are masks that
    may be the field's, by name. `land` is what an earlier pass has found with `undeclared_land`.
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
        self._sides = [
            _Side(name, mask, value, Span(), Span())
            for name, mask in possible
            for value in (False, True)
        ]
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
            for side in self._sides:
                side.all.add(values[own := wet & side.points(found)])
                side.varying.add(values[own & ~same])

    def undeclared_land(self, field: Field, by_constant: bool = True) -> Undeclared:
        """A possible mask is the field's if all members hold one constant on one side of it."""
        for side in self._sides:
            if side.all.low == side.all.high and not side.varying.count and self._varying.count:
                return Undeclared(side.points, side.name)
        if by_constant and (found := self._constant(field)):
            return found
        for dry, wet in zip(self._sides[::2], self._sides[1::2], strict=True):
            if dry.name.lower() == "mask" and dry.all.count and wet.all.count:
                return Undeclared(
                    warning=f"'{dry.name}' may be the mask of '{field.name}', but is not used as "
                    f'that. Set variables.{field.name}.mask to "{dry.name}" to use it, or to '
                    '"none" if there is no land'
                )
        return Undeclared()

    def _constant(self, field: Field) -> Undeclared | None:
        """Take for land a value that all members share at many points, if the rest are far from it.

        Ice, cloud and rain are zero over wide areas too, but come close to zero elsewhere.
        """
        if not (self._varying.count and self._constants):
            return None
        constant, count = self._constants.most_common(1)[0]
        low, high, share = self._varying.low, self._varying.high, count / self.all.count
        on_earth = isinstance(field.points.space, Sphere)
        apart = is_apart(constant, low, high)
        signed = constant == 0 and low < 0 < high and on_earth and not field.bounds
        is_fraction = field.bounds.minimum == constant and field.bounds.maximum < np.inf
        if share < LEAST_LAND or count < 2 or is_fraction or not (apart or signed):
            return None
        start = (
            f"'{field.name}' is {constant:g} in every member at {share:.0%} of its points, which"
        )
        cure = f"Add the mask's file to prior.grid_files, or set variables.{field.name}.mask"
        if not (apart and on_earth):
            return Undeclared(warning=f"{start} look like land, but are analysed as data. {cure}")
        return Undeclared(
            lambda found: found.same & (found.first == constant),
            f"the constant {constant:g}",
            f'{start} are taken for land. {cure}; set it to "none" if they are data',
        )

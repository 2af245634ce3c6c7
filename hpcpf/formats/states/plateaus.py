"""Land that no mask declares, as far as one member can show it: a constant over part of a field.

An ensemble shows its land by being the same there. A single restart does not, and noise that is
added to it would hide the land for good.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.formats.states.comparison import Comparison, compare_members
from hpcpf.formats.states.land import LEAST_LAND, is_apart
from hpcpf.formats.states.settings import Variables
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.nowhere import Nowhere
from hpcpf.kernels.arrays import Array, Mask


@dataclass(frozen=True)
class Plateau:
    """A constant that fills much of a field: zero if that does, and else the commonest."""

    constant: float
    #: the least and the greatest of the other values
    low: float
    high: float

    @classmethod
    def of(cls, values: Array, shared: Mask | None = None) -> "Plateau | None":
        """Only the values that are `shared` by all members count towards it."""
        known = np.isfinite(values)
        constants, counts = np.unique(
            values[known if shared is None else known & shared], return_counts=True
        )
        wide = counts >= max(2, LEAST_LAND * known.sum())
        if not wide.any():
            return None
        constant = 0.0 if 0 in constants[wide] else float(constants[counts.argmax()])
        others = values[known & (values != constant)]
        return cls(constant, float(others.min()), float(others.max())) if len(others) else None

    @property
    def is_filler(self) -> bool:
        """Whether it is zero or a code such as −999, and not the value of a uniform layer."""
        gap = max(self.low - self.constant, self.constant - self.high)
        return self.constant == 0 or gap > self.high - self.low > 0

    def shared_in(self, comparisons: Iterable[Comparison]) -> Iterator[Comparison]:
        """As if they were of members that differ everywhere else."""
        return (replace(found, same=found.first == self.constant) for found in comparisons)


def first_values(comparisons: Iterable[Comparison]) -> tuple[Array, Mask]:
    """The first member's values, which are NaN on known land, and where all members share them."""
    parts = [
        (np.where(found.slab.field.water, found.first.ravel(), np.nan), found.same.ravel())
        for found in comparisons
    ]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def doubtful_land(
    ensemble: Ensemble,
    layout: Layout,
    noisy: Collection[str],
    keys: Variables,
    origin: Callable[[int], str],
) -> tuple[Mask, list[str]]:
    """The elements that are to get no noise, since they may be land, and warnings.

    It looks at the `noisy` variables that have no known land. All ranks call this together.
    """
    spared, warnings, uniform = np.zeros(layout.state_size, bool), [], []
    for field in map(layout.__getitem__, noisy):
        own = keys.get(field.name.lower())
        if isinstance(field.points, Nowhere):
            continue
        if field.wet is not None or field.sources.get("mask") or (own and own.mask):
            continue
        values, same = first_values(compare_members(ensemble, layout, field, origin))
        same |= ensemble.size == 1
        if same.all() and not np.ptp(values):
            uniform.append(field)
        if not (plateau := Plateau.of(values, same)) or not plateau.is_filler:
            continue
        points = same & (values == plateau.constant)
        start = f"'{field.name}' is {plateau.constant:g} at {points.mean():.0%} of its points"
        apart = is_apart(plateau.constant, plateau.low, plateau.high)
        if _takes_mask(field) and (apart or _has_patch(points, field)):
            spared[layout.slices[field.name]] = points
            warnings.append(
                f"{start}, which may be land, so the first ensemble gets no noise there. "
                + _cure(field)
            )
        else:
            warnings.append(
                f"{start}, which get noise in the first ensemble, though they may be land. "
                + _cure(field)
            )
    if spared.any() or any(field.wet is not None for field in layout.analysed):
        warnings += [
            f"'{field.name}' has one value throughout and no mask, so it gets noise everywhere, "
            f"though other variables have land. {_cure(field)}"
            for field in uniform
        ]
    return spared, warnings


def _takes_mask(field: Field) -> bool:
    """A model's `Grid` says that it has no land, and no key can say otherwise."""
    return "mask" in field.sources


def _cure(field: Field) -> str:
    if not _takes_mask(field):
        return "If the model has land, give it a grid with a mask, from hpcpf.describe"
    return f'Set variables.{field.name}.mask to its mask, or to "none" if it has no land'


def _has_patch(points: Mask, field: Field) -> bool:
    """Whether they are two wide anywhere, unlike the line along which a wave changes its sign."""
    patch = points.reshape(field.layers, *(n for n in field.points.shape if n > 1))
    for _ in range(1, patch.ndim):
        patch = np.moveaxis(patch[..., 1:] & patch[..., :-1], -1, 1)
    return bool(patch.any())

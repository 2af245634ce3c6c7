"""Keeping fractions that share a cell, such as sea ice's categories, from adding up to too much."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcpf.geometry.layout import Bounds, Field, Layout
from hpcpf.kernels.arrays import Array, Indices

#: A total may exceed its limit by this part, as one that was rounded to single precision does.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Shares(Bounds):
    """The bounds of a field whose values add up to at most `total` along `dimension`."""

    dimension: str = ""
    total: float = 1.0
    #: the fields of the same shape that are scaled with it, and vanish where it does
    amounts: tuple[str, ...] = ()
    #: the one of those without which a category has no share
    volume: str = ""


def balance_rows(states: Array, layout: Layout) -> int:
    """In place, and before any clipping. Returns how many fractions were changed."""
    count = 0
    for field, shares in _sharing(layout):
        wet = np.flatnonzero(field.water)
        count += _balance(states.T, layout, field, shares, wet, lambda elements: elements)
    return count


def balanced(state: Array, layout: Layout) -> Array:
    """One state, which is copied only if it has shares to balance."""
    if any(_sharing(layout)):
        state = state.copy()
        balance_rows(state[None], layout)
    return state


def balance_columns(columns: Array, elements: Indices, layout: Layout) -> int:
    """`balance_rows` for a row of values at each of `elements`, which are whole water columns."""
    count = 0
    for field, shares in _sharing(layout):
        order, own = np.argsort(elements), layout.slices[field.name]
        known = elements[order]
        wet = known[slice(*np.searchsorted(known, [own.start, own.stop]))] - own.start

        def rows_of(wanted: Indices, order: Indices = order, known: Indices = known) -> Indices:
            return order[np.searchsorted(known, wanted)]

        count += _balance(columns, layout, field, shares, wet, rows_of)
    return count


def _sharing(layout: Layout) -> Iterator[tuple[Field, Shares]]:
    return ((f, f.bounds) for f in layout.analysed if isinstance(f.bounds, Shares))


def _balance(
    values: Array,
    layout: Layout,
    field: Field,
    shares: Shares,
    wet: Indices,
    rows_of: Callable[[Indices], Indices],
) -> int:
    """`wet` counts within the field, in rising order, so each total has one order of summing."""

    def of(name: str) -> tuple[np.ndarray, Indices]:
        """Which of `wet` the field has, and their rows."""
        present = layout[name].water[wet]
        return present, rows_of(wet[present] + layout.slices[name].start)

    shape = [*map(len, field.axes.values()), field.points.size]
    indices = list(np.unravel_index(wet, shape))
    indices[list(field.axes).index(shares.dimension)] *= 0
    cells = np.unique(np.ravel_multi_index(indices, shape), return_inverse=True)[1]
    own, amounts = of(field.name)[1], {name: of(name) for name in shares.amounts}
    count = 0
    for particle in values.T:
        old = particle[own]
        new = np.where(np.isfinite(old), np.maximum(old, 0.0), old)
        if shares.volume:
            present, rows = amounts[shares.volume]
            new[np.flatnonzero(present)[particle[rows] <= 0]] = 0.0
        totals = np.bincount(cells, new)[cells]
        excess = (totals > shares.total * (1 + _ROUNDING)) & (totals < np.inf)
        factors = shares.total / np.where(excess, totals, shares.total)
        particle[own] = new = new * factors
        for present, rows in amounts.values():
            particle[rows] *= np.where(new <= 0, 0.0, factors)[present]
        count += int(((new < old) | (new > old)).sum())
    return count

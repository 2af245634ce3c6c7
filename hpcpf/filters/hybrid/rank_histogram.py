"""The quantile-conserving rank histogram filter: Anderson (2010, 2022, 2023).

See doi:10.1175/2010MWR3253.1, 10.1175/MWR-D-21-0229.1 and 10.1175/MWR-D-23-0065.1.

The members' values at an observation cut the line into N + 1 parts of equal probability. That makes
a monotone map from a standard normal *probit* z to the value: linear between members, with normal
tails that level off at the variable's bounds. The likelihood turns z's law into the posterior, and
each member moves to the quantile of it that it had in the prior.

A tapered regression carries the moves to the state. For a bounded variable that is done in its own
probits, so that no value leaves the bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcpf.filters.columns import Update, anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.gaussian_parts import log_likelihood
from hpcpf.filters.local.serial import Groups, Pairs, Serial
from hpcpf.filters.shared_options import ROTATE
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import add_multiple, dot
from hpcpf.observations.batch import Observations
from hpcpf.options import redefault

#: The likelihood is taken at so many places between two members, and at these beyond the last.
_BETWEEN, _TAIL = 3, np.geomspace(0.04, 30, 28)
#: The most times that the heaviest cells are cut.
_REFINEMENTS = 10


@dataclass(frozen=True)
class RankHistogram(Serial):
    """Anderson's quantile-conserving filter, which heeds bounds."""

    rotate: bool = ROTATE.field()
    inflation: float = redefault(Serial, "inflation", 1.02)

    def assimilate(self, prior: Array, groups: Groups, cycle: Cycle) -> Update:
        from scipy.special import ndtri

        layout = cycle.layout
        probits = ndtri(np.arange(1, prior.shape[1] + 1) / (prior.shape[1] + 1))
        layers = np.resize(layout.split(cycle.domain.items)[0], len(prior))
        bounds, in_probits = _bounds(layout, layers, True), _is_bounded(layout)[layers]
        analysis, influence = np.clip(prior, bounds[:, :1], bounds[:, 1:]), np.zeros(len(prior))
        for group in groups():
            observations = group.cycle.observations
            items, u = group.colour.observations, group.sampled(analysis)
            limits = _bounds(
                layout, layout.split(observations.observer.network.elements[items, 0])[0], False
            )
            order, ordered = np.argsort(u, axis=1, kind="stable"), np.sort(u, axis=1)
            likelihood = partial(_likelihood, observations, items, probits, ordered, limits)
            z = _posterior_probits(likelihood, len(u), probits)
            ranks = np.argsort(order, axis=1)
            moved = np.take_along_axis(_values(z, probits, ordered, limits), ranks, axis=1)
            plain = _regression(u, moved)
            curved = _regression(probits[ranks], np.take_along_axis(z, ranks, axis=1))
            _adjust(analysis, group.pairs, plain, curved, probits, bounds, in_probits)
            np.add.at(influence, group.pairs[0], group.pairs[2])
        return Update(prior, analysis, {"influence": influence})


def _bounds(layout: Layout, layers: Indices, as_analysed: bool) -> Array:
    """A minimum and a maximum for each. Values that are transformed `as_analysed` have none."""
    table = [
        (-math.inf, math.inf) if as_analysed and b.transform else (b.minimum, b.maximum)
        for b in (field.bounds for field in layout)
    ]
    return np.array(table, float)[layout.layer_fields[layers]]


def _is_bounded(layout: Layout) -> np.ndarray:
    return np.array([bool(f.bounds or f.bounds.transform) for f in layout])[layout.layer_fields]


def _likelihood(
    observations: Observations,
    items: Indices,
    probits: Array,
    ordered: Array,
    bounds: Array,
    rows: Indices,
    z: Array,
) -> Array:
    values = _values(z, probits, ordered[rows], bounds[rows])
    return log_likelihood(observations, items[rows], values)


def _posterior_probits(
    likelihood: Callable[[Indices, Array], Array], count: int, probits: Array
) -> Array:
    """For each of `count` observations, the z at the quantiles 1/(N + 1), 2/(N + 1) and so on.

    While one cell holds much of the posterior, the heaviest few are cut into eight.
    """
    steps = np.arange((len(probits) - 1) * _BETWEEN + 1) / _BETWEEN
    inner = np.interp(steps, np.arange(len(probits)), probits)
    edges = np.concatenate([probits[0] - _TAIL[::-1], inner, probits[-1] + _TAIL])[None]
    out, rows = np.empty((count, len(probits))), np.arange(count)
    if not count:
        return out
    for _ in range(_REFINEMENTS):
        prior, edges = _log_masses(edges), np.broadcast_to(edges, (len(rows), edges.shape[1]))
        logs = prior + likelihood(rows, np.ascontiguousarray(edges[:, 1:] + edges[:, :-1]) / 2)
        masses = np.exp(logs - logs.max(axis=1, keepdims=True))
        out[rows] = _quantiles(masses, np.array(edges, order="C"), len(probits))
        if not (coarse := masses.sum(axis=1) < 6).any():
            break
        rows, edges = rows[coarse], edges[coarse]
        heaviest = np.argsort(-logs[coarse], axis=1, kind="stable")[:, :6]
        left, right = (np.take_along_axis(edges, heaviest + k, axis=1)[..., None] for k in (0, 1))
        cuts = (left + (right - left) * np.arange(1, 8) / 8).reshape(len(rows), -1)
        edges = np.sort(np.hstack([edges, cuts]), axis=1)
    return out


def _log_masses(edges: Array) -> Array:
    """The logarithms of the cells' prior probabilities."""
    from scipy.special import log_ndtr

    left, right = edges[:, :-1], edges[:, 1:]
    lower = left + right < 0  # the other half is mirrored, against cancellation
    small, large = log_ndtr(np.where(lower, left, -right)), log_ndtr(np.where(lower, right, -left))
    return np.asarray(large + np.log(-np.expm1(np.minimum(small - large, 0))))


@kernel
def _quantiles(masses: Array, edges: Array, count: int) -> Array:
    out, levels = np.empty((len(masses), count)), np.arange(1, count + 1) / (count + 1)
    sums = np.zeros(edges.shape[1])
    for row in range(len(out)):
        sums[1:] = np.cumsum(masses[row])
        out[row] = np.interp(levels * sums[-1], sums, edges[row])
    return out


def _regression(before: Array, after: Array) -> tuple[Array, Array]:
    """What gives a row's slope by a dot product, and the increments."""
    spread = anomalies(before)
    squares = (spread**2).sum(axis=1, keepdims=True)
    sound = squares > (1e-14 * before[:, :1]) ** 2 * before.shape[1]
    return spread / np.where(sound, squares, np.inf), after - before


@kernel
def _values(z: Array, probits: Array, ordered: Array, bounds: Array) -> Array:
    out = np.empty_like(z)
    for row in range(len(z)):
        out[row] = _from_probits(z[row], probits, ordered[row], bounds[row, 0], bounds[row, 1])
    return out


@inline
def _from_probits(z: Array, probits: Array, ordered: Array, low: float, high: float) -> Array:
    out, spread = np.interp(z, probits, ordered), ordered.std()
    for i in range(len(z)):
        if z[i] < probits[0]:
            out[i] -= _levelled(spread * (probits[0] - z[i]), ordered[0] - low)
        elif z[i] > probits[-1]:
            out[i] += _levelled(spread * (z[i] - probits[-1]), high - ordered[-1])
    return out


@inline
def _levelled(step: float, room: float) -> float:
    if room <= 0.0:
        return 0.0
    return step if room == np.inf else -room * math.expm1(-step / room)


@kernel
def _adjust(
    columns: Array,
    pairs: Pairs,
    plain: tuple[Array, Array],
    curved: tuple[Array, Array],
    probits: Array,
    bounds: Array,
    in_probits: np.ndarray,
) -> None:
    rows, slots, tapers = pairs
    z = np.empty(len(probits))
    for pair in range(len(rows)):
        row, j = rows[pair], slots[pair]
        x = columns[row]
        if not in_probits[row]:
            add_multiple(x, tapers[pair] * dot(x - x[0], plain[0][j]), plain[1][j])
        elif plain[0][j].any():
            order = np.argsort(x, kind="mergesort")
            z[order] = probits
            add_multiple(z, tapers[pair] * dot(z, curved[0][j]), curved[1][j])
            x[:] = _from_probits(z, probits, x[order], bounds[row, 0], bounds[row, 1])

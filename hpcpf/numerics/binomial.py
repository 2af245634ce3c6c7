"""Exact binomial draws for whole arrays, in loops that use the processor's vectors.

Small means are drawn by inversion, and others by the transformed rejection of Hörmann (1993),
doi:10.1080/00949659308811496, without its squeeze: a vector gains nothing by a test that only some
of its lanes pass.
"""

import math
from collections.abc import Callable

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import exp, log

#: With more trials, rounding would tell in the test of a candidate.
MOST_TRIALS = 2**31
#: Inversion takes about as many terms as the mean. Rejection needs a mean of at least 10.
_SMALL_MEAN = 24.0
#: Inversion ends here. With a small mean, less than 1e-19 of the mass lies beyond.
_MOST_TERMS = 84
#: So many are inverted together.
_CHUNK = 64
#: what Stirling's formula lacks of log k!, where its series is too slow
_REMAINDERS = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - 0.5 * math.log(math.tau)
        for k in range(16)
    ]
)


def binomial(trials: Indices, chances: Array, uniform: Callable[[int], Array]) -> Indices | None:
    """Of two flat arrays. `uniform` gives so many in (0, 1). None if a law is out of range."""
    size = len(trials)
    draws, places, laws = np.empty(size, np.int64), np.empty(size, np.int64), np.empty((2, size))
    small = _sort(trials, chances, places, laws)
    if small < 0:
        return None
    uniforms = uniform(small + _allowance(waiting := size - small))
    _invert_all(laws, places, small, uniforms, draws)
    while waiting := _reject(laws, places, small, waiting, uniforms[-_allowance(waiting) :], draws):
        uniforms = uniform(_allowance(waiting))
    _reflect(trials, chances, draws)
    return draws


def _allowance(draws: int) -> int:
    """The uniforms that so many will take, as a rule. Five candidates in six are accepted."""
    return 5 * draws // 2 + 16


@kernel
def _sort(trials: Indices, chances: Array, places: Indices, laws: Array) -> int:
    """Put the `laws` with a small mean first, and return their count, or −1 if any is unsound."""
    sound, small, large = True, 0, len(trials) - 1
    for k in range(len(trials)):
        n, p = float(trials[k]), min(chances[k], 1.0 - chances[k])
        sound &= (n >= 0.0) & (n < MOST_TRIALS) & (chances[k] >= 0.0) & (chances[k] <= 1.0)
        is_small = n * p < _SMALL_MEAN
        at = np.uint64(small if is_small else large)
        places[at], laws[0, at], laws[1, at] = k, n, p
        small, large = small + is_small, large - 1 + is_small
    return small if sound else -1


@kernel
def _invert_all(laws: Array, places: Indices, count: int, uniforms: Array, draws: Indices) -> None:
    found, scratch = np.empty(_CHUNK), np.empty((3, _CHUNK))
    for start in range(0, count, _CHUNK):
        some = slice(start, min(start + _CHUNK, count))
        _invert(laws[0, some], laws[1, some], uniforms[some], found, scratch)
        for k, place in enumerate(places[some]):
            draws[np.uint64(place)] = int(found[k])


@kernel
def _invert(n: Array, p: Array, uniforms: Array, found: Array, scratch: Array) -> None:
    """Count the terms of the distribution that each uniform exceeds."""
    odds, term, left = scratch[0], scratch[1], scratch[2]
    for j in range(len(n)):
        q = 1.0 - p[j]
        odds[j], found[j] = p[j] / q, 0.0
        term[j] = exp(n[j] * (log(q) + (1.0 - q - p[j]) / q))  # which mends the rounding of q
        left[j] = uniforms[j] - term[j]
    for first in range(0, _MOST_TERMS, 4):
        going = 0
        for j in range(len(n)):
            count, last, rest = found[j], term[j], left[j]
            for step in range(4):
                k = float(first + step)
                count += 1.0 if (rest >= 0.0) & (k < n[j]) else 0.0
                last *= (n[j] - k) * (1.0 / (k + 1.0)) * odds[j]
                rest -= last
            found[j], term[j], left[j] = count, last, rest
            going += rest >= 0.0
        if not going:
            return


@inline
def _remainder(k: float) -> float:
    x = 1.0 / (k + 1.0)
    return x * (1 / 12 - x * x * (1 / 360 - x * x * (1 / 1260)))


@kernel
def _propose(trials: Array, chances: Array, us: Array, vs: Array, ks: Array, ok: Array) -> None:
    """A candidate for each law, and in `ok` a number that is negative if it is rejected."""
    for j in range(len(ks)):
        n, p, u = trials[j], chances[j], us[j] - 0.5
        std, odds, edge = math.sqrt(n * p * (1.0 - p)), p / (1.0 - p), 1.0 / (0.5 - abs(u) + 1e-17)
        b = 1.15 + 2.53 * std
        a = -0.0873 + 0.0248 * b + 0.01 * p
        drawn, m = np.floor((2.0 * a * edge + b) * u + n * p + 0.5), np.floor((n + 1.0) * p)
        k = drawn if (drawn >= 0.0) & (drawn <= n) else m
        hat = vs[j] * (2.83 * b + 5.1) * std / (b * (a * edge * edge + b))
        ratio = (
            (m + 0.5) * log((m + 1.0) / (odds * (n - m + 1.0)))
            + (n + 1.0) * log((n - m + 1.0) / (n - k + 1.0))
            + (k + 0.5) * log(odds * (n - k + 1.0) / (k + 1.0))
            + (_remainder(m) + _remainder(n - m) - _remainder(k) - _remainder(n - k))
        )
        ks[j], ok[j] = k, ratio - log(hat) if k == drawn else -1e9


@kernel
def _reject(
    laws: Array, places: Indices, first: int, count: int, uniforms: Array, draws: Indices
) -> int:
    """Try so many from the `first` until the uniforms run out. Returns how many still wait."""
    n, p, waiting = laws[0, first:], laws[1, first:], places[first:]
    ks, ok, used = np.empty(count), np.empty(count), 0
    while count and used + 2 * count <= len(uniforms):
        _propose(n, p, uniforms[used:], uniforms[used + count :], ks[:count], ok)
        used, left = used + 2 * count, 0
        for j in range(count):
            margin = ok[j]
            if min(ks[j], n[j] - ks[j]) < len(_REMAINDERS):
                few = min(ks[j], n[j] - ks[j])
                margin += _remainder(few) - _REMAINDERS[int(few)]
            draws[np.uint64(waiting[j])] = int(ks[j])
            at = np.uint64(left)
            waiting[at], n[at], p[at] = waiting[j], n[j], p[j]
            left += margin < 0.0
        count = left
    return count


@kernel
def _reflect(trials: Indices, chances: Array, draws: Indices) -> None:
    """What was drawn is the rarer outcome."""
    for k in range(len(draws)):
        draws[k] = trials[k] - draws[k] if chances[k] > 0.5 else draws[k]

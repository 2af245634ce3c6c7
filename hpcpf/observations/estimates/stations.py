"""What each station last reported, and whether a large innovation there has proved real.

A *shock* is an innovation that is too large for chance. It is real if the next one would have been
half as large without the analysis's increment, and else it was a spike. But a sensor that has
failed repeats itself too. So if the neighbours would see a real shock of that size, one of the two
nearest must have one of the same sign.
"""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel

#: An innovation of so many standard deviations is a shock. Chance gives one in 400.
SHOCK = 3.0
#: Only those of so many are judged. Chance gives one in two million.
_JUDGED = 5.0
#: A gain that varies by a third leaves this part of a lone station's increments unexplained.
_LEAST_OTHERS = 0.1
#: The `spikes` less the real shocks are counted up to this, so that a few of either kind turn them.
_MOST_COUNTED = 5.0


@kernel
def recognise(stations: np.ndarray, slots: Indices, places: Indices, points: Array) -> None:
    """Another place in the same cell begins its own means."""
    for i in range(len(slots)):
        own = stations[slots[i]]
        if own.place != places[i]:
            own.place, own.layer = places[i], points[i, 3]
            own.x, own.y, own.z = points[i, 0], points[i, 1], points[i, 2]
            own.count = own.weight = own.total = own.squares = own.others = 0.0
            own.increments = own.increment_squares = own.products = 0.0


@kernel
def credible_shocks(
    stations: np.ndarray,
    estimate: np.ndarray,
    slots: Indices,
    nearest: Indices,
    innovations: Array,
    expected: Array,
    streak: int,
) -> Array:
    """Each station's last shock, if it ended such a `streak` and may be real. Else 0.

    It also judges the last shocks by these `innovations`, whose variances are `expected`.
    """
    shocks, spikes = np.zeros(len(slots)), estimate[0].spikes
    for i in range(len(slots)):
        own = stations[slots[i]]
        if own.shock == 0:
            continue
        # Its neighbours would see about the root of their part of it.
        credible = own.others * own.shock**2 < SHOCK**2 * expected[i] or own.others < _LEAST_OTHERS
        for j in nearest[i]:
            credible |= j != i and _is_shock(innovations[j], own.shock, expected[j])
        if credible and own.streak >= streak:
            shocks[i] = own.shock
        if own.judged:
            lasted = (innovations[i] + own.increment) * own.shock > own.shock**2 / 2
            spikes += 1 if not lasted else -1 if credible else 0
    estimate[0].spikes = min(max(spikes, -_MOST_COUNTED), _MOST_COUNTED)
    return shocks


@inline
def _is_shock(innovation: float, like: float, variance: float) -> bool:
    return innovation * like > 0 and innovation**2 > SHOCK**2 * variance


@kernel
def remember(
    stations: np.ndarray,
    slots: Indices,
    innovations: Array,
    expected: Array,
    shrinking: Array,
    trust: Array,
    increments: Array,
    first: Array,
    sound: Array,
) -> None:
    for i in range(len(slots)):
        own, innovation = stations[slots[i]], innovations[i]
        own.innovation, own.trust = innovation * shrinking[i], trust[i]
        own.increment, own.anomaly = increments[i], first[i]
        own.streak = own.streak + 1 if _is_shock(innovation, own.shock, expected[i]) else 1.0
        own.shock = innovation if _is_shock(innovation, innovation, expected[i]) else 0.0
        own.judged = innovation**2 > _JUDGED**2 * expected[i]
        own.doubted = sound[i] < 0.5

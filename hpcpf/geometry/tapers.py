"""Tapers: the weight of an observation as a function of its distance."""

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import exp

#: A distance that equals the radius but for rounding counts as inside.
_EDGE = 1 + 1e-12


@kernel
def _gaspari_cohn(distances: Array, radius: float) -> None:
    """Gaspari and Cohn's piecewise rational function, with half-width radius/2."""
    for i in range(distances.size):
        z = min(distances[i] * (2.0 / radius), 2.0)
        inner = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (0.5 - 0.25 * z)))
        outer = (2.0 - z) ** 4 * (z * (z + 2.0) - 0.5) / (12.0 * z)  # factored, so never negative
        distances[i] = inner if z <= 1.0 else outer


@kernel
def _gaussian(distances: Array, radius: float) -> None:
    """The Gaussian with the same curvature at zero, cut off at the radius."""
    for i in range(distances.size):
        z = distances[i] * (1.0 / radius)
        distances[i] = exp(-20 / 3 * z * z) if z <= _EDGE else 0.0


@kernel
def _boxcar(distances: Array, radius: float) -> None:
    for i in range(distances.size):
        distances[i] = 1.0 if distances[i] <= radius * _EDGE else 0.0


TAPERS = {"gaspari-cohn": _gaspari_cohn, "gaussian": _gaussian, "boxcar": _boxcar}


def taper(name: str, distances: Array, radius: float) -> Array:
    """Turn `distances` into weights, in place. An infinite radius makes them all 1."""
    distances = np.ascontiguousarray(distances)
    TAPERS[name](distances.reshape(-1), max(radius, 1e-100))
    return distances

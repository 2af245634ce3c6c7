"""The posterior mean and variance of many scalars, each with a standard normal prior.

A likelihood may be far narrower than its prior, and have several peaks. So the cells of a midpoint
rule are moved, round by round, to where tempered weights are large, until no tempering is needed.
They are spread wider while the density is greatest at their edge.
"""

from collections.abc import Callable

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import exp, largest, moments, total
from hpcpf.numerics.tempering import temper

#: 64 cells that reach 30 standard deviations, and are finest in the middle
_EDGES = np.sinh(np.linspace(-4.1, 4.1, 65))
_LEAST_ESS = 0.25
#: The part of the cells that stays as it was, for the tails. A lesser peak that is far
#: narrower than the first cells may still be missed.
_KEPT = 0.3
_MOST_ROUNDS = 12
_BATCH = 512


def posterior_moments(log_likelihood: Callable[[Indices, Array], Array], count: int) -> Array:
    """The mean beside the variance. `log_likelihood(rows, z)` has a row of z for each row."""
    out = np.empty((count, 2))
    for start in range(0, count, _BATCH):
        rows = np.arange(start, min(start + _BATCH, count))
        edges = np.tile(_EDGES, (len(rows), 1))
        for _ in range(_MOST_ROUNDS):
            z = 0.5 * (edges[:, 1:] + edges[:, :-1])
            log_density = np.fmax(log_likelihood(rows, z), -1e200) - 0.5 * z * z
            out[rows] = _midpoint_rule(edges, z, log_density)
            weights, powers = temper(log_density, _LEAST_ESS)
            beyond = (log_density[:, [0, -1]] > log_density[:, 1:-1].max(1, keepdims=True)).any(1)
            if not (again := beyond | (powers < 1)).any():
                break
            wider = _EDGES * (8 * edges[again, -1:] / _EDGES[-1])
            edges = np.where(beyond[again, None], wider, _refine(edges[again], weights[again]))
            rows = rows[again]
    return out


@kernel
def _midpoint_rule(edges: Array, z: Array, log_density: Array) -> Array:
    out, mass = np.empty((len(z), 2)), np.empty(z.shape[1])
    for row in range(len(z)):
        best = largest(log_density[row])
        for i in range(mass.size):
            mass[i] = (edges[row, i + 1] - edges[row, i]) * exp(log_density[row, i] - best)
        mass /= total(mass)
        out[row, 0], out[row, 1] = moments(z[row], mass)
    return out


@kernel
def _refine(edges: Array, weights: Array) -> Array:
    """New edges that cut the old cells in proportion to their weights, and their neighbours'."""
    out, count = edges.copy(), weights.shape[1]
    for row in range(len(edges)):
        w, cut, passed = weights[row], 1, 0.0
        for i in range(count):
            near = 0.5 * w[i] + 0.25 * (w[max(i - 1, 0)] + w[min(i + 1, count - 1)])
            share = _KEPT + (1.0 - _KEPT) * count * near
            while cut < count and cut <= passed + share:
                width = edges[row, i + 1] - edges[row, i]
                out[row, cut] = edges[row, i] + width * (cut - passed) / share
                cut += 1
            passed += share
    return out

"""Weight localization as Morzfeld, Hodyss and Poterjoy (2018) print it in section 4.3.

A particle that started from x has a weight at each observation j,

    −2 log wⱼ = dⱼ(x)² + |ρⱼ ∘ B^(−½) (x − μ)|² − |ρⱼ ∘ J^½ (x − x*)|²,

with symmetric roots, and log w is interpolated between the observations. The section's first
display has J⁻¹ where it means J. ρⱼ = exp(−(distance/2L)²) is our `gaussian` taper, whose radius
is 5.16 L. However wide ρⱼ is, wⱼ has the likelihood of one observation alone. So the radius should
be at most twice the observations' spacing, and even a linear problem gets unequal weights.
"""

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError, RunError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.variational.window import Minimum
from hpcpf.geometry.space import Space
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times
from hpcpf.numerics.banded import BandedCovariance

#: The most variables, and the most observations. Every rank finds two dense roots in every cycle.
LARGEST = 4096


def workspace(variables: int) -> int:
    """How many values a rank holds. Also refuses too large a state."""
    require_few(variables, "variables")
    return 10 * variables**2


def quadratic_forms(
    covariance: BandedCovariance, mode: Minimum, background: Array, offsets: Array, widening: float
) -> Array:
    """(B^(−½) (x − μ))² − (J^½ (x − x*))² by element, for each row x − x* of `offsets`.

    J is the precision of the proposal, so it is the Hessian over 1 + `widening`.
    """
    require_few(mode.trajectory.departures.shape[1], "observations in a cycle")
    whitening = _power(covariance.matrix.toarray(), -0.5)
    seen = mode.trajectory.forward(np.eye(len(whitening)))
    root = _power((whitening @ whitening + seen @ seen.T) / (1 + widening), 0.5)
    return times(mode.start - background + offsets, whitening) ** 2 - times(offsets, root) ** 2


def localize(ensemble: Ensemble, cycle: Cycle, forms: Array, radius: float) -> Array:
    """The log weights, with a row for each of this rank's items."""
    grid, observer = cycle.grid, cycle.observations.observer

    def plan() -> tuple[Array, Array]:
        own = grid.places(grid.positions(np.arange(grid.state_size) % grid.points))
        places = observer.network.places
        tapers = taper("gaussian", grid.space.distances(own, places), radius)
        return tapers**2, interpolation(grid.space, places, own).T

    squared_tapers, to_elements = observer.derived(("printed weights", radius), plan)
    costs = cycle.observations.departures(ensemble.states) ** 2 + times(forms, squared_tapers)
    return cycle.domain.to_columns(times(-0.5 * costs, to_elements))


def interpolation(space: Space, places: Array, targets: Array) -> Array:
    """A row for each target, with the shares of the values at `places`.

    The nearest place on each side, or in each quadrant, counts by its inverse distance. Along a
    line that is linear interpolation. Places that are equally near divide their share.
    """
    distances = space.distances(targets, places)
    sides = np.zeros(distances.shape, np.int8)
    for target, row in zip(targets, sides, strict=True):
        row[:] = (space.shortest(places - target) > 0) @ 2 ** np.arange(places.shape[1])
    shares = np.zeros_like(distances)
    for side in np.unique(sides):
        least = distances.min(axis=1, where=sides == side, initial=np.inf, keepdims=True)
        nearest = (sides == side) & (distances == least)
        shares += nearest / np.maximum(nearest.sum(axis=1, keepdims=True), 1) / (least + 1e-100)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _power(matrix: Array, exponent: float) -> Array:
    if np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > 1e-14 * values[-1]:
            return np.asarray(vectors * values**exponent @ vectors.T)
    raise RunError(
        'filter.weights = "as-printed" needs a localized covariance that can be inverted, and this '
        'one cannot. Lower filter.radius to half the domain or less, or use "localized".'
    )


def require_few(count: int, what: str) -> None:
    if count > LARGEST:
        raise InputError(
            f'filter.weights = "as-printed" works with dense matrices, and takes at most '
            f'{LARGEST:,} {what}, not {count:,}. Use "localized", which has no such limit.'
        )

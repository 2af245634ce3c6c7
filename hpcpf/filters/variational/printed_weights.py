"""Weight localization as Morzfeld, Hodyss and Poterjoy (2018) print it in section 4.3.

A particle that started from x has a weight at each observation j,

    −2 log wⱼ = dⱼ(x)² + |ρⱼ ∘ B^(−½) (x − μ)|² − |ρⱼ ∘ J^½ (x − x*)|²,

with symmetric roots, and log w is interpolated between the observations. The section's first
display has J⁻¹ where it means J. ρⱼ = exp(−(distance/2L)²) is our `gaussian` taper, whose radius
is 5.16 L. However wide ρⱼ is, wⱼ has the likelihood of one observation alone. So the radius should
be at most twice the observations' spacing, and even a linear problem gets unequal weights.

The roots depend on the variables' units. Where those are too unlike for B to be inverted, each
element is measured in its own standard deviation.
"""

import math

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError, RunError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.variational.window import Minimum
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.space import Space
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times
from hpcpf.numerics.banded import BandedCovariance

#: The most variables, and the most observations. Every rank finds two dense roots in every cycle.
LARGEST = 4096
#: An eigenvalue that is a smaller part of the largest is lost in rounding.
_ROUNDING = 1e-14


def workspace(layout: Layout) -> int:
    """How many values a rank holds. Also refuses too large a state."""
    variables = layout.state_size if layout.active is None else int(layout.active.sum())
    require_few(variables, "variables")
    return variables * (7 * variables + 3 * layout.state_size)


def quadratic_forms(
    covariance: BandedCovariance, mode: Minimum, background: Array, offsets: Array, widening: float
) -> Array:
    """(B^(−½) (x − μ))² − (J^½ (x − x*))² by analysed element, for each row x − x* of `offsets`.

    J is the precision of the proposal, so it is the Hessian over 1 + `widening`.
    """
    require_few(mode.trajectory.departures.shape[1], "observations in a cycle")
    elements = np.sort(covariance.order)
    matrix = covariance.matrix[elements][:, elements].toarray()
    directions = np.zeros((len(elements), len(background)))
    directions[np.arange(len(elements)), elements] = 1.0
    seen = mode.trajectory.forward(directions)
    from_mean, from_mode = (
        x.take(elements, 1) for x in (mode.start - background + offsets, offsets)
    )

    def forms(units: Array) -> Array:
        whitening, scaled = _power(matrix / units / units[:, None], -0.5), seen * units[:, None]
        root = _power((whitening @ whitening + scaled @ scaled.T) / (1 + widening), 0.5)
        return times(from_mean / units, whitening) ** 2 - times(from_mode / units, root) ** 2

    try:
        return forms(np.ones(len(elements)))
    except RunError:
        if not (np.diag(matrix) > 0).all():
            raise
    return forms(np.sqrt(np.diag(matrix)))


def localize(
    ensemble: Ensemble, cycle: Cycle, forms: Array, radius: float, vertical_radius: float
) -> Array:
    """The log weights, with a row for each of this rank's items."""
    layout, observer, domain = cycle.layout, cycle.observations.observer, cycle.domain
    elements, network = np.sort(domain.tiling.items), observer.network

    def plan() -> tuple[Array, Array]:
        own = layout.places(elements)
        tapers = taper("gaussian", layout.space.distances(own, network.places), radius)
        if vertical_radius == math.inf:
            return tapers**2, interpolation(layout.space, network.places, own).T
        heights = network.element_heights()
        rises = np.nan_to_num(network.heights(heights) - heights[elements][:, None])
        tapers *= taper("gaussian", abs(rises), vertical_radius)
        rises *= radius / vertical_radius if radius < math.inf else 1.0
        return tapers**2, interpolation(layout.space, network.places, own, rises).T

    squared_tapers, to_elements = observer.derived(
        ("printed weights", radius, vertical_radius), plan
    )
    costs = cycle.observations.departures(ensemble.states) ** 2 + times(forms, squared_tapers)
    log_weights = np.zeros((len(costs), layout.state_size))
    log_weights[:, elements] = times(-0.5 * costs, to_elements)
    return domain.to_columns(log_weights)


def interpolation(space: Space, places: Array, targets: Array, rises: Array | None = None) -> Array:
    """A row for each target, with the shares of the values at `places`.

    The nearest place on each side, or in each quadrant, counts by its inverse distance. Along a
    line that is linear interpolation. Places that are equally near divide their share. `rises`
    from each target to each place are a further axis.
    """
    distances = space.distances(targets, places)
    sides = np.zeros(distances.shape, np.int8)
    for target, row in zip(targets, sides, strict=True):
        row[:] = (space.shortest(places - target) > 0) @ 2 ** np.arange(places.shape[1])
    if rises is not None:
        distances, sides = np.hypot(distances, rises), 2 * sides + (rises > 0).astype(np.int8)
    shares = np.zeros_like(distances)
    for side in np.unique(sides):
        least = distances.min(axis=1, where=sides == side, initial=np.inf, keepdims=True)
        nearest = (sides == side) & (distances == least)
        shares += nearest / np.maximum(nearest.sum(axis=1, keepdims=True), 1) / (least + 1e-100)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _power(matrix: Array, exponent: float) -> Array:
    if np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > _ROUNDING * values[-1]:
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

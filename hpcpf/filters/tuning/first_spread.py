"""Narrowing a run's first ensemble, if the observations show that it is far too wide.

Its spread is a guess, and no filter's work. A surplus does lasting harm, since a nonlinear model
turns it into an error of the mean, and the estimated inflation is never below 1.

Innovations are also too small if the errors are overstated. The two are told apart where the
forecast's share a of an innovation's variance differs between observations. With a factor λ on the
forecast's variance and s on the errors', the innovation's scaled square z² has the mean

    λ a + s (1 − a),

and both are fitted. λ is no lower than it would be with s = 1. In doubt the ensemble stays as
it is.
"""

from functools import partial

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import inflate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.tuning.survey import Survey
from hpcpf.kernels.arrays import Array
from hpcpf.parallel.holding import Holding

#: λ must lie so many standard errors below 1, as for a jump of the inflation.
_CHANCE = 5.0
#: The part of the variation among the shares that must be more than sampling error. The fitted λ
#: is too small by that factor, and is so corrected by at most 2.
_RELIABLE = 0.5
#: The observations must read every layer in this part of its tiles, since all are narrowed alike.
_COVERED = 0.9
#: The fit is reweighted so often, and neither factor is below this: a seventh of the spread.
_FITS, _LEAST = 8, 0.02
#: Keeps the odds of a share finite.
_EDGE = 1e-6


def narrow_first_ensemble(found: Survey, ensemble: Ensemble, cycle: Cycle) -> bool:
    """Whether it did. A single analysis has no later ones that could mend a mistake."""
    if cycle.memory.inflation or cycle.forecaster is None:
        return False
    holding = cycle.observations.observer.holding
    fit = partial(variance_factor, members=ensemble.size)
    factor = holding.from_all(fit, found.share, found.surprise)
    if factor == 1 or not holding.jointly(partial(_is_covered, cycle)):
        return False
    inflate(ensemble.columns_to_change(cycle.domain), factor**0.5)
    return True


def variance_factor(share: Array, surprise: Array, members: int) -> float:
    """λ if it is surely below 1, both with the errors as stated and with any others. Else 1."""
    a = np.clip(share, _EDGE, 1 - _EDGE)
    if not (a * (surprise - 1)).sum() < -_CHANCE * np.sqrt(2 * (a * a).sum()):
        return 1.0
    # ln of a sample's variance varies by 2/(N − 1). Shares that differ by no more would give λ = 0.
    chance, whole = 2 / (members - 1), np.log(a / (1 - a)).var()
    if not chance < (1 - _RELIABLE) * whole:
        return 1.0
    terms, factors = np.column_stack([a, 1 - a]), np.ones(2)
    for _ in range(_FITS):  # z² has twice its mean's square as its variance
        weighted = terms.T / (2 * (terms @ factors) ** 2)
        covariance = np.linalg.inv(weighted @ terms)
        factors = np.maximum(covariance @ (weighted @ surprise), _LEAST)
    factor, error = np.array([factors[0], np.sqrt(covariance[0, 0])]) / (1 - chance / whole)
    # An s above 1 may as well be an error of the forecast that is the same everywhere.
    as_stated = 1 + (a * (surprise - 1)).sum() / (a * a).sum()
    return float(max(factor, as_stated)) if factor + _CHANCE * error < 1 else 1.0


def _is_covered(cycle: Cycle, holding: Holding) -> bool:
    layout, tiling, network = cycle.layout, cycle.domain.tiling, cycle.observations.observer.network

    def tiles_by_layer(elements: np.ndarray) -> np.ndarray:
        pairs = holding.distinct(
            layout.split(elements)[0] * tiling.count + tiling.tiles_of(elements)
        )
        return np.bincount(pairs // tiling.count, minlength=len(layout.layer_starts))

    read = tiles_by_layer(network.read_elements)
    return bool((read >= _COVERED * tiles_by_layer(tiling.items)).all())

"""What each observation says about the forecast, before any is assimilated."""

from dataclasses import dataclass, replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.gaussian_parts import fit_gaussians, moments
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.shares import own_shares

#: Student's law has the variance ν/(ν − 2), where ν is one less than the members. With fewer than
#: five members that would be huge or infinite, so ν − 2 counts as at least this.
_LEAST_FREEDOM = 2
#: Stands for infinity, and can be squared and summed.
_HUGE = 1e100


@dataclass(frozen=True)
class Survey:
    """Arrays have a value for each observation that this rank holds."""

    #: whether the observations stand for the state's own values, and not for h(x) over the error
    curved: bool
    #: how precisely they measure those
    precision: Array
    #: the forecast's part of the innovation's expected variance
    share: Array
    #: the innovation's square over that variance, which should average 1
    surprise: Array
    #: the most ln λ that keeps the observed members within their bounds
    room: Array


def survey(ensemble: Ensemble, cycle: Cycle) -> Survey:
    """The errors count as Gaussian, since a heavy tail would excuse any departure."""
    shares, count = own_shares(cycle.observations.observer, cycle.domain), ensemble.size
    observations = shares.of(cycle.observations)
    observer, errors = observations.observer, observations.observer.errors
    curved = observer.operator.derivative and not observer.operator.sample and errors.independent

    mean, variance = moments(shares.departures(ensemble, observations))
    variance *= 1 + 1 / count  # the mean has a sampling error too
    share, surprise = variance / (1 + variance), mean**2 / (1 + variance)
    precision = np.ones_like(mean)
    if curved:
        # The slope of the log evidence along the log variance is (E z² − 1)/2, where z is the
        # observed value in the prior's units and E the posterior's mean.
        mean, variance = moments(shares.sampled(ensemble, observer))
        gaussian = replace(observations, observer=replace(observer, errors=Likelihood(errors.std)))
        fit = fit_gaussians(gaussian, shares.items, mean, variance * (1 + 1 / count))
        precision = fit.precision
        share = np.maximum(share, np.minimum(abs(1 - fit.shrinkage), 1))
        surprise = np.maximum(1 + (fit.shift**2 + fit.shrinkage - 1) / share, 0)
    # An estimated variance raises the mean of a square over it, as in Student's law.
    surprise /= 1 + 2 * share**2 / max(count - 3, _LEAST_FREEDOM)
    room = np.full_like(share, np.inf)
    if cycle.layout.has_bounds and not observer.operator.sample:
        read = observer.network.elements[shares.items, 0]
        values = shares.sampled(ensemble, observer)
        room[:, 0] = room_within_bounds(values, read, cycle.layout, ensemble)
    table = np.nan_to_num(np.hstack([precision, share, surprise, room]), posinf=_HUGE)
    return Survey(bool(curved), *shares.collect(table).T)


def room_within_bounds(
    values: Array, elements: Indices, layout: Layout, ensemble: Ensemble
) -> Array:
    """For a row of members at each element, the ln λ that takes the outermost to a bound.

    Values that the ensemble has transformed can reach none.
    """
    room, fields = np.full(len(values), np.inf), layout.layer_fields[layout.split(elements)[0]]
    for number, field in enumerate(layout):
        if field.bounds and not (field.bounds.transform and ensemble.is_transformed):
            own = values[rows := np.flatnonzero(fields == number)]
            mean = own.mean(axis=1)
            below = (mean - field.bounds.minimum) / abs(mean - own.min(axis=1))
            above = (field.bounds.maximum - mean) / abs(own.max(axis=1) - mean)
            room[rows] = 2 * np.log(np.fmax(np.minimum(below, above), 1))
    return room

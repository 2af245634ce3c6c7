"""The Kalman filter itself, for linear models: the posterior that the others should approach.

Every rank steps the whole mean and covariance. The particles exist for the scores and the output.
They take the exact gain with perturbed observations, and then the exact mean and variances.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.diagnostics.collapse import tau_squared
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state, weighted_covariance
from hpcpf.errors import InputError
from hpcpf.filters.base import Filter
from hpcpf.filters.columns import anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import LARGEST_LINEAR, Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.traits import Trait
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times
from hpcpf.numerics.covariance import Covariance
from hpcpf.numerics.gaussian import log_density_among_observations


@dataclass(frozen=True)
class Kalman(Filter):
    """The exact Kalman filter, for linear models."""

    declares: ClassVar[Trait] = Trait.OWN_MOMENTS
    mixes_particles = True
    needs = (
        Need.WHOLE_STATE,
        Need.MODEL,
        Need.LINEAR_MODEL,
        Need.LINEAR_OPERATOR,
        Need.GAUSSIAN_ERRORS,
        Need.TWO_PARTICLES,
    )

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        return 6 * grid.state_size**2

    def check_count(self, observations: int) -> None:
        if observations > LARGEST_LINEAR:
            raise InputError(
                f"'kalman' takes at most {LARGEST_LINEAR:,} observations at a time, not "
                f"{observations:,}. Thin them."
            )

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> None:
        dynamics, (mean, covariance) = cycle.dynamics, _recall(ensemble, cycle)
        noise = _dense(dynamics.error, len(mean)) if dynamics.error else 0.0
        for step in cycle.steps:
            time, offset = dynamics.time_before(step), np.zeros((1, len(mean)))
            for rows in (mean[None], offset, covariance):
                dynamics.model.step(rows, time)
            covariance = np.ascontiguousarray((covariance - offset).T)
            dynamics.model.step(covariance, time)
            covariance += noise - offset
        super().forecast(ensemble, cycle)
        _keep(ensemble, cycle, mean, covariance)

    def forecast_unobserved(self, ensemble: Ensemble, cycle: Cycle) -> None:
        self.forecast(ensemble, cycle)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        observations, (mean, covariance) = cycle.observations, _recall(ensemble, cycle)
        errors, count = observations.observer.errors, len(observations)
        self.check_count(count)
        cross = np.ascontiguousarray(errors.whiten(observations.observer.sample(covariance)).T)
        seen = errors.whiten(observations.observer.sample(cross))
        cycle.scores["tau_squared"] = tau_squared(np.trace(seen), (seen**2).sum())
        gain = np.asarray(np.linalg.solve(seen + np.eye(count), cross), float)
        innovation = observations.departures(mean[None])
        if errors.log_constant is not None:
            density = log_density_among_observations(seen, innovation[0])
            cycle.scores["log_evidence"] = density + errors.log_constant
        mean += (innovation @ gain)[0]
        covariance -= cross.T @ gain
        departures = observations.departures(ensemble.states)
        ensemble.states += times(departures + cycle.normal("kalman", ensemble.mine, count), gain)
        _keep(ensemble, cycle, mean, (covariance + covariance.T) / 2)


def _dense(covariance: Covariance, size: int) -> Array:
    return covariance.root(covariance.root_transpose(np.eye(size)))


def _recall(ensemble: Ensemble, cycle: Cycle) -> tuple[Array, Array]:
    """The moments carried over, those of the first particles' law, or else the particles' own."""
    if "mean" in cycle.carried:
        share = cycle.domain.share
        return share(cycle.carried["mean"]), share(cycle.carried["covariance"])
    if law := cycle.require_forecaster().initial_law():
        return law[0].copy(), _dense(law[1], len(law[0]))
    factor = ensemble.size / (ensemble.size - 1)
    mean = mean_state(ensemble.states, cycle.domain)
    return mean, factor * weighted_covariance(ensemble, ensemble.weights)


def _keep(ensemble: Ensemble, cycle: Cycle, mean: Array, covariance: Array) -> None:
    items = cycle.domain.items
    cycle.carried |= {"mean": mean[items], "covariance": covariance[items]}
    if not ensemble.equally_weighted:
        resample(ensemble, cycle)
    spread = anomalies(ensemble.columns_to_change(cycle.domain))
    variances = np.maximum((spread**2).sum(axis=1) / (ensemble.size - 1), 1e-300)
    scale = np.sqrt(np.maximum(covariance[items, items], 0.0)) / np.sqrt(variances)
    ensemble.set_columns(cycle.domain, mean[items, None] + scale[:, None] * spread)

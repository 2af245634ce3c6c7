"""The initial ensemble."""

from hpcpf.experiment.settings import Experiment
from hpcpf.numerics.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.parallel.ensemble import Ensemble


def scatter_about(ensemble: Ensemble, experiment: Experiment, centre: Array) -> None:
    """Draw each particle from a Gaussian round `centre`."""
    variance = experiment.ensemble.initial_spread**2
    covariance = experiment.model_error.with_variance(experiment.model.grid, variance)
    stream = Stream(experiment.seed, "initial ensemble")
    ensemble.states[:] = centre
    for particles, rows in ensemble.batches():
        covariance.add_root(stream.normal(0, particles, centre.size), ensemble.states[rows])

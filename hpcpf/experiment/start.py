"""The initial ensemble."""

from hpcpf.experiment.settings import Experiment
from hpcpf.numerics.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.parallel.ensemble import Ensemble


def draw_ensemble(ensemble: Ensemble, experiment: Experiment, centre: Array) -> None:
    """Draw each particle from a Gaussian round `centre`, or from the model's climate."""
    stream = Stream(experiment.seed, "initial ensemble")
    if experiment.ensemble.initial == "climatology":
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            state[:] = experiment.model.initial_state(stream.generator(particle))
        return
    variance = experiment.ensemble.initial_spread**2
    covariance = experiment.model_error.with_variance(experiment.model.grid, variance)
    ensemble.states[:] = centre
    for particles, rows in ensemble.batches():
        covariance.add_root(stream.normal(0, particles, centre.size), ensemble.states[rows])

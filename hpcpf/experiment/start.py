"""The initial ensemble."""

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.numerics.covariance import Covariance
from hpcpf.numerics.random import Stream
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.settings.experiment import Experiment


def first_state(experiment: Experiment) -> Array:
    """Where a twin's truth starts."""
    return experiment.first_state.copy()


def initial_law(experiment: Experiment) -> tuple[Array, Covariance] | None:
    """The mean and the covariance that the first particles are drawn with, if they are known."""
    settings, model = experiment.ensemble, experiment.model
    if settings.file:
        return None
    if settings.initial == "climatology":
        climate = getattr(model, "climate", None)
        return climate and (np.zeros(model.grid.state_size), climate)
    covariance = experiment.model_error.with_variance(experiment.layout, settings.initial_spread**2)
    if settings.initial == "noise":
        return np.zeros(experiment.layout.state_size), covariance
    return first_state(experiment), covariance


def draw_ensemble(ensemble: Ensemble, experiment: Experiment) -> None:
    """Draw each particle from a Gaussian round the first state, or from the model's climate."""
    stream = Stream(experiment.seed, "initial ensemble")
    if experiment.ensemble.initial == "climatology":
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            state[:] = experiment.model.initial_state(stream.generator(particle))
        return
    law = initial_law(experiment)
    assert law is not None
    centre, covariance = law
    ensemble.states[:] = centre
    for particles, rows in ensemble.batches():
        covariance.add_root(stream.normal(0, particles, centre.size), ensemble.states[rows])

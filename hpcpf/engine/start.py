"""The initial ensemble, its parameters, and the dynamics that it follows."""

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Dynamics
from hpcpf.models.parameters import Variants
from hpcpf.numerics.covariance import Covariance
from hpcpf.numerics.random import Stream
from hpcpf.settings.experiment import Experiment


def initial_law(experiment: Experiment) -> tuple[Array, Covariance] | None:
    """The mean and the covariance that the first particles are drawn with, if they are known."""
    settings, model = experiment.ensemble, experiment.model
    if settings.file or experiment.prior:
        return None
    if settings.initial == "climatology":
        climate = getattr(model, "climate", None)
        return climate and (np.zeros(model.grid.state_size), climate)
    covariance = experiment.model_error.with_variance(experiment.layout, settings.initial_spread**2)
    if settings.initial == "noise":
        return np.zeros(experiment.layout.state_size), covariance
    return experiment.first_state.copy(), covariance


def draw_ensemble(ensemble: Ensemble, experiment: Experiment) -> None:
    """Draw each particle from a Gaussian round the first state, or from the model's climate."""
    stream = Stream(experiment.seed, "initial ensemble")
    if experiment.ensemble.initial == "climatology":
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            model = experiment.model_with(ensemble.parameters[particle])
            state[:] = model.initial_state(stream.generator(particle))
        return
    law = initial_law(experiment)
    assert law is not None
    centre, covariance = law
    ensemble.states[:] = centre
    _perturb(ensemble, covariance, experiment.seed)


def perturb_members(ensemble: Ensemble, experiment: Experiment) -> None:
    """A program's first members get noise only if ensemble.initial_spread asks for it."""
    if spread := experiment.ensemble.initial_spread:
        covariance = experiment.model_error.with_variance(experiment.layout, spread**2)
        _perturb(ensemble, covariance, experiment.seed)


def draw_parameters(ensemble: Ensemble, experiment: Experiment) -> None:
    if parameters := experiment.parameters:
        ensemble.parameters = ensemble.comm.broadcast(
            parameters.draw(experiment.seed, ensemble.size)
        )


def dynamics_of(experiment: Experiment) -> Dynamics:
    """Each particle steps with the parameters that it has at that moment."""

    def variants(parameters: Array) -> Variants:
        return Variants([experiment.model_with(row) for row in parameters])

    model, stream = experiment.model, Stream(experiment.seed, "model error")
    error = experiment.model_error.covariance(model, experiment.layout)
    own = variants if experiment.parameters else None
    return Dynamics(model, error, stream, experiment.run.start_time, own)


def _perturb(ensemble: Ensemble, covariance: Covariance, seed: int) -> None:
    stream, size = Stream(seed, "initial ensemble"), ensemble.states.shape[1]
    for particles, rows in ensemble.batches():
        covariance.add_root(stream.normal(0, particles, size), ensemble.states[rows])

"""The initial ensemble, its parameters, and the dynamics that it follows."""

import numpy as np

from hpcpf.engine.perturbation import Perturbation, shared_weights
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.kernels.arrays import Array, Mask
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
    covariance = settings.covariance(experiment.model_error, experiment.layout)
    return _centre(experiment).copy(), covariance


def draw_ensemble(
    ensemble: Ensemble, experiment: Experiment, spared: Mask | None = None
) -> list[str]:
    """Draw each particle round the first state, or from the model's climate. Returns warnings."""
    stream = Stream(experiment.seed, "initial ensemble")
    if experiment.ensemble.initial == "climatology":
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            model = experiment.model_with(ensemble.parameters[particle])
            state[:] = model.initial_state(stream.generator(particle))
        return []
    ensemble.states[:] = _centre(experiment)
    return perturb_members(ensemble, ensemble, experiment, spared)


def perturb_members(
    ensemble: Ensemble, given: Ensemble, experiment: Experiment, spared: Mask | None = None
) -> list[str]:
    """Fill `ensemble` with perturbed copies of the `given` members. Returns warnings.

    If they are as many, it takes their memory.
    """
    noise = perturbation_of(experiment, spared)
    if given.size == ensemble.size:
        ensemble.states = given.states
        noise.set_up(ensemble.comm)
        for particles, rows in ensemble.batches():
            noise.add(particles, ensemble.states[rows])
    else:
        for numbers, states in noise.copies(given, ensemble.mine):
            ensemble.states[numbers - ensemble.mine.start] = states
    if not given.equally_weighted:
        ensemble.reweight(shared_weights(given.log_weights, ensemble.size))
    return noise.warnings(ensemble.comm)


def perturbation_of(experiment: Experiment, spared: Mask | None = None) -> Perturbation:
    return Perturbation(
        experiment.ensemble, experiment.model_error, experiment.layout, experiment.seed, spared
    )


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


def _centre(experiment: Experiment) -> Array:
    if experiment.ensemble.initial == "noise":
        return np.zeros(experiment.layout.state_size)
    return experiment.first_state

"""The initial ensemble."""

from hpcpf.errors import InputError
from hpcpf.experiment.settings import Experiment
from hpcpf.numerics.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.storage.members import MemberFiles


def first_state(experiment: Experiment) -> Array:
    """Where a twin's truth starts."""
    return experiment.model.initial_state(Stream(experiment.seed, "initial state").generator())


def read_ensemble(ensemble: Ensemble, members: MemberFiles) -> None:
    if members.read(ensemble).any():
        raise InputError(
            f"{members.paths[0]} has missing values, and a model needs a whole state. Fill them."
        )


def draw_ensemble(ensemble: Ensemble, experiment: Experiment) -> None:
    """Draw each particle from a Gaussian round the first state, or from the model's climate."""
    stream = Stream(experiment.seed, "initial ensemble")
    if experiment.ensemble.initial == "climatology":
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            state[:] = experiment.model.initial_state(stream.generator(particle))
        return
    centre, variance = first_state(experiment), experiment.ensemble.initial_spread**2
    covariance = experiment.model_error.with_variance(experiment.model.grid, variance)
    ensemble.states[:] = centre
    for particles, rows in ensemble.batches():
        covariance.add_root(stream.normal(0, particles, centre.size), ensemble.states[rows])

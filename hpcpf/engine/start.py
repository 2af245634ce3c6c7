"""The initial ensemble, its parameters, and the dynamics that it follows."""

import numpy as np

from hpcpf.engine.perturbation import MUCH_CLIPPED, Perturbation, shared_weights
from hpcpf.ensemble.bounds import clip
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.forecaster import members_of
from hpcpf.formats.paths import some_of
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.base import Model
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
    if (simulator := experiment.simulator()) and not experiment.draws_noise:
        members = members_of(ensemble)
        simulator.initialise(ensemble.states, members, experiment.seed, experiment.model_with)
        return []
    if experiment.ensemble.initial == "climatology":
        for particle, state in zip(ensemble.mine, ensemble.states, strict=True):
            model = experiment.model_with(ensemble.parameters[particle])
            state[:] = model.initial_state(stream.generator(particle))
        return []
    ensemble.states[:] = _centre(experiment)
    warnings = _start_from_parameters(ensemble, experiment)
    return warnings + perturb_members(ensemble, ensemble, experiment, spared)


def _start_from_parameters(ensemble: Ensemble, experiment: Experiment) -> list[str]:
    """A parameter that sets the first state alone could else learn nothing. Returns warnings."""
    choice, parameters, warnings = experiment.choices["model"], experiment.parameters, []
    if not (parameters and choice.file and experiment.ensemble.initial == "perturbed"):
        return []

    def first_state(model: Model) -> Array:
        return model.initial_state(Stream(experiment.seed, "initial state").generator())

    def stepped(model: Model) -> Array:
        states = experiment.first_state[None].copy()
        model.step(states, experiment.run.start_time)
        return states

    initial_only = []
    for name, parameter in parameters.each.items():
        one, other = (choice.remade({name: value}) for value in parameter.two_values)
        if np.array_equal(first_state(one), first_state(other)):
            continue
        if experiment.simulator() or np.array_equal(stepped(one), stepped(other)):
            initial_only.append(name)
        elif experiment.observations.given:
            warnings.append(
                f"initial_state depends on {name}, but all members start round the state that "
                f'model.{name} gives. Set ensemble.initial = "climatology" to start each from its '
                "own value"
            )
    for particle in ensemble.mine if initial_only else ():
        named = parameters.named(ensemble.parameters[particle])
        model = choice.remade({name: named[name] for name in initial_only})
        ensemble.states[particle - ensemble.mine.start] = first_state(model)
    return warnings


def perturb_members(
    ensemble: Ensemble, given: Ensemble, experiment: Experiment, spared: Mask | None = None
) -> list[str]:
    """Fill `ensemble` with perturbed copies of the `given` members. Returns warnings.

    If they are as many, it takes their memory.
    """
    noise = perturbation_of(experiment, spared)
    if given.partition == ensemble.partition:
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


def keep_bounds(ensemble: Ensemble, domain: Domain) -> list[str]:
    """Put the first ensemble's values back on their bounds. Returns warnings."""
    if not (count := clip(ensemble, domain)):
        return []
    bounded = [field for field in domain.layout.analysed if field.bounds]
    if count <= MUCH_CLIPPED * ensemble.size * min(field.water.sum() for field in bounded):
        return []
    return [
        f"{count:,} values of the first ensemble lie past the bounds of "
        f"{some_of([field.name for field in bounded])}, and are put on them. Check the first "
        "state and ensemble.initial_spread"
    ]


def perturbation_of(experiment: Experiment, spared: Mask | None = None) -> Perturbation:
    return Perturbation(
        experiment.ensemble, experiment.model_error, experiment.layout, experiment.seed, spared
    )


def draw_parameters(ensemble: Ensemble, experiment: Experiment) -> None:
    """And the noise on the forcing."""
    if parameters := experiment.parameters:
        ensemble.parameters = ensemble.comm.broadcast(
            parameters.draw(experiment.seed, ensemble.size)
        )
    ensemble.forcing_noise = experiment.contexts.first_noise(ensemble.mine, experiment.seed)


def dynamics_of(experiment: Experiment) -> Dynamics:
    """Each particle steps with the parameters that it has at that moment."""

    def variants(parameters: Array) -> Variants:
        return Variants([experiment.model_with(row) for row in parameters])

    model, stream = experiment.model, Stream(experiment.seed, "model error")
    error = experiment.model_error.covariance(model, experiment.layout)
    simulator = experiment.simulator()
    own = variants if experiment.parameters and not simulator else None
    return Dynamics(model, error, stream, experiment.run.start_time, own, simulator=simulator)


def _centre(experiment: Experiment) -> Array:
    if experiment.ensemble.initial == "noise":
        return np.zeros(experiment.layout.state_size)
    return experiment.first_state

"""A small forecast to the first observations, to see whether global weights would collapse."""

from hpcpf.cycling.inputs import Inputs
from hpcpf.diagnostics.collapse import estimate_tau_squared
from hpcpf.engine.start import draw_ensemble, draw_parameters, dynamics_of, perturb_members
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.observations.batch import Observer
from hpcpf.observations.innovation import InnovationCovariance
from hpcpf.parallel.communicator import Communicator

#: The forecast may update this many values: a few seconds' work for a built-in model.
BUDGET = 10**8


def first_tau_squared(inputs: Inputs) -> float | None:
    """Nothing if the forecast would take too long, fails, or meets no observation. Nor for
    random models and general errors, of which τ² says nothing.

    For the filters that weigh ahead it is that of the optimal proposal, which needs a linear
    operator.
    """
    experiment, model = inputs.experiment, inputs.experiment.model
    if experiment.has_blocks or experiment.observations.are_general:
        return None
    step, observer = _first_observer(inputs)
    count = min(64, BUDGET // (model.grid.state_size * max(step, 10)))
    count = min(count, experiment.ensemble.size) if inputs.members else count
    if count < 4 or not observer.network.size:
        return None
    ensemble = Ensemble(Communicator(), count, model.grid.state_size)
    draw_parameters(ensemble, experiment)
    if inputs.members and experiment.draws_noise:
        given = Ensemble(ensemble.comm, min(count, inputs.members.count), ensemble.state_size)
        given.states = inputs.members.first(given.size)
        perturb_members(ensemble, given, experiment)
    elif inputs.members:
        ensemble.states[:] = inputs.members.first(count)
    else:
        draw_ensemble(ensemble, experiment)
    dynamics = dynamics_of(experiment)
    error = dynamics.error
    ahead = experiment.filter.weighs_ahead
    if ahead and not observer.operator.linear:
        return None
    for particles, rows in ensemble.batches():
        states = ensemble.states[rows]
        passage = dynamics.advance(
            states, particles, range(1, step + 1), parameters=ensemble.parameters
        )
        if passage.failed_at.any():
            return None
        if ahead:
            dynamics.add_error(states, particles, step, -1.0)
    solve = (
        InnovationCovariance(error, observer).solve if ahead and error else observer.errors.solve
    )
    return estimate_tau_squared(observer.predict(ensemble.states), solve)


def _first_observer(inputs: Inputs) -> tuple[int, Observer]:
    experiment, design = inputs.experiment, inputs.experiment.observations
    if not inputs.timetable:
        return design.every, design.twin_observer(
            experiment.layout, experiment.operator, experiment.seed
        )
    given = inputs.timetable.given
    step = int(given.steps[0]) if len(given.steps) else 0
    return step, design.observer(
        given.network(experiment.layout, given.at(step)),
        experiment.operator,
        given.std[given.at(step)],
    )

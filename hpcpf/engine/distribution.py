"""Whether the observations are divided, so that a rank is given those near its tiles alone."""

from hpcpf.filters.base import Filter
from hpcpf.filters.traits import Trait
from hpcpf.observations.operators import Operator
from hpcpf.observations.options import ObservationOptions
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import Experiment


def may_divide(
    method: Filter, operator: Operator, options: ObservationOptions, comm: Communicator
) -> bool:
    """A `predict` operator and correlated errors need a whole particle and all observations.

    General errors are not dealt out.
    """
    whole = operator.sample or options.error_length or options.are_general
    return comm.size > 1 and Trait.SHARES in method.traits and not whole


def may_divide_in_run(experiment: Experiment, comm: Communicator) -> bool:
    """So do predictions within the window, the estimates of parameters, forecasts and fits."""
    design = experiment.observations
    whole = design.asynchronous or experiment.parameters or experiment.forecast or experiment.fit
    return may_divide(experiment.filter, experiment.operator, design, comm) and not whole

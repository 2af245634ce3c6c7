"""Warnings of a parameter whose estimate comes from a setting, and not from the observations."""

import math

from hpcpf.engine.state import State
from hpcpf.filters.traits import Trait
from hpcpf.models.parameters import Parameter
from hpcpf.numerics.liu_west import moments
from hpcpf.options import declared
from hpcpf.settings.experiment import Experiment

#: Values that pile up on a bound have their mean within so many spreads of it. An exponential
#: has 1, but the kernel that parts copies rounds the pile off.
_NEAR = 2.5


def at_floor(name: str, parameter: Parameter) -> str:
    return (
        f"the spread of {name} has been raised to parameters.{name}.min_spread, which is "
        f"{parameter.min_spread:g} of the first. So it is no posterior's, and old observations are "
        "forgotten. For a parameter that is constant, set min_spread = 0, with a narrower std or "
        "more particles"
    )


def at_bound(name: str, parameter: Parameter) -> str:
    return (
        f"the observations push {name} against its bounds, {parameter.minimum:g} to "
        f"{parameter.maximum:g}, which then set its mean and spread. Widen parameters.{name}, or "
        "check the model"
    )


def artefacts(experiment: Experiment, state: State) -> list[str]:
    """Those that show at the end of a run."""
    method, each, warnings = experiment.filter, experiment.parameters.each, []
    if not each or Trait.FREE_RUN in method.traits:
        return []
    means, spreads = moments(state.ensemble.parameters, state.ensemble.weights)
    for (name, parameter), mean, spread in zip(each.items(), means, spreads, strict=True):
        for bound in (parameter.minimum, parameter.maximum):
            if abs(mean - bound) < min(_NEAR * spread, abs(parameter.mean - bound) / 4):
                warnings.append(at_bound(name, parameter))
    inflation = getattr(method, "inflation", 1.0)
    if Trait.ONE_TRANSFORM in method.traits and inflation > 1:
        remembered = 1 / (2 * math.log(inflation))
        by_default = inflation == declared(type(method))["inflation"].default
        if by_default and state.cycles > remembered and experiment.observations.given:
            warnings.append(
                f"filter.inflation is {inflation:g} by default, and widens the parameters too. So "
                f"their spreads are those of about the last {remembered:.0f} cycles. For a "
                "posterior of constant parameters, set it to 1"
            )
    return warnings

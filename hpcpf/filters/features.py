"""Which traits suit which features. Refusals, and the manual's table, are made from this one."""

from dataclasses import dataclass
from enum import Enum

from hpcpf.errors import InputError
from hpcpf.filters.base import Filter
from hpcpf.filters.needs import Need
from hpcpf.filters.traits import NO_TRAITS, Trait


class Feature(Enum):
    """The texts go into messages."""

    LAG = "filter.lag"
    PARAMETERS = "[parameters]"
    WINDOW = "observations.asynchronous"
    SUPPLIED = "supplied predictions"
    SCOPES = "an observation set's own radius, vertical_radius or updates"
    VERTICAL = "filter.vertical_radius"
    AUTO_RADIUS = 'filter.radius = "auto"'
    AUTO_INFLATION = 'filter.inflation = "auto"'
    JITTER = "filter.jitter or filter.resample_below"
    TRANSFORM = "a variable's transform"
    PROGRAM = "a program as the model"
    HALVES = "observations after a separate forecast"
    EDITS = "changes to an Assimilator's states"
    NONLINEAR = "a nonlinear operator"
    PREDICT = "an operator with `predict`"
    CORRELATED = "correlated observation errors"
    NOT_GAUSSIAN = "observation errors that are not Gaussian"
    RANDOM_MODEL = "a model with `simulate`, or perturbed forcing"
    PATHS = "[smoother]"


@dataclass(frozen=True)
class Obstacle:
    """It stands in the way of a filter that `has` all of some traits, and `lacks` all of others."""

    features: tuple[Feature, ...]
    reason: str
    cure: str
    has: Trait = NO_TRAITS
    lacks: Trait = NO_TRAITS

    def hinders(self, traits: Trait) -> bool:
        return self.has in traits and not self.lacks & traits


OBSTACLES = (
    Obstacle(
        (Feature.LAG,),
        "its analysis is neither a transform nor a resampling, so it cannot smooth",
        "Remove filter.lag, or use letkf, lnetf or esmda",
        lacks=Trait.SMOOTHS,
    ),
    Obstacle(
        (Feature.PARAMETERS,),
        "it runs one model for all particles within its analysis",
        "Use letkf, esmda or bootstrap",
        has=Trait.STEPS_MODEL | Trait.MIXES,
    ),
    Obstacle(
        (Feature.PARAMETERS,),
        "it moves the particles until their weights say nothing of the parameters",
        "Use letkf, etkf or optimal",
        has=Trait.EVENS_WEIGHTS,
    ),
    Obstacle(
        (Feature.WINDOW,),
        "its forecast is made for observations that all lie at its end",
        "Remove that key, so that each time gets an analysis, or use letkf or esmda",
        has=Trait.OWN_FORECAST,
    ),
    Obstacle(
        (Feature.WINDOW, Feature.SUPPLIED),
        "it works with the model or the grid itself, where predictions have no place",
        "Use another, such as letkf or esmda",
        has=Trait.NATIVE_STATE,
    ),
    Obstacle(
        (Feature.SUPPLIED,),
        "it compares the observations with forecasts of its own",
        "Use another, such as letkf",
        has=Trait.LOOKS_AHEAD,
    ),
    Obstacle(
        (Feature.WINDOW,),
        "its reruns would miss the observations before its filter.window",
        "Remove filter.window",
        has=Trait.SHORT_WINDOW,
    ),
    Obstacle(
        (Feature.SCOPES, Feature.VERTICAL),
        "it has no taper for each observation, and no vertical taper",
        "Remove those keys, or use a local filter such as letkf, whose radius may be inf",
        lacks=Trait.TAPERS | Trait.TAPERS_COVARIANCE | Trait.FREE_RUN,
    ),
    Obstacle(
        (Feature.SCOPES,),
        "it tapers one covariance for all, and has no taper for each observation",
        "Remove those keys, or use a local filter such as letkf",
        has=Trait.TAPERS_COVARIANCE,
    ),
    Obstacle(
        (Feature.AUTO_RADIUS, Feature.AUTO_INFLATION),
        "that is estimated for an analysis of the ensemble at the observations' time",
        "Give a number",
        lacks=Trait.TUNES,
    ),
    Obstacle(
        (Feature.JITTER,),
        "it always ends with equal weights and particles that differ, and has no use for them",
        "Remove them",
        has=Trait.NO_COPIES,
    ),
    Obstacle(
        (Feature.TRANSFORM,),
        "it works on the model's own values",
        "",
        has=Trait.NATIVE_STATE,
    ),
    Obstacle((Feature.TRANSFORM,), "it runs the model from its analyses", "", has=Trait.RERUNS),
    Obstacle(
        (Feature.PROGRAM,),
        "it needs the model's single steps, and a program gives only whole forecasts",
        "Use another, such as letkf, ienks or optimal",
        has=Trait.STEPS_MODEL,
        lacks=Trait.IN_PIECES,
    ),
    Obstacle(
        (Feature.PROGRAM,),
        "its own forecast needs the model's single steps, and a program gives only whole ones",
        "Use another, such as letkf, esmda or bootstrap",
        has=Trait.OWN_FORECAST,
        lacks=Trait.IN_PIECES,
    ),
    Obstacle(
        (Feature.RANDOM_MODEL,),
        "it runs the model again, and cannot update the random numbers of that run",
        "Use another, such as bootstrap or letkf",
        has=Trait.RERUNS,
    ),
    Obstacle(
        (Feature.RANDOM_MODEL,),
        "it steps a mean and a covariance of its own",
        "Use etkf",
        has=Trait.OWN_MOMENTS,
    ),
    Obstacle(
        (Feature.PATHS,),
        "its particles do not each descend from one ancestor",
        "Use bootstrap, or smooth with filter.lag",
        lacks=Trait.RESAMPLES,
    ),
    Obstacle(
        (Feature.HALVES,),
        "it needs the observations before it forecasts",
        "Call cycle(steps, observations) instead, with at least one step",
        has=Trait.LOOKS_AHEAD,
    ),
    Obstacle(
        (Feature.EDITS,),
        "it keeps its own mean and covariance, and would ignore them",
        "Use etkf",
        has=Trait.OWN_MOMENTS,
    ),
)

#: The needs that an experiment with a feature does not meet.
UNMET = {
    Feature.NONLINEAR: {Need.LINEAR_OPERATOR},
    Feature.PREDICT: {Need.LINEAR_OPERATOR, Need.POINTWISE_OPERATOR},
    Feature.CORRELATED: {Need.INDEPENDENT_ERRORS},
    Feature.NOT_GAUSSIAN: {Need.GAUSSIAN_ERRORS},
}
#: The engine meets these by appending the predictions to the state, if the filter allows that.
MET_BY_PREDICTIONS = {Need.POINTWISE_OPERATOR, Need.INDEPENDENT_ERRORS}


def strict_needs(method: Filter) -> list[Need]:
    """Those that the experiment itself must meet."""
    if Trait.NATIVE_STATE in method.traits:
        return list(method.all_needs)
    return [need for need in method.all_needs if need not in MET_BY_PREDICTIONS]


def obstacle(method: Filter, feature: Feature) -> Obstacle | None:
    traits = method.traits
    for each in OBSTACLES:
        if feature in each.features and each.hinders(traits):
            return each
    for need in strict_needs(method):
        if need in UNMET.get(feature, ()):
            return Obstacle((feature,), f"it needs {need.value}", "Use another, such as letkf")
    return None


def takes(method: Filter, feature: Feature) -> bool:
    return obstacle(method, feature) is None


def require(method: Filter, label: str, feature: Feature) -> None:
    """Refuse a feature that the filter called `label` cannot take."""
    if found := obstacle(method, feature):
        raise InputError(
            f"filter '{label}' cannot take {feature.value}, since {found.reason}. {found.cure}."
        )

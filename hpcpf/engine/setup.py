"""What stays the same in all cycles, and the stages that an analysis has with it."""

from dataclasses import dataclass, field, replace
from typing import Any

from hpcpf.engine import parameters
from hpcpf.engine.directions import Directions
from hpcpf.engine.error_estimates import ErrorEstimates, ErrorsForAlarm
from hpcpf.engine.error_moments import ErrorMoments
from hpcpf.engine.evidence import Estimate, LogEvidence
from hpcpf.engine.finishing import Advice, Bounds, EqualWeights, WholeNumbers
from hpcpf.engine.harm import SpreadGrowth, WithheldFit
from hpcpf.engine.own_likelihood import LikelihoodForFilter, SimulatedObservations
from hpcpf.engine.predictions import Predictions, PredictionsForFilter
from hpcpf.engine.scoring import Alarm, FiniteCheck, Scores, Spreads
from hpcpf.engine.screening import Screening
from hpcpf.engine.smoothing import Smoothing
from hpcpf.engine.stage import Stage
from hpcpf.engine.transforms import Transforms
from hpcpf.engine.tuning import Tuning
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.features import Feature, takes
from hpcpf.filters.forecaster import Forecaster
from hpcpf.filters.shared_options import LAG
from hpcpf.filters.traits import Trait
from hpcpf.models.adapter import UserModel
from hpcpf.models.context import Contexts
from hpcpf.models.parameters import Parameters
from hpcpf.observations.options import ObservationOptions
from hpcpf.settings.plugins import Choice


@dataclass(frozen=True)
class Setup:
    method: Choice
    domain: Domain
    observations: ObservationOptions
    #: that of the filter's random numbers, and that which picks the observations to withhold
    seed: int
    withholding_seed: int
    #: absent in a single analysis
    forecaster: Forecaster | None = None
    parameters: Parameters = field(default_factory=lambda: Parameters({}))
    scores: bool = True
    #: whether an analysis that ends with unequal weights is resampled
    equal_weights: bool = False
    #: present if the model gives the observations' likelihood
    own_likelihood: tuple[UserModel, Contexts] | None = None

    def __post_init__(self) -> None:
        """Without levels there is no vertical radius to estimate."""
        method = self.method.instance
        if "vertical_radius" in method.estimated and not self.domain.layout.has_levels:
            flat = replace(method, vertical_radius=float("inf"))
            object.__setattr__(self, "method", replace(self.method, instance=flat))

    @property
    def evidence(self) -> Estimate | None:
        return Estimate.of(self.method.instance, self.observations) if self.forecaster else None

    @property
    def estimated_sets(self) -> list[bool]:
        """For each set of observations, whether its errors are estimated."""
        by_default = Trait.DOUBTS_ERRORS in self.method.instance.traits
        return self.observations.estimates_errors(by_default)


def checks_of(setup: Setup) -> list[Stage[Any]]:
    """The stages that meet the whole forecast, and the finished analysis."""
    checks: list[Stage[Any]] = []
    if setup.domain.layout.has_directions:
        checks.append(Directions())
    if lag := LAG.of(setup.method.instance):
        checks.append(Smoothing(lag))
    checks.append(Predictions())
    if setup.observations.are_general:
        checks += _moments_of_errors(setup)
    if any(setup.estimated_sets):
        checks.append(ErrorEstimates(setup.observations, setup.estimated_sets))
    if setup.scores:  # which read what the later ones find
        checks.append(WithheldFit(setup.observations))
        if setup.forecaster and SpreadGrowth.may_help(setup.method.instance):
            checks.append(SpreadGrowth())
    checks.append(Screening(setup.observations, setup.scores))
    if setup.parameters:
        checks.append(parameters.Estimates(setup.parameters))
    if setup.scores:
        checks.append(Scores(setup.domain) if setup.forecaster else Spreads())
        steers = Trait.OWN_FORECAST in setup.method.instance.traits
        known = setup.observations.are_general or any(setup.estimated_sets)
        if setup.forecaster and not (steers or known):
            checks.append(ErrorsForAlarm(setup.observations))
        checks.append(Alarm())
    else:
        checks.append(FiniteCheck())
    if setup.forecaster and WholeNumbers.may_help(setup.method.instance, setup.forecaster):
        checks.append(WholeNumbers())
    if Advice.may_help(setup.method.instance):
        checks.append(Advice())
    return checks


def _moments_of_errors(setup: Setup) -> list[Stage[Any]]:
    """If anything has a use for them."""
    for_filter = not setup.method.instance.traits & (Trait.WEIGHS | Trait.FREE_RUN)
    screens = any(each.gross_error or each.withhold for each in setup.observations.each)
    if not (for_filter or screens or setup.scores):
        return []
    if setup.own_likelihood is None:
        return [ErrorMoments()]
    return [SimulatedObservations(for_filter)] if setup.own_likelihood[0].has("observe") else []


def stages_of(setup: Setup) -> list[Stage[Any]]:
    """Those round the filter. Each runs `before` it in this order, and `after` it in reverse."""
    method, layout = setup.method.instance, setup.domain.layout
    assimilates = Trait.FREE_RUN not in method.traits
    stages: list[Stage[Any]] = []
    if setup.own_likelihood and Trait.WEIGHS in method.traits and _moments_of_errors(setup):
        stages.append(LikelihoodForFilter())
    if layout.has_bounds:
        stages.append(Bounds())
    if setup.equal_weights:
        stages.append(EqualWeights())
    if setup.parameters and assimilates:
        stages.append(parameters.LiveSpread(setup.parameters))
    if PredictionsForFilter.may_help(method):
        stages.append(PredictionsForFilter())
    if setup.parameters and assimilates:
        stages += parameters.updates(setup.parameters, method.traits)
    changes_values = assimilates and Trait.ONLY_COPIES not in method.traits
    if layout.has_transforms and changes_values and takes(method, Feature.TRANSFORM):
        stages.append(Transforms())
    if setup.evidence:  # before anything is fitted to the observations that it scores
        stages.append(LogEvidence(setup.evidence, method))
    if method.estimated:
        stages.append(Tuning())
    return stages

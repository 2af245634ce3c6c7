"""A whole cycle, from top to bottom."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from hpcpf.diagnostics.timers import Timers
from hpcpf.engine import parameters
from hpcpf.engine.batch import Batch
from hpcpf.engine.directions import Directions
from hpcpf.engine.error_estimates import ErrorEstimates, ErrorsForAlarm
from hpcpf.engine.finishing import Advice, Bounds, EqualWeights
from hpcpf.engine.harm import SpreadGrowth, WithheldFit
from hpcpf.engine.predictions import CarriedPredictions, Predictions, PredictionsForFilter
from hpcpf.engine.scoring import Alarm, FiniteCheck, Scores, Spreads
from hpcpf.engine.screening import Screening, with_withheld
from hpcpf.engine.smoothing import Smoothing
from hpcpf.engine.stage import Analysis, Entered, Findings, Stage
from hpcpf.engine.state import State
from hpcpf.engine.streaming import analyse_in_pieces
from hpcpf.engine.transforms import Transforms
from hpcpf.engine.tuning import Tuning
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.base import Filter, propagate
from hpcpf.filters.cycle import Cycle, Window
from hpcpf.filters.features import Feature, require, takes
from hpcpf.filters.forecaster import Forecaster
from hpcpf.filters.memory import Memory
from hpcpf.filters.shared_options import LAG
from hpcpf.filters.traits import Trait, is_built_in
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Dynamics
from hpcpf.models.parameters import Parameters
from hpcpf.observations.options import ObservationOptions
from hpcpf.parallel.relay import Relay
from hpcpf.settings.plugins import Choice

#: The state keeps no more of the cycles' warnings than these.
MOST_WARNINGS = 100


class Listener(Protocol):
    """All ranks call every method. The ensemble is to be read alone."""

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None: ...

    def analysis_made(self, analysis: Analysis) -> None: ...


@dataclass(frozen=True)
class Setup:
    """What stays the same in all cycles."""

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

    def __post_init__(self) -> None:
        """Without levels there is no vertical radius to estimate."""
        method = self.method.instance
        if "vertical_radius" in method.estimated and not self.domain.layout.has_levels:
            flat = replace(method, vertical_radius=float("inf"))
            object.__setattr__(self, "method", replace(self.method, instance=flat))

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
        if setup.forecaster and not (steers or any(setup.estimated_sets)):
            checks.append(ErrorsForAlarm(setup.observations))
        checks.append(Alarm())
    else:
        checks.append(FiniteCheck())
    if Advice.may_help(setup.method.instance):
        checks.append(Advice())
    return checks


def stages_of(setup: Setup) -> list[Stage[Any]]:
    """Those round the filter. Each runs `before` it in this order, and `after` it in reverse."""
    method, layout = setup.method.instance, setup.domain.layout
    assimilates = Trait.FREE_RUN not in method.traits
    stages: list[Stage[Any]] = []
    if layout.has_bounds:
        stages.append(Bounds())
    if setup.equal_weights:
        stages.append(EqualWeights())
    if setup.parameters and assimilates:
        stages.append(parameters.LiveSpread(setup.parameters))
    if PredictionsForFilter.may_help(method):
        stages.append(PredictionsForFilter())
    if setup.parameters and assimilates:
        stages += parameters.updates(setup.parameters)
    changes_values = assimilates and Trait.ONLY_COPIES not in method.traits
    if layout.has_transforms and changes_values and takes(method, Feature.TRANSFORM):
        stages.append(Transforms())
    if method.estimated:
        stages.append(Tuning())
    return stages


class Engine:
    """Takes the `state` from one analysis to the next. All ranks call every method.

    After a failure the state is of no use. Whoever wants to go on puts a copy of it back.
    """

    def __init__(self, setup: Setup, state: State, timers: Timers) -> None:
        self.setup, self.state, self.timers = setup, state, timers
        self.method: Filter = setup.method.instance
        self.listeners: list[Listener] = []
        self.checks, self.stages = checks_of(setup), stages_of(setup)
        self._reruns = Trait.RERUNS in self.method.traits
        self._on_tiles = Trait.ON_TILES in self.method.traits
        self._rehearsed: ErrorEstimates | None = None
        if Trait.OWN_FORECAST in self.method.traits and any(setup.estimated_sets):
            self._rehearsed = ErrorEstimates(setup.observations, setup.estimated_sets)
        self._remarked: set[str] = set()
        self._no_observations = Batch.empty(setup.domain.layout)

    def cycle(self, steps: int, batch: Batch, background: Relay | None = None) -> Cycle:
        """Forecast so many steps, and assimilate. The `background` job is done meanwhile."""
        batch, carried = self._prepared(steps, batch)
        cycle = self._begin(steps, batch, background)
        cycle.sends_ahead = not carried and _sends_ahead(self.setup, len(cycle.observations))
        findings = Findings()
        with self.timers("forecast"), self.setup.method.labelled_errors:
            if self._rehearsed and len(cycle.observations):
                cycle = self._rehearse(self._rehearsed, cycle, batch, findings)
            log_ratio = self._forecast(cycle, carried)
            if background:
                background.finish()
        return self._analyse(cycle, batch, carried, log_ratio, findings)

    def forecast(self, steps: int) -> Cycle:
        """The first half of a cycle, with no observations to look ahead to."""
        state, cycle = self.state, self._begin(steps, self._no_observations)
        with self.timers("forecast"), self.setup.method.labelled_errors:
            log_ratio = self.method.forecast_unobserved(state.ensemble, cycle)
        if log_ratio is not None:
            state.ensemble.reweight(log_ratio)
        state.ensemble.close()
        state.step, state.forecast_scores = cycle.last_step, cycle.scores
        self._keep_new_warnings(cycle)
        return cycle

    def assimilate(self, batch: Batch) -> Cycle:
        """The second half."""
        require(self.method, self.setup.method.label, Feature.HALVES)
        batch, carried = self._prepared(0, batch)
        return self._analyse(self._begin(0, batch), batch, carried, None, Findings())

    def _prepared(self, steps: int, batch: Batch) -> tuple[Batch, CarriedPredictions | None]:
        """With all that is withheld, and reading any predictions that the state is to carry."""
        setup = self.setup
        batch = with_withheld(
            batch, setup.observations, setup.withholding_seed, self.state.cycles + 1
        )
        if carried := CarriedPredictions.for_batch(batch, self.state.step + steps):
            require(self.method, setup.method.label, carried.feature)
            batch = replace(batch, observations=carried.observations)
        return batch, carried

    def _begin(self, steps: int, batch: Batch, background: Relay | None = None) -> Cycle:
        state, setup = self.state, self.setup
        scores = state.forecast_scores
        if steps:  # of earlier forecasts, only the losses still count
            scores = {name: scores[name] for name in scores if name == "failed_particles"}
        return Cycle(
            state.cycles + 1,
            range(state.step + 1, state.step + steps + 1),
            batch.observations.subset(~batch.withheld),
            setup.domain,
            setup.seed,
            self.timers,
            setup.forecaster,
            state.memory,
            background=background,
            scores=scores,
            warnings=list(batch.warnings),
        )

    def _rehearse(self, stage: Stage[Any], cycle: Cycle, batch: Batch, findings: Findings) -> Cycle:
        """A forecast that is steered to the observations cannot judge them. A free one can."""
        free = self.state.ensemble.copy()
        aside = replace(cycle, background=None, memory=Memory(), scores={}, warnings=[])
        propagate(free, aside, cycle.dynamics, cycle.steps)
        return stage.before(Analysis(free, cycle, self.method, batch, findings))[0].cycle

    def _forecast(self, cycle: Cycle, carried: CarriedPredictions | None) -> Array | None:
        """Returns a proposal's log p/q."""
        ensemble, method = self.state.ensemble, self.method
        steps = cycle.steps
        if self._reruns and len(cycle.observations):
            steps = method.window_steps(cycle)
            propagate(ensemble, cycle, cycle.dynamics, range(cycle.steps.start, steps.start))
            cycle.window = self._window(cycle, steps, carried)
            ensemble.companions.append(cycle.window.start)
        if cycle.window or (carried and carried.feature is Feature.WINDOW):
            _run_freely(ensemble, cycle, cycle.dynamics, steps, carried)
            return None
        if len(cycle.observations):
            return method.forecast(ensemble, cycle)
        return method.forecast_unobserved(ensemble, cycle)

    def _window(self, cycle: Cycle, steps: range, carried: CarriedPredictions | None) -> Window:
        """These steps once more, from the same files if the model is a program."""
        steady, lineage = replace(cycle.dynamics, error=None), self.state.ensemble.lineage

        def run(ensemble: Ensemble) -> None:
            ensemble.lineage = lineage
            with self.timers("forecast"):
                again = replace(cycle, background=None, memory=Memory())
                _run_freely(ensemble, again, steady, steps, carried)

        start = self.state.ensemble.states.copy()
        return Window(
            start, run, cycle.dynamics.error is None, self.setup.parameters, steps.start - 1
        )

    def _analyse(
        self,
        cycle: Cycle,
        batch: Batch,
        carried: CarriedPredictions | None,
        log_ratio: Array | None,
        findings: Findings,
    ) -> Cycle:
        ensemble, method, timers = self.state.ensemble, self.method, self.timers
        if carried and carried.feature is Feature.SUPPLIED:
            carried.supply(ensemble)
        looked_ahead = bool(cycle.steps) and len(cycle.observations) > 0
        whole, entered = Analysis(ensemble, cycle, method, batch, findings), Entered()
        with timers("scores"):
            with self._whole_forecast(cycle, looked_ahead):
                analysis = entered.enter(self.checks, whole)
                for listener in self.listeners:
                    listener.forecast_made(ensemble, cycle)
            timers.switch("analysis")
            with self.setup.method.labelled_errors:
                if log_ratio is not None:
                    ensemble.reweight(log_ratio)
                if looked_ahead and not len(analysis.cycle.observations):
                    method.finish_forecast(ensemble, analysis.cycle)
                if ensemble.is_streamed:
                    analyse_in_pieces(analysis, Transforms in map(type, self.stages))
                else:
                    self._apply_filter(entered.enter(self.stages, analysis))
                entered.leave()
            timers.switch("analysis")
            ensemble.to_rows()
        return self._end(whole)

    def _whole_forecast(self, cycle: Cycle, looked_ahead: bool) -> AbstractContextManager[None]:
        """A proposal may have left its last step to the analysis."""
        if looked_ahead:
            return self.method.as_forecast(self.state.ensemble, cycle)
        return nullcontext()

    def _apply_filter(self, analysis: Analysis) -> None:
        if len(analysis.cycle.observations):
            self.timers.switch("analysis")
            if not self._on_tiles:
                analysis.ensemble.to_rows()
            analysis.method.analyse(analysis.ensemble, analysis.cycle)
            analysis.findings.assimilated = True

    def _end(self, analysis: Analysis) -> Cycle:
        state, cycle = self.state, analysis.cycle
        state.ensemble.companions.clear()
        cycle.window = None
        state.cycles, state.forecast_scores = cycle.number, {}
        state.step = state.analysed_step = cycle.last_step
        for listener in self.listeners:
            listener.analysis_made(analysis)
        state.ensemble.close()
        self._keep_new_warnings(cycle)
        return cycle

    def _keep_new_warnings(self, cycle: Cycle) -> None:
        """The cycle is left with the warnings and remarks that have not been given before."""
        if not (cycle.warnings or cycle.remarks):
            return
        known = self.state.warnings
        cycle.warnings = [warning for warning in cycle.warnings if warning not in known]
        known += cycle.warnings[: max(0, MOST_WARNINGS - len(known))]
        cycle.warnings += [remark for remark in cycle.remarks if remark not in self._remarked]
        self._remarked.update(cycle.remarks)


def _sends_ahead(setup: Setup, observations: int) -> bool:
    """Whether the forecast is sure to be transposed as it is. A user's filter might change it."""
    method, comm = setup.method.instance, setup.domain.comm
    if comm.size == 1 or not comm.runs_errands or not is_built_in(type(method)):
        return False
    by_filter = observations > 0 and Trait.ON_TILES | Trait.MIXES in method.traits
    return (setup.scores or by_filter) and not setup.domain.layout.has_directions


def _run_freely(
    ensemble: Ensemble,
    cycle: Cycle,
    dynamics: Dynamics,
    steps: range,
    carried: CarriedPredictions | None,
) -> None:
    """Take steps that no proposal steers, and make any predictions that the state is to carry."""
    if carried:
        carried.forecast(ensemble, cycle, dynamics)
    else:
        propagate(ensemble, cycle, dynamics, steps)

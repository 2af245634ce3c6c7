"""A whole cycle, from top to bottom."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.batch import Batch
from hpcpf.engine.error_estimates import ErrorEstimates
from hpcpf.engine.error_moments import with_variances_at_values
from hpcpf.engine.evidence import explained
from hpcpf.engine.own_likelihood import Modelled, Observing
from hpcpf.engine.predictions import CarriedPredictions
from hpcpf.engine.screening import with_withheld
from hpcpf.engine.setup import Setup, checks_of, stages_of
from hpcpf.engine.stage import Analysis, Entered, Findings, Stage
from hpcpf.engine.state import State
from hpcpf.engine.streaming import analyse_in_pieces
from hpcpf.engine.transforms import Transforms
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError, ZeroWeightsError
from hpcpf.filters.base import Filter, propagate
from hpcpf.filters.cycle import Cycle, Window
from hpcpf.filters.features import Feature, require
from hpcpf.filters.forecaster import members_of
from hpcpf.filters.memory import Memory
from hpcpf.filters.traits import Trait, is_built_in
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Dynamics
from hpcpf.parallel.relay import Relay

#: The state keeps no more of the cycles' warnings than these.
MOST_WARNINGS = 100


class Listener(Protocol):
    """All ranks call every method. The ensemble is to be read alone."""

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None: ...

    def analysis_made(self, analysis: Analysis) -> None: ...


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
        self._steers = Trait.OWN_FORECAST in self.method.traits
        if self._steers and any(setup.estimated_sets):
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
        if setup.observations.are_general and len(batch.observations):
            batch = self._with_general_errors(batch, self.state.step + steps)
        if carried := CarriedPredictions.for_batch(batch, self.state.step + steps):
            require(self.method, setup.method.label, carried.feature)
            batch = batch.with_observations(carried.observations)
        return batch, carried

    def _with_general_errors(self, batch: Batch, step: int) -> Batch:
        if own := self.setup.own_likelihood:
            if batch.supplied is not None:
                raise InputError("supplied predictions need another observations.error_kind.")
            members = partial(members_of, self.state.ensemble)
            source = Modelled.of(batch, Observing(*own, members, step, self.setup.seed))
            return batch.with_observations(source.as_likelihood())
        return with_variances_at_values(batch) if self._steers else batch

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
            resets=(state.reported_step, *batch.reports),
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
                    self._apply_filter(analysis, entered)
                entered.leave()
            timers.switch("analysis")
            ensemble.to_rows()
        return self._end(whole)

    def _whole_forecast(self, cycle: Cycle, looked_ahead: bool) -> AbstractContextManager[None]:
        """A proposal may have left its last step to the analysis."""
        if looked_ahead:
            return self.method.as_forecast(self.state.ensemble, cycle)
        return nullcontext()

    def _apply_filter(self, checked: Analysis, entered: Entered) -> None:
        try:
            analysis = entered.enter(self.stages, checked)
            if len(analysis.cycle.observations):
                self.timers.switch("analysis")
                if not self._on_tiles:
                    analysis.ensemble.to_rows()
                analysis.method.analyse(analysis.ensemble, analysis.cycle)
                analysis.findings.assimilated = True
        except ZeroWeightsError as error:
            forecaster, step = self.setup.forecaster, checked.cycle.last_step
            time = forecaster.dynamics.time_before(step + 1) if forecaster else None
            raise explained(error, entered.innermost or checked, time) from error

    def _end(self, analysis: Analysis) -> Cycle:
        state, cycle = self.state, analysis.cycle
        state.ensemble.companions.clear()
        cycle.window = None
        state.cycles, state.forecast_scores = cycle.number, {}
        state.step = state.analysed_step = cycle.last_step
        state.reported_step = max(cycle.resets)
        part, state.ensemble.log_mass = cycle.scores.get("log_evidence", math.nan), 0.0
        if state.log_evidence is not None:
            state.log_evidence = state.log_evidence + part if math.isfinite(part) else None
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

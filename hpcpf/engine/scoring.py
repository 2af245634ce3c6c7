"""Scoring the forecast and the analysis, and refusing an analysis that is not finite."""

import math

import numpy as np

from hpcpf.diagnostics.alarm import blank_memory, sound_alarm
from hpcpf.diagnostics.history import series_of_variable
from hpcpf.diagnostics.scores import StateScores, VariableScores, score_departures, score_state
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import DivergenceError, RunError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.traits import Trait
from hpcpf.kernels.rows import dots


class Scores(Stage[None]):
    """Those of a cycle in a run: of the state, of each variable, and of the departures."""

    phase = "scores"

    def __init__(self, domain: Domain) -> None:
        several = len(domain.layout.analysed) > 1
        self._by_variable = VariableScores(domain.layout, domain) if several else None

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        ensemble, cycle = analysis.ensemble, analysis.cycle
        if Trait.ON_TILES | Trait.MIXES in analysis.method.traits and len(cycle.observations):
            with cycle.timers("analysis"):  # the scores use the filter's own transposition
                ensemble.transposed(cycle.domain)
        state = score_state(ensemble, cycle.domain, analysis.batch.truth)
        self._record(analysis, state, "forecast_")
        analysis.findings.forecast_scores = state
        cycle.scores["forecast_ess"] = ensemble.ess
        if _has_predictions(cycle):
            scores, found = score_departures(ensemble, cycle.domain, state, cycle.observations)
            names = ("innovation_mean", "innovation_rms", "innovation_ratio")
            cycle.scores |= zip(names, scores, strict=True)
            analysis.findings.innovations = analysis.findings.innovations or found
        return analysis, None

    def after(self, analysis: Analysis, result: None) -> None:
        ensemble, cycle = analysis.ensemble, analysis.cycle
        with np.errstate(all="ignore"):
            state = score_state(ensemble, cycle.domain, analysis.batch.truth)
        _conclude(analysis, math.isfinite(sum(state.means.values())))
        self._record(analysis, state, "")
        analysis.findings.scores = state
        if _has_predictions(cycle):
            scores = score_departures(ensemble, cycle.domain, state, cycle.observations)[0]
            cycle.scores |= {"residual_mean": scores[0], "residual_rms": scores[1]}

    def _record(self, analysis: Analysis, state: StateScores, prefix: str) -> None:
        scores = analysis.cycle.scores
        scores |= {prefix + name: value for name, value in state.means.items()}
        if self._by_variable:
            for (name, score), value in self._by_variable(state, analysis.batch.truth).items():
                scores[series_of_variable(name, prefix + score)] = value


class FiniteCheck(Stage[None]):
    """Stands in for the scores if there are none."""

    phase = "scores"

    def after(self, analysis: Analysis, result: None) -> None:
        ensemble = analysis.ensemble
        if ensemble.has_rows:
            values = ensemble.physical_states(analysis.cycle.domain).reshape(1, -1)
        else:
            values = ensemble.transposed(analysis.cycle.domain).columns.reshape(1, -1)
        failed = not math.isfinite(dots(values, values)[0])
        _conclude(analysis, not ensemble.comm.anyone(failed))


class Spreads(Stage[None]):
    """The scores of a single analysis. One that is streamed finds them in its own pass."""

    phase = "scores"

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        self._record("forecast_spread", analysis)
        return analysis, None

    def after(self, analysis: Analysis, result: None) -> None:
        analysis.cycle.scores.setdefault("ess", analysis.ensemble.ess)
        self._record("spread", analysis)
        if not math.isfinite(analysis.cycle.scores["spread"]):
            raise RunError("the analysis is not finite. Check the filter's options and the errors.")

    def _record(self, name: str, analysis: Analysis) -> None:
        if not analysis.ensemble.is_streamed:
            with np.errstate(all="ignore"):
                state = score_state(analysis.ensemble, analysis.cycle.domain, None)
            analysis.cycle.scores[name] = state.means["spread"]


class Alarm(Stage[None]):
    """Warns of a filter that has lost track."""

    phase = "scores"

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        cycle, memory = analysis.cycle, analysis.cycle.memory
        if innovations := analysis.findings.innovations:
            if memory.alarm is None:
                memory.alarm = blank_memory(cycle.domain.state)
            number = cycle.number if cycle.forecaster else None
            lost, warnings = sound_alarm(innovations, cycle.domain.state, memory.alarm, number)
            cycle.scores["lost"] = float(lost)
            cycle.warnings += warnings
        return analysis, None


def _has_predictions(cycle: Cycle) -> bool:
    observations = cycle.observations
    return len(observations) > 0 and not observations.observer.operator.gives_likelihood


def _conclude(analysis: Analysis, finite: bool) -> None:
    cycle = analysis.cycle
    if not finite:
        raise DivergenceError(
            f"the analysis at step {cycle.last_step} (cycle {cycle.number}) is not finite. "
            "Check the filter's options and observations.error_std."
        )
    if "ess" not in cycle.scores:
        cycle.scores["ess"] = analysis.ensemble.ess
    cycle.scores.setdefault("failed_particles", 0)

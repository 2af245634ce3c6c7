"""The analysis step that `hpcpf run` and `hpcpf analyse` share."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from hpcpf.diagnostics.alarm import Innovations, sound_alarm
from hpcpf.engine.bounds import clip, transformed
from hpcpf.engine.plausibility import out_of_reach
from hpcpf.engine.predictions import over_all_elements
from hpcpf.engine.screening import Screening
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import Filter
from hpcpf.filters.columns import ColumnFilter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.parameters import analyse_with_parameters, keep_spread_alive
from hpcpf.filters.resampling import resample
from hpcpf.filters.tuning.tuned import analyse_tuned
from hpcpf.kernels.arrays import Array
from hpcpf.models.parameters import Parameters
from hpcpf.settings.plugins import Choice


class Scorer(Protocol):
    """Adds to `Cycle.scores`, and refuses an analysis that is not finite."""

    def score_forecast(self, cycle: Cycle) -> Innovations | None: ...

    def score_analysis(self, cycle: Cycle) -> None: ...


@dataclass(frozen=True)
class AnalysisStep:
    """Screen the observations, score the forecast, analyse, keep the bounds, and score again."""

    method: Choice
    scorer: Scorer
    #: whether an analysis that ends with unequal weights is resampled
    equal_weights: bool = False
    parameters: Parameters = field(default_factory=lambda: Parameters({}))

    def __call__(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        screening: Screening,
        log_ratio: Array | None = None,
    ) -> None:
        """`log_ratio` is what the filter's forecast returned. All ranks call this together."""
        method, timers = self.method.instance, cycle.timers
        forecast = cycle.forecast_model is not None and len(cycle.observations) > 0
        with timers("scores"), method.as_forecast(ensemble, cycle) if forecast else nullcontext():
            if forecast and isinstance(method, ColumnFilter):
                with timers("analysis"):  # the scores use the filter's own transposition
                    ensemble.columns(cycle.domain)
            screened, scored = screening.check_forecast(ensemble), self.scorer.score_forecast(cycle)
            if innovations := screened or scored:
                number = cycle.number if cycle.forecast_model else None
                lost, warnings = sound_alarm(innovations, cycle.domain, cycle.kept, number)
                cycle.scores["lost"] = float(lost)
                cycle.warnings += warnings
        with timers("analysis"), self.method.labelled_errors:
            if log_ratio is not None:
                ensemble.reweight(log_ratio)
            if len(cycle.observations):
                observer = screening.offered.observer
                doubts = partial(out_of_reach, method, observer)
                cycle.warnings += observer.derived("reach", partial(observer.from_all, doubts))
            elif forecast:
                method.coast(ensemble, cycle)
            self.update(ensemble, cycle)
        with timers("scores"):
            self.scorer.score_analysis(cycle)
            screening.check_analysis(ensemble)
        if ensemble.state_size > (size := cycle.domain.tiling.size):
            ensemble.states = ensemble.states[:, :size].copy()

    def update(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Analyse the state and the parameters, and keep the bounds."""
        method = self.method.instance
        if len(cycle.observations):
            analyse = partial(self._analyse, ensemble, cycle)
            analyse_with_parameters(method, self.parameters, ensemble, cycle, analyse)
        if self.parameters and type(method) is not Filter:
            keep_spread_alive(self.parameters, ensemble, cycle)
        if self.equal_weights and not ensemble.equally_weighted:
            cycle.scores.setdefault("ess", ensemble.ess)
            resample(ensemble, cycle)
        if (clipped := clip(ensemble, cycle.layout)) is not None:
            cycle.scores["clipped_values"] = clipped

    def _analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        method = self.method.instance
        wanted = method.takes_transforms and cycle.layout.has_transforms
        with (
            over_all_elements(ensemble, cycle),
            transformed(ensemble, cycle) if wanted else nullcontext(),
        ):
            analyse_tuned(method, ensemble, cycle)

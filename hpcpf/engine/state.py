"""All that lasts from one cycle to the next. Copies, checkpoints and undoing share this record."""

from dataclasses import dataclass, field

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.memory import Memory


@dataclass
class State:
    ensemble: Ensemble
    memory: Memory
    #: the number of analyses so far, by which the next one's random numbers are keyed
    cycles: int = 0
    #: the number of model steps so far, by which the model error is keyed
    step: int = 0
    #: the step at which the last analysis stands
    analysed_step: int = -1
    #: what the forecasts since that analysis have recorded
    forecast_scores: dict[str, float] = field(default_factory=dict)
    #: those of the first ensemble and of the cycles so far
    warnings: list[str] = field(default_factory=list)
    #: the last step that was a time of observation, after which accumulators start anew
    reported_step: int = 0
    #: ln of the density of all observations so far, if there is an estimate of it
    log_evidence: float | None = None

    def copy(self, states: bool = True) -> "State":
        """One that shares nothing that a cycle changes, except the `states` if told so."""
        return State(
            self.ensemble.copy(states),
            self.memory.copy(),
            self.cycles,
            self.step,
            self.analysed_step,
            dict(self.forecast_scores),
            list(self.warnings),
            self.reported_step,
            self.log_evidence,
        )

"""Stages: what is done before and after the filter."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar, cast

from hpcpf.diagnostics.alarm import Innovations
from hpcpf.diagnostics.scores import StateScores
from hpcpf.engine.batch import Batch
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import Filter
from hpcpf.filters.cycle import Cycle
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.estimates.assessment import Assessment

T = TypeVar("T")


@dataclass(frozen=True)
class Screened:
    """What became of each of a batch's observations."""

    status: Indices
    #: the mean and the variance of h(x), in the forecast and then in the analysis, if measured
    moments: Array | None


@dataclass(frozen=True)
class EstimatedErrors:
    """What a batch's observations are taken to be."""

    #: less the biases that are removed
    values: Array
    #: their errors, and the same with those of outliers raised
    std: Array
    weighed: Array
    #: if a bias counts as error: the `values` without it, and the `weighed` errors without it
    centred: tuple[Array, Array] | None
    scores: dict[str, float]
    #: whether the forecast's errors last long enough to be told from these with certainty
    told_apart: bool
    #: one for each channel that this rank assesses
    assessments: list[Assessment]


@dataclass(frozen=True)
class Smoothed:
    """An earlier analysis that no more observations will correct."""

    cycle: int
    #: with a row for each of this rank's elements
    columns: Array
    truth: Array | None


@dataclass
class Findings:
    """What the stages tell each other, and the engine's listeners."""

    errors: EstimatedErrors | None = None
    screened: Screened | None = None
    innovations: Innovations | None = None
    #: whether any observation reached the filter
    assimilated: bool = False
    #: those of the analysis, and in a run those of the forecast
    scores: StateScores | None = None
    forecast_scores: StateScores | None = None
    smoothed: Smoothed | None = None
    #: if the filter is shown whitened observations, ln det of that map; None if it is not known
    log_whitening: float | None = 0.0


@dataclass(frozen=True)
class Analysis:
    """What a stage works on. To show the later ones another cycle or filter, it makes a new one."""

    ensemble: Ensemble
    cycle: Cycle
    method: Filter
    batch: Batch
    findings: Findings = field(default_factory=Findings)


class Stage(Generic[T]):
    """`before` hands `after` a T. A stage itself keeps nothing of a cycle.

    All ranks call every method.
    """

    #: the timer that its work is charged to
    phase: ClassVar[str] = "analysis"

    def applies(self, analysis: Analysis) -> bool:
        return True

    def before(self, analysis: Analysis) -> tuple[Analysis, T]:
        """Returns what the later stages and the filter are to work on."""
        return analysis, cast(T, None)

    def after(self, analysis: Analysis, result: T) -> None:
        """It gets what `before` has returned."""


class Entered:
    """The stages whose `before` has run in a cycle."""

    def __init__(self) -> None:
        self._stack: list[tuple[Stage[Any], Analysis, Any]] = []

    def enter(self, stages: Iterable[Stage[Any]], analysis: Analysis) -> Analysis:
        for stage in stages:
            if stage.applies(analysis):
                analysis.cycle.timers.switch(stage.phase)
                analysis, result = stage.before(analysis)
                self._stack.append((stage, analysis, result))
        return analysis

    @property
    def innermost(self) -> Analysis | None:
        """What the last of them has handed on."""
        return self._stack[-1][1] if self._stack else None

    def leave(self) -> None:
        """Run each one's `after`, the last one's first."""
        while self._stack:
            stage, analysis, result = self._stack.pop()
            analysis.cycle.timers.switch(stage.phase)
            stage.after(analysis, result)

"""The fixed-lag smoother: the last few analyses, which later observations go on correcting.

They lie in `Ensemble.past`, where each resampling or transform is applied to them too. Here they
are taken in, and handed on when they leave.
"""

import numpy as np

from hpcpf.engine.stage import Analysis, Smoothed, Stage
from hpcpf.ensemble.bounds import clip_columns
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.filters.memory import Memory
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array


class Smoothing(Stage[int]):
    """Its result is how often the past had been transformed before."""

    phase = "scores"

    def __init__(self, lag: int) -> None:
        self.lag = lag

    def before(self, analysis: Analysis) -> tuple[Analysis, int]:
        return analysis, analysis.ensemble.smoothings

    def after(self, analysis: Analysis, result: int) -> None:
        ensemble, cycle, truth = analysis.ensemble, analysis.cycle, analysis.batch.truth
        domain, memory = cycle.domain, cycle.memory
        transformed = Trait.MIXES in analysis.method.traits and analysis.findings.assimilated
        if transformed and Trait.RESAMPLES not in analysis.method.traits:
            _require_smoothed(ensemble.smoothings > result)
        if ensemble.past is not None:
            clip_columns(ensemble.past, domain.items, domain.layout)
            if ensemble.past.shape[1] == self.lag:
                analysis.findings.smoothed = smoothed(ensemble, memory, cycle.number - 1)[0]
        ensemble.past = self._shifted(ensemble.past, ensemble.transposed(domain).state)
        if truth is None:
            memory.past_truths = None
        else:
            memory.past_truths = self._shifted(memory.past_truths, truth[domain.items])

    def _shifted(self, earlier: Array | None, newest: Array) -> Array:
        if earlier is None:
            return newest[:, None].copy()
        leaving = 1 if earlier.shape[1] == self.lag else 0
        return np.hstack([earlier[:, leaving:], newest[:, None]])


def smoothed(ensemble: Ensemble, memory: Memory, newest: int) -> list[Smoothed]:
    """The earlier analyses as they stand, the oldest first. The last is of the cycle `newest`."""
    if ensemble.past is None:
        return []
    count, truths = ensemble.past.shape[1], memory.past_truths
    if truths is not None and truths.shape[1] != count:  # some cycles had no truth
        truths = None
    return [
        Smoothed(
            newest - count + 1 + k, ensemble.past[:, k], None if truths is None else truths[:, k]
        )
        for k in range(count)
    ]


def _require_smoothed(done: bool) -> None:
    if not done:
        raise InputError(
            "this filter's own analysis leaves the earlier states alone, so it cannot smooth. "
            "Remove filter.lag, or do its work in `transform`."
        )

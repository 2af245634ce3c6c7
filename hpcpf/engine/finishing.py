"""Small stages: keeping the bounds, evening out the weights, and advice on the filter's options."""

from functools import partial

import numpy as np

from hpcpf.engine.reach import out_of_reach
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.bounds import clip
from hpcpf.filters.base import Filter
from hpcpf.filters.forecaster import Forecaster
from hpcpf.filters.resampling import resample
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Mask

_WATCHED_CYCLES = 5
_FRACTIONS = "the filter makes fractions of variables that the model has as whole numbers"


class Bounds(Stage[None]):
    def after(self, analysis: Analysis, result: None) -> None:
        analysis.cycle.scores["clipped_values"] = clip(analysis.ensemble, analysis.cycle.domain)


class EqualWeights(Stage[None]):
    """For members whose files have no place for a weight."""

    def after(self, analysis: Analysis, result: None) -> None:
        if not analysis.ensemble.equally_weighted:
            analysis.cycle.scores.setdefault("ess", analysis.ensemble.ess)
            resample(analysis.ensemble, analysis.cycle)


class WholeNumbers(Stage[Mask]):
    """Warns if one of the first analyses makes fractions of a random model's counts.

    Its result tells which variables were whole numbers that differ.
    """

    phase = "scores"

    @staticmethod
    def may_help(method: Filter, forecaster: Forecaster) -> bool:
        copies = method.traits & (Trait.ONLY_COPIES | Trait.FREE_RUN)
        return forecaster.dynamics.simulator is not None and not copies

    def applies(self, analysis: Analysis) -> bool:
        return analysis.cycle.number <= _WATCHED_CYCLES and len(analysis.cycle.observations) > 0

    def before(self, analysis: Analysis) -> tuple[Analysis, Mask]:
        fractional, varied = self._kinds(analysis)
        return analysis, varied & ~fractional

    def after(self, analysis: Analysis, result: Mask) -> None:
        if (self._kinds(analysis)[0] & result).any():
            analysis.cycle.warnings.append(
                f"{_FRACTIONS}. If the model needs whole numbers, round them and keep them from "
                "going below 0 at the start of `simulate`, or use a filter that only copies: "
                "bootstrap or lpf-block, with no jitter"
            )

    def _kinds(self, analysis: Analysis) -> Mask:
        """For each field, whether it has fractions, and whether its members differ."""
        domain = analysis.cycle.domain.state
        columns, layout = analysis.ensemble.transposed(analysis.cycle.domain).state, domain.layout
        fields = layout.layer_fields[layout.split(domain.items)[0]]
        flags = np.zeros((2, len(layout.variables)), bool)
        flags[0, fields[(columns != np.rint(columns)).any(axis=1)]] = True
        flags[1, fields[(columns != columns[:, :1]).any(axis=1)]] = True
        return domain.comm.any(flags.ravel()).reshape(2, -1)


class Advice(Stage[None]):
    """Warns of a radius that reaches nothing, and of a rotation that tears the members apart."""

    @staticmethod
    def may_help(method: Filter) -> bool:
        return hasattr(method, "radius") or ROTATE.of(method)

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.cycle.observations) > 0

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        observer = analysis.batch.observations.observer
        find = partial(observer.holding.jointly, partial(out_of_reach, analysis.method, observer))
        analysis.cycle.warnings += observer.derived("reach", find)
        return analysis, None

    def after(self, analysis: Analysis, result: None) -> None:
        cycle = analysis.cycle
        rotated = ROTATE.of(analysis.method) and cycle.applied_rotation
        if rotated and cycle.forecaster and not cycle.has_whole_particles:
            cycle.remarks.append(
                "the filter rotates the members, but they hold more than is analysed, and that "
                "stays behind. If it must fit the state, as an earlier time level must, set "
                "filter.rotate = false"
            )

"""Small stages: keeping the bounds, evening out the weights, and advice on the filter's options."""

from functools import partial

from hpcpf.engine.plausibility import out_of_reach
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.bounds import clip
from hpcpf.filters.base import Filter
from hpcpf.filters.resampling import resample
from hpcpf.filters.shared_options import ROTATE


class Bounds(Stage[None]):
    def after(self, analysis: Analysis, result: None) -> None:
        analysis.cycle.scores["clipped_values"] = clip(analysis.ensemble, analysis.cycle.domain)


class EqualWeights(Stage[None]):
    """For members whose files have no place for a weight."""

    def after(self, analysis: Analysis, result: None) -> None:
        if not analysis.ensemble.equally_weighted:
            analysis.cycle.scores.setdefault("ess", analysis.ensemble.ess)
            resample(analysis.ensemble, analysis.cycle)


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

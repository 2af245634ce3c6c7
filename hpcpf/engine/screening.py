"""Quality control that needs the forecast, and verification by withheld observations."""

from dataclasses import replace
from functools import partial

import numpy as np

from hpcpf.diagnostics.alarm import Innovations
from hpcpf.diagnostics.scores import predicted_moments
from hpcpf.engine.batch import Batch
from hpcpf.engine.plausibility import ABSURD, absurd_departures
from hpcpf.engine.stage import Analysis, Screened, Stage
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.numerics.random import Stream
from hpcpf.observations.missing import code_warning, looks_like_a_code
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import Status
from hpcpf.parallel.holding import Holding

_USED, _WITHHELD = int(Status.USED), int(Status.WITHHELD)


def with_withheld(batch: Batch, options: ObservationOptions, seed: int, cycle: int) -> Batch:
    """With those withheld as well that observations.withhold picks by chance."""
    chances = [each.withhold for each in options.each]
    if not any(chances):
        return batch
    observer = batch.observations.observer
    holding, sets = observer.holding, observer.network.stencils.sets
    draws = Stream(seed, "withhold").generator(cycle).random(observer.count * holding.comm.is_root)
    picked = holding.part(draws, len(sets)) < np.array(chances)[sets]
    return replace(batch, withheld=batch.withheld | picked)


class Screening(Stage[Screened]):
    """Narrows the cycle's observations to those that pass, and accounts for all of the batch.

    A withheld one is never rejected for its departure, which would flatter a poor forecast.
    """

    phase = "scores"

    def __init__(self, options: ObservationOptions, scores: bool) -> None:
        self.limits = np.array([each.gross_error or np.inf for each in options.each])
        self.rejects, self.scores = bool(np.isfinite(self.limits).any()), scores

    def before(self, analysis: Analysis) -> tuple[Analysis, Screened]:
        cycle, batch = analysis.cycle, analysis.batch
        status = np.where(batch.withheld, _WITHHELD, _USED)
        if not self._measures(analysis):
            analysis.findings.screened = Screened(status, None)
            return analysis, analysis.findings.screened
        observer, moments = batch.observations.observer, np.empty((len(status), 4))
        moments[:, :2] = predicted_moments(analysis.ensemble, observer, cycle.domain)
        expected = np.sqrt(moments[:, 1] + observer.errors.variance)
        departures = abs(batch.observations.values - moments[:, 0])
        sizes = departures / expected
        if errors := analysis.findings.errors:
            sizes = abs(errors.values - moments[:, 0]) / np.sqrt(moments[:, 1] + errors.std**2)
        gross = sizes > self.limits[observer.network.stencils.sets]
        status[gross & ~batch.withheld] = Status.GROSS_ERROR
        if batch.origin and observer.errors.additive and not observer.operator.by_particle:
            # A relative error grows with the value, and would excuse any.
            apart = (departures > ABSURD * np.sqrt(moments[:, 1])) & (
                departures > 10 * abs(moments[:, 0])
            )
            absurd = (departures > ABSURD * expected) | apart
            judged = [] if cycle.memory.judged is None else cycle.memory.judged.tolist()
            warnings, judged = observer.holding.jointly(
                partial(_absurdities, batch, absurd, gross, status, moments, set(map(int, judged)))
            )
            cycle.warnings += warnings
            cycle.memory.judged = np.array(judged, float)
        passed = cycle.observations.subset(status[~batch.withheld] == Status.USED)
        _verify("forecast_withheld_rms", analysis, status == Status.WITHHELD, moments[:, 0])
        if self.rejects:
            offered = (status == Status.USED) | (status == Status.GROSS_ERROR)
            _verify("unscreened_rms", analysis, offered, moments[:, 0])
        items = np.flatnonzero(status != Status.MISSING)
        found = Innovations(observer.network, items, sizes[items])
        analysis.findings.innovations = found.counted_once(observer, analysis.ensemble.comm)
        analysis.findings.screened = screened = Screened(status, moments)
        return replace(analysis, cycle=replace(cycle, observations=passed)), screened

    def after(self, analysis: Analysis, result: Screened) -> None:
        if result.moments is not None:
            observer, domain = analysis.batch.observations.observer, analysis.cycle.domain
            result.moments[:, 2:] = predicted_moments(analysis.ensemble, observer, domain)
            _verify(
                "withheld_rms", analysis, result.status == Status.WITHHELD, result.moments[:, 2]
            )

    def _measures(self, analysis: Analysis) -> bool:
        """Without scores, the first cycle alone looks for values in the wrong units."""
        cycle, batch = analysis.cycle, analysis.batch
        count = len(batch.observations)
        if not count or batch.observations.observer.operator.gives_likelihood:
            return False
        if self.rejects or len(cycle.observations) < count:
            return True
        return batch.origin is not None and (self.scores or batch.has_codes or cycle.number == 1)


def _absurdities(
    batch: Batch,
    absurd: Mask,
    gross: Mask,
    status: Indices,
    moments: Array,
    judged: set[int],
    holding: Holding,
) -> tuple[list[str], list[int]]:
    """Returns warnings, and what has now been `judged`.

    An absurd value that looks like a code for none is taken for one.
    """
    assert batch.origin is not None
    (table, rows), values, warnings = batch.origin, batch.observations.values, []
    codes = absurd & (status <= Status.WITHHELD) & looks_like_a_code(values)
    if count := holding.count_of(codes):
        status[codes] = Status.MISSING
        warnings.append(
            holding.first(codes, lambda k: code_warning(table.where(rows[k]), values[k], count))
        )
    spoilers = absurd & gross & (status == Status.WITHHELD)
    if spoiler := holding.first(spoilers, lambda k: table.where(rows[k])):
        warnings.append(
            f"{spoiler} is withheld, and absurdly far from the "
            "forecast. observations.gross_error rejects none that is withheld, so it counts in "
            "their score. If it is wrong, remove it"
        )
    used = status == Status.USED
    means, variances = moments[used, :2].T
    means = means + (table.columns["value"][rows] - values)[used]  # a direction may be a turn off
    spreads = np.sqrt(variances)
    warnings += absurd_departures(table, rows[used], means, spreads, holding.among(used), judged)
    return warnings, sorted(judged)


def _verify(score: str, analysis: Analysis, among: Mask, means: Array) -> None:
    observations = analysis.batch.observations
    departures = (observations.values - means)[among]
    analysis.cycle.scores |= observations.observer.holding.among(among).from_all(
        lambda squares: {score: float(np.sqrt(np.mean(squares)))} if len(squares) else {},
        departures**2,
    )

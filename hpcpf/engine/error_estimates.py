"""The stage that estimates the observations' errors."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcpf.diagnostics.alarm import Innovations, forget_innovations, is_suspicious
from hpcpf.diagnostics.history import series_of_channel
from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.engine.assessors import Assessors, Names, assessors_of
from hpcpf.engine.batch import Batch
from hpcpf.engine.stage import Analysis, EstimatedErrors, Stage
from hpcpf.filters.memory import Memory
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.observations.batch import Observations
from hpcpf.observations.estimates import bias, scale
from hpcpf.observations.estimates.assessment import Assessment, Forecast
from hpcpf.observations.estimates.channels import Channel
from hpcpf.observations.estimates.record import Record, Records
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.shares import own_shares

#: This part of an observation's error is too little for it to see.
_NOTHING = 0.1


class _Report(NamedTuple):
    """What all ranks are told of a channel whose errors are doubted."""

    set_name: str
    variable: str
    scale: float
    outliers: int
    misleads: bool
    #: whether the forecast's errors last
    told_apart: bool
    #: whether its errors seem larger of late, and whether its estimate has leapt up
    larger: bool
    leapt: bool
    #: whether its bias counts as error for good
    counts_bias: bool

    @classmethod
    def of(cls, own: Assessment) -> "_Report | None":
        if own.is_trusted:
            return None
        evidence, variance = own.record.evidence, own.estimate["variance"]
        return cls(
            *own.channel.names,
            math.sqrt(variance),
            int(np.count_nonzero(own.forecast.used & (own.sound < 0.5))),
            scale.increments_mislead(evidence),
            bool(scale.errors_last(evidence)),
            bool(scale.seems_larger(evidence, variance)),
            own.growth > scale.LEAP,
            bias.has_passed_trial(own.estimate),
        )


class ErrorEstimates(Stage[EstimatedErrors]):
    """Hands on the observations less their biases, with the errors that the innovations show.

    `estimated` has a flag for each set.
    """

    def __init__(self, options: ObservationOptions, estimated: list[bool]) -> None:
        self.sets = options.each
        self.operators = {each.name: each.operator for each in self.sets}
        self.trusted = {s.name for s, own in zip(self.sets, estimated, strict=True) if not own}

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.cycle.observations) > 0

    def before(self, analysis: Analysis) -> tuple[Analysis, EstimatedErrors]:
        if analysis.findings.errors:  # from a rehearsal of the forecast
            return analysis, analysis.findings.errors
        errors, cycle, used = self._estimate(analysis), analysis.cycle, ~analysis.batch.withheld
        cycle.scores |= errors.scores
        given = cycle.observations.observer
        observer = given.with_errors(given.errors.with_std(errors.weighed[used]))
        cycle = replace(cycle, observations=Observations(observer, errors.values[used]))
        analysis.findings.errors = errors
        return replace(analysis, cycle=cycle), errors

    def after(self, analysis: Analysis, result: EstimatedErrors) -> None:
        assessors, memory = self._assessors(analysis), analysis.cycle.memory
        with np.errstate(all="ignore"):
            table = assessors.bring(_departures(analysis)[0])
            for own in result.assessments:
                residuals, _, first = table[own.channel.items].T.copy()
                own.learn(residuals, first)
        if lent := assessors.give_back(
            {own.channel.names: own.record for own in result.assessments}
        ):
            memory.errors = {**(memory.errors or {}), **lent}

    def _assessors(self, analysis: Analysis) -> Assessors:
        return assessors_of(analysis.batch, analysis.cycle.domain, [s.name for s in self.sets])

    @np.errstate(all="ignore")
    def _estimate(self, analysis: Analysis) -> EstimatedErrors:
        observations, assessors = analysis.batch.observations, self._assessors(analysis)
        observer, values = observations.observer, assessors.bring(observations.values)
        assessments, found = self._assess(analysis, assessors, values), np.empty((6, len(values)))
        for own in assessments:
            items = own.channel.items
            for row, result in zip(found, _results(own, values[items]), strict=True):
                row[items] = result
        values, std, weighed, sizes, *centred = assessors.hand_back(found)
        said = assessors.reports(lambda: list(map(_Report.of, assessments)))
        reports = [_Report(*each) for each in said if each]
        told_apart, leapt = all(r.told_apart for r in reports), any(r.leapt for r in reports)
        if told_apart and (leapt or any(r.larger for r in reports)):
            forget_innovations(analysis.cycle.memory.alarm)
        if told_apart and leapt:
            self._forget_inflation(analysis.cycle.memory)
        analysis.cycle.warnings += _harm(reports)
        innovations = Innovations(observer.network, np.arange(len(sizes)), sizes)
        analysis.findings.innovations = innovations.counted_once(observer, assessors.comm)
        unbiased = (centred[0], centred[1]) if any(r.counts_bias for r in reports) else None
        return EstimatedErrors(
            values, std, weighed, unbiased, _scores(reports), told_apart, assessments
        )

    def _forget_inflation(self, memory: Memory) -> None:
        """It has been fitted to errors that were taken for much smaller."""
        if memory.inflation:
            memory.inflation, memory.log_inflation = memory.inflation._replace(level=0.0), None

    def _assess(
        self, analysis: Analysis, assessors: Assessors, observed: Array
    ) -> list[Assessment]:
        """This rank's channels, whose `observed` values it has been brought."""
        batch, ensemble = analysis.batch, analysis.ensemble
        law, weights, size = batch.observations.observer.errors, ensemble.weights, ensemble.ess
        table, sample = _departures(analysis)
        table, sample = assessors.bring(table), assessors.sample(sample)
        std, withheld = assessors.bring(law.std), assessors.bring(batch.withheld)
        kept = self._records(analysis.cycle.memory, assessors) if ensemble.comm.is_root else {}
        records = assessors.lend(kept)
        widening = 1 + 1 / size  # the mean has a sampling error too
        anomalies = sample - weighted_moments(sample, weights)[:, :1]
        anomalies *= np.sqrt(weights * (unbiasing_factor(weights) * widening))
        assessments = []
        for channel, rows in assessors.in_turn(records):
            innovations, spreads, first = table[channel.items].T.copy()
            values, stated = observed[channel.items], std[channel.items]
            dry = _dry(values, innovations * stated, spreads, stated)
            forecast = Forecast(
                stated=stated,
                used=~(withheld[channel.items] | dry),
                innovations=innovations,
                spreads=spreads * widening,
                first=first,
                anomalies=anomalies[rows],
                chance=1 / max(size - 1, 1e-9),
                skewed=_is_skewed(batch, channel, values, stated),
            )
            alike = self._of_same_operator(records, channel)
            assessments.append(Assessment(channel, alike, forecast, law, self.trusted))
        return assessments

    def _of_same_operator(self, records: Records, channel: Channel) -> Records:
        """Only those can anchor it. A set of an earlier analysis counts as observing the value."""
        own = self.operators[channel.names[0]]
        return {
            names: record
            for names, record in records.items()
            if self.operators.get(names[0], "identity") == own
        }

    def _records(self, memory: Memory, assessors: Assessors) -> dict[Names, Record]:
        """With copies for this cycle's channels. One whose errors are restated begins anew."""
        records = memory.errors = dict(memory.errors or {})
        for number, names in zip(assessors.set_numbers, assessors.names, strict=True):
            own, old = self.sets[number], records.get(names)
            scale_given = 0.0 if own.name not in self.trusted else own.error_scale or 1.0
            keys = own.error_std or 0.0, own.relative_error, scale_given
            records[names] = old.copy() if old and old.is_for(keys) else Record.new(keys)
        return records


class ErrorsForAlarm(ErrorEstimates):
    """For a filter that takes the errors as stated, once the alarm suspects that it is lost.

    The estimates change no analysis. They tell the alarm what the errors explain, if the forecast's
    errors last long enough to be told from those.
    """

    phase = "scores"

    def __init__(self, options: ObservationOptions) -> None:
        super().__init__(options, [True] * len(options.each))

    def applies(self, analysis: Analysis) -> bool:
        memory = analysis.cycle.memory
        watching = memory.doubts_errors is not None or is_suspicious(memory.alarm)
        return watching and super().applies(analysis)

    def before(self, analysis: Analysis) -> tuple[Analysis, EstimatedErrors]:
        cycle, findings = analysis.cycle, analysis.findings
        as_stated, errors = findings.innovations, self._estimate(analysis)
        cycle.memory.doubts_errors = np.array([float(errors.told_apart)])
        if not errors.told_apart:
            findings.innovations = as_stated
        return analysis, errors

    def _forget_inflation(self, memory: Memory) -> None:
        """The filter goes on with the errors as they are stated."""


def _departures(analysis: Analysis) -> tuple[Array, Array]:
    """The whitened departures of this rank's share come second.

    Before them comes a row for each observation that it holds: their mean, their variance, and the
    first member's anomaly.
    """
    ensemble, observations = analysis.ensemble, analysis.batch.observations
    shares = own_shares(observations.observer, analysis.cycle.domain)
    departures = shares.departures(ensemble, shares.of(observations))
    table = np.empty((len(departures), 3))
    table[:, :2] = weighted_moments(departures, ensemble.weights)
    table[:, 2] = departures[:, 0] - table[:, 0]
    return shares.collect(table), departures


def _is_skewed(batch: Batch, channel: Channel, values: Array, std: Array) -> bool:
    """Whether the operator is nonlinear, or some observations lie at their variable's bound."""
    observer = batch.observations.observer
    layout = observer.network.layout
    bounds = layout[layout.variables[layout.layer_fields[int(channel.points[0, 3])]]].bounds
    room = np.minimum(values - bounds.minimum, bounds.maximum - values)
    return not observer.operator.linear or bool((room < std).any())


def _dry(values: Array, innovations: Array, spreads: Array, stated: Array) -> Mask:
    """Where all members have next to nothing, if some observations are exactly 0.

    A dry gauge has no error, and so says nothing of a wet one's.
    """
    nothing = (abs(values - innovations) < _NOTHING * stated) & (spreads < _NOTHING**2)
    return np.asarray(nothing & (values == 0).any())


def _results(own: Assessment, values: Array) -> tuple[Array, ...]:
    """The arrays of `EstimatedErrors` for one channel, with the innovations' sizes fourth."""
    forecast, stated = own.forecast, own.forecast.stated
    return (
        values - own.removed,
        stated * np.sqrt(own.variances),
        stated * np.sqrt(own.weighed),
        abs(forecast.innovations - own.removed / stated)
        / np.sqrt(own.variances + forecast.spreads),
        values - own.removed - own.counted,
        stated * np.sqrt(own.weighed - own.lasting),
    )


def _scores(reports: list[_Report]) -> dict[str, float]:
    if not reports:
        return {}
    scales = {(own.set_name, own.variable): own.scale for own in reports}
    outliers = sum(own.outliers for own in reports)
    scores = {"error_scale": sum(scales.values()) / len(scales), "outliers": float(outliers)}
    if len(scales) > 1:
        for names, value in scales.items():
            name = series_of_channel(*names)
            while name in scores:
                name += "_"
            scores[name] = value
    return scores


def _harm(reports: list[_Report]) -> list[str]:
    return [
        f"the analyses do harm: later observations of '{own.variable}' fit the forecasts "
        "worse than they would without the last analysis's increments. Lower filter.inflation or "
        'filter.rtps, or use the filter "auto"'
        for own in reports
        if own.misleads
    ]

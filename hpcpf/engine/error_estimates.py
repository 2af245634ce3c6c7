"""The stage that estimates the observations' errors."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcpf.diagnostics.alarm import Innovations, forget_innovations, is_suspicious
from hpcpf.diagnostics.history import series_of_channel
from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.engine.batch import Batch
from hpcpf.engine.stage import Analysis, EstimatedErrors, Stage
from hpcpf.filters.memory import Memory
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.observations.batch import Observations
from hpcpf.observations.estimates import bias, scale
from hpcpf.observations.estimates.assessment import Assessment, Forecast
from hpcpf.observations.estimates.channels import BLOCK, Channel, channels_of
from hpcpf.observations.estimates.record import Record, Records
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.shares import own_shares

#: The root gets all members' predictions of so many of a channel's observations, which give the
#: estimate in space to a few percent, or of fewer if that would be over 8 MB in all.
_MOST_SAMPLED, _MOST_VALUES = 2048, 2**20
#: This part of an observation's error is too little for it to see.
_NOTHING = 0.1


@dataclass(frozen=True)
class _Plan:
    """It lasts while the network does."""

    #: on the root alone
    channels: list[Channel]
    #: for each of those, the rows of its sampled observations among all that the root gets
    rows: list[Indices]
    #: which rows of this rank's share are sampled, and how many of each rank's are
    own: Indices
    counts: Indices


class _Verdict(NamedTuple):
    """What the root tells all ranks."""

    scores: dict[str, float]
    warnings: list[str]
    #: whether the forecast's errors last in all channels
    told_apart: bool
    #: whether some channel's errors seem larger of late, and whether its estimate has leapt up
    larger: bool
    leapt: bool
    #: whether some channel's bias counts as error for good
    counts_bias: bool

    @classmethod
    def of(cls, assessments: list[Assessment]) -> "_Verdict":
        doubted = [own for own in assessments if not own.is_trusted]
        return cls(
            _scores(doubted),
            _harm(doubted),
            all(scale.errors_last(own.record.evidence) for own in doubted),
            any(
                scale.seems_larger(own.record.evidence, own.estimate["variance"]) for own in doubted
            ),
            any(own.growth > scale.LEAP for own in doubted),
            any(bias.has_passed_trial(own.estimate) for own in doubted),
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
        with np.errstate(all="ignore"):
            table = _departures(analysis)[0]
            for own in result.assessments:
                residuals, _, first = table[own.channel.items].T.copy()
                own.learn(residuals, first)

    @np.errstate(all="ignore")
    def _estimate(self, analysis: Analysis) -> EstimatedErrors:
        observations, comm = analysis.batch.observations, analysis.ensemble.comm
        observer, found = observations.observer, np.empty((6, len(observations.values)))
        plan = observer.derived("channels", lambda: self._plan(analysis))
        table, departures = _departures(analysis)
        sample = comm.gather(departures[plan.own], plan.counts)
        assessments = self._assess(analysis, plan, table, sample) if comm.is_root else []
        for own in assessments:
            found[:, own.channel.items] = _results(own, observations.values[own.channel.items])
        if not observer.root:
            comm.broadcast(found)
        verdict = _Verdict(*comm.on_root(lambda: _Verdict.of(assessments)))
        if verdict.told_apart and (verdict.leapt or verdict.larger):
            forget_innovations(analysis.cycle.memory.alarm)
        if verdict.told_apart and verdict.leapt:
            self._forget_inflation(analysis.cycle.memory)
        analysis.cycle.warnings += verdict.warnings
        values, std, weighed, sizes = found[:4]
        innovations = Innovations(observer.network, np.arange(len(sizes)), sizes)
        analysis.findings.innovations = innovations.on_root(comm)
        centred = (found[4], found[5]) if verdict.counts_bias else None
        return EstimatedErrors(
            values, std, weighed, centred, verdict.scores, verdict.told_apart, assessments
        )

    def _forget_inflation(self, memory: Memory) -> None:
        """It has been fitted to errors that were taken for much smaller."""
        if memory.inflation:
            memory.inflation, memory.log_inflation = memory.inflation._replace(level=0.0), None

    def _assess(
        self, analysis: Analysis, plan: _Plan, table: Array, sample: Array
    ) -> list[Assessment]:
        batch, ensemble = analysis.batch, analysis.ensemble
        law, weights, size = batch.observations.observer.errors, ensemble.weights, ensemble.ess
        records = self._records(analysis.cycle.memory, plan.channels)
        widening = 1 + 1 / size  # the mean has a sampling error too
        anomalies = sample - weighted_moments(sample, weights)[:, :1]
        anomalies *= np.sqrt(weights * (unbiasing_factor(weights) * widening))
        assessments = []
        for channel, rows in zip(plan.channels, plan.rows, strict=True):
            innovations, spreads, first = table[channel.items].T.copy()
            values, stated = batch.observations.values[channel.items], law.std[channel.items]
            dry = _dry(values, innovations * stated, spreads, stated)
            forecast = Forecast(
                stated=stated,
                used=~(batch.withheld[channel.items] | dry),
                innovations=innovations,
                spreads=spreads * widening,
                first=first,
                anomalies=anomalies[rows],
                chance=1 / max(size - 1, 1e-9),
                skewed=_is_skewed(batch, channel),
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

    def _records(self, memory: Memory, channels: list[Channel]) -> Records:
        """With copies for these channels. One whose errors have been restated begins anew."""
        records = memory.errors = dict(memory.errors or {})
        for channel in channels:
            own, old = self.sets[channel.set_number], records.get(channel.names)
            scale_given = 0.0 if own.name not in self.trusted else own.error_scale or 1.0
            keys = own.error_std or 0.0, own.relative_error, scale_given
            records[channel.names] = old.copy() if old and old.is_for(keys) else Record.new(keys)
        return records

    def _plan(self, analysis: Analysis) -> _Plan:
        comm, observer = analysis.ensemble.comm, analysis.batch.observations.observer
        channels = self._channels(analysis.batch) if comm.is_root else []
        most = _MOST_VALUES // (analysis.ensemble.size * max(len(channels), 1))
        sampled = [each.items[: min(max(most, BLOCK), _MOST_SAMPLED)] for each in channels]
        numbers = own_shares(observer, analysis.cycle.domain).numbers
        own = np.flatnonzero(np.isin(numbers, comm.from_root(lambda: np.concatenate(sampled))))
        counts = comm.allgather(np.array([len(own)]), np.ones(comm.size, np.int64))
        gathered = comm.gather(numbers[own], counts)
        order = np.argsort(gathered)
        rows = [order[np.searchsorted(gathered[order], items)] for items in sampled]
        return _Plan(channels, rows, own, counts)

    def _channels(self, batch: Batch) -> list[Channel]:
        network, sets = batch.observations.observer.network, [each.name for each in self.sets]
        if batch.origin:
            table, rows = batch.origin
            return channels_of(network, table.kinds[rows], table.names, sets)
        kinds = network.layout.layer_fields[network.stencils.layers]
        return channels_of(network, kinds, [field.name for field in network.layout], sets)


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

    Before them, on the root, comes a row for each observation: their mean, their variance, and the
    first member's anomaly.
    """
    ensemble, observations = analysis.ensemble, analysis.batch.observations
    shares = own_shares(observations.observer, analysis.cycle.domain)
    departures = shares.departures(ensemble, shares.of(observations))
    table = np.empty((len(departures), 3))
    table[:, :2] = weighted_moments(departures, ensemble.weights)
    table[:, 2] = departures[:, 0] - table[:, 0]
    return shares.collect(table), departures


def _is_skewed(batch: Batch, channel: Channel) -> bool:
    """Whether the operator is nonlinear, or some observations lie at their variable's bound."""
    observer, items = batch.observations.observer, channel.items
    layout = observer.network.layout
    name = layout.variables[layout.layer_fields[observer.network.stencils.layers[items[0]]]]
    bounds, values = layout[name].bounds, batch.observations.values[items]
    room = np.minimum(values - bounds.minimum, bounds.maximum - values)
    return not observer.operator.linear or bool((room < observer.errors.std[items]).any())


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


def _scores(doubted: list[Assessment]) -> dict[str, float]:
    if not doubted:
        return {}
    scales = {own.channel.names: math.sqrt(own.estimate["variance"]) for own in doubted}
    outliers = sum(np.count_nonzero(own.forecast.used & (own.sound < 0.5)) for own in doubted)
    scores = {"error_scale": sum(scales.values()) / len(scales), "outliers": float(outliers)}
    if len(scales) > 1:
        for names, value in scales.items():
            name = series_of_channel(*names)
            while name in scores:
                name += "_"
            scores[name] = value
    return scores


def _harm(assessments: list[Assessment]) -> list[str]:
    return [
        f"the analyses do harm: later observations of '{own.channel.names[1]}' fit the forecasts "
        "worse than they would without the last analysis's increments. Lower filter.inflation or "
        'filter.rtps, or use the filter "auto"'
        for own in assessments
        if scale.increments_mislead(own.record.evidence)
    ]

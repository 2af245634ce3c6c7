"""One channel in one analysis: what its errors are taken to be, and what is learnt of them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.observations.estimates import bias, outliers, scale
from hpcpf.observations.estimates.channels import Channel
from hpcpf.observations.estimates.record import MOST_STATIONS, Records
from hpcpf.observations.likelihood import Likelihood


@dataclass(frozen=True)
class Forecast:
    """What the ensemble predicts of a channel's observations."""

    #: the stated errors, in whose units the rest is
    stated: Array
    #: those that are not withheld
    used: Mask
    innovations: Array
    #: the variances, and the first member's anomalies
    spreads: Array
    first: Array
    #: all members' anomalies at the observations of the first blocks, as `scale.add_pairs` has them
    anomalies: Array
    chance: float


class Assessment:
    """Making one updates the channel's record by the forecast. `learn` adds the analysis.

    The errors of the `trusted` sets stay as stated. With correlated ones, the innovations are
    whitened, so that biases and outliers cannot be seen.
    """

    def __init__(
        self,
        channel: Channel,
        records: Records,
        forecast: Forecast,
        law: Likelihood,
        trusted: Collection[str],
    ) -> None:
        self.channel, self.forecast, self.record = channel, forecast, records[channel.names]
        self.slots, self.estimate = self.record.slots(channel), self.record.estimate[0]
        self.is_trusted = channel.names[0] in trusted
        count, stated = len(forecast.stated), forecast.stated
        self.estimate["stated"] = stated.sum() / count
        share = outliers.outlier_share(self.estimate["outliers"], self.estimate["reports"])
        known, shocks = _recognise(
            self.record.stations,
            self.slots,
            channel.places,
            channel.points,
            outliers.streak_needed(share),
        )

        #: in the observations' units: what is taken off each, and its station's own bias
        self.removed = self.offsets = np.zeros(count)
        #: the biases that count as error, in those units too, and the variances that they add
        self.counted = self.lasting = np.zeros(count)
        #: the innovations less all biases
        self.centred = forecast.innovations
        doubted = law.independent and not self.is_trusted
        if doubted:
            self._find_biases(records, trusted)

        self.expected = self.estimate["variance"] + forecast.spreads
        levels = outliers.surprise_levels(self.centred**2 / self.expected, channel.blocks)
        #: the chance that each is no outlier
        self.sound = self._doubt(levels, known, shocks, share, law) if doubted else np.ones(count)
        # In the estimates an outlier counts as the filter takes it: as a larger error's sample.
        gains = outliers.gains_of(self.sound)
        self.shrinking = np.sqrt(gains)
        repeated = self.centred * np.sign(shocks) > outliers.SHOCK * np.sqrt(self.expected)
        self.trust = (
            forecast.used * self.shrinking / (self.expected * levels + repeated * shocks**2)
        )
        before = float(self.estimate["variance"])
        if not self.is_trusted:
            self._find_scale()
        #: the factor by which this analysis has changed the estimated variance
        self.growth = float(self.estimate["variance"]) / before
        #: the factors on the stated variances, and the same with those of outliers raised
        self.variances = self.estimate["variance"] + self.lasting
        self.weighed = self.variances + (1 / gains - 1) * (self.variances + forecast.spreads)

    def _find_biases(self, records: Records, trusted: Collection[str]) -> None:
        record, estimate, stated = self.record, self.estimate, self.forecast.stated
        removed, counted = bias.station_biases(
            record.stations, record.estimate, self.slots, self.channel.blocks, stated
        )
        estimate["removed"] = bias.anchored_bias(self.channel.names, records, trusted)
        shared = bias.count_bias(record.whole, record.estimate, self.forecast.anomalies)
        self.offsets, self.removed = removed + counted, removed + estimate["removed"]
        self.centred = self.centred - (self.removed + counted + estimate["unanchored"]) / stated
        self.counted = counted + estimate["counted"]
        self.lasting = (counted**2 + shared) / stated**2

    def _doubt(
        self, levels: Array, known: Mask, shocks: Array, share: float, law: Likelihood
    ) -> Array:
        estimate, spreads, used = self.estimate, self.forecast.spreads, self.forecast.used
        if len(spreads) < outliers.FEWEST_WITNESSES:
            share = min(share, outliers.MOST_SHARE_ALONE)
        sound = outliers.soundness(
            self.centred, estimate["variance"], spreads, levels, shocks, share, not law.gaussian
        )
        if len(sound) < outliers.FEWEST_WITNESSES:  # then only its own past can speak against one
            sound[~known] = 1.0
        reports, kept = np.count_nonzero(used), outliers.fading(len(sound))
        estimate["outliers"] = kept * estimate["outliers"] + reports - sound[used].sum()
        estimate["reports"] = kept * estimate["reports"] + reports
        return sound

    def _find_scale(self) -> None:
        record, forecast, trust = self.record, self.forecast, self.trust
        centred = self.centred * self.shrinking
        evidence, blocks = record.evidence, self.channel.blocks
        scale.forget(
            evidence, evidence.view(float).reshape(2, -1), self.estimate["variance"], trust
        )
        scale.add_pairs(evidence, forecast.anomalies, blocks, centred, trust, forecast.chance)
        scale.add_reports(
            evidence, record.stations, self.slots, centred, forecast.spreads, forecast.first, trust
        )
        scale.update_variance(evidence, record.estimate)

    def learn(self, residuals: Array, first: Array) -> None:
        """From the analysis's residuals, and its first member's anomalies."""
        record, forecast, slots = self.record, self.forecast, self.slots
        increments, shocks = forecast.innovations - residuals, outliers.SHOCK**2 * self.expected
        _remember(
            record.stations,
            slots,
            self.centred,
            self.shrinking,
            self.trust,
            increments,
            first,
            shocks,
        )
        terms = forecast.innovations, increments, self.trust * self.shrinking
        bias.add_means(record.stations, record.whole, slots, *terms, forecast.stated, self.offsets)
        bias.note_analysis(record, forecast.anomalies)
        record.stations = record.stations[:MOST_STATIONS]


@kernel
def _recognise(
    stations: np.ndarray, slots: Indices, places: Indices, points: Array, streak: int
) -> tuple[Mask, Array]:
    """Which cells have had a report before, and their shocks. A new place begins its own means."""
    known, shocks = np.empty(len(slots), np.bool_), np.empty(len(slots))
    for i in range(len(slots)):
        own = stations[slots[i]]
        known[i], shocks[i] = own.reports > 0, own.shock if own.streak >= streak else 0.0
        if own.place != places[i]:
            own.place, own.layer = places[i], points[i, 3]
            own.x, own.y, own.z = points[i, 0], points[i, 1], points[i, 2]
            own.count = own.weight = own.total = own.squares = 0.0
            own.increments = own.increment_squares = own.products = 0.0
    return known, shocks


@kernel
def _remember(
    stations: np.ndarray,
    slots: Indices,
    innovations: Array,
    shrinking: Array,
    trust: Array,
    increments: Array,
    first: Array,
    shocks: Array,
) -> None:
    """A residual whose square is over `shocks` is one."""
    for i in range(len(slots)):
        own, residual = stations[slots[i]], innovations[i] - increments[i]
        own.reports += 1
        own.innovation, own.trust = innovations[i] * shrinking[i], trust[i]
        own.increment, own.anomaly = increments[i], first[i]
        shock = residual if residual**2 > shocks[i] else 0.0
        own.streak = own.streak + 1 if shock * own.shock > 0 else 1.0
        own.shock = shock

"""One channel in one analysis: what its errors are taken to be, and what is learnt of them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.estimates import bias, outliers, scale, stations
from hpcpf.observations.estimates.channels import Channel
from hpcpf.observations.estimates.record import MOST_STATIONS, Records
from hpcpf.observations.likelihood import Likelihood

#: A skewed forecast's variance is a poor guide to its error. In the stress table's nonlinear cases
#: the estimate was off by up to an eighth, so the stated variance stands within twice that.
_SKEWED = 1.25


@dataclass(frozen=True)
class Forecast:
    """What the ensemble predicts of a channel's observations."""

    #: the stated errors, in whose units the rest is
    stated: Array
    #: those that the estimates may go by
    used: Mask
    innovations: Array
    #: the variances, and the first member's anomalies
    spreads: Array
    first: Array
    #: all members' anomalies at the observations of the first blocks, as `scale.add_pairs` has them
    anomalies: Array
    chance: float
    #: whether its errors may have heavy tails, as under a nonlinear operator or beside a bound
    skewed: bool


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
        stations.recognise(self.record.stations, self.slots, channel.places, channel.points)

        #: in the observations' units: what is taken off each, and its station's own bias
        self.removed = self.offsets = np.zeros(count)
        #: the biases that count as error, in those units too, and the variances that they add
        self.counted = self.lasting = np.zeros(count)
        #: the innovations less all biases
        self.centred = forecast.innovations
        doubted = law.independent and not self.is_trusted
        if doubted:
            self._find_biases(records, trusted)

        squares, expected = self.centred**2, self.estimate["variance"] + forecast.spreads
        levels = outliers.surprise_levels(squares / expected, channel.blocks)
        self.expected = expected * levels
        #: the chance that each is no outlier
        self.sound = self._doubt(levels, law) if doubted else np.ones(count)
        # In the estimates an outlier counts as the filter takes it: as a larger error's sample.
        gains = outliers.gains_of(self.sound)
        self.shrinking = np.sqrt(np.fmin(gains, outliers.MOST_COUNTED**2 * self.expected / squares))
        self.trust = forecast.used * self.shrinking / self.expected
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
            record.stations,
            record.estimate,
            self.slots,
            self.channel.blocks,
            self.channel.nearest,
            stated,
        )
        estimate["removed"] = bias.anchored_bias(self.channel.names, records, trusted)
        shared = bias.count_bias(record.whole, record.estimate, self.forecast.anomalies)
        self.offsets, self.removed = removed + counted, removed + estimate["removed"]
        self.centred = self.centred - (self.removed + counted + estimate["unanchored"]) / stated
        self.counted = counted + estimate["counted"]
        self.lasting = (counted**2 + shared) / stated**2

    def _doubt(self, levels: Array, law: Likelihood) -> Array:
        record, estimate, centred = self.record, self.estimate, self.centred
        spreads, used = self.forecast.spreads, self.forecast.used
        share = outliers.outlier_share(estimate["outliers"], estimate["reports"])
        where = record.stations, record.estimate, self.slots, self.channel.nearest
        shocks = stations.credible_shocks(
            *where, centred, self.expected, outliers.streak_needed(share)
        )
        if len(used) < outliers.FEWEST_WITNESSES:
            share = min(share, outliers.MOST_SHARE_ALONE)
        sound = np.ones(len(used))
        if outliers.may_doubt(estimate["spikes"], len(used)):
            noise, laplace = estimate["variance"], not law.gaussian
            sound = outliers.soundness(centred, noise, spreads, levels, shocks, share, laplace)
        reports, kept = np.count_nonzero(used), outliers.fading(len(sound))
        estimate["outliers"] = kept * estimate["outliers"] + reports - sound[used].sum()
        estimate["reports"] = kept * estimate["reports"] + reports
        # A skewed forecast has rare, large innovations of its own, such as a new cloud's.
        return (
            np.ones(len(used)) if self.forecast.skewed and not outliers.are_common(share) else sound
        )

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
        if forecast.skewed and 1 / _SKEWED < self.estimate["variance"] < _SKEWED:
            self.estimate["variance"] = 1.0

    def learn(self, residuals: Array, first: Array) -> None:
        """From the analysis's residuals, and its first member's anomalies."""
        record, forecast, slots = self.record, self.forecast, self.slots
        increments = forecast.innovations - residuals
        report = self.centred, self.expected, self.shrinking, self.trust, increments, first
        stations.remember(record.stations, slots, *report, self.sound)
        terms = forecast.innovations, increments, self.trust * self.shrinking
        bias.add_means(record.stations, record.whole, slots, *terms, forecast.stated, self.offsets)
        bias.note_analysis(record, forecast.anomalies)
        record.stations = record.stations[:MOST_STATIONS]

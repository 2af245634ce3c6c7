"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): a particle filter of filters.

Each *sample* of the parameters is weighted by its own filter's likelihood, cycle by cycle. Before
the weights grow too uneven, the samples are resampled and moved by PMMH. A cycle that is too much
for one such step is taken in powers of its likelihood.

A filter is known by its parameters and the key of its random numbers. So none is stored or sent:
it is run again when more of its cycles are needed.

The weights give a running estimate of the evidence. The last posterior gives a better one.
"""

import math

import numpy as np

from hpcpf.errors import RunError
from hpcpf.fitting.likelihoods import TOO_NOISY
from hpcpf.fitting.method import Fitted, Method, Outcome, log_mean, plain
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.resampling import ancestors_of, systematic
from hpcpf.storage.arrays import Labelled

#: The effective sample size does not fall below this part of the samples that have any weight.
_LEAST_ESS = 0.5
#: They are moved until this part has moved, but no more often than so.
_MOVED, _MOST_MOVES = 0.8, 12
#: With more variance than this in the log-likelihood, it starts again with more particles.
_MOST_VARIANCE = 2.0
_REPLICATES, _AHEAD = 24, 10
#: A larger standard error of the sampled evidence rests on a few draws, and says nothing.
_MOST_ERROR = 0.3


class Smc2(Method):
    kept = (
        *("cycle", "power", "free", "keys", "totals", "log_weights", "evidence", "history"),
        *("moved", "moves", "centre", "root", "variance", "least_moved", "starts"),
    )

    def begin(self) -> None:
        self.starts = 0
        self._start()

    def _start(self) -> None:
        count, size = self.settings.samples, len(self.unknowns)
        self.starts += 1
        #: the cycles that have been taken in whole, and the power of the next one's likelihood
        self.cycle, self.power = 0, 0.0
        self.free = self.unknowns.draw(self.likelihoods.generator("prior", self.starts), count)
        self.keys = self.likelihoods.usual_keys(count)
        #: each sample's log-likelihood up to that `cycle`, and up to some later ones
        self.totals = np.zeros((count, 1))
        #: their exponentials have the mean 1
        self.log_weights, self.evidence = np.zeros(count), 0.0
        #: for each whole cycle: the evidence so far, and each value's mean and spread
        self.history = np.empty((0, 1 + 2 * size))
        #: since the last resampling, and the law of the proposals since
        self.moved, self.moves = np.ones(count, bool), 0
        self.centre, self.root = np.zeros(size), np.eye(size)
        self.variance, self.least_moved = 0.0, 1.0

    @property
    def progress(self) -> tuple[int, int, str]:
        return self.cycle, self.likelihoods.cycles, f"log evidence {self.evidence:.2f}"

    def step(self) -> None:
        if self.moved.mean() < _MOVED and self.moves < _MOST_MOVES:
            self._move()
        elif self.totals.shape[1] < 2 or np.isnan(self.totals[:, -1]).any():
            self._look_ahead()
        else:
            self.least_moved = min(self.least_moved, float(self.moved.mean()))
            while self.totals.shape[1] > 1 and self._reweight():
                pass

    def _look_ahead(self) -> None:
        """About as far again as they have come, since resamplings grow ever rarer."""
        until = min(self.likelihoods.cycles, 2 * self.cycle + _AHEAD)
        last, is_first = until - self.cycle + 1, not (self.cycle or self.power)
        self.totals = self.likelihoods.by_cycle(self.free, self.keys, until, last, not is_first)
        if is_first and not np.isfinite(self.totals[:, 1]).any():
            self.refuse_starts()

    def _reweight(self) -> bool:
        """By as much of the next cycle as they can take. Returns whether that was all of it."""
        alive = np.isfinite(self.totals[:, 1]) & (self.log_weights > -np.inf)
        if not alive.any():
            raise RunError(
                f"no sample of the parameters has any likelihood in cycle {self.cycle + 1}. Check "
                "its observations, use more particles, or set observations.likelihood_floor."
            )
        parts, before = np.diff(self.totals[alive, :2])[:, 0], self.log_weights[alive]
        rest, least = 1 - self.power, _LEAST_ESS * self.settings.samples
        is_whole = _effective(before + rest * parts) >= least
        low, high = (rest, rest) if is_whole else (0.0, rest)
        for _ in range(0 if is_whole else 60):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if _effective(before + middle * parts) >= least else (low, middle)
            )
        self.log_weights = np.full(len(alive), -np.inf)
        self.log_weights[alive] = before + high * parts
        mass = log_mean(self.log_weights)
        self.log_weights, self.evidence = self.log_weights - mass, self.evidence + mass
        if not is_whole:
            self.power += high
            self._resample()
            return False
        self.cycle, self.power, self.totals = self.cycle + 1, 0.0, self.totals[:, 1:]
        self.history = np.vstack([self.history, np.hstack([self.evidence, *self._moments()])])
        return True

    def _resample(self) -> None:
        likelihoods, tally, weights = self.likelihoods, self.tally, self._weights
        fitted = Fitted.of(self.free, weights)
        self.centre, self.root = fitted.centre, fitted.root
        if not tally.common and self._is_too_noisy():
            return self._start()
        rng = likelihoods.generator("resampling", tally.filters)
        ancestors = ancestors_of(systematic(weights, rng))
        self.free, self.keys = self.free[ancestors], self.keys[ancestors]
        self.totals = np.column_stack([self.totals[ancestors, :2], np.full(len(weights), np.nan)])
        self.log_weights, self.moved, self.moves = (
            np.zeros(len(weights)),
            np.zeros(len(weights), bool),
            0,
        )

    def _is_too_noisy(self) -> bool:
        """If there is a cure, which it then applies. Of the next cycle only a power counts."""
        likelihoods, tally = self.likelihoods, self.tally
        typical = self.free[
            np.where(
                self._weights > 0, Fitted(self.centre, self.root).log_density(self.free), -np.inf
            ).argmax()
        ]
        totals = likelihoods.by_cycle(
            np.tile(typical, (_REPLICATES, 1)), likelihoods.new_keys(_REPLICATES), self.cycle + 1, 2
        )
        logs = self._tempered(totals)
        self.variance = float(logs.var(ddof=1)) if np.isfinite(logs).all() else math.inf
        if self.variance <= _MOST_VARIANCE:
            return False
        if (size := likelihoods.size_for(self.variance)) > tally.particles:
            tally.particles = size
            return True
        tally.common = not likelihoods.is_exact and self.variance > TOO_NOISY
        return tally.common

    def _move(self) -> None:
        """Independent proposals, and in every third move a random walk."""
        likelihoods, count = self.likelihoods, len(self.free)
        rng, fitted = (
            likelihoods.generator("move", self.tally.filters),
            Fitted(self.centre, self.root),
        )
        if self.moves % 3 == 2:
            steps = rng.standard_normal(self.free.shape) @ self.root.T
            offered, ratios = self.free + steps * 1.5 / math.sqrt(len(self.centre)), np.zeros(count)
        else:
            offered = fitted.draw(rng, count)
            ratios = fitted.log_density(self.free) - fitted.log_density(offered)
        keys = likelihoods.usual_keys(count)
        totals = likelihoods.by_cycle(offered, keys, self.cycle + 1, 2)
        ratios += self._tempered(totals) - self._tempered(self.totals)
        ratios += self.unknowns.log_prior(offered) - self.unknowns.log_prior(self.free)
        taken = np.log(rng.random(count)) < ratios
        self.free[taken], self.keys[taken], self.totals[taken, :2] = (
            offered[taken],
            keys[taken],
            totals[taken],
        )
        self.moved, self.moves = self.moved | taken, self.moves + 1

    @np.errstate(invalid="ignore")
    def _tempered(self, totals: Array) -> Array:
        logs = totals[:, 0] + self.power * (totals[:, 1] - totals[:, 0])
        return np.where(np.isfinite(totals[:, 1]), logs, -np.inf)

    @property
    def _weights(self) -> Array:
        return np.exp(self.log_weights) / len(self.log_weights)

    def _moments(self) -> tuple[Array, Array]:
        values, weights = self.unknowns.values(self.free), self._weights
        mean = weights @ values
        return mean, np.sqrt(weights @ (values - mean) ** 2)

    def _sampled_evidence(self) -> tuple[float, float]:
        """The evidence by importance sampling round the posterior, and its standard error.

        It owes nothing to the way there, on which few samples may have had the right values.
        Samples that would outweigh every draw stand for a part that the draws have missed.
        """
        likelihoods, unknowns, count = self.likelihoods, self.unknowns, len(self.free)
        fitted = Fitted.of(self.free, self._weights)

        def log_weights(free: Array, logs: Array) -> Array:
            prior = unknowns.log_prior(free) + unknowns.log_prior_constant
            return logs + prior - fitted.log_density(free) - fitted.log_constant

        drawn = fitted.draw(likelihoods.generator("evidence"), count)
        logs = log_weights(drawn, likelihoods.aside(drawn))
        if not np.isfinite(logs).any():
            return -math.inf, math.inf
        missed = self._weights[log_weights(self.free, self.totals[:, 0]) > logs.max()].sum()
        return log_mean(logs), math.sqrt(max(1 / _effective(logs) - 1 / count, 0.0) + missed**2)

    def outcome(self) -> Outcome:
        (mean, spread), rng = self._moments(), self.likelihoods.generator("draws")
        chosen = rng.permutation(ancestors_of(systematic(self._weights, rng)))
        draws, values = self.free[chosen], self.unknowns.values(self.free)
        low, high = np.quantile(
            values, [0.025, 0.975], 0, weights=self._weights, method="inverted_cdf"
        )
        along, cycles, size = ("chain", "draw"), ("cycle",), len(self.unknowns)
        times = [
            self.likelihoods.experiment.time_at(self.likelihoods.record.end(k + 1))
            for k in range(self.cycle)
        ]
        history = {
            "time": Labelled(cycles, np.array(times), "model time"),
            "log_evidence": Labelled(cycles, self.history[:, 0], "of the observations so far"),
        }
        for part, columns in (
            ("mean", self.history[:, 1 : 1 + size]),
            ("spread", self.history[:, -size:]),
        ):
            for name, own in self.unknowns.named(columns).items():
                history[f"{name}_{part}"] = Labelled(
                    (*cycles, "place")[: own.ndim], own, f"its {part} so far"
                )
        groups = {
            "posterior": self.labelled(along, draws[None]),
            "sample_stats": {
                "log_likelihood_estimate": Labelled(
                    along, self.totals[None, chosen, 0], "the filter's"
                )
            },
            "history": history,
        }
        (evidence, error), warnings = self._sampled_evidence(), self._doubts()
        if error > _MOST_ERROR:
            evidence, error = self.evidence, math.nan
            warnings.append(
                "the evidence has no standard error, since the posterior is too far from a "
                "Gaussian, or the samples too few. Repeat the fit with another seed, or raise "
                "fit.samples"
            )
        facts = {
            "log_evidence_error": plain(error),
            "samples": len(draws),
            "distinct_samples": len(np.unique(draws, axis=0)),
            "log_likelihood_spread": plain(math.sqrt(self.variance)),
        }
        parameters = self.summarised(mean=mean, spread=spread, low=low, high=high)
        centre = self.unknowns.free(mean)
        return Outcome(parameters, evidence, centre, draws, groups, facts, warnings)

    def _doubts(self) -> list[str]:
        if self.least_moved >= 0.5:
            return []
        return [
            f"after one resampling only {self.least_moved:.0%} of the samples could be moved, so "
            "the posterior and the evidence cannot be trusted. Use more particles or more "
            "fit.samples"
        ]


def _effective(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))

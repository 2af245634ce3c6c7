"""Iterated filtering: searches for the greatest likelihood, and its profiles.

It goes in *rounds*. The first has the searches from different starts. Each later one adds a point
on either side of each profile, by searches that hold one parameter fixed.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.filters.traits import Trait
from hpcpf.fitting import profiles
from hpcpf.fitting.blocks import OfBlocks
from hpcpf.fitting.likelihoods import Likelihoods
from hpcpf.fitting.method import Method, Outcome, log_mean, plain
from hpcpf.fitting.plan import FitPlan
from hpcpf.fitting.searches import OfFilters, OfParticles, Search
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.settings.random_models import is_random
from hpcpf.storage.arrays import Labelled

_SEARCHES: dict[str, type[Search]] = {
    kind.name: kind for kind in (OfParticles, OfBlocks, OfFilters)
}
#: The standard deviation of all the noise that a free value gets in the first iteration.
_FIRST_NOISE = 0.5
#: In the last it is at most this part of the likelihood's width, which is probed so many times as
#: far out.
_FINEST, _PROBE = 0.3, 4.0
#: A search ends at the mean of this last part of its iterations.
_AVERAGED = 0.25
#: Searches agree if their log-likelihoods differ by less, beside their errors.
_AGREED = 2.0
#: A probe beside the best values is clearly higher if it gains so much, beside its noise.
_CLEARLY = 1.0


def search_for(plan: FitPlan) -> str:
    """The quickest kind that its settings allow."""
    experiment, method = plan.experiment, plan.experiment.filter
    if any("." in name for name in plan.priors):
        return OfFilters.name
    simulates = is_random(experiment.model)
    if Trait.EXACT_WEIGHTS | Trait.RESAMPLES in method.traits and (simulates or experiment.prior):
        return OfParticles.name
    is_local = Trait.WEIGHS | Trait.TAPERS in method.traits and not experiment.observations.scopes
    error = experiment.model_error
    has_plain_error = error.kind in ("none", "white") or error.distance
    if is_local and simulates and len(experiment.layout.point_sets) == 1 and has_plain_error:
        return OfBlocks.name
    return OfFilters.name


class If2(Method):
    kept = (
        "kind",
        "round",
        "done",
        "swarms",
        "held",
        "damping",
        "path",
        "logs",
        "trace",
        "ends",
        "best",
        "last_noise",
    )

    #: of the searches of this round. Each holds a value fixed, or −1 for none
    swarms: Array
    held: Indices
    #: a factor on each one's noise, which falls whenever that has made the model fail
    damping: Array
    #: for their starts and each iteration: the swarms' means, and their log-likelihoods
    path: Array
    logs: Array

    def __init__(self, likelihoods: Likelihoods) -> None:
        super().__init__(likelihoods)
        columns = self.unknowns.columns
        self.profiled = [columns[name].start for name in self.settings.profiles]

    def begin(self) -> None:
        settings, size = self.settings, len(self.unknowns)
        starts, _ = self.first_values(settings.chains, 1)
        self.kind, self.round = search_for(self.likelihoods.plan), 0
        if self.kind != OfFilters.name and self._reads_options(starts[0]):
            self.kind = OfFilters.name
        self.search = _SEARCHES[self.kind](self.likelihoods)
        if settings.shared_by_place and settings.length:
            self._try_shared_by_place(starts[:1])
        #: each free value's noise in the last iteration
        self.last_noise = settings.cooling * self._first_noise
        #: of the first round: for each iteration and search, the log-likelihood and the free values
        self.trace = np.empty((0, settings.chains, 1 + size))
        #: for each search of any round: the value that it held or −1, its log-likelihood, that's
        #: standard error, and its free values
        self.ends = np.empty((0, 3 + size))
        #: the same of the first round's best, scored anew
        self.best = np.empty(0)
        self._begin_round(starts, np.full(len(starts), -1))

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        super().restore(saved)
        self.search = _SEARCHES[self.kind](self.likelihoods)

    @property
    def progress(self) -> tuple[int, int, str]:
        first, later = self.settings.length + 1, self.settings.length // 2 + 1
        total = first + later * profiles.ROUNDS * bool(self.profiled)
        if self.round:
            done = min(total, first + later * (self.round - 1) + self.done)
            return done, total, f"log-likelihood {self.best[1]:.1f}"
        return self.done, total, f"log-likelihood {self.logs[-1].max():.1f}" if self.done else ""

    def step(self) -> None:
        length = self.settings.length // 2 if self.round else self.settings.length
        if self.round and not self.done:
            starts, held = profiles.next_points(
                self.best,
                self.ends,
                self.profiled,
                self.round,
                self.unknowns.limits,
                self.last_noise,
            )
            self._begin_round(starts, held)
        if self.done == length:
            return self._end_round()
        # A profile's search starts near its end, and takes the cooler half of the iterations.
        left = (length - 1 - self.done) / max(1, self.settings.length - 1)
        if not self.round and self.done in {length // 3, 2 * length // 3} - {0}:
            self._suit_last_noise()
        sizes = self.last_noise * (self._first_noise / self.last_noise) ** left
        noise = np.outer(self.damping, sizes)
        noise[self.held[:, None] == np.arange(len(self.unknowns))] = 0.0
        self.swarms, logs = self.search.iterate(self.swarms, noise)
        means = self.search.means(self.swarms)
        if (failed := logs == -np.inf).any():
            self.swarms[failed] = self.search.swarms(means[failed])
        self.damping = np.where(failed, self.damping / 2, np.minimum(1.2 * self.damping, 1))
        self.path, self.logs = np.vstack([self.path, means[None]]), np.vstack([self.logs, logs])
        self.done += 1

    @property
    def _first_noise(self) -> Array:
        return _FIRST_NOISE * np.array([prior.walk for prior in self.unknowns.each])

    @property
    def _among(self) -> Mask:
        """A row for each parameter, which marks its values."""
        return np.array([np.equal(self.unknowns.names, name) for name in self.unknowns.priors])

    def _probes(self) -> Array:
        """A step for each parameter."""
        rng = self.likelihoods.generator("signs", self.done)
        signs = rng.choice([-1, 1], len(self.unknowns))
        return np.asarray(self._among * signs * _PROBE * self.last_noise)

    def _suit_last_noise(self) -> None:
        """Noise that ends wider than the likelihood would leave all searches with one bias.

        That width comes from the drop to either side of the best search, one parameter at a time.
        """
        best = self.path[-1, self.logs[-1].argmax()]
        among, steps = self._among, self._probes()
        logs = self.likelihoods.at(np.vstack([best + steps, best - steps, np.tile(best, (4, 1))]))
        if not np.isfinite(middle := logs[-4:]).all():
            return
        drops = middle.mean() - logs[:-4].reshape(2, -1).mean(axis=0) - 2 * middle.std(ddof=1)
        widths = _PROBE / np.sqrt(2 * np.clip(drops / among.sum(axis=1), 1e-9, 1e3))
        self.last_noise = self.last_noise * (np.minimum(_FINEST * widths, 1) @ among)

    def _begin_round(self, starts: Array, held: Indices) -> None:
        self.done, self.swarms, self.held = 0, self.search.swarms(starts), held
        self.damping = np.ones(len(starts))
        self.path, self.logs = starts[None], np.full((1, len(starts)), np.nan)

    def _end_round(self) -> None:
        ends = self.path[-max(1, round(_AVERAGED * self.done)) :].mean(axis=0)
        scored = np.column_stack([self.held, self._scores(ends), ends])
        if not self.round:
            self.trace = np.dstack([self.logs, self.path])
            self.best = scored[scored[:, 1].argmax()].copy()
            if len(ends) > 1:  # the highest of several estimates is too high
                self.best[1:3] = self._scores(self.best[None, 3:])[0]
        self.ends = np.vstack([self.ends, scored])
        self.round, self.done, self.swarms = self.round + 1, 0, self.swarms[:0]

    def _scores(self, free: Array) -> Array:
        """Each row's log-likelihood without noise on the parameters, and that's standard error.

        The error is the jackknife's.
        """
        count = self.settings.replicates
        scores = np.empty((len(free), 2))
        mean = log_mean if self.likelihoods.is_exact else np.mean
        for row, logs in zip(
            scores, self.likelihoods.at(free.repeat(count, 0)).reshape(-1, count), strict=True
        ):
            others = np.array([mean(np.delete(logs, k)) for k in range(count)])
            error = math.sqrt(count - 1) * others.std() if np.isfinite(others).all() else np.inf
            row[:] = mean(logs), error
        return scores

    def _reads_options(self, start: Array) -> bool:
        """Whether the model takes a parameter from its options, which all particles share."""
        likelihoods, unknowns = self.likelihoods, self.unknowns
        if likelihoods.experiment.prior:
            return False

        def task(k: int, out: Array) -> None:
            own, names = likelihoods.filter, list(unknowns.priors)
            options = own.experiment_at(start + 0.1 * k, 0, own.always_carried).choices
            experiment = own.experiment_at(start, likelihoods.seed_of(0), names, options)
            own.start(experiment, np.tile(unknowns.values(start), (own.base.ensemble.size, 1)))
            with own.stepping():
                out[0] = sum(own.step(number + 1) for number in range(likelihoods.cycles))

        one, other = likelihoods.map(task, np.array([start, start]), 1, counted=False)[:, 0]
        if one == other > -np.inf:
            return False
        if self.settings.shared_by_place or any(prior.per_place for prior in unknowns.each):
            raise InputError(
                f"{likelihoods.experiment.model_name} must read every parameter that is fitted "
                "from at.parameters, and take it as a number and in the shape (rows,), or (rows, "
                f"places) if it has a value at each. {likelihoods.last_fault}".strip()
            )
        return True

    def _try_shared_by_place(self, start: Array) -> None:
        """At a start that has a likelihood, so that a failure is the fault of the shapes."""
        if search_for(self.likelihoods.plan) != OfBlocks.name:
            raise InputError(
                "fit.shared_by_place is for the iterated block filter, which needs a local "
                "particle filter, and fits only options of a model with `simulate`. Remove it."
            )
        if self.search.iterate(self.search.swarms(start), 0 * start)[1][0] == -np.inf:
            raise InputError(
                f"under fit.shared_by_place, {self.likelihoods.experiment.model_name} must take "
                "every parameter in the shape (rows, places) too. Make it do so, or remove that "
                "key. "
                f"{self.likelihoods.last_fault}"
            )

    def outcome(self) -> Outcome:
        unknowns, searches = self.unknowns, self.ends[self.ends[:, 0] < 0]
        best = profiles.highest(self.best, self.ends)
        parameters = self.summarised(best=unknowns.values(best[3:]))
        along = ("chain", "draw")
        groups = {
            "posterior": self.labelled(along, searches[:, None, 3:]),
            "sample_stats": {
                "log_likelihood_estimate": Labelled(along, searches[:, 1:2], "without noise"),
                "log_likelihood_error": Labelled(along, searches[:, 2:3], "its standard error"),
            },
            "warmup_posterior": self.labelled(along, self.trace[..., 1:].swapaxes(0, 1)),
            "warmup_sample_stats": {
                "log_likelihood_estimate": Labelled(along, self.trace[..., 0].T, "with noise")
            },
        }
        warnings = self._doubts(best, searches)
        for name, column in zip(self.settings.profiles, self.profiled, strict=True):
            profile = profiles.Profile(best, self.ends, column, unknowns)
            groups[f"profile_{name}"] = profile.arrays()
            parameters[name] |= zip(("low", "high"), plain(profile.interval), strict=True)
            warnings += profile.warnings()
        facts: dict[str, Any] = {
            "log_evidence_error": plain(best[2]),
            "iterations": self.settings.length,
            "swarm_of": self.kind,
            "searches": [
                {"log_evidence": plain(row[1]), "error": plain(row[2])}
                | {
                    "parameters": {
                        n: plain(v) for n, v in unknowns.named(unknowns.values(row[3:])).items()
                    }
                }
                for row in searches
            ],
        }
        return Outcome(
            parameters, plain(best[1]), best[3:], best[None, 3:], groups, facts, warnings
        )

    def _doubts(self, best: Array, searches: Array) -> list[str]:
        unknowns, warnings = self.unknowns, []
        if not self.settings.length:
            return []
        if self.kind != search_for(self.likelihoods.plan):
            warnings.append(
                "the model does not take all of its parameters from at.parameters, with a value "
                "for each row, so if2 has run a filter for each member of its swarm. That is "
                "slower, and weak for many parameters"
            )
        gaps = best[1] - searches[:, 1] - 2 * np.hypot(best[2], searches[:, 2])
        if not np.isfinite(best[1]) or (gaps > _AGREED).sum() >= max(1, len(gaps) - 1):
            warnings.append(
                "no two searches have reached the best log-likelihood, so it may not be the "
                "greatest. Raise fit.iterations, or give the best values as each one's `start`"
            )
        warnings += self._higher_beside(best)
        values, spans = unknowns.values(best[3:]), unknowns.maxima - unknowns.minima
        near = np.minimum(values - unknowns.minima, unknowns.maxima - values) < 0.01 * spans
        # Reflected noise keeps a swarm off a bound that it is pushed against.
        near |= abs(unknowns.limits - best[3:]).min(axis=0) < _PROBE * self.last_noise
        names = dict.fromkeys(np.array(unknowns.names)[near & np.isfinite(spans)].tolist())
        if names:
            warnings.append(
                f"the best {', '.join(names)} lies at or near a bound, and the likelihood may be "
                "greater beyond. Widen the bounds, if they are not the model's own"
            )
        return warnings

    def _higher_beside(self, best: Array) -> list[str]:
        """Searches can agree and still be off, as when all have the same bias."""
        if not np.isfinite(best[1:3]).all():
            return []
        steps = self._probes()
        beside = (best[3:] + np.vstack([steps, -steps])).clip(*self.unknowns.limits)
        gains = self.likelihoods.aside(beside) - best[1]
        if gains.max() <= _CLEARLY + 3 * best[2] * math.sqrt(self.settings.replicates + 1):
            return []
        name = list(self.unknowns.priors)[gains.argmax() % len(steps)]
        return [
            f"the log-likelihood is {gains.max():.1f} higher beside the best {name}, so that is "
            "not its greatest. Give the best values as each one's `start`, and fit again with "
            "more fit.iterations or a lower fit.cooling"
        ]

"""One iteration of iterated filtering, in the three ways that filters allow.

A *search* has a swarm of free values. In each iteration they get noise, and those that fit are
copied, so that the swarm climbs the likelihood while the noise cools (Ionides et al. 2015).
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from hpcpf.fitting.likelihoods import Likelihoods
from hpcpf.fitting.method import log_mean
from hpcpf.kernels.arrays import Array
from hpcpf.models.priors import reflected
from hpcpf.numerics.random import Stream
from hpcpf.numerics.resampling import ancestors_of, systematic


class Search(ABC):
    """Swarms have axes for the searches, the swarm's members, and the values."""

    #: for the summary
    name: str

    def __init__(self, likelihoods: Likelihoods) -> None:
        self.likelihoods, self.unknowns = likelihoods, likelihoods.unknowns

    @abstractmethod
    def swarms(self, starts: Array) -> Array: ...

    @abstractmethod
    def iterate(self, swarms: Array, noise: Array) -> tuple[Array, Array]:
        """The next swarms and their log-likelihoods. `noise` has each search's size for each value.

        A search whose filter fails keeps its swarm, and gets −inf.
        """

    def means(self, swarms: Array) -> Array:
        return np.asarray(swarms.mean(axis=1))


class OfFilters(Search):
    """Each member of the swarm has a filter of its own, and all of those the same random numbers.

    So it suits any filter and any key, at the cost of several filters in each iteration.
    """

    name = "filters"

    @staticmethod
    def size_for(values: int) -> int:
        return 8 + 4 * values

    def swarms(self, starts: Array) -> Array:
        return starts[:, None].repeat(self.size_for(starts.shape[1]), axis=1)

    def iterate(self, swarms: Array, noise: Array) -> tuple[Array, Array]:
        likelihoods, (count, size, values) = self.likelihoods, swarms.shape
        rng = likelihoods.generator("swarm", likelihoods.tally.filters)
        white = rng.standard_normal((count, size // 2, values))
        offered = reflected(
            swarms + noise[:, None] * np.hstack([white, -white]), self.unknowns.limits
        )
        keys = likelihoods.new_keys(count * size)[::size].repeat(size)
        logs = likelihoods.by_cycle(offered.reshape(-1, values), keys, last=1).reshape(count, size)
        after = swarms.copy()
        for k in np.flatnonzero(np.isfinite(logs).any(axis=1)):
            weights = np.exp(logs[k] - logs[k].max())
            after[k] = offered[k, ancestors_of(systematic(weights, rng))]
        return after, np.array(list(map(log_mean, logs)))


class InOneFilter(Search):
    """The swarm's members are the particles of one filter, and walk in every cycle."""

    def iterate(self, swarms: Array, noise: Array) -> tuple[Array, Array]:
        likelihoods = self.likelihoods
        keys, means = likelihoods.new_keys(len(swarms)), self.means(swarms)
        at_start = np.array([prior.initial_only for prior in self.unknowns.each])
        in_a_cycle = np.where(at_start, 0.0, noise / math.sqrt(likelihoods.cycles))
        first = np.where(at_start, noise, in_a_cycle)

        def task(k: int, out: Array) -> None:
            seed = likelihoods.seed_of(keys[k])
            swarm, total = self._filter(swarms[k], means[k], first[k], in_a_cycle[k], seed)
            out[0], out[1:] = total, swarm.ravel()

        found = likelihoods.map(task, means, 1 + swarms[0].size)
        has_ended = np.isfinite(found[:, :1, None])
        return np.where(has_ended, found[:, 1:].reshape(swarms.shape), swarms), found[:, 0]

    @abstractmethod
    def _filter(
        self, swarm: Array, mean: Array, first: Array, later: Array, seed: int
    ) -> tuple[Array, float]:
        """The noise has the sizes `first` before the start, and `later` before each cycle."""


class OfParticles(InOneFilter):
    """IF2 itself, for a filter that resamples whole particles."""

    name = "particles"

    def swarms(self, starts: Array) -> Array:
        return starts[:, None].repeat(self.likelihoods.tally.particles, axis=1)

    def _filter(
        self, swarm: Array, mean: Array, first: Array, later: Array, seed: int
    ) -> tuple[Array, float]:
        unknowns, own = self.unknowns, self.likelihoods.filter
        stream, rows = Stream(seed, "walk"), range(len(unknowns))
        free = np.ascontiguousarray(swarm.T) + first[:, None] * stream.normal(0, rows, len(swarm))
        experiment = own.experiment_at(mean, seed, list(unknowns.priors))
        own.start(experiment, np.ascontiguousarray(unknowns.values_by_row(free).T))
        with own.stepping(walking=True):
            total, sizes, white = 0.0, later[:, None], np.empty(free.shape)
            for number in range(1, self.likelihoods.cycles + 1):
                stream.normal(number, rows, len(swarm), white)
                white *= sizes
                free += white
                part, ancestors = own.step_with(number, unknowns.values_by_row(free).T)
                free, total = free.take(ancestors, axis=1), total + part
        weights = own.weights
        if np.ptp(weights):
            free = free.take(ancestors_of(systematic(weights, stream.generator())), axis=1)
        return free.T, total

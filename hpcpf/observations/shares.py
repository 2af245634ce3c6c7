"""Giving each rank some of the observations, with all particles' values at them.

If every rank holds all observations and its particles' physical rows, it samples those, and a
transposition of the samples follows. Otherwise it samples a halo of the transposed states. If the
observations are divided, the ranks that hold them deal out the shares.
All ways give the same bits.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import Halo, plan_halos
from hpcpf.ensemble.stored import StoredEnsemble
from hpcpf.ensemble.transposition import Decomposition, Domain, Transposition
from hpcpf.geometry.tiles import tile_sequence
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.network import Network, Stencils
from hpcpf.parallel.holding import OrderedRoute, Route, Spread, rows_by_rank


class Shares:
    """Of observations that every rank holds. All ranks call every method."""

    def __init__(self, moves: Transposition, domain: Domain) -> None:
        self.comm, self.moves, self.domain = moves.comm, moves, domain
        #: this rank's observations: their numbers among all, and their indices in what `of` gives
        self.numbers = self.items = moves.items
        self._halo: tuple[Halo, Network] | None = None

    def of(self, observations: Observations) -> Observations:
        """Observations that include this rank's share."""
        return observations

    def observer(self, observer: Observer) -> Observer:
        """The same for their observer."""
        return observer

    def take(self, values: np.ndarray) -> np.ndarray:
        """This rank's rows, from one for each observation that it holds."""
        return values.take(self.items, 0)

    def own_lists(self, lists: Sequence[Indices]) -> list[Indices]:
        """The numbers of those near each of this rank's tiles, from every tile's held ones."""
        return [lists[tile] for tile in self.domain.tiles]

    def collect(self, values: Array) -> Array:
        """The inverse of `take`, if no two shares overlap."""
        return _in_order(self.comm.allgather(values, self.moves.counts), self.moves.wanted)

    def sampled(self, ensemble: Ensemble, observer: Observer) -> Array:
        """What the operator's function is applied to, with a row for each of the `items`."""
        if isinstance(ensemble, StoredEnsemble):
            elements, network = observer.network.compact
            return self.moves.to_columns(ensemble.sampled(elements, network.sample))
        if observer.operator.sample or _has_physical_rows(ensemble):
            return self.moves.to_columns(sampled_rows(ensemble, observer, self.domain))
        return self._from_halo(ensemble, observer.network)

    def departures(
        self,
        ensemble: Ensemble,
        observations: Observations,
        inflate: Callable[[Array], Array] = lambda columns: columns,
    ) -> Array:
        """R^(−½) (y − h(x)) for what `of` gave.

        Correlated errors are whitened particle by particle, and so before the inflation.
        """
        observer = observations.observer
        if observer.operator.gives_likelihood:  # whose anomalies are not those of the state
            return observations.departures_at(self.items, self.sampled(ensemble, observer))
        if not observer.errors.independent:
            return inflate(
                self.moves.to_columns(departure_rows(ensemble, observations, self.domain))
            )
        return observations.departures_at(self.items, inflate(self.sampled(ensemble, observer)))

    def _from_halo(self, ensemble: Ensemble, network: Network) -> Array:
        if self._halo is None:
            is_all = len(self.items) == network.size
            stencils = network.stencils if is_all else network.stencils[self.items]
            own = replace(network, stencils=stencils, inverse=None)
            elements, in_halo = own.compact
            self._halo = plan_halos(self.domain, [elements])[0], in_halo
        halo, in_halo = self._halo
        read = ensemble.at(halo)
        sampled, step = np.empty((len(self.items), ensemble.size)), max(8, 2**18 // (len(read) + 1))
        for some in (slice(first, first + step) for first in range(0, ensemble.size, step)):
            sampled[:, some] = in_halo.sample(np.ascontiguousarray(read[:, some].T)).T
        return sampled


class TileShares(Shares):
    """Of observations near the rank's own tiles, which it samples there if it can."""

    def sampled(self, ensemble: Ensemble, observer: Observer) -> Array:
        if observer.operator.sample:
            return super().sampled(ensemble, observer)
        return self._from_halo(ensemble, observer.network)


class DealtShares(Shares):
    """Of observations that are divided. Each rank has the lists of those that it holds."""

    def __init__(self, held: Observer, domain: Domain, stencils: Stencils, std: Array) -> None:
        self.comm, self.domain, self.items = domain.comm, domain, np.arange(len(std))
        network = replace(held.network, stencils=stencils)
        operator, errors = held.operator.of(network), type(held.errors)(std)
        self._observer = Observer(network, operator, errors, held.scopes, numbers=self.numbers)
        #: the errors of the held observations, of which `_observer` has this rank's share
        self._errors = held.errors
        self._halo = None
        #: the reference is weak, since their observer keeps these shares
        self._last: tuple[weakref.ref[Observations], Observations] | None = None

    def of(self, observations: Observations) -> Observations:
        if self._last is None or self._last[0]() is not observations:
            own = Observations(self.observer(observations.observer), self.take(observations.values))
            self._last = weakref.ref(observations), own
        return self._last[1]

    def observer(self, observer: Observer) -> Observer:
        if observer.errors is not self._errors:
            own = self._observer.errors.with_std(self.take(observer.errors.std))
            self._errors, self._observer = observer.errors, self._observer.with_errors(own)
        return self._observer

    def sampled(self, ensemble: Ensemble, observer: Observer) -> Array:
        return self._from_halo(ensemble, self._observer.network)


class RootShares(DealtShares):
    """Of observations that the root holds. They travel along a tree."""

    def __init__(self, held: Observer, domain: Domain, wanted: Sequence[Indices]) -> None:
        comm, self._wanted = domain.comm, wanted
        self.numbers, stencils, std = comm.deal(
            lambda r: (wanted[r], held.network.stencils[wanted[r]], held.errors.std[wanted[r]])
        )
        self._counts = comm.all_numbers(len(std))
        super().__init__(held, domain, stencils, std)

    def take(self, values: np.ndarray) -> np.ndarray:
        rows = values.take(np.concatenate(self._wanted), 0) if self.comm.is_root else values
        return self.comm.scatter(rows, self._counts)

    def own_lists(self, lists: Sequence[Indices]) -> list[Indices]:
        return self.comm.deal(lambda rank: [lists[tile] for tile in self.domain.tiles_of(rank)])

    def collect(self, values: Array) -> Array:
        joined = self.comm.gather(np.ascontiguousarray(values), self._counts)
        return _in_order(joined, self._wanted) if self.comm.is_root else values[:0]


class SpreadShares(DealtShares):
    """Of observations that all ranks hold some of. They travel straight."""

    def __init__(
        self, held: Observer, domain: Domain, wanted: Sequence[Indices], with_places: bool
    ) -> None:
        assert isinstance(held.holding, Spread)
        self._held, self._route = held.holding.numbers, OrderedRoute(held.holding, wanted)
        self.numbers, std = self._route.numbers, self.take(held.errors.std)
        super().__init__(
            held, domain, held.network.stencils.for_analysis(self.take, with_places), std
        )

    def take(self, values: np.ndarray) -> np.ndarray:
        return self._route.send(values)

    def own_lists(self, lists: Sequence[Indices]) -> list[Indices]:
        runs, none = list(map(self.domain.tiles_of, range(self.comm.size))), self.items[:0]
        lengths = Route(self.comm, list(map(np.array, runs))).send(np.array(list(map(len, lists))))
        wanted = [np.concatenate([none, *(lists[tile] for tile in run)]) for run in runs]
        # They come rank by rank, and from each tile by tile.
        came = np.split(Route(self.comm, wanted).send(self._held), np.cumsum(lengths)[:-1])
        count = len(self.domain.tiles)
        return [np.sort(np.concatenate(came[k::count]), kind="stable") for k in range(count)]

    def collect(self, values: Array) -> Array:
        return self._route.collect(values)


def share_out(
    observer: Observer, domain: Domain, wanted: Sequence[Indices], with_places: bool = True
) -> Shares:
    """`wanted[r]` ascends, and is rank r's share of the observations that this rank holds."""
    if isinstance(observer.holding, Spread):
        return SpreadShares(observer, domain, wanted, with_places)
    if observer.holding.is_divided:
        return RootShares(observer, domain, wanted)
    return Shares(Transposition(domain.comm, domain.particles, wanted), domain)


def own_shares(observer: Observer, domain: Domain) -> Shares:
    """Each observation goes to one rank. If it is dealt, that is one whose tiles it reads."""

    def plan() -> Shares:
        if not observer.holding.is_divided:
            runs = tile_sequence(observer.count)
            return Shares(Decomposition(domain.comm, domain.particles, runs), domain)
        owners = domain.owners(observer.network.elements[:, 0])
        wanted = rows_by_rank(owners, domain.comm.size)
        return share_out(observer, domain, wanted, with_places=False)

    return observer.derived("shares", plan)


def sampled_rows(ensemble: Ensemble, observer: Observer, domain: Domain) -> Array:
    """`Observer.sample` of this rank's particles, in whichever form the ensemble is.

    Every rank holds all observations. Only an operator that reads whole states needs their rows.
    """
    if _in_batches(ensemble, observer):
        return ensemble.evaluate(observer.sample)
    if observer.operator.sample:
        network = observer.network.physical()
        return observer.operator.sample(ensemble.physical_states(domain), network)
    shares, rows = own_shares(observer, domain), np.empty((len(ensemble.mine), observer.count))
    shares.moves.to_rows(shares.sampled(ensemble, observer), rows)
    return rows


def departure_rows(ensemble: Ensemble, observations: Observations, domain: Domain) -> Array:
    """The same for `Observations.departures`."""
    if _in_batches(ensemble, observations.observer):
        return ensemble.evaluate(observations.departures)
    return observations.observer.errors.whiten(
        observations.values - _predicted_rows(ensemble, observations.observer, domain)
    )


def log_likelihoods(ensemble: Ensemble, observations: Observations, domain: Domain) -> Array:
    """`Observations.log_likelihood` of all particles, in whichever form the ensemble is."""
    if _in_batches(ensemble, observations.observer):
        return ensemble.gather(ensemble.evaluate(observations.log_likelihood))
    predicted = _predicted_rows(ensemble, observations.observer, domain)
    return ensemble.gather(observations.observer.errors.log_density(observations.values, predicted))


def _predicted_rows(ensemble: Ensemble, observer: Observer, domain: Domain) -> Array:
    return observer.operator.function(sampled_rows(ensemble, observer, domain))


def batches_for(ensemble: Ensemble, observer: Observer) -> Iterator[tuple[range, slice]]:
    """`Ensemble.batches` that the observer's operator can take."""
    if observer.operator.by_particle:
        return ensemble.batches(ensemble.state_size * (ensemble.size + ensemble.partition.block))
    return ensemble.batches()


def _in_batches(ensemble: Ensemble, observer: Observer) -> bool:
    return _has_physical_rows(ensemble) and not observer.operator.by_particle


def _has_physical_rows(ensemble: Ensemble) -> bool:
    return ensemble.has_rows and ensemble.inverse is None


def _in_order(joined: Array, lists: Sequence[Indices]) -> Array:
    whole = np.empty_like(joined)
    whole[np.concatenate(lists)] = joined
    return whole

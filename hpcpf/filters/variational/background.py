"""The background of a variational analysis: the ensemble's mean, and its localized covariance.

With the scaled anomalies xⱼ and the taper L, that is B = L ∘ Σⱼ xⱼ xⱼᵀ. It has nothing on land or
in auxiliary variables. A small one is formed as a band, and a large one only applied.
"""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state, sum_over_particles
from hpcpf.ensemble.transposition import Domain, Transposition
from hpcpf.filters.columns import anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.variational.tapering import CORRELATION, StateTaper, is_correlation
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot
from hpcpf.numerics.banded import (
    MOST_ENTRIES,
    BandedCovariance,
    band_width,
    column_product,
    narrow_order,
)

T = TypeVar("T")

#: A larger state gets its taper only after the check that it fits in memory.
LARGEST_SURVEYED = 10**7


def background_state(states: Array, domain: Domain) -> Array:
    """The mean of all ranks' rows, as a state that the model can step.

    Where land or an auxiliary variable is the same in all, such as a counter, it keeps its bits.
    """
    mean, others, comm = mean_state(states, domain), domain.others, domain.comm
    if len(others):
        first = comm.broadcast(states[0, others] if comm.is_root else np.empty(len(others)))
        count = domain.particles.count
        total = sum_over_particles(comm, domain.particles, states[:, others] - first, len(others))
        mean[others] = first + total / count
    return mean


def recentre(ensemble: Ensemble, domain: Domain, centre: Array) -> None:
    """Move the ensemble's mean to the row `centre`, in all that is analysed."""
    shift = centre - mean_state(ensemble.states, domain)
    shift[:, domain.others] = 0.0
    ensemble.states += shift


def last_plan(cycle: Cycle, key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gives, kept while the observations move. An estimated radius would hoard them."""
    kept: dict[Hashable, Any] = cycle.domain.derived("variational plan", dict)
    key = key, cycle.observations.observer.network.measure
    if key not in kept:
        kept.clear()
        kept[key] = make()
    return cast(T, kept[key])


def doubt_taper(method: Tapered, cycle: Cycle) -> None:
    """For a taper that is not mended."""
    if not is_correlation(method.taper, cycle.layout.space, method.radius):
        cycle.remarks.append(
            "the taper is no correlation, so the localized covariance may have negative variances, "
            f'which precise observations bring out. Use filter.taper = "{CORRELATION}", with a '
            "filter.radius of at most half way round the domain, or inf"
        )


class Band:
    """Forms B. Each rank finds the rows of its own tiles, and then all get the whole."""

    def __init__(self, taper: StateTaper, domain: Domain) -> None:
        from scipy import sparse

        among, size = taper.matrix(), domain.tiling.size
        order = narrow_order(among)
        if band_width(among, order) * len(order) > MOST_ENTRIES:  # on a plane, a sweep is narrower
            order = taper.sweep()[0]
        #: the entries of its factor
        self.entries = band_width(among, order) * len(order)
        bounds = among.indptr[np.searchsorted(taper.elements, np.arange(size + 1))]
        entries = among.data, taper.elements[among.indices], bounds
        self.pattern, self.order = sparse.csr_matrix(entries, (size, size)), taper.elements[order]
        wanted = [np.unique(self.pattern[own].indices).astype(np.int64) for own in domain.wanted]
        self.domain, self.near = domain, Transposition(domain.comm, domain.particles, wanted)

    def covariance(self, states: Array, inflation: float) -> BandedCovariance:
        domain, columns = self.domain, anomalies(self.near.to_columns(states))
        mine = self.pattern[domain.items].tocoo()
        left, right = (
            np.searchsorted(self.near.items, ends) for ends in (domain.items[mine.row], mine.col)
        )
        entries = (
            mine.data
            * _pair_products(columns, left, right)
            * (inflation**2 / (columns.shape[1] - 1))
        )
        rows = np.concatenate([domain.tiling.items, domain.others])
        matrix = self.pattern[rows]
        matrix.data = domain.comm.allgather(entries)
        return BandedCovariance(matrix[np.argsort(rows)], self.order)


class Modulation:
    """Applies B without forming it. Every rank gets all the anomalies."""

    def __init__(self, taper: StateTaper, domain: Domain) -> None:
        self.taper, self.domain = taper, domain

    def covariance(self, states: Array, inflation: float) -> "ModulatedCovariance":
        columns = anomalies(self.domain.to_columns(states))
        columns *= inflation / math.sqrt(columns.shape[1] - 1)
        return ModulatedCovariance(self, self.domain.share(columns)[self.taper.elements])

    @cached_property
    def roots(self) -> tuple[Any, Array]:
        """Those of the taper's two factors, which last from cycle to cycle."""
        taper = self.taper
        values, vectors = np.linalg.eigh(taper.level_matrix.toarray())
        of_nodes = BandedCovariance(taper.node_matrix, taper.node_sweep()[0]).sparse_root()
        return of_nodes, vectors * np.sqrt(np.maximum(values, 0.0))


class ModulatedCovariance:
    """B v = Σⱼ xⱼ ∘ L (xⱼ ∘ v). A draw is Σⱼ xⱼ ∘ ηⱼ, where each ηⱼ is drawn from N(0, L)."""

    def __init__(self, plan: Modulation, spread: Array) -> None:
        self.plan, self.taper, self.spread = plan, plan.taper, spread
        #: the random numbers that a draw takes
        self.white_size = math.prod(self.taper.shape) * spread.shape[1]

    def times(self, rows: Array) -> Array:
        out, elements = np.zeros_like(rows), self.taper.elements
        for row, target in zip(rows, out, strict=True):
            tapered = self.taper.times(self.spread * row[elements, None])
            target[elements] = (self.spread * tapered).sum(axis=1)
        return out

    def root(self, white: Array) -> Array:
        (of_nodes, of_levels), (nodes, levels) = self.plan.roots, self.taper.shape
        out = np.zeros((len(white), self.plan.domain.tiling.size))
        for row, target in zip(white, out, strict=True):
            table = column_product(of_nodes, row.reshape(nodes, -1)).reshape(nodes, levels, -1)
            fields = (of_levels @ table).reshape(nodes * levels, -1)[self.taper.slots]
            target[self.taper.elements] = (self.spread * fields).sum(axis=1)
        return out


Background = BandedCovariance | ModulatedCovariance


@kernel
def _pair_products(columns: Array, left: Indices, right: Indices) -> Array:
    out = np.empty(len(left))
    for k in range(len(left)):
        out[k] = dot(columns[left[k]], columns[right[k]])
    return out

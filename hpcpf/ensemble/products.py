"""Matrix products that sum over an axis spread across ranks, with rank-independent bits."""

from collections.abc import Iterable

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.redistribution import regroup
from hpcpf.ensemble.transposition import Decomposition
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition


def sum_in_order(
    comm: Communicator,
    terms: Iterable[Array],
    count: int,
    size: int,
    ranks: Indices | None = None,
) -> Array:
    """Add `count` vectors of length `size` in their order.

    `ranks` has the rank that gives each, or else a rank gives its `Partition` of them. The vectors
    are transposed, so that each rank adds up all terms for a part of the entries.
    """
    if comm.size == 1:
        return _added(terms, size)
    if ranks is None:
        ranks = Partition(count, comm.size).owners(np.arange(count))
    ends, entries = np.bincount(ranks, minlength=comm.size).cumsum(), Partition(size, comm.size)
    mine = np.array([term.ravel() for term in terms]).reshape(-1, size)
    parts = np.empty((count, entries.counts[comm.rank]))
    comm.exchange(
        dict(enumerate(np.split(mine, entries.bounds[1:-1], axis=1))),
        dict(enumerate(np.split(parts, ends[:-1]))),
    )
    in_order = (parts[k] for k in np.argsort(np.argsort(ranks, kind="stable")))
    return comm.allgather(_added(in_order, parts.shape[1]), entries.counts)


def sum_over_particles(
    comm: Communicator, particles: Partition, terms: Iterable[Array], size: int
) -> Array:
    """`sum_in_order` for a vector of each of this rank's particles."""
    owners = particles.owners(np.arange(particles.count))
    return sum_in_order(comm, terms, particles.count, size, owners)


def _added(terms: Iterable[Array], size: int) -> Array:
    total = np.zeros(size)
    for term in terms:
        total += term.ravel()
    return total


def mean_state(states: Array, domain: Decomposition) -> Array:
    """The mean of all ranks' rows, on every rank."""
    return domain.share(domain.to_columns(states).mean(axis=1))


def cross_product(shares: Decomposition, a: Array, b: Array) -> Array:
    """aᵀ b over all items, of which `a` and `b` have this rank's."""
    a, b, shape = np.ascontiguousarray(a), np.ascontiguousarray(b), (a.shape[1], b.shape[1])
    terms = (a[tile].T @ b[tile] for tile in shares.slices)
    count, size = shares.tiling.count, shape[0] * shape[1]
    return sum_in_order(shares.comm, terms, count, size, shares.tile_owners).reshape(shape)


def scatter_matrix(comm: Communicator, partition: Partition, rows: Array) -> Array:
    """Σ rᵢ rᵢᵀ over the rows of all ranks, which they hold according to `partition`."""
    width = rows.shape[1]
    length = max(256, width)
    count = -(-partition.count // length)
    bounds = np.minimum(Partition(count, comm.size).bounds * length, partition.count)
    blocks = regroup(comm, rows, partition.bounds, bounds)
    # The copy makes NumPy call the general product, which for narrow rows beats the symmetric one.
    parts = (blocks[i : i + length] for i in range(0, len(blocks), length))
    terms = (part.T @ part.copy() for part in parts)
    return sum_in_order(comm, terms, count, width * width).reshape(width, width)


def weighted_covariance(ensemble: Ensemble, weights: Array) -> Array:
    """Σ w (x − mean)(x − mean)ᵀ. Moments are taken about one particle, against cancellation."""
    comm, states, mine = ensemble.comm, ensemble.states, ensemble.mine
    origin = comm.broadcast(states[0].copy() if comm.is_root else np.empty(states.shape[1]))
    rows = np.ones((len(states), len(origin) + 1))
    np.subtract(states, origin, out=rows[:, 1:])
    rows *= np.sqrt(weights[mine.start : mine.stop, None])
    sums = scatter_matrix(comm, ensemble.partition, rows)
    return sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:])

"""What a cycle would cost on many ranks, from counted messages and measured unit costs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcpf.cycling.twin import runners
from hpcpf.ensemble.transposition import Domain, Transposition
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.local.neighbours import by_rank, near_tiles
from hpcpf.filters.proposal.ewpf import EquivalentWeights
from hpcpf.geometry.tiles import tile_state
from hpcpf.kernels.arrays import Indices
from hpcpf.numerics.resampling import ancestors_of, systematic
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition
from hpcpf.settings.experiment import Experiment


def can_project(experiment: Experiment) -> bool:
    """Whether `traffic` knows all of this experiment's messages."""
    method, design = experiment.filter, experiment.observations
    local = isinstance(method, Localized) and method.state_radius() is None
    on_points = design.network != "scattered" and design.offset % 1 == 0
    simple = design.operator == "identity" and on_points
    bounded = getattr(method, "radius", 0) < math.inf
    return simple and bounded and (local or isinstance(method, EquivalentWeights))


class Traffic:
    """What ranks send to single ranks in one cycle, by rank. An all-to-all counts as its parts."""

    def __init__(self, ranks: int) -> None:
        self.sent, self.received, self.messages, self.receipts = np.zeros((4, ranks))

    def sends(self, sources: Any, destinations: Any, size: Any, times: float = 1.0) -> None:
        sources, destinations, size = np.broadcast_arrays(sources, destinations, size)
        real, count = (sources != destinations) & (size > 0), len(self.sent)
        self.sent += times * np.bincount(sources[real], size[real], count)
        self.received += times * np.bincount(destinations[real], size[real], count)
        self.messages += times * np.bincount(sources[real], None, count)
        self.receipts += times * np.bincount(destinations[real], None, count)

    def transposition(self, plan: Transposition, there: int, back: int = 0) -> None:
        for start in range(0, plan.particles.counts[0], plan.round):
            counts = np.clip(plan.particles.counts - start, 0, plan.round)
            for sources, destinations, values in _legs(plan, counts):
                self.sends(sources, destinations, 8 * values, there)
                self.sends(destinations, sources, 8 * values, back)

    def tree(self, sizes: Any, times: float = 1.0, downwards: bool = False) -> None:
        """Along the binary tree of `Communicator.gather` and `scatter`."""
        ranks, ends = np.arange(1, len(sizes)), np.append(0, np.cumsum(sizes))
        spans = ranks & -ranks
        held = ends[np.minimum(ranks + spans, len(sizes))] - ends[ranks]
        sources, destinations = (ranks, ranks - spans)[:: -1 if downwards else 1]
        self.sends(sources, destinations, held, times)


def _legs(plan: Transposition, counts: Indices) -> Iterator[tuple[Any, Any, Any]]:
    """The sources, destinations and lengths of one round's messages, on the way to the columns."""
    ranks = np.arange(len(counts))
    if not plan.two_hops:
        yield ranks[:, None], ranks, counts[:, None] * plan.counts
        return
    groups = plan.two_hops.groups
    for number, union in enumerate(plan.two_hops.unions.values()):
        group = np.array(groups.of(number))
        yield ranks, group[ranks % len(group)], counts * len(union)
        held = np.bincount(ranks % len(group), counts)
        yield group[:, None], group, held[:, None] * plan.counts[group]


def traffic(experiment: Experiment, ranks: int) -> Traffic:
    """A cycle's messages, from the decomposition that a job of this size would make."""
    layout, method, count = experiment.layout, experiment.filter, experiment.ensemble.size
    comm = Communicator()
    comm.size = ranks  # plans are made without communicating
    domain, rng = Domain(comm, count, layout), np.random.default_rng(0)
    particles, flow, state = domain.particles, Traffic(ranks), 8 * layout.state_size
    chain = np.array(runners(particles, experiment.observations.every))
    flow.sends(chain[:-1], chain[1:], state)
    if every := experiment.output.fields_every:
        fields = 3 if hasattr(method, "min_ess") else 2
        flow.tree(8 * fields * domain.counts, 1 / every)
    if isinstance(method, Localized):
        flow.transposition(domain, there=1, back=1)
        reach = method.radius + method.site_margin() * math.sqrt(len(layout.names))
        network = experiment.observations.draw_network(layout, rng)
        shares = by_rank(domain, near_tiles(layout.space, domain, network.places, reach))
        owners = domain.owners(network.elements[:, 0])
        for rank, items in enumerate(shares):  # the halos
            sources, lengths = np.unique(owners[items], return_counts=True)
            flow.sends(sources, rank, 8 * count * lengths)
        for lengths in (np.array(list(map(len, shares))), np.bincount(owners, minlength=ranks)):
            flow.tree(8 * lengths, downwards=True)  # the values, for the filter and the scores
    elif isinstance(method, EquivalentWeights):
        flow.transposition(domain, there=2)  # the scores
        for _ in range(20):  # which particles are kept is a matter of chance
            kept = rng.permutation(count) < round(method.keep * count)
            ancestors = ancestors_of(systematic(kept.astype(float), rng))
            pairs, copies = np.unique(_copies(particles, ancestors), axis=1, return_counts=True)
            flow.sends(pairs[0], pairs[1], state * copies, 1 / 20)
    return flow


def _copies(particles: Partition, ancestors: Indices) -> tuple[Indices, Indices]:
    pairs = np.column_stack([ancestors, particles.owners(np.arange(particles.count))])
    parents, destinations = np.unique(pairs, axis=0).T
    sources = particles.owners(parents)
    return sources[sources != destinations], destinations[sources != destinations]


def totals(experiment: Experiment, ranks: int) -> tuple[float, float]:
    """The bytes and messages of a whole run, the final ensemble's way to the root included."""
    flow, size = traffic(experiment, ranks), experiment.layout.state_size
    cycles, particles = experiment.run.cycles, Partition(experiment.ensemble.size, ranks)
    elsewhere = particles.counts[1:]
    batches = -(-elsewhere // max(1, 2**20 // size))
    # One rank takes the truth through the first cycle, so it is not handed on there.
    spared = len(runners(particles, experiment.observations.every)) - 1
    return (
        float(cycles * flow.sent.sum() + 8 * size * (elsewhere.sum() - spared)),
        float(cycles * flow.messages.sum() + batches.sum() - spared),
    )


def seconds_per_cycle(
    experiment: Experiment,
    ranks: int,
    measured: Any,
    output: float,
    latency: float,
    bandwidth: float,
) -> dict[str, float]:
    """The busiest rank's time by phase, from the summary of a run with the same grid and filter.

    Work is taken to be linear in the number of particles. `output` is what a cycle's fields
    hold up the root. Checkpoints and the files at the end are left out.
    """
    count, cycles, timers = experiment.ensemble.size, measured["cycles"], measured["timers"]
    unit = {k: t * measured["ranks"] / (cycles * measured["particles"]) for k, t in timers.items()}
    tiles, share = tile_state(experiment.layout, count).count, math.ceil(count / ranks)
    by_tile = count * math.ceil(tiles / ranks) / tiles
    chain = runners(Partition(count, ranks), experiment.observations.every)
    flow = traffic(experiment, ranks)
    collectives = measured["by_rank"][0]["collectives"] / cycles * math.ceil(math.log2(ranks))
    # A cycle shares some 14 numbers for each tile, and at most 16 for each particle.
    more = 14 * (tiles - tile_state(experiment.layout).count) + 16 * (count - measured["particles"])
    shared = measured["by_rank"][0]["collective_bytes"] / cycles + 8 * more
    busiest = (
        (flow.messages + flow.receipts) * latency + (flow.sent + flow.received) / bandwidth
    ).max()
    of_truth = 1 / len(chain) if count % ranks == 0 else 0.0
    return {
        "forecast": unit["forecast"] * (share + of_truth),
        "analysis": unit["analysis"] * (by_tile if hasattr(experiment.filter, "radius") else share),
        "scores": unit["scores"] * by_tile,
        "output": output,
        "communication": float(busiest) + collectives * latency + shared / bandwidth,
    }

"""What a cycle would cost on many ranks, from counted messages and measured unit costs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.experiment.twin import runners
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.local.neighbours import Neighbours
from hpcpf.filters.proposal.ewpf import EquivalentWeights
from hpcpf.geometry.tiles import tile_state
from hpcpf.kernels.arrays import Indices
from hpcpf.numerics.resampling import ancestors_of, systematic
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition
from hpcpf.parallel.transposition import ROUND_BYTES, Decomposition
from hpcpf.settings.experiment import Experiment


def can_project(experiment: Experiment) -> bool:
    """Whether `traffic` knows all of this experiment's messages."""
    method, design = experiment.filter, experiment.observations
    local = isinstance(method, Localized) and method.state_radius() is None
    on_points = design.network != "scattered" and design.offset % 1 == 0
    simple = design.operator == "identity" and on_points
    bounded = getattr(method, "radius", 0) < math.inf
    return simple and bounded and (local or isinstance(method, EquivalentWeights))


@dataclass
class Traffic:
    """Point-to-point sends and receipts in one cycle, by rank."""

    sent: Any
    received: Any
    messages: Any

    def transposition(self, particles: Indices, items: Indices, times: int, back: int = 0) -> None:
        """To columns `times` times, and `back` times the other way."""
        out, into = 8 * particles * (items.sum() - items), 8 * items * (particles.sum() - particles)
        self.sent += times * out + back * into
        self.received += times * into + back * out
        rounds = -(-particles // max(1, ROUND_BYTES // (8 * max(1, items.sum()))))
        partners = rounds * (np.count_nonzero(items) - (items > 0)) + (items > 0) * (
            rounds.sum() - rounds
        )
        self.messages += (times + back) * partners

    def sends(self, sources: Any, destinations: Any, size: Any) -> None:
        np.add.at(self.sent, sources, size)
        np.add.at(self.received, destinations, size)
        np.add.at(self.messages, np.concatenate([sources, destinations]), 1)


def traffic(experiment: Experiment, ranks: int) -> Traffic:
    """A cycle's messages, from the decomposition that a job of this size would make."""
    layout, method, count = experiment.layout, experiment.filter, experiment.ensemble.size
    comm = Communicator()
    comm.size = ranks  # plans are made without communicating
    domain, rng = Decomposition(comm, count, tile_state(layout)), np.random.default_rng(0)
    particles, items = domain.particles, np.array([len(w) for w in domain.wanted])
    flow, state = Traffic(*np.zeros((3, ranks))), 8 * layout.state_size
    flow.transposition(particles.counts, items, times=2)  # the scores
    chain = np.array(runners(particles, experiment.observations.every))
    flow.sends(chain[:-1], chain[1:], state)
    if every := experiment.output.fields_every:
        others, maps = np.arange(1, ranks), 2 + hasattr(method, "min_ess")
        flow.sends(others, 0 * others, 8 * maps * items[1:] / every)
    if isinstance(method, Localized):
        flow.transposition(particles.counts, items, times=1, back=1)
        reach = method.radius + method.site_margin() * math.sqrt(len(layout.names))
        places = experiment.observations.draw_network(layout, rng).places
        wanted = Neighbours(layout.space, domain, places, reach).transposition.wanted
        flow.transposition(particles.counts, np.array([len(w) for w in wanted]), times=1)
    elif isinstance(method, EquivalentWeights):
        for _ in range(20):  # which particles are kept is a matter of chance
            kept = rng.permutation(count) < round(method.keep * count)
            flow.sends(
                *_copies(particles, ancestors_of(systematic(kept.astype(float), rng))), state / 20
            )
    return flow


def _copies(particles: Partition, ancestors: Indices) -> tuple[Indices, Indices]:
    pairs = np.column_stack([ancestors, particles.owners(np.arange(particles.count))])
    parents, destinations = np.unique(pairs, axis=0).T
    sources = particles.owners(parents)
    return sources[sources != destinations], destinations[sources != destinations]


def total_bytes(experiment: Experiment, ranks: int) -> float:
    """All that the ranks of a whole run send, the final ensemble's way to the root included."""
    elsewhere = experiment.ensemble.size - Partition(experiment.ensemble.size, ranks).counts[0]
    final = 8 * elsewhere * experiment.model.grid.state_size
    return float(experiment.run.cycles * traffic(experiment, ranks).sent.sum() + final)


def seconds_per_cycle(
    experiment: Experiment, ranks: int, measured: Any, latency: float, bandwidth: float
) -> dict[str, float]:
    """The busiest rank's time by phase, from the summary of a run with the same grid and filter.

    Work is taken to be linear in the number of particles. Checkpoints are left out.
    """
    count, cycles, timers = experiment.ensemble.size, measured["cycles"], measured["timers"]
    unit = {k: t * measured["ranks"] / (cycles * measured["particles"]) for k, t in timers.items()}
    tiles, share = tile_state(experiment.layout).count, math.ceil(count / ranks)
    by_tile = count * math.ceil(tiles / ranks) / tiles
    chain = runners(Partition(count, ranks), experiment.observations.every)
    flow = traffic(experiment, ranks)
    collectives = measured["by_rank"][0]["collectives"] / cycles * math.ceil(math.log2(ranks))
    shared = measured["by_rank"][0]["collective_bytes"] / cycles * (ranks > 1)
    busiest = (flow.messages * latency + (flow.sent + flow.received) / bandwidth).max()
    return {
        "forecast": unit["forecast"] * (share + (count % ranks == 0) / len(chain)),
        "analysis": unit["analysis"] * (by_tile if hasattr(experiment.filter, "radius") else share),
        "scores": unit["scores"] * by_tile,
        "output": measured["by_rank"][0]["seconds"]["output"] / cycles,
        "communication": float(busiest) + collectives * latency + shared / bandwidth,
    }

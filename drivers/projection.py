"""What a cycle would cost on many ranks, from counted messages and measured unit costs."""

import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from messages import Exchange, Messages

from hpcpf.geometry.tiles import tile_state
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.background import Writer
from hpcpf.storage.checkpoints import PARTICLES, Draft
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.output import FIELD_FILE_BYTES, Output
from hpcpf.storage.parts import MOST_FILES, Part

#: The collective calls of `Saver.begin` and `settle`.
CHECKPOINT_COLLECTIVES = 10
#: A cycle shares some 14 numbers for each tile, and at most 16 for each particle.
SHARED_BY_TILE, SHARED_BY_PARTICLE = 14, 16
_REPEATS = 5


@dataclass(frozen=True)
class Cluster:
    """What is assumed."""

    #: the seconds for a message, and the bytes that a rank sends and receives in a second
    latency: float
    bandwidth: float
    #: the bytes that all ranks write in a second, and the seconds to make or remove a file
    disk: float
    file_seconds: float
    checkpoint_every: int

    def seconds(self, exchange: Exchange) -> float:
        """All ranks wait for the busiest."""
        each = exchange.handled * self.latency + exchange.moved / self.bandwidth
        return float(exchange.times * each.max())


@dataclass(frozen=True)
class Costs:
    """What is measured."""

    #: the processor's seconds in a cycle for one particle's phases, the `truth` and the root's
    #: `output`, and for a file of `fields`, for `saving` a particle and for a checkpoint's `commit`
    seconds: dict[str, float]
    #: a cycle's collective calls and their bytes, with so many particles
    collectives: float
    collective_bytes: float
    particles: int

    @classmethod
    def of(cls, experiment: Experiment, short: Any, long: Any) -> "Costs":
        """From the summaries of two runs, whose difference has no start and no end."""
        cycles, particles = long["cycles"] - short["cycles"], long["particles"]

        def growth(find: Callable[[Any], float]) -> float:
            return max(0.0, find(long) - find(short)) / cycles

        def spent(phase: str) -> float:
            """By all ranks together."""
            return float(growth(lambda run: run["timers"][phase]) * long["ranks"])

        seconds = {phase: spent(phase) / particles for phase in ("forecast", "analysis", "scores")}
        seconds["truth"] = spent("truth")
        seconds["output"] = growth(lambda run: run["by_rank"][0]["seconds"]["output"])
        return cls(
            seconds | _writing_seconds(experiment),
            growth(lambda run: run["by_rank"][0]["collectives"]) + 1,  # and the forecast's barrier
            growth(lambda run: run["by_rank"][0]["collective_bytes"]),
            particles,
        )

    def faster(self, factor: float) -> "Costs":
        return replace(self, seconds={name: s / factor for name, s in self.seconds.items()})


def _writing_seconds(experiment: Experiment) -> dict[str, float]:
    """The processor's time for what threads write, since they may have no core of their own."""
    layout, names = experiment.layout, _fields(experiment)
    state = np.random.default_rng(0).random((1, layout.state_size))
    with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=".") as path:
        folder, receipts = RunFolder(Path(path)), []
        output = Output(folder, layout, True, np.empty(0, np.int64), Writer(threaded=False))

        def write_fields(number: int) -> None:
            for cycle in range(count := _times_in_a_file(experiment)):
                output.add_fields(number * count + cycle, cycle, dict.fromkeys(names, state[0]))

        def save(number: int) -> None:
            part = Part(copied=True)
            part.add(PARTICLES, 0, state)
            receipts.append(Draft(folder.path).add_part(part, str(number), 0, ()))

        def commit(number: int) -> None:
            joined = receipts[0] * experiment.ensemble.size
            Draft.begin(folder).commit(number, joined, {"truth": state}, {})

        jobs = {"fields": write_fields, "saving": save, "commit": commit}
        return {name: _median_seconds(job) for name, job in jobs.items()}


def _fields(experiment: Experiment) -> list[str]:
    return ["mean", "spread", "truth", *["local_ess"] * hasattr(experiment.filter, "min_ess")]


def _times_in_a_file(experiment: Experiment) -> int:
    size = 8 * len(_fields(experiment)) * experiment.layout.state_size
    return math.ceil(FIELD_FILE_BYTES / size)


def _median_seconds(job: Callable[[int], None]) -> float:
    seconds = []
    for cycle in range(1, _REPEATS + 1):
        started = time.process_time()
        job(cycle)
        seconds.append(time.process_time() - started)
    return float(np.median(seconds))


def seconds_per_cycle(messages: Messages, costs: Costs, cluster: Cluster) -> dict[str, float]:
    """The slowest rank's time by phase. Work is taken to be linear in the number of particles."""
    experiment, ranks, unit = messages.experiment, messages.ranks, costs.seconds
    count, tiles = experiment.ensemble.size, messages.domain.tiling.count
    share, by_tile = math.ceil(count / ranks), count * math.ceil(tiles / ranks) / tiles
    collective = cluster.latency * math.ceil(math.log2(ranks))
    more = SHARED_BY_TILE * (tiles - tile_state(experiment.layout).count)
    more += SHARED_BY_PARTICLE * (count - costs.particles)
    # The root's thread works during a forecast, in which the truth's runners are late anyway.
    truth = _truth_seconds(messages, unit["truth"], unit["forecast"], cluster)
    files = messages.fields.times / _times_in_a_file(experiment)
    step = unit["forecast"] / experiment.observations.every
    gathered = _hidden(
        [messages.fields], math.log2(ranks) * step, unit["forecast"] * share, cluster
    )
    seconds = {
        "forecast": unit["forecast"] * share,
        "truth": truth,
        "analysis": unit["analysis"] * (by_tile if hasattr(experiment.filter, "radius") else share),
        "scores": unit["scores"] * by_tile,
        "output": unit["output"] + files * max(0.0, unit["fields"] - truth),
        "communication": sum(map(cluster.seconds, messages.transpositions + messages.others))
        + sum(
            _hidden(hops, len(hops) * step, after * unit["forecast"], cluster)
            for hops, after in messages.ahead
        )
        + gathered
        + costs.collectives * collective
        + (costs.collective_bytes + 8 * more) / cluster.bandwidth,
    }
    if every := cluster.checkpoint_every:
        held_up = unit["saving"] * share + CHECKPOINT_COLLECTIVES * collective
        held_up += cluster.seconds(messages.receipts)
        # It also ends a file of fields, for which the ranks wait until they have reached the root.
        held_up += unit["commit"] + cluster.seconds(messages.fields)
        on_disk = 8 * count * experiment.layout.state_size / cluster.disk
        on_disk += 2 * min(ranks, MOST_FILES) * cluster.file_seconds  # the oldest are removed
        seconds["checkpoint"] = max(held_up / every, on_disk / every - sum(seconds.values()))
    return seconds


def _truth_seconds(messages: Messages, truth: float, forecast: float, cluster: Cluster) -> float:
    """By how much a runner, or the truth itself, is later than the other ranks' forecast."""
    experiment, runners = messages.experiment, len(messages.runners)
    count, steps = experiment.ensemble.size, experiment.observations.every
    if count % messages.ranks:
        return 0.0
    message = cluster.latency + 8 * experiment.layout.state_size / cluster.bandwidth
    handover = message + forecast / steps / 2  # the next runner first ends its step
    runner = truth * math.ceil(steps / runners) / steps + message + handover
    return max(runner, truth + (runners - 1) * handover - forecast * count / messages.ranks)


def _hidden(hops: list[Exchange], unseen: float, forecast: float, cluster: Cluster) -> float:
    """Messages during a `forecast` cost their latency, and the rest only if they outlast it.

    A rank looks for them between its steps, so they also lie `unseen` for some seconds.
    """
    latency = sum(hop.times * hop.handled.max() for hop in hops) * cluster.latency
    return float(max(latency, sum(map(cluster.seconds, hops)) + unseen - forecast))

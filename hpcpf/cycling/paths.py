"""Smoothing over the whole record: paths through the particles of all analyses.

A path ends in a particle that is drawn by the last weights. Under `ancestral` it goes back through
that one's ancestors. Under `backward` each earlier particle is drawn with a chance in proportion to
its weight times the transition density to the later one (Godsill, Doucet and West 2004). That draw
is a few Metropolis steps from the ancestor, so a path's cost does not grow with the particles
(Bunch and Godsill 2013).
"""

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.engine.stage import Analysis
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.rows import dots
from hpcpf.models.context import Members
from hpcpf.numerics.random import Stream
from hpcpf.settings.random_models import SmootherSettings

#: Metropolis steps for each time of each path. One is enough to keep the paths from merging.
_MOVES = 10
#: Fewer different particles than these at some time make a poor sample of the state there.
_FEWEST = 10
#: The record's columns after the state.
_ANCESTOR, _WEIGHT = -2, -1


class Paths:
    """A listener of the engine. Every method is called on all ranks."""

    def __init__(self, job: Assimilation, settings: SmootherSettings) -> None:
        self.job, self.experiment, self.settings = job, job.experiment, settings
        self.comm = job.timers.comm
        #: for the start and each cycle: this rank's states, their ancestors and their weights
        self.record: list[Array] = []

    def begin(self) -> None:
        """Once the ensemble has been drawn, or has been restored with the `record`."""
        ensemble = self.job.state.ensemble
        ensemble.ancestors = np.arange(ensemble.size)
        if not self.record:
            self._note(ensemble)

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None:
        pass

    def analysis_made(self, analysis: Analysis) -> None:
        self._note(analysis.ensemble)

    def draw(self) -> tuple[Array, Indices]:
        """The paths, with axes for the times, the paths and the state, and how many differ."""
        ensemble = self.job.state.ensemble
        count = self.settings.count(ensemble.size, ensemble.state_size)
        stream, last = Stream(self.experiment.seed, "smoother"), len(self.record) - 1
        paths = np.empty((last + 1 if self.comm.is_root else 0, count, ensemble.state_size))
        distinct = np.empty(last + 1, np.int64)
        chosen = self._by_weight(last, count, stream.generator(last))
        rows = self._fetch(last, chosen)
        for cycle in reversed(range(last + 1)):
            paths[cycle : cycle + 1], distinct[cycle] = rows[:, :_ANCESTOR], len(np.unique(chosen))
            if not cycle:
                break
            later, chosen = rows[:, :_ANCESTOR], rows[:, _ANCESTOR].astype(np.int64)
            rows = self._fetch(cycle - 1, chosen)
            if self.settings.method == "backward" and self.job.feed.end(cycle):
                self._move(cycle - 1, chosen, rows, later, stream.generator(cycle - 1))
        return paths, distinct

    def warnings(self, distinct: Indices) -> list[str]:
        few = np.flatnonzero(distinct < min(_FEWEST, distinct[-1] / 2))
        if not len(few):
            return []
        time = self.experiment.time_at(self.job.feed.end(int(few[-1])))
        cure = ', or smoother.method = "backward"' if self.settings.method == "ancestral" else ""
        return [
            f"the smoother's paths go through as few as {distinct.min()} different particles at "
            f"times up to {time:g}, so their spread there is too small. Use more particles{cure}"
        ]

    def _note(self, ensemble: Ensemble) -> None:
        assert ensemble.ancestors is not None
        mine = slice(ensemble.mine.start, ensemble.mine.stop)
        states = ensemble.physical_states(self.job.domain)
        self.record.append(
            np.column_stack([states, ensemble.ancestors[mine], ensemble.weights[mine]])
        )
        ensemble.ancestors = np.arange(ensemble.size)

    def _by_weight(self, cycle: int, count: int, rng: np.random.Generator) -> Indices:
        """So many of that analysis's particles, by a comb, in a random order."""
        edges = self.job.state.ensemble.gather(self.record[cycle][:, _WEIGHT].copy()).cumsum()
        points = rng.permutation((np.arange(count) + rng.random()) / count) * edges[-1]
        return np.minimum(edges.searchsorted(points, "right"), edges.searchsorted(edges[-1]))

    def _fetch(self, cycle: int, particles: Indices) -> Array:
        """Their rows of the record."""
        ensemble, order = self.job.state.ensemble, np.argsort(particles, kind="stable")
        wanted, rows = particles[order], np.empty((len(particles), self.record[cycle].shape[1]))
        edges = wanted.searchsorted(ensemble.partition.bounds)
        own = wanted[edges[self.comm.rank] : edges[self.comm.rank + 1]] - ensemble.mine.start
        rows[order] = self.comm.allgather(self.record[cycle][own], np.diff(edges))
        return rows

    def _move(
        self, cycle: int, chosen: Indices, rows: Array, later: Array, rng: np.random.Generator
    ) -> None:
        """Change the `chosen` particles of that cycle and their `rows`, in place."""
        density = self._log_density(cycle, rows, later)
        for _ in range(_MOVES):
            offered = self._by_weight(cycle, len(chosen), rng)
            new = self._fetch(cycle, offered)
            with np.errstate(invalid="ignore"):
                there = self._log_density(cycle, new, later)
                taken = self.comm.broadcast(np.log(rng.random(len(chosen))) < there - density)
            chosen[taken], rows[taken], density[taken] = offered[taken], new[taken], there[taken]

    def _log_density(self, cycle: int, rows: Array, later: Array) -> Array:
        """Of the step that follows that cycle, up to a constant."""
        experiment, feed, before = self.experiment, self.job.feed, rows[:, :_ANCESTOR].copy()
        step = feed.end(cycle)
        if simulator := experiment.simulator():
            model, members = simulator.model, Members(range(len(rows)))
            if not cycle or step in feed.reports(cycle):
                model.reset_accumulators(before)
            blocks = experiment.contexts.blocks(members, step, experiment.seed, "transition")
            return np.concatenate(
                [model.log_transition(before[k], later[k], at) for k, at in blocks]
            )
        assert self.job.engine.setup.forecaster is not None
        error = self.job.engine.setup.forecaster.dynamics.error
        assert error is not None
        experiment.model.step(before, experiment.time_at(step))
        white = error.inverse_root(later - before)
        # What the model error cannot give has no density.
        missed = abs(later - before - error.root(white))
        possible = (
            missed <= 1e-4 * np.sqrt(error.diagonal(before.shape[1])) + 1e-9 * abs(later)
        ).all(axis=1)
        return np.where(possible, -0.5 * dots(white, white), -np.inf)

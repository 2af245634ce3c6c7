"""The truth of a twin experiment, and observations of it."""

from collections.abc import Mapping

import numpy as np

from hpcpf.cycling.feed import Feed
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.distribution import root_keeps_in_run
from hpcpf.engine.screening import Screening
from hpcpf.errors import DivergenceError
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations
from hpcpf.observations.network import Network, Stencils
from hpcpf.observations.status import NAMES, named
from hpcpf.parallel.partition import Partition
from hpcpf.parallel.relay import Relay
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.tables import GrowingTable

#: More would lose to the handovers what they gain in balance.
MOST_RUNNERS = 25


def runners(particles: Partition, steps: int) -> list[int]:
    """The ranks that share the truth's steps: one that has a particle fewer, or else several."""
    count = 1 if particles.count % particles.ranks else min(particles.ranks, steps, MOST_RUNNERS)
    return list(range(particles.ranks - count, particles.ranks))


class Twin(Feed):
    """Runs the truth one cycle ahead of the ensemble, during the ensemble's forecast.

    It has random streams of its own, so that every filter and ensemble size sees the same twin.
    """

    truth: Array

    def __init__(
        self, experiment: Experiment, timers: Timers, folder: RunFolder, first: Array
    ) -> None:
        model, seed, design = experiment.model, experiment.seed, experiment.observations
        self.experiment, self.truth = experiment, first.copy()
        #: the truth one cycle earlier, by that cycle, since the one under way may be given up
        self._earlier: dict[int, Array] = {}
        error = experiment.truth_model_error or experiment.model_error
        self.comm, self.timers = timers.comm, timers
        self.particles = Partition(experiment.ensemble.size, self.comm.size)
        self.dynamics = Dynamics(
            model,
            error.covariance(model, experiment.layout),
            Stream(seed, "truth"),
            experiment.run.start_time,
        )
        kept = root_keeps_in_run(experiment, self.comm)
        if kept and not self.comm.is_root:
            none = Network(experiment.layout, Stencils.none())
            observer = design.observer(none, experiment.operator, np.empty(0))
        else:
            observer = design.twin_observer(experiment.layout, experiment.operator, seed)
        self.observer = observer.kept_by_root(self.comm if kept else None)
        self._true_errors = design.true_errors(self.observer) if self.comm.is_root else None
        exported = experiment.output.observations and self.comm.is_root
        self._export = GrowingTable(folder.observations) if exported else None
        self._counts = np.zeros(len(NAMES), np.int64)
        self._errors = Stream(seed, "observation errors")
        #: the truth on its way, and then the step in which it failed or 0
        self._ahead = np.empty(len(first) + 1)

    def end(self, cycle: int) -> int:
        return cycle * self.experiment.observations.every

    @property
    def leaps(self) -> bool:
        """Whether one rank must take all of a cycle's steps."""
        return self.dynamics.leaps

    def advance(self, state: Array, cycle: int, steps: range) -> int:
        """Returns the step in which the truth stopped being finite, or 0."""
        return int(self.dynamics.advance(state[None], range(1), steps).failed_at[0])

    def prepare(self, cycle: int) -> Relay:
        """The job of taking the truth through `cycle`, which the last rank ends."""
        steps = self.steps(cycle)
        ranks = runners(self.particles, 1 if self.leaps else len(steps))
        legs = Partition(len(steps), len(ranks))
        self._ahead[:-1], self._ahead[-1] = self.truth, 0

        def leg(turn: int) -> None:
            mine = steps[legs.bounds[turn] : legs.bounds[turn + 1]]
            with self.timers("truth"):
                failed_at = self.advance(self._ahead[:-1], cycle, mine)
            self._ahead[-1] = self._ahead[-1] or failed_at

        return Relay(self.comm, ranks, self._ahead, leg)

    def observe(self, cycle: int) -> tuple[Observations, Mask]:
        message = self.comm.broadcast(self._ahead.copy(), self.comm.size - 1)
        if failed_at := int(message[-1]):
            raise DivergenceError(
                f"the truth turned NaN or overflowed at step {failed_at}. Try a smaller model.dt."
            )
        self._earlier = {cycle - 1: self.truth}
        self.truth, values = message[:-1], np.empty(self.observer.network.size)
        if self._true_errors:
            predicted = self.observer.predict(self.truth[None])[0]
            values[:] = self._true_errors.draw(predicted, self._errors.generator(cycle))
        if not self.observer.root:
            self.comm.broadcast(values)
        return Observations(self.observer, values), np.zeros(len(values), bool)

    def note(self, cycle: int, screening: Screening) -> None:
        self._counts += np.bincount(screening.status, minlength=len(NAMES))
        if self._export:
            network = self.observer.network
            self._export.append(
                {
                    "time": np.full(network.size, self.experiment.time_at(self.end(cycle))),
                    **network.coordinates,
                    **_levels(network),
                    "value": screening.offered.values,
                    "error_std": self.observer.errors.std,
                }
            )

    def saved(self, cycle: int) -> dict[str, np.ndarray]:
        if self._export:
            self._export.sync()
        exported = np.array(self._export.length if self._export else 0)
        truth = self._earlier.get(cycle, self.truth)
        return {"truth": truth, "counts": self._counts, "exported": exported}

    def restore(self, cycle: int, saved: Mapping[str, np.ndarray]) -> None:
        self.truth = saved["truth"]
        self._counts[: len(saved["counts"])] = saved["counts"]
        if self._export:
            self._export.rewind(int(saved["exported"]))

    def finish(self, folder: RunFolder) -> None:
        if self._export:
            self._export.finish()

    def counts(self) -> dict[str, int]:
        return self.comm.on_root(lambda: named(self._counts))


def _levels(network: Network) -> dict[str, np.ndarray]:
    """The columns that say which layer each observation is of."""
    layout, layers = network.layout, network.stencils.layers
    columns = {d: np.full(network.size, np.nan) for field in layout.analysed for d in field.axes}
    for field, rows in network.by_field():
        shape = [len(axis) for axis in field.axes.values()]
        indices = np.unravel_index(layers[rows] - layout.first_layer(field.name), shape or [1])
        for (name, axis), index in zip(field.axes.items(), indices, strict=False):
            columns[name][rows] = axis[index]
    return {**columns, "variable": np.array(layout.variables, object)[layout.layer_fields[layers]]}

"""The truth of a twin experiment, and observations of it."""

import math

import numpy as np

from hpcpf.cycling.feed import Feed
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.batch import Batch
from hpcpf.engine.distribution import may_divide_in_run
from hpcpf.errors import DivergenceError
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations
from hpcpf.observations.network import Network, Stencils
from hpcpf.parallel.holding import OnRoot
from hpcpf.parallel.partition import Partition
from hpcpf.parallel.relay import Relay
from hpcpf.settings.experiment import Experiment

#: More would lose to the handovers what they gain in balance.
MOST_RUNNERS = 25


def runners(particles: Partition, steps: int) -> list[int]:
    """The ranks that share the truth's steps: one that has a particle fewer, or else several."""
    count = 1 if particles.count % particles.ranks else min(particles.ranks, steps, MOST_RUNNERS)
    if particles.count == particles.ranks:
        # The truth is then as late as its handovers make it. Each takes about a step, and so
        # √steps of them cost as much as a leg.
        count = min(count, math.ceil(math.sqrt(steps)))
    return list(range(particles.ranks - count, particles.ranks))


class Twin(Feed):
    """It has random streams of its own, so that every filter and ensemble size sees the same twin.

    Its truth may be run one cycle ahead of the ensemble, during the ensemble's forecast.
    """

    def __init__(self, experiment: Experiment, timers: Timers, first: Array) -> None:
        model, seed, design = experiment.model, experiment.seed, experiment.observations
        self.experiment = experiment
        #: the truth after the last two cycles, since the newer may be given up. Copies share it,
        #: so it is replaced and never changed.
        self.truths = {0: first.copy()}
        error = experiment.truth_model_error or experiment.model_error
        self.comm, self.timers = timers.comm, timers
        self.particles = Partition(experiment.ensemble.size, self.comm.size)
        self.dynamics = Dynamics(
            model,
            error.covariance(model, experiment.layout),
            Stream(seed, "truth"),
            experiment.run.start_time,
        )
        kept = may_divide_in_run(experiment, self.comm)
        if kept and not self.comm.is_root:
            none = Network(experiment.layout, Stencils.none())
            observer = design.observer(none, experiment.operator, np.empty(0))
        else:
            observer = design.twin_observer(experiment.layout, experiment.operator, seed)
        self.observer = observer.held(OnRoot.of(self.comm, observer.count)) if kept else observer
        self._true_errors = design.true_errors(self.observer) if self.comm.is_root else None
        self._errors = Stream(seed, "observation errors")
        self._none_withheld = np.zeros(self.observer.network.size, bool)
        #: the cycle that `prepare` was called for, and the baton of its relay
        self._ahead: tuple[int, Array] | None = None

    def end(self, cycle: int) -> int:
        return cycle * self.experiment.observations.every

    @property
    def leaps(self) -> bool:
        """Whether one rank must take all of a cycle's steps."""
        return self.dynamics.leaps

    def advance(self, state: Array, cycle: int, steps: range) -> int:
        """Returns the step in which the truth stopped being finite, or 0."""
        return int(self.dynamics.advance(state[None], range(1), steps, measured=False).failed_at[0])

    def prepare(self, cycle: int) -> Relay:
        """The job of taking the truth through `cycle`, which the last rank ends."""
        steps = self._steps(cycle)
        ranks = runners(self.particles, 1 if self.leaps else len(steps))
        legs, baton = Partition(len(steps), len(ranks)), self._baton(cycle)
        self._ahead = cycle, baton

        def leg(turn: int) -> None:
            with self.timers("truth"):
                self._carry(baton, cycle, steps[legs.bounds[turn] : legs.bounds[turn + 1]])

        return Relay(self.comm, ranks, baton, leg)

    def batch(self, cycle: int) -> Batch:
        for number in range(max(self.truths) + 1, cycle + 1):
            truth = self._truth_after(number)
            self.truths = {number - 1: self.truths[number - 1], number: truth}
        truth = self.truths[cycle]
        if self._true_errors:
            predicted = self.observer.predict(truth[None])[0]
            values = self._true_errors.draw(predicted, self._errors.generator(cycle))
        else:
            values = np.empty(self.observer.network.size)
        if not self.observer.holding.is_divided:
            self.comm.broadcast(values)
        return Batch(Observations(self.observer, values), self._none_withheld, truth=truth)

    def truth_at(self, step: int) -> Array | None:
        return next((truth for k, truth in self.truths.items() if self.end(k) == step), None)

    def _truth_after(self, cycle: int) -> Array:
        ahead, self._ahead = self._ahead, None
        if ahead and ahead[0] == cycle:
            baton = ahead[1]
        else:
            baton = self._baton(cycle)
            if self.comm.rank == self.comm.size - 1:
                self._carry(baton, cycle, self._steps(cycle))
            self.timers.wait()
        self._check()
        if failed_at := int(self.comm.broadcast(baton, self.comm.size - 1)[-1]):
            raise DivergenceError(
                f"the truth turned NaN or overflowed at step {failed_at}. Try a smaller model.dt."
            )
        return baton[:-1]

    def _check(self) -> None:
        """Raise, on all ranks, whatever else has gone wrong in `advance`."""

    def _steps(self, cycle: int) -> range:
        return range(self.end(cycle - 1) + 1, self.end(cycle) + 1)

    def _baton(self, cycle: int) -> Array:
        """The truth before this cycle, and then the step in which it has failed, or 0."""
        before = self.truths[cycle - 1]
        baton = np.zeros(len(before) + 1)
        baton[:-1] = before
        return baton

    def _carry(self, baton: Array, cycle: int, steps: range) -> None:
        failed_at = self.advance(baton[:-1], cycle, steps)
        baton[-1] = baton[-1] or failed_at

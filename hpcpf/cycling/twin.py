"""The truth of a twin experiment, and observations of it."""

import math

import numpy as np

from hpcpf.cycling.feed import Feed
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.batch import Batch
from hpcpf.engine.distribution import may_divide_in_run
from hpcpf.errors import DivergenceError, RunError
from hpcpf.kernels.arrays import Array
from hpcpf.models.adapter import UserModel
from hpcpf.models.context import Members
from hpcpf.models.dynamics import Dynamics
from hpcpf.models.simulation import TrueForcingNoise
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network, Stencils
from hpcpf.observations.points import Points, Reports
from hpcpf.parallel.holding import OnRoot
from hpcpf.parallel.partition import Partition
from hpcpf.parallel.relay import Relay
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.random_models import is_random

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
        self.particles = Partition(experiment.ensemble.size, self.comm.size, experiment.block)
        self.dynamics = Dynamics(
            model,
            error.covariance(model, experiment.layout),
            Stream(seed, "truth"),
            experiment.run.start_time,
            simulator=experiment.simulator("truth"),
        )
        self._forcing_noise = TrueForcingNoise(experiment.contexts, seed)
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
        simulate = None
        if simulator := self.dynamics.simulator:
            truth, resets = self._as_member(steps.start - 1), (self.end(cycle - 1),)
            simulate = simulator.stepper(truth, self.experiment.seed, resets)
        passage = self.dynamics.advance(
            state[None], range(1), steps, measured=False, simulate=simulate
        )
        return int(passage.failed_at[0])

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
            values = self._observed(truth, cycle, self._true_errors)
        else:
            values = np.empty(self.observer.network.size)
        if not self.observer.holding.is_divided:
            self.comm.broadcast(values)
        observations = Observations(self.observer, values)
        return Batch(observations, self._none_withheld, truth=truth, reports=self.reports(cycle))

    def truth_at(self, step: int) -> Array | None:
        return next((truth for k, truth in self.truths.items() if self.end(k) == step), None)

    def truth_within(self, cycle: int, step: int) -> Array | None:
        """A program's is known only where its runs end."""
        if self.experiment.prior:
            return None
        truth = self.truths[cycle - 1].copy()
        if self.comm.rank == self.comm.size - 1:
            self.advance(truth, cycle, range(self.end(cycle - 1) + 1, step + 1))
        return self.comm.broadcast(truth, self.comm.size - 1)

    def _observed(self, truth: Array, cycle: int, errors: Likelihood) -> Array:
        experiment, observer, step = self.experiment, self.observer, self.end(cycle)
        model, stream = experiment.model, self._errors
        observes = experiment.observations.by_model or is_random(model)
        if not (observes and isinstance(model, UserModel) and model.has("observe")):
            return errors.draw(observer.predict(truth[None])[0], stream.generator(cycle))
        points = observer.derived("points", lambda: Points(observer.network))
        unknown = Reports(points, np.full(len(points), np.nan))
        blocks = experiment.contexts.blocks(
            self._as_member(step), step, stream.seed, stream.purpose
        )
        values = model.of_observations("observe", truth[None], unknown, next(blocks)[1])[0].copy()
        if not np.isfinite(values).all():
            raise RunError(
                f"{model.name}.observe gave NaN or infinity for the truth at step {step}."
            )
        return values

    def _as_member(self, step: int) -> Members:
        return Members(range(1), None, self._forcing_noise.after(step))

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

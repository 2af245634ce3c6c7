"""The truth of a twin experiment, and observations of it."""

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import RunError
from hpcpf.experiment.settings import Experiment
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations
from hpcpf.parallel.partition import Partition
from hpcpf.parallel.relay import Relay

#: More would lose to the handovers what they gain in balance.
MOST_RUNNERS = 8


def runners(particles: Partition, steps: int) -> list[int]:
    """The ranks that share the truth's steps: one that has a particle fewer, or else several."""
    count = 1 if particles.count % particles.ranks else min(particles.ranks, steps, MOST_RUNNERS)
    return list(range(particles.ranks - count, particles.ranks))


class Twin:
    """Runs the truth one cycle ahead of the ensemble, during the ensemble's forecast.

    It has random streams of its own, so that every filter and ensemble size sees the same twin.
    """

    def __init__(self, experiment: Experiment, timers: Timers) -> None:
        model, seed = experiment.model, experiment.seed
        error = experiment.truth_model_error or experiment.model_error
        self.comm, self.timers = timers.comm, timers
        self.particles = Partition(experiment.ensemble.size, self.comm.size)
        self.dynamics = Dynamics(
            model, error.covariance(model.grid, model.dt), Stream(seed, "truth")
        )
        self.observer = experiment.observations.observer(
            model.grid, Stream(seed, "network").generator()
        )
        self._errors = Stream(seed, "observation errors")
        self._ahead = np.empty(model.grid.state_size)

    def run(self, truth: Array, steps: range) -> Relay:
        """The job of taking `steps` from `truth`, which the last rank ends."""
        ranks = runners(self.particles, len(steps))
        legs = Partition(len(steps), len(ranks))
        self._ahead[:] = truth

        def leg(turn: int) -> None:
            mine = steps[legs.bounds[turn] : legs.bounds[turn + 1]]
            with self.timers("truth"):
                failed_at = self.dynamics.advance(self._ahead[None], range(1), mine).failed_at[0]
            if failed_at:
                raise RunError(
                    f"the truth turned NaN or overflowed at step {failed_at}. "
                    "Try a smaller model.dt."
                )

        return Relay(self.comm, ranks, self._ahead, leg)

    def observe(self, cycle: int) -> tuple[Array, Observations]:
        """Give all ranks the truth at the end of the last `run`, and its observations."""
        size, keeper = self._ahead.size, self.comm.size - 1
        message = np.empty(size + self.observer.network.size)
        if self.comm.rank == keeper:
            errors = self.observer.errors.draw(self._errors.generator(cycle))
            message[:size] = self._ahead
            message[size:] = self.observer.predict(self._ahead[None])[0] + errors
        self.comm.broadcast(message, keeper)
        return message[:size], Observations(self.observer, message[size:])

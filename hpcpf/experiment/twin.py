"""The truth of a twin experiment, and observations of it."""

import numpy as np

from hpcpf.errors import RunError
from hpcpf.experiment.settings import Experiment
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations
from hpcpf.parallel.communicator import Communicator


class Twin:
    """Runs the truth one cycle ahead of the ensemble, on the rank with the fewest particles.

    It has random streams of its own, so that every filter and ensemble size sees the same twin.
    """

    def __init__(self, experiment: Experiment, comm: Communicator) -> None:
        model, seed = experiment.model, experiment.seed
        error = experiment.truth_model_error or experiment.model_error
        self.comm = comm
        self.keeper = comm.size - 1
        self.dynamics = Dynamics(
            model, error.covariance(model.grid, model.dt), Stream(seed, "truth")
        )
        self.observer = experiment.observations.observer(
            model.grid, Stream(seed, "network").generator()
        )
        self.state = model.initial_state(Stream(seed, "initial state").generator())
        self._errors = Stream(seed, "observation errors")

    def run(self, steps: range) -> None:
        """Advance the truth. Only its keeper works; no rank waits here."""
        if self.comm.rank == self.keeper:
            failed_at = self.dynamics.advance(self.state[None], range(1), steps).failed_at[0]
            if failed_at:
                raise RunError(
                    f"the truth turned NaN or overflowed at step {failed_at}. "
                    "Try a smaller model.dt."
                )

    def observe(self, cycle: int) -> tuple[Array, Observations]:
        """Give all ranks the truth as it now stands, and its observations."""
        size = self.state.size
        message = np.empty(size + self.observer.network.size)
        if self.comm.rank == self.keeper:
            errors = self.observer.errors.draw(self._errors.generator(cycle))
            message[:size] = self.state
            message[size:] = self.observer.predict(self.state[None])[0] + errors
        self.comm.broadcast(message, self.keeper)
        return message[:size], Observations(self.observer, message[size:])

"""How members advance. The engine and the filters never ask which kind of forecaster they have."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import DivergenceError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.dynamics import Dynamics, Steering
from hpcpf.numerics.covariance import Covariance
from hpcpf.parallel.communicator import Communicator

if TYPE_CHECKING:
    from hpcpf.filters.cycle import Cycle

#: The mean and the covariance that the first particles were drawn with, if they are known.
InitialLaw = Callable[[], tuple[Array, Covariance] | None]


class Forecaster(ABC):
    def __init__(self, dynamics: Dynamics, initial_law: InitialLaw = lambda: None) -> None:
        self.dynamics, self.initial_law = dynamics, initial_law
        #: whether the members of the last forecast hold more than the state
        self.holds_more = False

    @abstractmethod
    def advance(
        self,
        ensemble: Ensemble,
        cycle: "Cycle",
        dynamics: Dynamics,
        steps: range,
        steering: Steering | None,
    ) -> Array | None:
        """Take some `steps` with every particle, in the `pieces` of `dynamics`.

        With a `steering`, return the log p/q of all.
        """


class ModelForecaster(Forecaster):
    """Steps a Python model, a batch of particles at a time.

    It records the `norms` of the last step's movement, unless the cycle already has them.
    """

    def __init__(
        self, dynamics: Dynamics, initial_law: InitialLaw = lambda: None, norms: bool = True
    ) -> None:
        super().__init__(dynamics, initial_law)
        self.norms = norms

    def advance(
        self,
        ensemble: Ensemble,
        cycle: "Cycle",
        dynamics: Dynamics,
        steps: range,
        steering: Steering | None,
    ) -> Array | None:
        names = dynamics.norm_names(steered=steering is not None) if self.norms else ()
        pause = _pause(cycle, ensemble.comm)
        passages = [
            dynamics.advance(
                ensemble.states[rows],
                particles,
                steps,
                steering,
                pause,
                ensemble.parameters,
                self.norms,
            )
            for particles, rows in ensemble.batches()
        ]
        if cycle.background:
            cycle.background.finish()
        cycle.timers.wait()
        if not (names or steering):  # then there is usually nothing to gather
            failed = any(np.count_nonzero(passage.failed_at) for passage in passages)
            if not ensemble.comm.anyone(failed):
                return None
        parts = [np.column_stack([each.log_ratio, each.failed_at, each.norms]) for each in passages]
        table = ensemble.gather(np.vstack([np.empty((0, 2 + len(names))), *parts]))
        failed_at = table[:, 1].astype(np.int64)
        if failed_at.any():
            _retire(ensemble, cycle, failed_at)
        for name, norm in zip(names, table[failed_at == 0, 2:].mean(axis=0), strict=True):
            cycle.scores.setdefault(name, float(norm))
        return table[:, 0] if steering else None


def _pause(cycle: "Cycle", comm: Communicator) -> Callable[[], None] | None:
    """What this rank has to do between two steps, if anything."""
    relay = cycle.background

    def pause() -> None:
        if relay:
            relay.poll()
        comm.attend()

    return pause if relay or comm.errands else None


def _retire(ensemble: Ensemble, cycle: "Cycle", failed_at: Indices) -> None:
    """Give failed particles zero weight and a sound particle's state, so that no NaN spreads."""
    failed, weighty = failed_at > 0, ensemble.log_weights > -np.inf
    if not (weighty & ~failed).any():
        raise DivergenceError(
            f"every particle had turned NaN or overflowed by step {failed_at[weighty].max()} "
            f"(cycle {cycle.number}). Try a smaller model.dt or ensemble.initial_spread, or "
            "milder options for the filter."
        )
    ensemble.reweight(np.where(failed, -np.inf, 0.0))
    best = ensemble.weights.argmax()
    ensemble.copy_from(lambda: np.where(failed, best, np.arange(ensemble.size)))
    lost = np.flatnonzero(failed & weighty)
    if len(lost):
        cycle.scores["failed_particles"] = cycle.scores.get("failed_particles", 0) + len(lost)
        named = [f"particle {i} at step {failed_at[i]}" for i in lost[:3]]
        more = f" and {len(lost) - 3} more" if len(lost) > 3 else ""
        cycle.warnings.append(f"{', '.join(named)}{more} turned NaN or overflowed: weight set to 0")

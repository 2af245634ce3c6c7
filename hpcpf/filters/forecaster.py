"""How members advance. The engine and the filters never ask which kind of forecaster they have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcpf.ensemble.dispatch import Dispatch, rounds_of
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import DivergenceError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.context import Members
from hpcpf.models.dynamics import Dynamics, Passage, Steering
from hpcpf.models.simulation import Stepper
from hpcpf.numerics.covariance import Covariance

if TYPE_CHECKING:
    from hpcpf.filters.cycle import Cycle

#: The mean and the covariance that the first particles were drawn with, if they are known.
InitialLaw = Callable[[], tuple[Array, Covariance] | None]


@dataclass(frozen=True)
class Leg:
    """Some steps of a forecast."""

    dynamics: Dynamics
    steps: range
    steering: Steering | None = None


class Forecaster(ABC):
    def __init__(self, dynamics: Dynamics, initial_law: InitialLaw = lambda: None) -> None:
        self.dynamics, self.initial_law = dynamics, initial_law
        #: whether the members of the last forecast hold more than the state
        self.holds_more = False
        #: the elements of the state that `trace` gives at every step, with no stop
        self.traced: Indices = np.empty(0, np.int64)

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

    def trace(
        self, ensemble: Ensemble, cycle: "Cycle", dynamics: Dynamics, steps: range, at: Indices
    ) -> Array:
        """`advance` freely. Returns this rank's `traced` elements `at` some of the steps.

        The axes are the particles, those steps and the elements.
        """
        self.advance(ensemble, cycle, dynamics, steps, None)
        return np.empty((len(ensemble.mine), len(at), 0))

    def complete(
        self,
        ensemble: Ensemble,
        cycle: "Cycle",
        legs: Sequence[Leg],
        shown: Callable[[slice], Array] | None = None,
    ) -> tuple[Array | None, Array | None]:
        """Take the `legs` that end a forecast, of which the first alone may be steered.

        Returns its log p/q. If the cycle `sends_ahead`, the ensemble may be left transposed. If the
        forecast is not the states but what is `shown` of some rows, its columns may come second.
        """
        ratios = [self.advance(ensemble, cycle, g.dynamics, g.steps, g.steering) for g in legs]
        return ratios[0], None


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
        return self._take(ensemble, cycle, [Leg(dynamics, steps, steering)], None)[0]

    def complete(
        self,
        ensemble: Ensemble,
        cycle: "Cycle",
        legs: Sequence[Leg],
        shown: Callable[[slice], Array] | None = None,
    ) -> tuple[Array | None, Array | None]:
        """A batch takes all legs before the next begins."""
        if not cycle.sends_ahead:
            return self._take(ensemble, cycle, legs, None)
        copyings, states = ensemble.copyings, ensemble.states
        log_ratio, columns = self._take(ensemble, cycle, legs, shown or states.__getitem__)
        if columns is None or ensemble.copyings > copyings:  # failed particles have been replaced
            return log_ratio, None
        if shown:
            return log_ratio, columns
        ensemble.keep_transposed(cycle.domain, columns)
        return log_ratio, None

    def _take(
        self,
        ensemble: Ensemble,
        cycle: "Cycle",
        legs: Sequence[Leg],
        sent: Callable[[slice], Array] | None,
    ) -> tuple[Array | None, Array | None]:
        """Returns the first leg's log p/q, and any columns of what is to be `sent` of the rows."""
        relay, comm, dispatch, columns = cycle.background, ensemble.comm, None, None

        def pause() -> None:
            if relay:
                relay.poll()
            comm.attend()

        if sent and len(rounds := rounds_of(cycle.domain, ensemble.batch_size())) > 1:
            dispatch = Dispatch(cycle.domain, rounds, sent, pause)
        passages: list[list[Passage]] = [[] for _ in legs]
        for particles, rows in ensemble.batches():
            lost = False
            for leg, own in zip(legs, passages, strict=True):
                passage = leg.dynamics.advance(
                    ensemble.states[rows],
                    particles,
                    range(0) if lost else leg.steps,
                    leg.steering,
                    pause if relay or comm.errands else None,
                    ensemble.parameters,
                    self.norms,
                    _stepper(leg.dynamics, ensemble, rows, cycle),
                )
                own.append(passage)
                lost = lost or (leg is not legs[-1] and bool(passage.failed_at.all()))
            if dispatch:
                with cycle.timers("scores"):
                    dispatch.send(rows.stop)
        if dispatch:
            with cycle.timers("waiting"):
                dispatch.catch_up()
        if relay:
            relay.finish()
        cycle.timers.wait()
        if dispatch:
            with cycle.timers("scores"):
                columns = dispatch.finish()
        return self._conclude(ensemble, cycle, legs, passages), columns

    def _conclude(
        self, ensemble: Ensemble, cycle: "Cycle", legs: Sequence[Leg], passages: list[list[Passage]]
    ) -> Array | None:
        """Replace the particles that have failed, leg by leg, and record the first leg's norms."""
        steered = legs[0].steering is not None
        names = legs[0].dynamics.norm_names(steered) if self.norms else ()
        if not (names or steered):  # then there is usually nothing to gather
            failed = any(np.count_nonzero(each.failed_at) for own in passages for each in own)
            if not ensemble.comm.anyone(failed):
                return None
        parts = [
            np.column_stack([own[0].log_ratio, own[0].norms, *(each.failed_at for each in own)])
            for own in zip(*passages, strict=True)
        ]
        table = ensemble.gather(np.vstack([np.empty((0, 1 + len(names) + len(legs))), *parts]))
        norms, failures = np.split(table[:, 1:], [len(names)], axis=1)
        earlier = np.zeros(ensemble.size, np.int64)
        for failed_at in failures.T.astype(np.int64):
            if failed_at[earlier == 0].any():  # the earlier ones may have become copies of these
                earlier = np.where(earlier > 0, earlier, failed_at)
                _retire(ensemble, cycle, earlier)
        for name, norm in zip(names, norms[failures[:, 0] == 0].mean(axis=0), strict=True):
            cycle.scores.setdefault(name, float(norm))
        return table[:, 0] if steered else None


def _stepper(dynamics: Dynamics, ensemble: Ensemble, rows: slice, cycle: "Cycle") -> Stepper | None:
    if dynamics.simulator is None:
        return None
    return dynamics.simulator.stepper(members_of(ensemble, rows), cycle.seed, cycle.resets)


def members_of(ensemble: Ensemble, rows: slice = slice(None)) -> Members:
    """Some of this rank's. Their noise on the forcing is the ensemble's own array."""
    numbers = ensemble.mine[rows]
    parameters = ensemble.parameters[numbers.start : numbers.stop]
    return Members(numbers, parameters, ensemble.forcing_noise[rows])


def _retire(ensemble: Ensemble, cycle: "Cycle", failed_at: Indices) -> None:
    """Give failed particles zero weight and a sound particle's state, so that no NaN spreads."""
    failed, weighty = failed_at > 0, ensemble.log_weights > -np.inf
    if not (weighty & ~failed).any():
        cure = (
            "Try a smaller model.dt or ensemble.initial_spread, or milder options for the filter."
        )
        if cycle.dynamics.simulator:
            cure = (
                "Check the model's parameters and forcing, and bound the variables that must not "
                "be negative with variables.NAME.minimum."
            )
        raise DivergenceError(
            f"every particle had turned NaN or overflowed by step {failed_at[weighty].max()} "
            f"(cycle {cycle.number}). {cure}"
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

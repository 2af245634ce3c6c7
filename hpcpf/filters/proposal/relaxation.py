"""The relaxation proposal: Ades and van Leeuwen (2015), doi:10.1002/qj.2370, section 3.1 and A1.

Each step nudges a particle towards the coming observations,

    x ← f(x) + B(τ) (y − h(x)) + dβ,    B(τ) = b τ Δt Q Hᵀ R⁻¹,    (8, 22)

where τ rises from 0 to 1 between observations, or over their last part. Equation 22 is printed
without Δt; the paper's Table 2 is reproduced only with it.

A nudge multiplies a departure by 1 − τ g, with the gain g = b Δt λ(H Q Hᵀ R⁻¹). Where that would
make departures grow, g is lowered to 1.

A program is nudged after each of its runs, by the sum of what that piece's steps would get. So
there Q is the error of a piece, and τ its mean.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import end_forecast
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.forecaster import Leg
from hpcpf.filters.needs import Need
from hpcpf.filters.proposal.model_error import innovation_covariance, warn_if_powerless
from hpcpf.filters.resampling import ResamplingFilter
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Steering
from hpcpf.numerics.covariance import Shift
from hpcpf.observations.shares import log_likelihoods
from hpcpf.options import option, redefault

_COPIED_VALUES = 2**22
_AHEAD = "forecast sent ahead"
#: The end of a warning that a filter has had no chance to act within a forecast.
UNBROKEN = (
    "in a forecast that the program makes in one run. Set model.restart_every to fewer steps than "
    "lie between the observations"
)


@dataclass(frozen=True)
class Relaxation(ResamplingFilter):
    """Nudging towards the next observations, corrected by the weights."""

    needs: ClassVar[tuple[Need, ...]] = (Need.MODEL_ERROR,)
    declares: ClassVar[Trait] = Trait.LOOKS_AHEAD | Trait.IN_PIECES | Trait.EXACT_WEIGHTS

    relaxation: float = option(0.2, "the strength b, per unit of model time", minimum=0)
    relaxation_start: float = option(
        0.0,
        "the part of a forecast that passes before the relaxation begins",
        minimum=0,
        maximum=0.999,
    )

    @property
    def all_needs(self) -> tuple[Need, ...]:
        nudging = (Need.MODEL_ERROR, Need.POINTWISE_OPERATOR) if self.relaxation else ()
        return tuple(dict.fromkeys(self.needs + nudging))

    def _adjusted(self, traits: Trait) -> Trait:
        return traits & ~Trait.EXACT_WEIGHTS if Trait.EVENS_WEIGHTS in traits else traits

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        return end_forecast(ensemble, cycle, self.steering(cycle))

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        ensemble.reweight(log_likelihoods(ensemble, cycle.observations, cycle.domain))
        self.resample(ensemble, cycle)

    def steering(self, cycle: Cycle) -> Steering | None:
        """The nudge as a shift of the white noise: b τ Δt Lᵀ Hᵀ R⁻¹ (y − h(x)) (Eq. A11)."""
        if not self.relaxation:
            return None
        warn_if_powerless(cycle, Trait.EVENS_WEIGHTS in self.traits)
        observer, dynamics, steps = cycle.observations.observer, cycle.dynamics, cycle.steps
        covariance, length = innovation_covariance(cycle), len(cycle.last_piece)
        rate = self.relaxation * dynamics.model.dt

        # A short first piece counts as one that begins with steps in which nothing happens.
        spare = -len(steps) % length
        taus = np.arange(1 - spare, len(steps) + 1) / len(steps)
        taus = np.maximum((taus - self.relaxation_start) / (1 - self.relaxation_start), 0)
        taus = taus.reshape(-1, length).mean(axis=1)
        # The noise of that piece is smaller than `covariance` has it, so it needs a larger shift.
        first = math.sqrt(length / (length - spare))
        gain = rate * covariance.largest_gain
        limit = _stable_gain(taus[: -1 if self.weighs_ahead else None])
        if gain > limit and observer.operator.linear:
            cycle.warnings.append(
                f"filter.relaxation = {self.relaxation:g} would overshoot the observations without "
                f"end, and is lowered to about {self.relaxation / gain:.1g}. Set it to that or less"
            )

        values, errors = cycle.observations.values, observer.errors

        def steer(states: Array, step: int, room: Array) -> Shift | None:
            number = (step - steps.start + spare) // length
            if (tau := taus[number] * (1 if number else first)) <= 0:
                return None
            strength = float(tau) * rate
            if observer.operator.linear and errors.independent:
                pull = observer.network.departures(states, values, errors.precision, strength)
            else:
                sampled = observer.network.sample(states)
                pull = errors.solve(values - observer.operator.function(sampled)) * strength
            if observer.operator.derivative:
                slopes = observer.operator.derivative(sampled)
                gains = gain * slopes**2
                pull *= slopes / np.where(gains > limit, gains, 1)
            elif gain > limit:
                pull /= gain
            return covariance.to_shift(pull, room)

        return steer


def _stable_gain(taus: Array) -> float:
    """The largest g for which the steps' factors 1 − τ g together enlarge no departure."""
    gains = np.geomspace(2, 200, 60)
    growth = np.log(abs(1 - gains[:, None] * taus[taus > 0]) + 1e-300).sum(axis=1)
    beyond = max(gains[-1], 2 / taus.max()) if taus.any() else np.inf
    return float(np.append(gains[growth > 0], beyond)[0])


@dataclass(frozen=True)
class LastStep(Relaxation):
    """Relaxes until the last piece, whose model error `analyse` chooses: it starts from f(x)."""

    relaxation: float = redefault(Relaxation, "relaxation", 0.0)

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        warn_if_powerless(cycle, Trait.EVENS_WEIGHTS in self.traits)
        last = cycle.last_piece
        legs = [Leg(replace(cycle.dynamics, error=None), last)] if last else []
        if relaxed := range(cycle.steps.start, last.start):
            legs.insert(0, Leg(cycle.dynamics, relaxed, self.steering(cycle)))
        elif len(last) > 1:
            cycle.warnings += self.unbroken_warnings()
        if not legs:
            return np.zeros(ensemble.size)
        parts: list[Array] = []

        def with_error(rows: slice) -> Array:
            part = ensemble.states[rows].copy()
            _add_last_error(ensemble, cycle, 1.0, part, rows.start)
            parts.extend([part] if _is_copied(ensemble) else [])
            return part

        log_ratio, columns = cycle.require_forecaster().complete(ensemble, cycle, legs, with_error)
        if columns is not None:
            cycle.once(_AHEAD, list[_Ahead]).append(_Ahead(parts, columns))
        return np.zeros(ensemble.size) if log_ratio is None else log_ratio

    def unbroken_warnings(self) -> list[str]:
        """Of a forecast whose several steps are all one piece."""
        if not self.relaxation:
            return []
        return [f"filter.relaxation does nothing {UNBROKEN}, or set filter.relaxation = 0"]

    @contextmanager
    def as_forecast(self, ensemble: Ensemble, cycle: Cycle) -> Iterator[None]:
        """A large ensemble draws the model error again to take it away, which spares a copy.

        So does one with directions, which are unwrapped meanwhile and must stay so.
        """
        sent: list[_Ahead] = cycle.recall(_AHEAD) or []
        before = None
        if _is_copied(ensemble) and not cycle.layout.has_directions:
            before = ensemble.states
            ensemble.states = np.concatenate(sent[0].parts) if sent else before.copy()
        if before is None or not sent:
            self.finish_forecast(ensemble, cycle)
        if sent:
            ensemble.keep_transposed(cycle.domain, sent.pop().columns)
        yield
        if before is None:
            _add_last_error(ensemble, cycle, -1.0, ensemble.states)
        else:
            ensemble.states = before

    @property
    def weighs_ahead(self) -> bool:
        return True

    def finish_forecast(self, ensemble: Ensemble, cycle: Cycle) -> None:
        _add_last_error(ensemble, cycle, 1.0, ensemble.states)


class _Ahead(NamedTuple):
    """A forecast with its last error, which was transposed while it was being made."""

    #: this rank's rows, if the ensemble is small enough to be copied
    parts: list[Array]
    columns: Array


def _is_copied(ensemble: Ensemble) -> bool:
    return ensemble.size * ensemble.state_size <= _COPIED_VALUES


def _add_last_error(
    ensemble: Ensemble, cycle: Cycle, sign: float, states: Array, first: int = 0
) -> None:
    """To `states`, which stand for whole batches of this rank's rows, from the `first` on."""
    factor = sign * math.sqrt(len(cycle.last_piece))
    for particles, rows in ensemble.batches():
        if 0 <= (start := rows.start - first) < len(states):
            own = states[start : start + len(particles)]
            cycle.dynamics.add_error(own, particles, cycle.last_step, factor)

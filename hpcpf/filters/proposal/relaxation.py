"""The relaxation proposal: Ades and van Leeuwen (2015), doi:10.1002/qj.2370, section 3.1 and A1.

Each step nudges a particle towards the coming observations,

    x ← f(x) + B(τ) (y − h(x)) + dβ,    B(τ) = b τ Δt Q Hᵀ R⁻¹,    (8, 22)

where τ rises from 0 to 1 between observations, or over their last part. Equation 22 is printed
without Δt; the paper's Table 2 is reproduced only with it.

A nudge multiplies a departure by 1 − τ g, with the gain g = b Δt λ(H Q Hᵀ R⁻¹). Where that would
make departures grow, g is lowered to 1.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import propagate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import ResamplingFilter
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Steering
from hpcpf.observations.innovation import InnovationCovariance
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.shares import log_likelihoods
from hpcpf.options import option, redefault

_COPIED_VALUES = 2**22


@dataclass(frozen=True)
class Relaxation(ResamplingFilter):
    """Nudging towards the next observations, corrected by the weights."""

    needs: ClassVar[tuple[Need, ...]] = (Need.MODEL_ERROR,)
    declares: ClassVar[Trait] = Trait.LOOKS_AHEAD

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

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        return propagate(ensemble, cycle, cycle.dynamics, cycle.steps, self.steering(cycle))

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        ensemble.reweight(log_likelihoods(ensemble, cycle.observations, cycle.domain))
        self.resample(ensemble, cycle)

    def steering(self, cycle: Cycle) -> Steering | None:
        """The nudge as a shift of the white noise: b τ Δt Lᵀ Hᵀ R⁻¹ (y − h(x)) (Eq. A11)."""
        if not self.relaxation:
            return None
        observer, rate = cycle.observations.observer, self.relaxation * cycle.dynamics.model.dt
        covariance = innovation_covariance(cycle)

        taus = (np.arange(1, len(cycle.steps) + 1) / len(cycle.steps) - self.relaxation_start) / (
            1 - self.relaxation_start
        )
        gain, limit = (
            rate * covariance.largest_gain,
            _stable_gain(taus[: -1 if self.weighs_ahead else None]),
        )
        if gain > limit and observer.operator.linear:
            cycle.warnings.append(
                f"filter.relaxation = {self.relaxation:g} would overshoot the observations without "
                f"end, and is lowered to about {self.relaxation / gain:.1g}. Set it to that or less"
            )

        def steer(states: Array, step: int, room: Array) -> Array | None:
            if (tau := taus[step - cycle.steps.start]) <= 0:
                return None
            sampled = observer.network.sample(states)
            pull = observer.errors.solve(
                cycle.observations.values - observer.operator.function(sampled)
            )
            pull *= float(tau) * rate
            if observer.operator.derivative:
                slopes = observer.operator.derivative(sampled)
                gains = gain * slopes**2
                pull *= slopes / np.where(gains > limit, gains, 1)
            elif gain > limit:
                pull /= gain
            return covariance.to_white(pull, room)

        return steer


def _stable_gain(taus: Array) -> float:
    """The largest g for which the steps' factors 1 − τ g together enlarge no departure."""
    gains = np.geomspace(2, 200, 60)
    growth = np.log(abs(1 - gains[:, None] * taus[taus > 0]) + 1e-300).sum(axis=1)
    return float(np.append(gains[growth > 0], np.inf)[0])


@dataclass(frozen=True)
class LastStep(Relaxation):
    """Relaxes until the last step, whose model error `analyse` chooses: it starts from f(x)."""

    relaxation: float = redefault(Relaxation, "relaxation", 0.0)

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        relaxed, last = cycle.steps[:-1], cycle.steps[-1:]
        log_ratio = propagate(ensemble, cycle, cycle.dynamics, relaxed, self.steering(cycle))
        propagate(ensemble, cycle, replace(cycle.dynamics, error=None), last)
        return log_ratio

    @contextmanager
    def as_forecast(self, ensemble: Ensemble, cycle: Cycle) -> Iterator[None]:
        """A large ensemble draws the model error again to take it away, which spares a copy."""
        small = ensemble.size * ensemble.states.shape[1] <= _COPIED_VALUES
        before = ensemble.states.copy() if small else None
        self.finish_forecast(ensemble, cycle)
        yield
        if before is not None:
            ensemble.states = before
            return
        for particles, rows in ensemble.batches():
            cycle.dynamics.add_error(ensemble.states[rows], particles, cycle.last_step, -1.0)

    @property
    def weighs_ahead(self) -> bool:
        return True

    def finish_forecast(self, ensemble: Ensemble, cycle: Cycle) -> None:
        for particles, rows in ensemble.batches():
            cycle.dynamics.add_error(ensemble.states[rows], particles, cycle.last_step)


#: What the proposals need that treat the last step in closed form.
LINEAR_GAUSSIAN = (Need.MODEL_ERROR, Need.LINEAR_OPERATOR, Need.GAUSSIAN_ERRORS)


def innovation_covariance(cycle: Cycle) -> InnovationCovariance:
    """H Q Hᵀ + R, for a filter that needs model error."""
    error, observer = cycle.dynamics.error, cycle.observations.observer
    assert error is not None
    last: dict[Likelihood, InnovationCovariance] = observer.derived(error, dict)
    if observer.errors not in last:
        last.clear()
        last[observer.errors] = InnovationCovariance(error, observer)
    return last[observer.errors]

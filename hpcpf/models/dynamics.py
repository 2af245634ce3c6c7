"""Stepping states forward with model error, which a proposal may steer.

The error is added after each *piece* of a forecast. That is one step of a Python model, and one
run of a program.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, aligned
from hpcpf.kernels.rows import mark_too_long, norms
from hpcpf.models.base import Leaping, Model
from hpcpf.models.simulation import Simulator, Stepper
from hpcpf.numerics.covariance import Covariance, Shift, add_shifted, formed
from hpcpf.numerics.random import Stream

#: From states and the number of a piece's last step, a shift v of that piece's white noise. The
#: last argument is room for it.
Steering = Callable[[Array, int, Array], Shift | None]

#: A state longer than this has blown up: sums of its squares are about to overflow.
LONGEST_STATE = 1e100
#: States of this length are stepped in arrays that start on a cache line.
_LONG = 2**12


@dataclass
class Passage:
    """What happened to each of a batch of particles."""

    #: log p/q, the model's transition density over the proposal's
    log_ratio: Array
    #: the step in which the particle stopped being finite, or 0
    failed_at: Indices
    #: the lengths of the parts of the last step's movement, a column for each of `norm_names`
    norms: Array


class SummedCovariance(Covariance):
    """That of the sum of `count` independent draws from `one`."""

    def __init__(self, one: Covariance, count: int) -> None:
        self.one, self.count, self._root = one, count, math.sqrt(count)
        self.variance, self.inputs = count * one.variance, one.inputs

    def add_root(self, white: Array, states: Array) -> None:
        self.one.add_root(self._root * white, states)

    def root_transpose(self, states: Array) -> Array:
        return self._root * self.one.root_transpose(states)

    def inverse_root(self, states: Array) -> Array:
        return self.one.inverse_root(states) / self._root

    def diagonal(self, size: int) -> Array:
        return self.count * self.one.diagonal(size)


@dataclass(frozen=True)
class Dynamics:
    """x ← f(x) + L (ξ + v), with Q = L Lᵀ, ξ ~ N(0, I) and an optional steering v."""

    model: Model
    #: that of one step
    error: Covariance | None
    stream: Stream
    #: the model time at step 0
    start: float = 0.0
    #: the model of particles that have these rows of parameters, if any are estimated
    variants: Callable[[Array], Model] | None = None
    #: the most steps in a piece; 0 for any number
    piece: int = 1
    #: present if the model is random in its own way
    simulator: Simulator | None = None
    _sums: dict[int, Covariance] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def leaps(self) -> bool:
        """Whether a forecast's bits depend on where it is cut."""
        return self.error is None and isinstance(self.model, Leaping)

    def time_before(self, step: int) -> float:
        return self.start + (step - 1) * self.model.dt

    def pieces(self, steps: range) -> list[range]:
        """Only the first may be short, so that a proposal always has a whole one to end with."""
        length = self.piece or len(steps) or 1
        ends = range(steps.stop, steps.start, -length)
        return [range(max(steps.start, end - length), end) for end in reversed(ends)]

    def last_piece(self, steps: range) -> range:
        return steps[-self.piece :]

    def error_of(self, piece: range) -> Covariance:
        """The sum of its steps' errors. It is the same object for all pieces of one length."""
        assert self.error is not None
        if len(piece) == 1:
            return self.error
        return self._sums.setdefault(len(piece), SummedCovariance(self.error, len(piece)))

    def end_piece(
        self, states: Array, particles: range, piece: range, shift: Shift | None = None
    ) -> Array:
        """Add its error, with the white noise shifted if so steered. Returns log p/q."""
        log_ratio = np.zeros(len(states))
        if self.error:
            white = self.stream.normal(piece[-1], particles, states.shape[1])
            if shift is None:
                self.error_of(piece).add_root(white, states)
            else:
                log_ratio -= add_shifted(self.error_of(piece), white, shift, states)
        return log_ratio

    def add_error(self, states: Array, particles: range, step: int, factor: float = 1.0) -> None:
        """Add the model error that `advance` would in this step, times `factor`."""
        if self.error:
            white = self.stream.normal(step, particles, states.shape[1])
            self.error.add_root(factor * white, states)

    def norm_names(self, steered: bool) -> tuple[str, ...]:
        """The parts of a step: f(x) − x, L ξ and L v."""
        if self.error is None:
            return ("model_norm",)
        if not steered:
            return ("model_norm", "noise_norm")
        return ("model_norm", "noise_norm", "relaxation_norm")

    def advance(
        self,
        states: Array,
        particles: range,
        steps: range,
        steering: Steering | None = None,
        pause: Callable[[], None] | None = None,
        parameters: Array | None = None,
        measured: bool = True,
        simulate: Stepper | None = None,
    ) -> Passage:
        """Take `steps` in place. Step n ends n dt after the start, and follows a `pause`.

        Steering costs no transform of its own, and its weight no inverse of Q:
        log p/q = −½ (|ξ + v|² − |ξ|²) (Ades and van Leeuwen 2015, Eq. A24).

        `parameters` are those of all particles. The last step's norms are found if `measured`.
        If there is a `simulator`, one of its steppers must stand in for the model's step.
        """
        count, parts = len(states), len(self.norm_names(steering is not None)) if measured else 0
        passage = Passage(np.zeros(count), np.zeros(count, np.int64), np.zeros((count, parts)))
        model = self.model
        if self.variants and parameters is not None:
            model = self.variants(parameters[particles.start : particles.stop])
        work = states.astype(getattr(self.model, "precision", states.dtype), copy=False)
        if work.shape[1] >= _LONG:
            # The pairs of real and imaginary parts in white noise begin at its element 1.
            work, white, room = (aligned(work.shape, work.dtype, first) for first in (0, 1, 0))
            work[:] = states
        else:
            white, room = np.empty_like(work), np.empty_like(work)
        with np.errstate(all="ignore"):
            for step in steps[-1:] if self.leaps else steps:
                if pause:
                    pause()
                shift = steering(work, step, room) if steering else None
                before = work.copy() if measured and step == steps[-1] else None
                if simulate:
                    simulate(work, step)
                elif self.leaps:
                    before = cast(Leaping, model).leap(work, len(steps))
                else:
                    model.step(work, self.time_before(step))
                if self.error:
                    self.stream.normal(step, particles, work.shape[1], white)
                if measured and before is not None:
                    passage.norms[:, 0] = norms(work - before)
                    for k, noise in enumerate((white, shift), start=1):
                        if self.error and noise is not None:
                            passage.norms[:, k] = self.error.root_norms(formed(noise))
                if self.error and shift is not None:
                    passage.log_ratio -= add_shifted(self.error, white, shift, work)
                elif self.error:
                    self.error.add_root(white, work)
                if mark_too_long(work, LONGEST_STATE, passage.failed_at, step):
                    break
        if work is not states:
            states[:] = work
        return passage

"""What hpcpf needs of a model."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array


class Model(Protocol):
    """A deterministic map on a `grid`, whose steps last `dt`, or 1 if it has none.

    Its options are its dataclass fields, or its constructor's arguments. Making one should be
    cheap, since that comes before the check that the run fits in memory. Model error is added
    outside the model, where filters can steer it.

    A model that is random in its own way defines `simulate` in place of `step`, and may define
    `initialise`, `log_likelihood`, `observe`, `log_transition` and `accumulators`.
    """

    if TYPE_CHECKING:  # real properties would keep a subclass from assigning these

        @property
        def dt(self) -> float: ...

        @property
        def grid(self) -> Grid | Layout: ...

    def initial_state(self, rng: np.random.Generator) -> Array:
        """A flat state to start from, with all its randomness drawn from `rng`."""
        raise NotImplementedError

    def step(self, states: Array, time: float) -> Array | None:
        """Advance each row of `states` from `time` by one step, on its own.

        Work in place, as the built-in models do, or return the new states.
        """
        raise NotImplementedError


@runtime_checkable
class Leaping(Protocol):
    """A model that takes the steps of a forecast in one go, if nothing is added between them."""

    def leap(self, states: Array, steps: int) -> Array:
        """Advance the rows in place, and return them as they were before the last step."""


@runtime_checkable
class Differentiable(Protocol):
    """A model that the variational methods can use. Neither method changes its arguments.

    `states` are those before the step: a row for each vector or, in built-in models, one for all.
    """

    def tangent(self, states: Array, vectors: Array, time: float) -> Array:
        """The step's Jacobian times each row of `vectors`."""

    def adjoint(self, states: Array, vectors: Array, time: float) -> Array:
        """Its transpose times each row."""


def cleared(layout: Layout, vectors: Array) -> Array:
    """What a `tangent` or an `adjoint` has returned, without what it wrote on land. In place.

    An auxiliary variable, such as an earlier time level, hands its part on to the next step. It
    may have no mask, so its land is known only where it is not finite.
    """
    for field in layout:
        own = vectors[:, layout.slices[field.name]]
        if field.wet is not None:
            own[:, ~field.water] = 0.0
        if field.auxiliary:
            own[~np.isfinite(own)] = 0.0
    return vectors

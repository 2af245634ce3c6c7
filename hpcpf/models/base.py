"""What hpcpf needs of a model."""

from typing import Protocol

import numpy as np

from hpcpf.numerics.arrays import Array
from hpcpf.numerics.grid import Grid


class Model(Protocol):
    """A deterministic map on a grid. A model is a dataclass whose fields are its options.

    Making one must be cheap, since it comes before the check that the run fits in memory. Model
    error is added outside the model, where filters can steer it.
    """

    @property
    def dt(self) -> float:
        """The model time of one step."""

    @property
    def grid(self) -> Grid: ...

    def initial_state(self, rng: np.random.Generator) -> Array:
        """A flat state to start a twin experiment from."""

    def step(self, states: Array, time: float) -> None:
        """Advance each row of `states` from `time` by one step, in place and on its own."""

"""What an observation measures, as a function of the state's value at its position."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.observations.network import Network


@dataclass(frozen=True)
class Operator:
    """h(x) = function(sample(x)), with a `function` that acts element by element.

    Only the identity has no `derivative`. Without a `sample`, the network interpolates.
    """

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array] | None = None
    sample: Callable[[Array, Network], Array] | None = None

    @property
    def linear(self) -> bool:
        return self.derivative is None and self.sample is None


#: log |x| is cut off here, so that a particle at exactly zero keeps a finite prediction.
_SMALLEST = 1e-30

OPERATORS = {
    "identity": Operator(lambda x: x),
    "abs": Operator(np.abs, np.sign),
    "log-abs": Operator(
        lambda x: np.log(np.maximum(abs(x), _SMALLEST)),
        lambda x: np.sign(x) / np.maximum(abs(x), _SMALLEST),
    ),
    "square": Operator(np.square, lambda x: 2 * x),
}

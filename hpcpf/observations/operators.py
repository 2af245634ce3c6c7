"""What an observation measures, as a function of the state's value at its position."""

from collections.abc import Callable
from dataclasses import dataclass

from hpcpf.numerics.arrays import Array


@dataclass(frozen=True)
class Operator:
    """A function applied element by element. Only the identity has no `derivative`."""

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array] | None = None

    @property
    def linear(self) -> bool:
        return self.derivative is None


OPERATORS = {"identity": Operator(lambda x: x)}

"""What an observation measures, as a function of the state's value at its position."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.network import Network


@dataclass(frozen=True)
class Operator:
    """h(x) = function(sample(x)), with a `function` that acts element by element.

    Only the identity has no `derivative`. Without a `sample`, the network interpolates.
    """

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array] | None = None
    sample: Callable[[Array, Network], Array] | None = None
    #: `function`, giving NaN outside its domain, if that would raise an error there
    lenient: Callable[[Array], Array] | None = None
    #: whether `sample` must be given all of a rank's particles at once, in their order
    by_particle: bool = False
    #: whether it gives each observation's log-likelihood, and no prediction of it
    gives_likelihood: bool = False

    def probe(self, values: Array) -> Array:
        """`function` at values that no particle need have."""
        return (self.lenient or self.function)(values)

    def slopes(self, values: Array) -> Array:
        """The `derivative`, which for the identity is 1."""
        return (self.derivative or np.ones_like)(values)

    @property
    def linear(self) -> bool:
        return self.derivative is None and self.sample is None

    def of(self, network: Network) -> "Operator":
        """For these observations, which lie along the last axis of its arguments."""
        return self

    def subset(self, kept: Mask, network: Network) -> "Operator":
        """For some of its observations, which make up that network."""
        return self.of(network)

    def at(self, items: Indices) -> "Operator":
        """For some of them, which have the shape of `items` on the first axes of its arguments."""
        return self

    def pointwise(self) -> "Operator":
        """For states that hold what `sample` gives."""
        return replace(self, sample=None)

    def within(self, layout: Layout) -> "Operator":
        """For states that go on beyond those of this layout, which are all that `sample` knows."""
        if (own := self.sample) is None:
            return self

        def sample(states: Array, network: Network) -> Array:
            first = np.ascontiguousarray(states[:, : layout.state_size])
            return own(first, replace(network, layout=layout))

        return replace(self, sample=sample)

    def steepness(self) -> "Operator":
        """The one whose function is the size of this one's derivative."""
        return Operator(lambda values: abs(self.slopes(values)))

    def reads_whole_states(self, network: Network) -> Mask:
        return np.full(network.size, self.sample is not None)


@dataclass(frozen=True)
class MixedOperator(Operator):
    """One of the `parts` for each observation set."""

    parts: tuple[Operator, ...] = ()
    #: each observation's set
    sets: Indices | None = None

    @classmethod
    def mixing(cls, parts: tuple[Operator, ...], sets: Indices | None = None) -> "MixedOperator":
        """`sets` must broadcast against the arguments."""

        def mixed(functions: list[Callable[[Array], Array]]) -> Callable[[Array], Array]:
            def apply(values: Array) -> Array:
                out = np.empty_like(values)
                for number, function in enumerate(functions):
                    own = np.broadcast_to(sets == number, values.shape)
                    out[own] = function(values[own])
                return out

            return apply

        def sample(states: Array, network: Network) -> Array:
            out = network.sample(states)
            for number, part in enumerate(parts):
                if part.sample and (own := network.stencils.sets == number).any():
                    out[:, own] = part.sample(states, network.subset(own))
            return out

        slope = mixed([part.slopes for part in parts])
        return cls(
            mixed([part.function for part in parts]),
            slope if any(part.derivative for part in parts) else None,
            sample if any(part.sample for part in parts) else None,
            mixed([part.probe for part in parts]),
            parts=parts,
            sets=sets,
        )

    def of(self, network: Network) -> Operator:
        return self.mixing(self.parts, network.stencils.sets)

    def at(self, items: Indices) -> Operator:
        assert self.sets is not None
        return self.mixing(self.parts, self.sets[items][..., None])

    def pointwise(self) -> Operator:
        return self.mixing(tuple(part.pointwise() for part in self.parts), self.sets)

    def within(self, layout: Layout) -> Operator:
        return self.mixing(tuple(part.within(layout) for part in self.parts), self.sets)

    def steepness(self) -> Operator:
        return self.mixing(tuple(part.steepness() for part in self.parts), self.sets)

    def reads_whole_states(self, network: Network) -> Mask:
        return np.array([part.sample is not None for part in self.parts])[network.stencils.sets]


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
    "arctan": Operator(np.arctan, lambda x: 1 / (1 + x * x)),
}

"""The observations of one analysis."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.error_models import ErrorModel, LaplaceErrors
from hpcpf.observations.network import Network
from hpcpf.observations.operators import Operator

T = TypeVar("T")


@dataclass(frozen=True)
class Scope:
    """What an observation set may change, where that is not the filter's to say."""

    radius: float | None = None
    vertical_radius: float | None = None
    #: variables in lower case; empty for all
    updates: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Observer:
    """All of y = h(x) + ε but the values. Cycles with the same network share one observer."""

    network: Network
    operator: Operator
    errors: ErrorModel
    #: one for each observation set, unless none has its own
    scopes: tuple[Scope, ...] = ()
    _derived: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def is_linear_gaussian(self) -> bool:
        return self.operator.linear and not isinstance(self.errors, LaplaceErrors)

    def sample(self, states: Array) -> Array:
        """What the operator's function is applied to, for each row x."""
        if self.operator.sample:
            network = self.network
            if network.inverse:
                states = network.inverse(np.arange(states.shape[1]), states.T).T
            return self.operator.sample(states, replace(network, inverse=None))
        return self.network.sample(states)

    def predict(self, states: Array) -> Array:
        """h(x) for each row x."""
        return self.operator.function(self.sample(states))

    def radii(self, key: str, default: float) -> Array:
        """Each observation's `radius` or `vertical_radius`."""
        own = [getattr(scope, key) or default for scope in self.scopes]
        return (
            np.array(own)[self.network.stencils.sets]
            if own
            else np.full(self.network.size, default)
        )

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Make something costly that depends on the network once, and keep it under `key`."""
        if key not in self._derived:
            self._derived[key] = make()
        return cast(T, self._derived[key])


@dataclass(frozen=True)
class Observations:
    """Observed values, which every rank holds, and their observer. There may be none."""

    observer: Observer
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def subset(self, kept: Mask) -> "Observations":
        if kept.all():
            return self
        old, network = self.observer, self.observer.network.subset(kept)
        errors = old.errors.subset(kept, network)
        return Observations(
            Observer(network, old.operator.of(network), errors, old.scopes), self.values[kept]
        )

    def innovations(self, states: Array) -> Array:
        """y − h(x) for each row x."""
        return self.values - self.observer.predict(states)

    def departures(self, states: Array) -> Array:
        """R^(−½) (y − h(x)) for each row x."""
        return self.observer.errors.whiten(self.innovations(states))

    def log_likelihood(self, states: Array) -> Array:
        """log p(y | x), up to a constant, for each row x."""
        return self.observer.errors.log_likelihood(self.innovations(states))

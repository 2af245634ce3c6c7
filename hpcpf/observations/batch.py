"""The observations of one analysis."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.general import GeneralErrors
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.operators import Operator
from hpcpf.parallel.holding import UNDIVIDED, Holding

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
    errors: Likelihood
    #: one for each observation set, unless none has its own
    scopes: tuple[Scope, ...] = ()
    _derived: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    #: if they are divided, the arrays are of those that this rank holds, and filters get `Shares`
    holding: Holding = UNDIVIDED
    #: present in such a share: each observation's number among all
    numbers: Indices | None = None

    @property
    def count(self) -> int:
        return self.holding.count if self.holding.is_divided else self.network.size

    def held(self, holding: Holding) -> "Observer":
        return replace(self, holding=holding)

    def with_errors(self, errors: Likelihood) -> "Observer":
        """It shares all that is `derived`. If they are divided, all ranks call this together."""
        return self if errors is self.errors else replace(self, errors=errors)

    def with_operator(self, operator: Operator, errors: Likelihood) -> "Observer":
        """The same for what is observed at the same places."""
        return Observer(
            self.network, operator, errors, self.scopes, self._derived, self.holding, self.numbers
        )

    def numbered(self, items: Indices) -> Indices:
        """The numbers among all, by which random draws are keyed."""
        return items if self.numbers is None else self.numbers[items]

    @property
    def is_linear_gaussian(self) -> bool:
        return self.operator.linear and self.errors.gaussian

    def sample(self, states: Array) -> Array:
        """What the operator's function is applied to, for each row x."""
        if self.operator.sample:
            network = self.network
            if network.inverse:
                states = network.inverse(np.arange(states.shape[1]), states.T).T
            return self.operator.sample(states, network.physical())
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
        """Make something costly that depends on the network once, and keep it under `key`.

        The errors may differ from one cycle to the next, so it must not depend on those.
        """
        if key not in self._derived:
            self._derived[key] = make()
        return cast(T, self._derived[key])


@dataclass(frozen=True)
class Observations:
    """Observed values and their observer. There may be none."""

    observer: Observer
    values: Array

    def __len__(self) -> int:
        return self.observer.count

    def subset(self, kept: Mask) -> "Observations":
        """If they are divided, all ranks call this together."""
        old = self.observer
        if old.holding.count_of(kept) == old.count:
            return self
        network = old.network.subset(kept)
        operator, errors = old.operator.subset(kept, network), old.errors.subset(kept, network)
        made = Observer(network, operator, errors, old.scopes, holding=old.holding.subset(kept))
        return Observations(made, self.values[kept])

    def innovations(self, states: Array) -> Array:
        """y − h(x) for each row x."""
        return self.values - self.observer.predict(states)

    def departures(self, states: Array) -> Array:
        """R^(−½) (y − h(x)) for each row x."""
        return self.observer.errors.whiten(self.innovations(states))

    def departures_at(self, items: Indices, sampled: Array) -> Array:
        """The same from a row of values at each of `items`, in place. Errors are independent."""
        predicted = self.observer.operator.at(items).function(sampled)
        np.subtract(self.values[items, None], predicted, out=sampled)
        sampled /= self.observer.errors.std[items, None]
        return sampled

    def terms(self, departures: Array, items: Indices | None = None) -> Array:
        """Each one's log density, up to a constant and kept finite, from its `departures`.

        Those have a row for each of `items`, or else a column for each observation.
        """
        errors = self.observer.errors
        if not isinstance(errors, GeneralErrors):
            return errors.terms(departures)
        if items is None:
            return errors.terms_of(self.values, departures, np.arange(len(self.values)))
        return np.ascontiguousarray(errors.terms_of(self.values[items], departures.T, items).T)

    def log_likelihood(self, states: Array) -> Array:
        """log p(y | x), up to a constant, for each row x."""
        return self.observer.errors.log_density(self.values, self.observer.predict(states))

"""What a filter must provide, and the forecast that most of them make."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters import released
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.forecaster import Leg
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import LAG
from hpcpf.filters.traits import NO_TRAITS, Trait, is_built_in
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.models.dynamics import Dynamics, Steering
from hpcpf.options import Auto


@dataclass(frozen=True)
class Filter:
    """No assimilation: a free ensemble forecast.

    Other filters are frozen dataclasses derived from this one, with their options as fields. All
    ranks call the methods: `forecast` and `analyse`, or `forecast_unobserved` in a cycle without
    observations.
    """

    #: what it requires of an experiment, whatever its options
    needs: ClassVar[tuple[Need, ...]] = ()
    #: the traits that it adds to those of its base classes
    declares: ClassVar[Trait] = NO_TRAITS
    #: how many copies of its share of the states, and of their predictions, a rank holds at most
    copies: ClassVar[tuple[float, float]] = (2, 1)
    #: how many N×N matrices
    matrices: ClassVar[int] = 0
    #: whether its analysis makes new particles of several, and so cannot carry their parameters
    mixes_particles: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        released.link_names(cls)

    @cached_property
    def traits(self) -> Trait:
        """What its classes declare, and what follows from its options and its methods."""
        cls, needs = type(self), self.all_needs
        traits = Trait.FREE_RUN if cls is Filter else NO_TRAITS
        for base in cls.__mro__:
            traits |= vars(base).get("declares", NO_TRAITS)
        traits = self._adjusted(traits)
        if self.estimated:
            traits &= ~Trait.WEIGHS
        if self.mixes_particles:
            traits |= Trait.MIXES
        if cls.forecast is not Filter.forecast:
            traits |= Trait.OWN_FORECAST
        if not is_built_in(cls.forecast):
            traits &= ~Trait.IN_PIECES
        if Trait.RERUNS in traits or not is_built_in(cls.forecast):
            traits |= Trait.LOOKS_AHEAD
        if Need.MODEL in needs or Need.MODEL_ERROR in needs:
            traits |= Trait.STEPS_MODEL
        own_steps = Trait.STEPS_MODEL in traits and Trait.RERUNS not in traits
        if own_steps or Need.RECTANGLE in needs:
            traits |= Trait.NATIVE_STATE
        return traits

    def _adjusted(self, traits: Trait) -> Trait:
        """The declared traits, with those that depend on the options or on a subclass's methods."""
        return traits

    @property
    def estimated(self) -> list[str]:
        """The options that are "auto"."""
        keys = "radius", "vertical_radius", "inflation"
        return [key for key in keys if isinstance(getattr(self, key, 0), Auto)]

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        """How many values a rank holds beside its `copies`."""
        return self.matrices * particles**2

    @property
    def all_needs(self) -> tuple[Need, ...]:
        """`needs`, and those that come with its options."""
        return (*self.needs, Need.CYCLES) if LAG.of(self) else self.needs

    @property
    def weighs_ahead(self) -> bool:
        """Whether its weights allow for the last step's model error, as the optimal ones do."""
        return False

    @property
    def can_collapse(self) -> bool:
        """Whether it weights whole particles by all the observations, with no remedy."""
        return False

    def log_constant(self, cycle: Cycle) -> float | None:
        """What its weights leave out of the log-likelihood, or None if that is not known."""
        return cycle.observations.observer.errors.log_constant

    def check_count(self, observations: int) -> None:
        """Refuse a cycle with so many, if its dense matrices could not hold them."""

    def choices(self, offered: set[Need]) -> dict[str, str]:
        """What the summary says of how the filter treats an experiment that meets these needs."""
        return {}

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array | None:
        """Move the particles to the observations' time.

        A proposal returns every particle's log p/q, by which the caller multiplies the weights.
        """
        end_forecast(ensemble, cycle)
        return None

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Turn the forecast into the analysis, and record `ess` if weights were evened out."""

    def as_forecast(self, ensemble: Ensemble, cycle: Cycle) -> AbstractContextManager[None]:
        """A context within which the particles are a whole forecast, to be scored and screened."""
        return nullcontext()

    def forecast_unobserved(self, ensemble: Ensemble, cycle: Cycle) -> Array | None:
        """Called in place of `forecast` if there are no observations to look ahead to."""
        return Filter.forecast(self, ensemble, cycle)

    def finish_forecast(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Called in place of `analyse` if every observation was rejected after the forecast."""

    def window_steps(self, cycle: Cycle) -> range:
        """The last steps of the cycle, which a filter that has the trait `RERUNS` runs again."""
        return cycle.steps

    def carry(self, items: int) -> dict[str, Array]:
        """The first value of `Cycle.carried`, on a rank with this many items of the state."""
        return {}


released.link_names(Filter)
released.add_flags(Filter)


def propagate(
    ensemble: Ensemble,
    cycle: Cycle,
    dynamics: Dynamics,
    steps: range,
    steering: Steering | None = None,
) -> Array:
    """Take `steps` with every particle, and return the log p/q of all particles."""
    log_ratio = None
    if steps:
        log_ratio = cycle.require_forecaster().advance(ensemble, cycle, dynamics, steps, steering)
    return np.zeros(ensemble.size) if log_ratio is None else log_ratio


def end_forecast(ensemble: Ensemble, cycle: Cycle, steering: Steering | None = None) -> Array:
    """`propagate` through all of the cycle's steps, after which the particles are the forecast."""
    log_ratio = None
    if cycle.steps:
        legs = [Leg(cycle.dynamics, cycle.steps, steering)]
        log_ratio = cycle.require_forecaster().complete(ensemble, cycle, legs)[0]
    return np.zeros(ensemble.size) if log_ratio is None else log_ratio

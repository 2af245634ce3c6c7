"""What a filter is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError
from hpcpf.filters.needs import Need
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.dynamics import Dynamics
from hpcpf.models.parameters import Parameters
from hpcpf.numerics.covariance import Covariance
from hpcpf.numerics.random import Rows, Stream
from hpcpf.observations.batch import Observations
from hpcpf.observations.shares import Shares
from hpcpf.parallel.relay import Relay

T = TypeVar("T")


@dataclass(frozen=True)
class Window:
    """The steps of a cycle that a filter may run again."""

    #: this rank's particles before them
    start: Array
    #: takes the ensemble through them, with no model error
    run: Callable[[Ensemble], None]


@dataclass
class Cycle:
    """One forecast and the analysis that ends it."""

    #: counted from 1
    number: int
    steps: range
    observations: Observations
    #: absent in a single analysis; filters use `dynamics`
    forecast_model: Dynamics | None
    #: the state's tiles
    domain: Domain
    seed: int
    timers: Timers
    #: what the filter keeps between cycles, with a row for each of this rank's items
    carried: dict[str, Array] = field(default_factory=dict)
    #: the mean and the covariance of the run's first ensemble, if they are known
    initial_law: Callable[[], tuple[Array, Covariance] | None] = lambda: None
    #: what the filter has to report; the names are those of `diagnostics.history`
    scores: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: fields to save beside the mean, with a value for each of this rank's items
    maps: dict[str, Array] = field(default_factory=dict)
    #: a job that ranks do between the forecast's steps
    background: Relay | None = None
    #: what is kept between cycles, and is the same on all ranks
    kept: dict[str, Array] = field(default_factory=dict)
    #: takes the place of the model's steps, if the model is a program
    program: Callable[[Ensemble, "Cycle", Dynamics, range], None] | None = None
    #: whether members have files that hold more than the state
    partial: bool = False
    #: warnings of mishaps that changed no result, and that the summary therefore leaves out
    remarks: list[str] = field(default_factory=list)
    #: present if the filter has the need `RERUN`, and then updates the parameters itself
    window: Window | None = None
    parameters: Parameters | None = None
    _made: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def dynamics(self) -> Dynamics:
        if self.forecast_model is None:
            raise InputError(
                f"the filter needs {Need.MODEL.value}, and a single analysis has none."
            )
        return self.forecast_model

    @property
    def last_step(self) -> int:
        """The step at whose end the analysis stands. A first cycle may have no steps."""
        return self.steps.stop - 1

    @property
    def layout(self) -> Layout:
        return self.observations.observer.network.layout

    @property
    def grid(self) -> Grid:
        """For filters that have the need `RECTANGLE`."""
        if self.layout.grid is None:
            raise InputError(f"the filter needs {Need.RECTANGLE.value}.")
        return self.layout.grid

    @property
    def has_whole_particles(self) -> bool:
        """Whether all of each member is analysed, so that members may be mixed freely."""
        partial = self.partial or any(field.auxiliary for field in self.layout)
        return self.forecast_model is not None and not partial

    def once(self, key: str, make: Callable[[], T]) -> T:
        """Make something once in this cycle, however many tiles ask for it."""
        if key not in self._made:
            self._made[key] = make()
        return cast(T, self._made[key])

    def made(self, key: str) -> Any:
        """What `once` has made, if anything."""
        return self._made.get(key)

    def report_minimisations(self, converged: Mask) -> None:
        """Count and warn of those that failed, among all ranks'."""
        failures = self.scores["unconverged"] = int((~converged).sum())
        if failures:
            self.warnings.append(
                f"{failures} of {len(converged)} minimisations in cycle {self.number} did not "
                "converge: raise filter.iterations"
            )

    def seen_in(self, shares: Shares) -> "Cycle":
        """This cycle with the observations in which `shares.items` count."""
        own = shares.of(self.observations)
        return self if own is self.observations else replace(self, observations=own)

    def reseeded(self, number: int) -> "Cycle":
        """This cycle with other random numbers, for a step that is repeated within it."""
        return replace(self, seed=self.seed + ((number + 1) << 64))

    def afresh(self) -> "Cycle":
        """This cycle without what `once` has made."""
        return replace(self, _made={})

    def generator(self, purpose: str) -> np.random.Generator:
        """A generator that is the same on every rank, and new in every cycle."""
        return Stream(self.seed, purpose).generator(self.number)

    def normal(self, purpose: str, rows: Rows, size: int) -> Array:
        """Standard normals, a row for each global index in `rows`."""
        return Stream(self.seed, purpose).normal(self.number, rows, size)

    def uniform(self, purpose: str, rows: Rows, size: int) -> Array:
        """Uniforms in (0, 1), a row for each global index in `rows`."""
        return Stream(self.seed, purpose).uniform(self.number, rows, size)

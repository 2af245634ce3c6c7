"""What a filter is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError
from hpcpf.filters.forecaster import Forecaster
from hpcpf.filters.memory import Memory
from hpcpf.filters.needs import Need
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.dynamics import Dynamics
from hpcpf.models.parameters import Parameters
from hpcpf.numerics.random import Rows, Stream
from hpcpf.numerics.rotation import Rotation
from hpcpf.observations.batch import Observations
from hpcpf.observations.shares import Shares
from hpcpf.parallel.relay import Relay

T = TypeVar("T")


@dataclass(frozen=True)
class Window:
    """The steps of a cycle that a filter may run again."""

    #: this rank's particles before them, which are among the ensemble's `companions`
    start: Array
    #: takes the ensemble through them, with no model error
    run: Callable[[Ensemble], None]
    #: whether that gives the forecast itself, to which nothing has been added
    repeats_forecast: bool
    #: those that the filter is to update between its runs
    parameters: Parameters
    #: the step at whose end it starts
    start_step: int = 0


@dataclass
class Cycle:
    """One forecast and the analysis that ends it.

    A stage that changes what the filter sees makes a new one. They share all that is recorded.
    """

    #: counted from 1
    number: int
    steps: range
    observations: Observations
    #: the tiles of the state that the `observations` read
    domain: Domain
    seed: int
    timers: Timers
    #: absent in a single analysis
    forecaster: Forecaster | None = None
    memory: Memory = field(default_factory=Memory)
    #: present if the filter has the trait `RERUNS`
    window: Window | None = None
    #: the steps after which the model's accumulators are set to zero
    resets: Sequence[int] = ()
    #: a job that ranks do between the forecast's steps
    background: Relay | None = None
    #: whether the forecast will be transposed, so that it pays to send particles on as theirs ends
    sends_ahead: bool = False
    #: what the filter has to report; the names are those of `diagnostics.history`
    scores: dict[str, float] = field(default_factory=dict)
    #: fields to save beside the mean, with a value for each of this rank's items
    maps: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: warnings that the summary leaves out, since they change no result
    remarks: list[str] = field(default_factory=list)
    _once: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def carried(self) -> dict[str, Array]:
        """What the filter keeps between cycles, with a row for each of this rank's items."""
        return self.memory.carried

    @carried.setter
    def carried(self, arrays: dict[str, Array]) -> None:
        self.memory.carried = arrays

    @property
    def kept(self) -> dict[str, Array]:
        """What the filter keeps between cycles, and is the same on all ranks."""
        return self.memory.kept

    @kept.setter
    def kept(self, arrays: dict[str, Array]) -> None:
        self.memory.kept = arrays

    def require_forecaster(self) -> Forecaster:
        if self.forecaster is None:
            raise InputError(
                f"the filter needs {Need.MODEL.value}, and a single analysis has none."
            )
        return self.forecaster

    @property
    def dynamics(self) -> Dynamics:
        return self.require_forecaster().dynamics

    @property
    def last_piece(self) -> range:
        """The last steps, whose model error is added at once: one, or a program's last run."""
        return self.dynamics.last_piece(self.steps)

    @property
    def last_step(self) -> int:
        """The step at whose end the analysis stands. A first cycle may have no steps."""
        return self.steps.stop - 1

    @property
    def layout(self) -> Layout:
        return self.observations.observer.network.layout

    @property
    def grid(self) -> Grid:
        """For a user's filter that has the need `RECTANGLE`."""
        if self.layout.grid is None:
            raise InputError(f"the filter needs {Need.RECTANGLE.value}.")
        return self.layout.grid

    @property
    def has_whole_particles(self) -> bool:
        """Whether all of each member is analysed, so that members may be mixed freely."""
        if self.forecaster is None or self.forecaster.holds_more:
            return False
        return not any(field.auxiliary for field in self.layout)

    def once(self, key: str, make: Callable[[], T]) -> T:
        """Make something once in this cycle, however many tiles ask for it."""
        if key not in self._once:
            self._once[key] = make()
        return cast(T, self._once[key])

    def recall(self, key: str) -> Any:
        """What `once` has made, if anything."""
        return self._once.get(key)

    def rotation(self) -> Rotation:
        """This cycle's random rotation of the particles."""
        count = self.domain.particles.count
        return self.once("rotation", lambda: Rotation(count, self.generator("rotation")))

    @property
    def applied_rotation(self) -> Rotation | None:
        """The same if the filter has asked for it on this rank, as it then has on the root."""
        return cast(Rotation | None, self.recall("rotation"))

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
        return replace(self, _once={})

    def generator(self, purpose: str) -> np.random.Generator:
        """A generator that is the same on every rank, and new in every cycle."""
        return Stream(self.seed, purpose).generator(self.number)

    def normal(self, purpose: str, rows: Rows, size: int) -> Array:
        """Standard normals, a row for each global index in `rows`."""
        return Stream(self.seed, purpose).normal(self.number, rows, size)

    def uniform(self, purpose: str, rows: Rows, size: int) -> Array:
        """Uniforms in (0, 1), a row for each global index in `rows`."""
        return Stream(self.seed, purpose).uniform(self.number, rows, size)

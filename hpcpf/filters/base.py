"""What a filter is given, and what it must provide."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import DivergenceError, InputError
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.models.dynamics import Dynamics, Steering
from hpcpf.models.parameters import Parameters
from hpcpf.numerics.covariance import Covariance
from hpcpf.numerics.random import Rows, Stream
from hpcpf.observations.batch import Observations
from hpcpf.observations.shares import Shares
from hpcpf.options import Auto, option
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.relay import Relay
from hpcpf.parallel.transposition import Domain

T = TypeVar("T")

#: The most variables whose covariance matrix the Kalman filter forms.
LARGEST_LINEAR = 4096


class Need(Enum):
    """What a filter may demand of an experiment. It is refused before the run if it cannot."""

    MODEL = "a model to forecast with ('hpcpf run')"
    RERUN = "a model to run again ('hpcpf run'), since it has filter.rerun"
    CYCLES = "earlier analyses to smooth ('hpcpf run'), since it has a filter.lag"
    MODEL_ERROR = "a model with additive Gaussian error (a [model_error] table in 'hpcpf run')"
    WHITE_ERROR = 'a transition density that factorises over the grid (model_error.kind = "white")'
    LINEAR_MODEL = f"a linear model of at most {LARGEST_LINEAR:,} variables"
    ADJOINT = "a model with `tangent` and `adjoint` steps"
    NO_MODEL_ERROR = 'a deterministic model (model_error.kind = "none")'
    INDEPENDENT_ERRORS = "independent observation errors (no observations.error_length)"
    LINEAR_OPERATOR = 'a linear observation operator (observations.operator = "identity")'
    GAUSSIAN_ERRORS = 'Gaussian observation errors (observations.error_kind other than "laplace")'
    POINTWISE_OPERATOR = "an operator of the value at each observation (`apply`, not `predict`)"
    TWO_PARTICLES = "at least two particles (ensemble.size)"
    RECTANGLE = "all variables on one rectangular or curvilinear grid"
    WHOLE_STATE = "a state with neither land nor auxiliary variables"
    LEVELS = "a variable with levels, since it has a filter.vertical_radius"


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

    def stage(self, number: int) -> "Cycle":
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


@dataclass(frozen=True)
class Filter:
    """No assimilation: a free ensemble forecast.

    Other filters are frozen dataclasses derived from this one, with their options as fields. All
    ranks call the methods: `forecast` and `analyse`, or `drift` in a cycle without observations.
    """

    needs: ClassVar[tuple[Need, ...]] = ()
    #: how many copies of its share of the states, and of their predictions, a rank holds at most
    copies: ClassVar[tuple[float, float]] = (2, 1)
    #: how many N×N matrices
    matrices: ClassVar[int] = 0
    #: whether its `radius` and its `inflation` may be "auto"
    tunable: ClassVar[bool] = False
    #: whether its analysis makes new particles of several, and so cannot carry their parameters
    mixes_particles: ClassVar[bool] = False
    #: whether it moves the particles so that their weights come out equal
    evens_weights: ClassVar[bool] = False

    @property
    def estimated(self) -> list[str]:
        """The options that are "auto"."""
        return [key for key in ("radius", "inflation") if isinstance(getattr(self, key, 0), Auto)]

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        """How many values a rank holds beside its `copies`."""
        return self.matrices * particles**2

    @property
    def demands(self) -> tuple[Need, ...]:
        """`needs`, for a filter whose options change them."""
        return self.needs

    @property
    def takes_transforms(self) -> bool:
        """Whether its analysis can work on transformed values, which no model can take."""
        return self.is_plain and Need.RERUN not in self.demands

    @property
    def is_plain(self) -> bool:
        """Whether it works neither with the model's steps nor with the grid itself."""
        return not {Need.MODEL, Need.MODEL_ERROR, Need.RECTANGLE} & set(self.demands)

    @property
    def works_on_shares(self) -> bool:
        """Whether a rank needs the observations near its tiles alone, as `Shares` gives them."""
        return False

    @property
    def weighs_ahead(self) -> bool:
        """Whether its weights allow for the last step's model error, as the optimal ones do."""
        return False

    @property
    def can_collapse(self) -> bool:
        """Whether it weights whole particles by all the observations, with no remedy."""
        return False

    def choices(self, offered: set[Need]) -> dict[str, str]:
        """What the summary says of how the filter treats an experiment that meets these needs."""
        return {}

    def forecast(self, ensemble: Ensemble, cycle: Cycle) -> Array | None:
        """Move the particles to the observations' time.

        A proposal returns every particle's log p/q, by which the caller multiplies the weights.
        """
        propagate(ensemble, cycle, cycle.dynamics, cycle.steps)
        return None

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Turn the forecast into the analysis, and record `ess` if weights were evened out."""

    def as_forecast(self, ensemble: Ensemble, cycle: Cycle) -> AbstractContextManager[None]:
        """A context within which the particles are a whole forecast, to be scored and screened."""
        return nullcontext()

    def drift(self, ensemble: Ensemble, cycle: Cycle) -> Array | None:
        return Filter.forecast(self, ensemble, cycle)

    def coast(self, ensemble: Ensemble, cycle: Cycle) -> None:
        """Called in place of `analyse` if every observation was rejected after the forecast."""

    def carry(self, items: int) -> dict[str, Array]:
        """The first value of `Cycle.carried`, on a rank with this many items of the state."""
        return {}


@dataclass(frozen=True)
class Lagging(Filter):
    """A filter whose analysis can be applied to the earlier ones in `Ensemble.past`."""

    _: KW_ONLY
    lag: int = option(
        0, "smooth so many earlier analyses with each cycle's observations", minimum=0, maximum=1000
    )

    @property
    def demands(self) -> tuple[Need, ...]:
        return (*super().demands, *[Need.CYCLES] * bool(lag_of(self)))


def lag_of(method: Filter) -> int:
    """A user's own filter may declare an option of that name, which is then none of ours."""
    declared = getattr(method, "__dataclass_fields__", {}).get("lag")
    ours = declared is Lagging.__dataclass_fields__["lag"]
    return method.lag if isinstance(method, Lagging) and ours else 0


def refuse_lag(method: Filter) -> None:
    if lag_of(method):
        raise InputError(
            "this filter's analysis is neither a transform nor a resampling, so it cannot smooth. "
            "Remove filter.lag, or use letkf, lnetf or esmda."
        )


def propagate(
    ensemble: Ensemble,
    cycle: Cycle,
    dynamics: Dynamics,
    steps: range,
    steering: Steering | None = None,
) -> Array:
    """Take `steps` with every particle, and return the log p/q of all particles.

    The movement norms are recorded unless the cycle already has them.
    """
    if steps and cycle.program:
        cycle.program(ensemble, cycle, dynamics, steps)
    if not steps or cycle.program:
        return np.zeros(ensemble.size)
    names = dynamics.norm_names(steered=steering is not None)
    table = np.empty((len(ensemble.mine), 2 + len(names)))
    pause = cycle.background.poll if cycle.background else None
    for particles, rows in ensemble.batches():
        passage = dynamics.advance(ensemble.states[rows], particles, steps, steering, pause)
        table[rows, 0], table[rows, 1] = passage.log_ratio, passage.failed_at
        table[rows, 2:] = passage.norms
    if cycle.background:
        cycle.background.finish()
    cycle.timers.wait()
    table = ensemble.gather(table)
    failed_at = table[:, 1].astype(np.int64)
    if failed_at.any():
        _retire(ensemble, cycle, failed_at)
    for name, norm in zip(names, table[failed_at == 0, 2:].mean(axis=0), strict=True):
        cycle.scores.setdefault(name, float(norm))
    return table[:, 0]


def _retire(ensemble: Ensemble, cycle: Cycle, failed_at: Indices) -> None:
    """Give failed particles zero weight and a sound particle's state, so that no NaN spreads."""
    failed, weighty = failed_at > 0, ensemble.log_weights > -np.inf
    if not (weighty & ~failed).any():
        raise DivergenceError(
            f"every particle had turned NaN or overflowed by step {failed_at[weighty].max()} "
            f"(cycle {cycle.number}). Try a smaller model.dt or ensemble.initial_spread, or "
            "milder options for the filter."
        )
    ensemble.reweight(np.where(failed, -np.inf, 0.0))
    best = ensemble.weights.argmax()
    ensemble.copy_from(lambda: np.where(failed, best, np.arange(ensemble.size)))
    lost = np.flatnonzero(failed & weighty)
    if len(lost):
        cycle.scores["failed_particles"] = cycle.scores.get("failed_particles", 0) + len(lost)
        named = [f"particle {i} at step {failed_at[i]}" for i in lost[:3]]
        more = f" and {len(lost) - 3} more" if len(lost) > 3 else ""
        cycle.warnings.append(f"{', '.join(named)}{more} turned NaN or overflowed: weight set to 0")

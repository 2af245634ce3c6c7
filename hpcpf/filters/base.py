"""What a filter must provide, and the forecast that most of them make."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import DivergenceError, InputError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.dynamics import Dynamics, Steering
from hpcpf.options import Auto, option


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

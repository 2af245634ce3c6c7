"""Filters that work on columns: all particles' values at this rank's part of the grid.

Every such filter takes the same steps, in this order:

1. resample, if the weights are unequal;
2. inflate the forecast, and `update` it;
3. `finish`: redraw, relax to the prior perturbations, rotate, add jitter, and relax to the prior
   spread.

`Rotating` and `Weighting` add the options of two of those steps, and have no say in the order.
"""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.filters.base import Lagging
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import total
from hpcpf.numerics.rotation import Rotation
from hpcpf.numerics.weights import effective_size
from hpcpf.options import option


@dataclass
class Update:
    """The prior and the analysis, with a row for each of this rank's items."""

    prior: Array
    analysis: Array
    #: what the update found at each item, such as its `ess`
    notes: dict[str, Array] = field(default_factory=dict)
    #: where these rows stand among all of this rank's
    rows: slice = field(default_factory=lambda: slice(None))

    def part(self, rows: slice) -> "Update":
        notes = {name: note[rows] for name, note in self.notes.items()}
        return Update(self.prior[rows], self.analysis[rows], notes, rows)

    @property
    def influence(self) -> Array:
        """The sum of the tapers of the observations that each item sees, but at most 1."""
        return np.minimum(self.notes.get("influence", np.ones(len(self.prior))), 1.0)


def anomalies(values: Array) -> Array:
    """Departures from the mean over particles, which are on the last axis."""
    return values - values.sum(axis=-1, keepdims=True) / values.shape[-1]


def inflate(values: Array, factor: float) -> Array:
    """Multiply the anomalies of each row by `factor`, in place."""
    if factor != 1:
        _inflate(values, factor)
    return values


@kernel
def _inflate(values: Array, factor: float) -> None:
    for item in range(len(values)):
        row = values[item]
        mean = total(row) / len(row)
        for k in range(len(row)):
            row[k] = mean + factor * (row[k] - mean)


@dataclass(frozen=True)
class ColumnFilter(Lagging):
    """Takes equally weighted particles, resampling first if need be, and returns such."""

    needs: ClassVar[tuple[Need, ...]] = (Need.TWO_PARTICLES,)
    tunable: ClassVar[bool] = True
    mixes_particles: ClassVar[bool] = True

    inflation: float = option(
        1.0, 'factor on the forecast anomalies, or "auto"', above=0, maximum=1e6, auto=True
    )
    rtps: float = option(
        0.0,
        "relaxation to prior spread: the part of the lost spread restored",
        minimum=0,
        maximum=2,
    )
    _: KW_ONLY
    rtpp: float = option(
        0.0,
        "relaxation to prior perturbations: the forecast's part in each member's anomaly",
        minimum=0,
        maximum=1,
    )

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        with np.errstate(all="ignore"):
            past, update = ensemble.past, self.update(ensemble, cycle)
            if past is not None and ensemble.past is past:
                raise InputError("this filter's `update` cannot smooth. Remove filter.lag.")
            del past
            step = max(1, 2**16 // ensemble.size)
            for start in range(0, len(update.prior), step):
                self.finish(cycle, part := update.part(slice(start, start + step)))
                if ensemble.past is not None:
                    self._rotate_past(cycle, ensemble.past[part.rows], part.influence)
                del part
        self.record(cycle, update.notes)
        analysis = update.analysis
        del update
        cycle.timers.wait()
        ensemble.take_columns(cycle.domain, analysis)

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        """Get the prior with `prior_columns`, and analyse it."""
        raise NotImplementedError

    def prior_columns(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        """The inflated forecast. The ensemble has no states from here until the analysis ends."""
        return inflate(ensemble.yield_columns(cycle.domain), self.inflation)

    def finish(self, cycle: Cycle, part: Update) -> None:
        """Touch up some rows of the analysis, each on its own. All filters keep this order."""
        self._redraw(cycle, part)
        self._relax_perturbations(part)
        self._rotate(cycle, part)
        self._add_jitter(cycle, part)
        self._relax_spread(part)

    def _redraw(self, cycle: Cycle, part: Update) -> None:
        """Noise that is part of the method itself, as in the LAPF."""

    def _relax_perturbations(self, part: Update) -> None:
        if self.rtpp:
            part.analysis += self.rtpp * anomalies(part.prior - part.analysis)

    def _rotate(self, cycle: Cycle, part: Update) -> None:
        """See `Rotating`."""

    def _rotate_past(self, cycle: Cycle, past: Array, influence: Array) -> None:
        """A rotation renames the particles, at all times alike. The other steps act on the last."""
        rows = past.reshape(-1, past.shape[2])
        self._rotate(cycle, Update(rows, rows, {"influence": influence.repeat(past.shape[1])}))

    def _add_jitter(self, cycle: Cycle, part: Update) -> None:
        """See `Weighting`."""

    def _relax_spread(self, part: Update) -> None:
        if self.rtps:
            before, after = part.prior.std(axis=1), part.analysis.std(axis=1)
            growth = self.rtps * (before - after) / np.where(after > 1e-12 * before, after, np.inf)
            part.analysis += growth[:, None] * anomalies(part.analysis)

    def record(self, cycle: Cycle, notes: dict[str, Array]) -> None:
        """Turn the notes into scores and maps."""


@dataclass(frozen=True)
class Rotating(ColumnFilter):
    rotate: bool = option(False, "rotate the analysis at random, keeping mean and covariance")

    def _rotates(self, cycle: Cycle) -> bool:
        return self.rotate

    def _rotate(self, cycle: Cycle, part: Update) -> None:
        """One rotation serves the whole grid. It fades out where the observations do."""
        if self._rotates(cycle):
            count = part.prior.shape[1]
            rotation = cycle.once("rotation", lambda: Rotation(count, cycle.generator("rotation")))
            rotation.apply(part.analysis, part.influence)


@dataclass(frozen=True)
class Weighting(ColumnFilter):
    """The options of the particle filters among them, whose updates note `ess` and `power`."""

    has_kalman_step: ClassVar[bool] = False

    min_ess: float = option(
        0.0,
        "temper the likelihood until the ESS is this fraction of the ensemble; 0 for never",
        minimum=0,
        maximum=1,
    )
    jitter: float = option(
        0.0,
        "noise after the analysis, in units of forecast spread × √((1 − ESS/N)/N)",
        minimum=0,
        maximum=1e6,
    )

    @property
    def can_collapse(self) -> bool:
        return not self.min_ess and not self._is_local

    @property
    def _is_local(self) -> bool:
        return any(getattr(self, key, math.inf) < math.inf for key in ("radius", "vertical_radius"))

    def _add_jitter(self, cycle: Cycle, part: Update) -> None:
        if self.jitter:
            # It makes up for sampling error, so it vanishes with even weights and with large N.
            count = part.prior.shape[1]
            lost = np.maximum(1 - part.notes["ess"] / count, 0.0) / count
            add_shuffled_anomalies(cycle, part, self.jitter * np.sqrt(lost) * (part.influence > 0))

    def record(self, cycle: Cycle, notes: dict[str, Array]) -> None:
        domain = cycle.domain
        both = np.column_stack([notes.get(name, np.empty(0)) for name in ("ess", "power")])
        ess, power = domain.total(both) / domain.tiling.length
        cycle.scores |= {"ess": float(ess), "likelihood_power": float(power)}
        if self._is_local:
            cycle.maps["local_ess"] = both[:, 0]


def weight_notes(weights: Array, powers: Array) -> dict[str, Array]:
    return {"ess": effective_size(weights), "power": powers}


def add_shuffled_anomalies(cycle: Cycle, part: Update, scale: Array) -> None:
    """Add noise with zero mean and `scale`² times the prior's covariance.

    Each particle gets a random sum of a few others' anomalies, the same at every point. So the
    noise is as smooth as the model's own fields, and its cost is linear in N.
    """
    count, terms = part.prior.shape[1], 4

    def draw() -> list[tuple[np.ndarray, Array]]:
        rng = cycle.generator("jitter")
        return [(rng.permutation(count), rng.normal(size=(count,))) for _ in range(terms)]

    prior, noise = anomalies(part.prior), np.zeros_like(part.prior)
    for order, factors in cycle.once("jitter", draw):
        noise += prior.take(order, axis=1) * factors
    part.analysis += (scale / np.sqrt(terms))[:, None] * anomalies(noise)

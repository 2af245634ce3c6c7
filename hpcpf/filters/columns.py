"""Filters that work on columns: all particles' values at this rank's part of the grid.

Every such filter takes the same steps, in this order:

1. resample, if the weights are unequal;
2. inflate the forecast, and `update` it;
3. `finish`: redraw, relax to the prior perturbations, rotate, add jitter, and relax to the prior
   spread.

A filter rotates and adds jitter only if it offers those `shared_options`.
"""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import Filter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.shared_options import JITTER, LAG, MIN_ESS, ROTATE
from hpcpf.filters.traits import Trait, is_built_in
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import total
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
    #: whether the observations reach nearly all of the state, if the update has looked
    covered: bool = False

    def part(self, rows: slice) -> "Update":
        notes = {name: note[rows] for name, note in self.notes.items()}
        return Update(self.prior[rows], self.analysis[rows], notes, rows, self.covered)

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
class ColumnFilter(Filter):
    """Takes equally weighted particles, resampling first if need be, and returns such."""

    needs: ClassVar[tuple[Need, ...]] = (Need.TWO_PARTICLES,)
    declares: ClassVar[Trait] = Trait.ON_TILES | Trait.SMOOTHS | Trait.TUNES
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
    lag: int = LAG.field()
    rtpp: float = option(
        0.0,
        "relaxation to prior perturbations: the forecast's part in each member's anomaly",
        minimum=0,
        maximum=1,
    )

    def _adjusted(self, traits: Trait) -> Trait:
        """A user's own `analyse` gets the rows, and so does their own `update`."""
        if not (is_built_in(type(self).analyse) and is_built_in(type(self).update)):
            traits &= ~Trait.ON_TILES
        return super()._adjusted(traits)

    @property
    def can_collapse(self) -> bool:
        return MIN_ESS.is_offered_by(self) and not MIN_ESS.of(self) and not self._is_local

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        with np.errstate(all="ignore"):
            update = self.update(ensemble, cycle)
            step = max(1, 2**16 // ensemble.size)
            for start in range(0, len(update.prior), step):
                part = update.part(slice(start, start + step))
                self.finish(cycle, part)
                if ensemble.past is not None:
                    self._rotate_past(cycle, ensemble.past[part.rows], part)
        self.record(cycle, update.notes)
        ensemble.set_columns(cycle.domain, update.analysis)
        cycle.timers.wait()
        if Trait.ON_TILES not in self.traits:
            ensemble.to_rows()

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        """Get the prior with `prior_columns`, and analyse it."""
        raise NotImplementedError

    def prior_columns(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        """The inflated forecast, which takes the place of the ensemble's values."""
        return inflate(ensemble.columns_to_change(cycle.domain), self.inflation)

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

    def _rotates(self, cycle: Cycle, part: Update) -> bool:
        return ROTATE.of(self)

    def _rotate(self, cycle: Cycle, part: Update) -> None:
        """One rotation serves the whole grid. It fades out where the observations do."""
        if self._rotates(cycle, part):
            cycle.rotation().apply(part.analysis, part.influence)

    def _rotate_past(self, cycle: Cycle, past: Array, part: Update) -> None:
        """A rotation renames the particles, at all times alike. The other steps act on the last."""
        if len(past) and self._rotates(cycle, part):
            influence = part.influence[: len(past)].repeat(past.shape[1])
            cycle.rotation().apply(past.reshape(-1, past.shape[2]), influence)

    def _add_jitter(self, cycle: Cycle, part: Update) -> None:
        if jitter := JITTER.of(self):
            # It makes up for sampling error, so it vanishes with even weights and with large N.
            count = part.prior.shape[1]
            lost = np.maximum(1 - part.notes["ess"] / count, 0.0) / count
            add_shuffled_anomalies(cycle, part, jitter * np.sqrt(lost) * (part.influence > 0))

    def _relax_spread(self, part: Update) -> None:
        if self.rtps:
            before, after = part.prior.std(axis=1), part.analysis.std(axis=1)
            growth = self.rtps * (before - after) / np.where(after > 1e-12 * before, after, np.inf)
            part.analysis += growth[:, None] * anomalies(part.analysis)

    def record(self, cycle: Cycle, notes: dict[str, Array]) -> None:
        """Turn the notes of any weights into scores and maps. A rank without tiles has none."""
        domain = cycle.domain
        if not domain.comm.anyone("ess" in notes):
            return
        table = np.full((domain.length, 2), np.nan)
        table[:, 0], table[:, 1] = notes.get("ess", np.nan), notes.get("power", np.nan)
        table = np.where(np.isnan(table), [domain.particles.count, 1.0], table)
        ess, power = domain.total(table) / domain.tiling.length
        cycle.scores |= {"ess": float(ess), "likelihood_power": float(power)}
        if self._is_local:
            cycle.maps["local_ess"] = table[:, 0]

    @property
    def _is_local(self) -> bool:
        return any(getattr(self, key, math.inf) < math.inf for key in ("radius", "vertical_radius"))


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

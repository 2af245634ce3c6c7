"""Ensemble transforms, and their global use. `local.localized` applies them site by site."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Decomposition, Transposition
from hpcpf.filters.columns import ColumnFilter, Update, inflate, weight_notes
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.traits import Trait
from hpcpf.filters.views import SharedView, TaperedView, View
from hpcpf.geometry.tiles import tile_sequence
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.tempering import temper
from hpcpf.observations.shares import Shares


@dataclass
class Evidence:
    """What some sites know. The values of `observed` are the `departures`."""

    cycle: Cycle
    observed: View
    #: the state round each site, for transforms that have a `state_radius`
    state: View | None = None
    #: a value for each site, under any name; `Update.notes` gets them for each item
    notes: dict[str, Array] = field(default_factory=dict)
    #: arrays with a first axis of sites, which a transform updates in place from pass to pass
    kept: dict[str, Array] = field(default_factory=dict)

    def tempered(self, powers: Array) -> "Evidence":
        """With each site's likelihood raised to its power."""
        return Evidence(self.cycle, self.observed.scaled(powers), self.state, self.notes)

    def at(self, sites: slice) -> "Evidence":
        """What some of the sites know."""
        kept = {name: values[sites] for name, values in self.kept.items()}
        state = self.state and self.state.at(sites)
        part = Evidence(self.cycle, self.observed.at(sites), state, kept=kept)
        part.innovation, part.spread = self.innovation, self.spread
        return part

    @property
    def departures(self) -> Array:
        """R^(−½) (y − h(x)), with a row for each observation and a column for each particle."""
        return self.observed.values

    def perturbations(self) -> Array:
        """Standard normals like the `departures`, which are the same wherever they are seen."""
        numbers = self.cycle.observations.observer.numbered(self.observed.items)
        return self.cycle.normal("perturbed observations", numbers, self.departures.shape[1])

    @cached_property
    def innovation(self) -> Array:
        """R^(−½) (y − mean h(x)), as a column."""
        return self.departures.sum(axis=1, keepdims=True) / self.departures.shape[1]

    @cached_property
    def spread(self) -> Array:
        """Y = R^(−½) (h(x) − mean h(x)) / √(N − 1)."""
        return (self.departures - self.innovation) * (-1 / math.sqrt(self.departures.shape[1] - 1))

    @cached_property
    def log_likelihood(self) -> Array:
        """Σ ρ log p(y | x), with a row for each site."""
        return self.observed.sum(
            self.cycle.observations.terms(self.departures, self.observed.items)
        )

    @property
    def influence(self) -> Array:
        """The sum of each site's tapers, but at most 1, with axes for rows and particles."""
        return np.minimum(self.observed.sum(np.ones((len(self.departures), 1))), 1.0)[..., None]

    def weights(self, min_ess: float) -> Array:
        """Each site's normalised weights, tempered if need be."""
        weights, powers = temper(self.log_likelihood, min_ess)
        self.notes |= weight_notes(weights, powers)
        return weights


#: From the number of a patch and its evidence, the evidence to use.
Revision = Callable[[int, Evidence], Evidence]


def unrevised(patch: int, evidence: Evidence) -> Evidence:
    return evidence


@dataclass(frozen=True)
class Transform(ColumnFilter):
    """A filter that computes the new members from the old ones, with all observations at once."""

    declares: ClassVar[Trait] = Trait.ONE_TRANSFORM
    copies: ClassVar[tuple[float, float]] = (4, 4)

    def transform(self, evidence: Evidence, values: Array) -> Array:
        """The analysis of `values`, whose axes are sites, rows and particles.

        A row's bits must not depend on the other rows, since their number depends on the ranks.
        """
        raise NotImplementedError

    def state_radius(self) -> float | None:
        """How far round a site the transform looks at the state, if it does."""
        return None

    def observed_columns(self, ensemble: Ensemble, cycle: Cycle, shares: Shares) -> Array:
        """The departures of the inflated forecast, at the observations that this rank gets."""
        return shares.departures(
            ensemble, cycle.observations, lambda columns: inflate(columns, self.inflation)
        )

    @property
    def _is_one_pass(self) -> bool:
        """Whether `update` is no more than `one_pass`."""
        return type(self).update is Transform.update

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        return self.one_pass(ensemble, cycle)

    def one_pass(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        revise: Revision = unrevised,
        columns: Array | None = None,
    ) -> Update:
        """One analysis, with the evidence as `revise` returns it. It smooths the ensemble's past.

        `columns` are transformed in place of the ensemble's, and may have a middle axis.
        """
        moves = whole_shares(ensemble, cycle, len(cycle.observations))
        observed = self.observed_columns(ensemble, cycle, Shares(moves, cycle.domain))
        evidence = Evidence(cycle, _view(moves, observed))
        if self.state_radius() is not None:
            evidence.state = _state_view(ensemble, cycle)
        prior = self.prior_columns(ensemble, cycle) if columns is None else columns
        evidence = revise(0, evidence)

        def analysed(values: Array) -> Array:
            rows = self.transform(evidence, values.reshape(1, -1, ensemble.size))
            return np.ascontiguousarray(rows).reshape(values.shape)

        analysis = analysed(prior)
        if ensemble.past is not None:
            ensemble.past = analysed(ensemble.past)
        ensemble.smoothings += 1
        notes = {name: np.full(len(prior), note[0]) for name, note in evidence.notes.items()}
        return Update(prior, analysis, notes)


#: What a transform needs that moves the particles in small steps, and applies the operator at each.
FLOWING = (
    Need.TWO_PARTICLES,
    Need.POINTWISE_OPERATOR,
    Need.GAUSSIAN_ERRORS,
    Need.INDEPENDENT_ERRORS,
)


def sampled_columns(method: Transform, ensemble: Ensemble, cycle: Cycle, shares: Shares) -> Array:
    """The `observed_columns` of such a transform: the state's values, in place of departures."""
    return inflate(shares.sampled(ensemble, cycle.observations.observer), method.inflation)


def whole_shares(ensemble: Ensemble, cycle: Cycle, size: int) -> Transposition:
    """Shares out `size` items. Every rank gets all if that is less than an N×N matrix."""
    comm, count = ensemble.comm, ensemble.size

    def plan() -> Transposition:
        if size <= count:
            return Transposition(comm, ensemble.partition, [np.arange(size)] * comm.size)
        return Decomposition(comm, ensemble.partition, tile_sequence(size, max(256, count)))

    return cycle.observations.observer.derived(("whole", size), plan)


def _state_view(ensemble: Ensemble, cycle: Cycle) -> View:
    """The forecast as it is before any inflation. Parameters are no part of it."""
    domain, transposed = cycle.domain, ensemble.transposed(cycle.domain)
    columns = np.vstack([transposed.state, transposed.predictions, 0 * transposed.parameters])
    if domain.tiling.size > ensemble.size:
        return SharedView(domain, columns)
    items = np.arange(domain.tiling.size)
    return TaperedView(items, domain.share(columns), np.ones((1, len(items))))


def _view(shares: Transposition, columns: Array) -> View:
    if isinstance(shares, Decomposition):
        return SharedView(shares, columns)
    return TaperedView(shares.items, columns, np.ones((1, len(columns))))

"""Localization of any ensemble transform: an analysis for each point or block, tile by tile."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcpf.filters.base import Cycle
from hpcpf.filters.columns import Update
from hpcpf.filters.local.neighbours import Neighbours, Tapered
from hpcpf.filters.local.sites import Sites, nodes
from hpcpf.filters.transform.base import Evidence, Transform
from hpcpf.filters.views import TaperedView
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.options import option, redefault
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.transposition import Transposition


@dataclass(frozen=True)
class Plan:
    """What stays the same while the network does."""

    observations: Neighbours
    state: Neighbours | None
    #: for each of this rank's tiles
    sites: list[Sites]
    #: for each of this rank's items, the sum of the tapers of the observations it sees
    influence: Array


@dataclass(frozen=True)
class Localized(Tapered, Transform):
    #: whether the transform forms an N×N matrix for each site, so that few fit in memory at once
    forms_matrices: ClassVar[bool] = False
    copies: ClassVar[tuple[float, float]] = (2, 1)

    block: int = option(1, "grid points between analyses, along each axis", minimum=1)

    def sites(self, grid: Grid, tile: Array) -> Sites:
        """The sites of the tile whose points have these positions."""
        return nodes(grid, tile, self.block)

    def site_margin(self) -> float:
        """How many grid points a site may lie outside its tile, along each axis."""
        return self.block - 1

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        return self.sweep(ensemble, cycle)

    def sweep(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        revise: Callable[[int, Evidence], Evidence] = lambda tile, evidence: evidence,
        columns: Array | None = None,
        observe: Callable[[Ensemble, Cycle, Transposition], Array] | None = None,
    ) -> Update:
        """Analyse this rank's tiles in turn, each with its evidence as `revise` returns it.

        `columns` are transformed in place of the ensemble's, and may have a middle axis.
        `observe` stands in for `observed_columns`.
        """
        observer, grid = cycle.observations.observer, cycle.grid
        plan = observer.derived(repr(self), lambda: self._plan(cycle))
        observed = (observe or self.observed_columns)(
            ensemble, cycle, plan.observations.transposition
        )
        state = plan.state.transposition.to_columns(ensemble.states) if plan.state else np.empty(0)
        prior = self.prior_columns(ensemble, cycle) if columns is None else columns
        update = Update(prior, np.empty_like(prior), {"influence": plan.influence})
        for tile, (rows, sites) in enumerate(zip(cycle.domain.slices, plan.sites, strict=True)):
            places = grid.places(sites.positions)
            view = self._view(grid, plan.observations, tile, observed, places, self.radius)
            evidence = Evidence(cycle, view)
            if plan.state:
                radius = self.state_radius() or 0.0
                evidence.state = self._view(grid, plan.state, tile, state, places, radius)
            evidence = revise(tile, evidence)
            values = prior[rows].reshape(
                (rows.stop - rows.start) // len(grid.variables), -1, ensemble.size
            )
            analysis = self.analyse_tile(evidence, sites, values)
            update.analysis[rows] = analysis.reshape(prior[rows].shape)
            for name, note in evidence.notes.items():
                at_points = sites.blend.shares @ note if sites.blend else note
                whole = update.notes.setdefault(name, np.empty(len(prior)))
                whole[rows] = at_points.repeat(len(grid.variables))
        np.copyto(update.analysis.T, prior.T, where=plan.influence == 0)
        return update

    def analyse_tile(self, evidence: Evidence, sites: Sites, values: Array) -> Array:
        """The analysis of `values`, whose axes are points, variables and particles."""
        if sites.blend is None:
            return self._in_batches(evidence, values)
        points, shares = sites.blend.by_site
        taken = _take(values, points, shares)
        analyses = self._in_batches(evidence, taken.reshape(len(points), -1, values.shape[2]))
        return _blend(analyses.reshape(taken.shape), points, shares, np.zeros_like(values))

    def _in_batches(self, evidence: Evidence, values: Array) -> Array:
        step = max(1, 2**20 // values.shape[2] ** 2)
        if not self.forms_matrices or step >= len(values):
            return self.transform(evidence, values)
        batches = [slice(start, start + step) for start in range(0, len(values), step)]
        parts = [evidence.at(batch) for batch in batches]
        analysis = np.concatenate(list(map(self.transform, parts, (values[b] for b in batches))))
        evidence.notes |= {n: np.concatenate([p.notes[n] for p in parts]) for n in parts[0].notes}
        return analysis

    def _view(
        self, grid: Grid, near: Neighbours, tile: int, columns: Array, places: Array, radius: float
    ) -> TaperedView:
        items = near.items[near.slots[tile]]
        weights = taper(self.taper, grid.space.distances(places, near.places[items]), radius)
        return TaperedView(items, columns[near.slots[tile]], weights)

    def _plan(self, cycle: Cycle) -> Plan:
        grid, domain = cycle.grid, cycle.domain
        margin = self.site_margin() * grid.spacing * math.sqrt(len(grid.shape))
        places = cycle.observations.observer.network.places
        observations, state = Neighbours(grid, domain, places, self.radius + margin), None
        if (radius := self.state_radius()) is not None:
            everywhere = grid.places(grid.positions(np.arange(grid.state_size) % grid.points))
            state = Neighbours(grid, domain, everywhere, radius + margin)
        tiles = [
            grid.positions(domain.items[rows][:: len(grid.variables)]) for rows in domain.slices
        ]
        influence = np.empty(len(domain.items))
        for tile, rows, slots in zip(tiles, domain.slices, observations.slots, strict=True):
            distances = grid.space.distances(grid.places(tile), places[observations.items[slots]])
            weights = taper(self.taper, distances, self.radius)
            influence[rows] = weights.sum(axis=1).repeat(len(grid.variables))
        return Plan(observations, state, [self.sites(grid, tile) for tile in tiles], influence)


@dataclass(frozen=True)
class OptionallyLocal(Localized):
    """One global analysis, unless it has a radius."""

    copies = (4, 4)

    radius: float = redefault(Localized, "radius", math.inf)

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        return (Transform if math.isinf(self.radius) else Localized).update(self, ensemble, cycle)


@kernel
def _take(values: Array, points: Indices, shares: Array) -> Array:
    """Each site's points' values, and zeros for the padding."""
    flat = values.reshape(len(values), -1)
    taken = np.zeros((*points.shape, flat.shape[1]))
    for site in range(len(points)):
        for k in range(points.shape[1]):
            if shares[site, k] > 0.0:
                source, target = flat[points[site, k]], taken[site, k]
                for i in range(target.size):
                    target[i] = source[i]
    return taken


@kernel
def _blend(analyses: Array, points: Indices, shares: Array, out: Array) -> Array:
    flat = out.reshape(len(out), -1)
    for site in range(len(points)):
        for k in range(points.shape[1]):
            if shares[site, k] > 0.0:
                share, source, target = shares[site, k], analyses[site, k], flat[points[site, k]]
                for i in range(target.size):
                    target[i] += share * source[i]
    return out

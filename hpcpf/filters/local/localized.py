"""Localization of any ensemble transform: an analysis for each point or block, tile by tile."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.pieces import Piece
from hpcpf.filters.columns import Update, inflate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.blending import blend_sites, take_for_sites
from hpcpf.filters.local.crowding import Crowding
from hpcpf.filters.local.neighbours import (
    Localization,
    NearbyObservations,
    Neighbours,
    Tapered,
    near_tiles,
)
from hpcpf.filters.local.patches import layer_groups, patches_of
from hpcpf.filters.local.scattered_sites import scattered_nodes
from hpcpf.filters.local.sites import Sites, nodes
from hpcpf.filters.local.tasks import Task, stack_of
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence, Revision, Transform, unrevised
from hpcpf.filters.views import TaperedView
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.heights import Heights
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.space import Space
from hpcpf.geometry.stations import Stations
from hpcpf.geometry.tiles import Tile
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.roots import SMALL_MATRIX
from hpcpf.numerics.tapered import Tapers
from hpcpf.observations.shares import Shares
from hpcpf.options import option, redefault

Near = TypeVar("Near", Neighbours, NearbyObservations)
#: A plan keeps the tapers of so many pairs of a site and an observation near its tile. That is at
#: most a megabyte, since an estimated radius has dozens of plans.
_KEPT_TAPERS = 2**16
#: The matrices of the sites that are analysed at once have so many entries.
_BATCH_ENTRIES = 2**20
#: If this part of a stack's sites see something, leaving out the others costs more than it saves.
_MOSTLY = 0.7


@dataclass(frozen=True)
class Neighbourhood(Generic[Near]):
    """Items that the sites look at: observations, or elements of the state."""

    near: Near
    localization: Localization


@dataclass(frozen=True)
class LocalPlan:
    """What stays the same while the network does."""

    observations: Neighbourhood[NearbyObservations]
    state: Neighbourhood[Neighbours] | None
    tasks: list[Task]


@dataclass(frozen=True)
class Localized(Tapered, Transform):
    """A `Transform` that is applied at each place, with the observations near that place."""

    #: whether the transform forms an N×N matrix for each site, so that few fit in memory at once
    forms_matrices: ClassVar[bool] = False
    #: whether in a large ensemble that has a row for each observation instead, if they are fewer
    in_observation_space: ClassVar[bool] = False
    declares: ClassVar[Trait] = Trait.TAPERS | Trait.SHARES
    copies: ClassVar[tuple[float, float]] = (2, 2.5)

    block: int = option(1, "grid points between analyses, along each axis", minimum=1)

    def sites(self, grid: Grid, tile: Array) -> Sites:
        """The sites of the tile whose points have these positions."""
        return nodes(grid, tile, self.block)

    def site_margin(self) -> float:
        """How many grid points a site may lie outside its tile, along each axis."""
        return self.block - 1

    def one_pass(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        revise: Revision = unrevised,
        columns: Array | None = None,
        observe: Callable[[Ensemble, Cycle, Shares], Array] | None = None,
        smooth: bool = True,
    ) -> Update:
        """The same, patch by patch. `observe` stands in for `observed_columns`.

        A pass whose analysis will not be kept must not `smooth`.
        """
        stacks = self._stacks and revise is unrevised  # a revision may count on a patch's number
        key = self._plan_key, stacks
        plan = cycle.observations.observer.derived(key, lambda: self._plan(cycle, stacks))
        cycle = cycle.seen_in(shares := plan.observations.near.shares)
        observed = (observe or self.observed_columns)(ensemble, cycle, shares)
        state = None
        if plan.state:
            state = plan.state.near.halo.fetch(ensemble.transposed(cycle.domain).columns)
        prior = self.prior_columns(ensemble, cycle) if columns is None else columns
        past = None
        if smooth:
            past = ensemble.past
            ensemble.smoothings += 1
        return self._through(plan, cycle, prior, observed, state, revise, past)

    @property
    def _plan_key(self) -> Hashable:
        own = (getattr(self, f.name) for f in fields(self) if f.repr and f.name != "inflation")
        return type(self).__qualname__, repr([*own])

    @property
    def _sites_key(self) -> Hashable:
        """Filters that place their sites alike share them, whatever their radii."""
        names = "sites", "site_margin", "_scattered_sites"
        usual = all(getattr(type(self), name) is getattr(Localized, name) for name in names)
        return ("sites", self.block) if usual else self._plan_key

    @property
    def _stacks(self) -> bool:
        """Whether it takes several levels at once, and may skip the sites that see nothing."""
        return False

    def _adjusted(self, traits: Trait) -> Trait:
        traits &= ~Trait.ONE_TRANSFORM
        plain = type(self).analyse is Localized.analyse and self._is_one_pass
        local = self.radius < math.inf or "radius" in self.estimated
        if plain and local and self.state_radius() is None and not self.carry(0):
            traits |= Trait.STREAMS
        return super()._adjusted(traits)

    def in_pieces(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        observe: Callable[[Ensemble, Cycle, Shares], Array] | None = None,
    ) -> Callable[[Piece], Update]:
        """`one_pass` for a streamed ensemble: a function that updates one of its pieces."""
        nearby = self._neighbourhood(cycle, self._margins(cycle))
        cycle = cycle.seen_in(nearby.near.shares)
        observed = (observe or self.observed_columns)(ensemble, cycle, nearby.near.shares)

        def analyse(piece: Piece) -> Update:
            whole = self._layout_tasks(cycle, nearby, piece.tiles, self._stacks)
            tasks = self._tasks(cycle, nearby, whole)
            prior = inflate(piece.columns, self.inflation)
            return self._through(LocalPlan(nearby, None, tasks), cycle, prior, observed)

        return analyse

    def _through(
        self,
        plan: LocalPlan,
        cycle: Cycle,
        prior: Array,
        observed: Array,
        state: Array | None = None,
        revise: Revision = unrevised,
        past: Array | None = None,
    ) -> Update:
        """The `past` is smoothed in place."""
        space, influence = cycle.layout.space, np.zeros(len(prior))
        update = Update(prior, np.empty_like(prior), {"influence": influence})
        for number, task in enumerate(plan.tasks):
            view = self._view(space, plan.observations, task, observed)
            if task.spots is not None:
                if not len(seeing := np.flatnonzero(view.tapers.counts)):
                    continue
                if len(seeing) < _MOSTLY * len(task.spots):
                    task, view = task.at(seeing), view.at(seeing)
            seen = view.tapers.totals if task.influence is None else task.influence
            task.patch.fill(influence, seen)
            evidence = Evidence(cycle, view)
            if plan.state and state is not None:
                evidence.state = self._view(space, plan.state, task, state)
            evidence, patch, blend = revise(number, evidence), task.patch, task.sites.blend
            patch.put(update.analysis, self.analyse_tile(evidence, task.sites, patch.take(prior)))
            if past is not None and task.tile < len(cycle.domain.state.tiles):
                smoothed = self.analyse_tile(evidence, task.sites, values := patch.take(past))
                patch.put(past, np.where(seen[:, None, None] > 0, smoothed, values))
            for name, note in evidence.notes.items():
                if name not in update.notes:
                    update.notes[name] = np.full(len(prior), np.nan)
                patch.fill(update.notes[name], blend.shares @ note if blend else note)
        _keep_unseen(update.analysis, prior, influence)
        return update

    def analyse_tile(self, evidence: Evidence, sites: Sites, values: Array) -> Array:
        """The analysis of `values`, whose axes are points, variables and particles."""
        if sites.blend is None:
            return self._in_batches(evidence, values)
        points, shares = sites.blend.by_site
        taken = take_for_sites(values, points, shares)
        analyses = self._in_batches(evidence, taken.reshape(len(points), -1, values.shape[2]))
        return blend_sites(analyses.reshape(taken.shape), points, shares, np.zeros_like(values))

    def _in_batches(self, evidence: Evidence, values: Array) -> Array:
        count, view = values.shape[2], evidence.observed
        step = max(1, _BATCH_ENTRIES // count**2)
        if self.in_observation_space and count > SMALL_MATRIX and isinstance(view, TaperedView):
            # Room for two whole matrices at least, since neighbours share much of their work.
            room = max(_BATCH_ENTRIES // count, 2 * count)
            step = room // min(view.tapers.most + 1, count)
        if not self.forms_matrices or step >= len(values):
            return self.transform(evidence, values)
        batches = [slice(start, start + step) for start in range(0, len(values), step)]
        parts = [evidence.at(batch) for batch in batches]
        analysis = np.concatenate(list(map(self.transform, parts, (values[b] for b in batches))))
        evidence.notes |= {n: np.concatenate([p.notes[n] for p in parts]) for n in parts[0].notes}
        return analysis

    def _view(self, space: Space, nearby: Neighbourhood, task: Task, columns: Array) -> TaperedView:
        if task.tapers and isinstance(nearby.near, NearbyObservations):
            slots, tapers = task.tapers
        else:
            slots, tapers = self._tapers(space, nearby, task)
        return TaperedView(nearby.near.items[slots], columns[slots], tapers)

    def _tapers(self, space: Space, nearby: Neighbourhood, task: Task) -> tuple[Indices, Tapers]:
        """The slots of the items that the task's sites may see, and the sites' tapers."""
        near, localization, slots = nearby.near, nearby.localization, nearby.near.slots[task.tile]
        if localization.updates is not None and localization.sets is not None:
            slots = slots[localization.updates[task.field, localization.sets[near.items[slots]]]]
        if task.heights is not None and localization.heights is not None:
            theirs = localization.heights[near.items[slots]]
            depths = localization.vertical_radii[near.items[slots]] * (1 + 1e-9)
            slots = slots[
                ~((theirs < task.heights.min() - depths) | (theirs > task.heights.max() + depths))
            ]
        items = near.items[slots]
        places = near.places[items]
        return slots, localization.towards(
            space, task.places, task.heights, items, places, task.spots
        )

    def _plan(self, cycle: Cycle, stacks: bool) -> LocalPlan:
        """The margins, the patches and their sites last while the observations change."""
        domain, own = cycle.domain, self._sites_key
        margins = domain.derived((own, "margins"), lambda: self._margins(cycle))
        nearby = self._neighbourhood(cycle, margins)
        heights, updates = nearby.localization.element_heights, nearby.localization.updates
        by_pressure = cycle.observations.observer.network.by_pressure
        slices = domain.shorter and self.vertical_radius  # by which predictions share sites
        key = own, slices, heights is None, by_pressure, updates is None or updates.tobytes()
        tiles = range(len(domain.tiles))
        tasks = domain.derived(
            (key, stacks), lambda: self._layout_tasks(cycle, nearby, tiles, stacks)
        )
        state = self._state_neighbourhood(cycle, margins, heights)
        return LocalPlan(nearby, state, self._tasks(cycle, nearby, tasks))

    def _neighbourhood(self, cycle: Cycle, margins: Array) -> Neighbourhood[NearbyObservations]:
        observer, domain = cycle.observations.observer, cycle.domain
        radii = max(observer.holding.largest(observer.radii("radius", self.radius)), 0) + margins
        places = observer.network.places
        lists = near_tiles(cycle.layout.space, domain, places, radii, observer.count)
        near = NearbyObservations(observer, domain, lists)
        return Neighbourhood(near, self.localization(cycle.seen_in(near.shares)))

    def _layout_tasks(
        self, cycle: Cycle, nearby: Neighbourhood, tiles: range, stacks: bool
    ) -> list[Task]:
        """Those of some of this rank's tiles. Their rows count from the first of these."""
        layout, domain, heights = cycle.layout, cycle.domain, nearby.localization.element_heights
        groups, tasks = layer_groups(layout, heights is not None, nearby.localization.updates), []
        crowding = Crowding(domain, heights, self.vertical_radius) if domain.shorter else None
        stacks, of_state = stacks and nearby.localization.updates is None, len(domain.state.tiles)
        for k in tiles:
            tile = domain.tiling.tiles[domain.tiles[k]]
            points, whole = tile.points, self._sites_of(tile)
            rows = slice(*(domain.bounds[k : k + 2] - domain.bounds[tiles.start]))
            if stacks and heights and groups is not None and not whole.blend and k < of_state:
                tasks.append(stack_of(k, tile, whole, rows.start, groups, heights))
                continue
            for patch in patches_of(layout, tile, domain.items_of(range(k, k + 1)), rows, groups):
                if crowding and k >= of_state:
                    patch = crowding.merged(patch, tile)
                sites, own, theirs, layer = whole, None, None, patch.layer or 0
                if len(patch.points) < len(tile.box):
                    sites = whole.serving(np.searchsorted(tile.box, patch.points))
                if heights is not None:
                    level = heights.of_layer(layer)
                    own, theirs = level[patch.points], level[sites.nearest(points)]
                    theirs = np.where(np.isnan(theirs), own.mean(), theirs)
                field = layout.layer_fields[layer]
                tasks.append(Task(k, patch, sites, sites.places(points), theirs, field, own))
        return tasks

    def _tasks(self, cycle: Cycle, nearby: Neighbourhood, tasks: list[Task]) -> list[Task]:
        """The same, with some tapers, and the influence at points that are no sites."""
        domain, done, room = cycle.domain, [], _KEPT_TAPERS
        slots = nearby.near.slots
        for task in (part for whole in tasks for part in whole.parts(len(slots[whole.tile]))):
            if 0 < (size := len(task.sites.positions) * len(slots[task.tile])) <= room:
                task = replace(task, tapers=self._tapers(cycle.layout.space, nearby, task))
                room -= size
            if task.sites.blend:
                places = domain.tiling.tiles[domain.tiles[task.tile]].points.places
                at_points = replace(
                    task, places=places[task.patch.points], heights=task.point_heights
                )
                tapers = self._tapers(cycle.layout.space, nearby, at_points)[1]
                task = replace(task, influence=tapers.totals)
            done.append(task)
        return done

    def _margins(self, cycle: Cycle) -> Array:
        return np.array(
            [self._margin(tile, cycle.layout.space) for tile in cycle.domain.tiling.tiles]
        )

    def _state_neighbourhood(
        self, cycle: Cycle, margins: Array, heights: Heights | None
    ) -> Neighbourhood[Neighbours] | None:
        if (radius := self.state_radius()) is None:
            return None
        layout, domain, size = cycle.layout, cycle.domain, cycle.layout.state_size
        places, among = layout.places(np.arange(size)), np.sort(domain.tiling.items)
        near = Neighbours(layout.space, domain, places, radius + margins, among)
        radii = (np.broadcast_to(each, size) for each in (radius, self.vertical_radius))
        return Neighbourhood(near, Localization(self.taper, next(radii), next(radii), heights))

    def _sites_of(self, tile: Tile) -> Sites:
        points = tile.points
        if isinstance(points, Stations):
            return Sites.at(points, tile.box)
        if points.regular:
            return self.sites(points.grid, points.grid.positions(tile.box))
        return self._scattered_sites(points, tile.box)

    def _scattered_sites(self, points: PointSet, own: Indices) -> Sites:
        return scattered_nodes(points, own, self.block)

    def _margin(self, tile: Tile, space: Space) -> float:
        """How far its sites may lie outside the ball round a tile."""
        points = tile.points
        if points.regular or not self.site_margin():
            return self.site_margin() * points.grid.spacing * math.sqrt(len(points.shape))
        centre, extent = tile.ball(space)
        return max(
            0.0, space.distances(centre[None], self._sites_of(tile).places(points)).max() - extent
        )


@dataclass(frozen=True)
class OptionallyLocal(Localized):
    """One global analysis, unless it has a radius."""

    copies = (4, 4)

    radius: float = redefault(Localized, "radius", math.inf)

    def _adjusted(self, traits: Trait) -> Trait:
        traits = super()._adjusted(traits)
        if self.is_unbounded:
            traits |= Trait.ONE_TRANSFORM
        return traits

    def is_global(self, cycle: Cycle) -> bool:
        return self.is_unbounded and not cycle.observations.observer.scopes

    def one_pass(self, ensemble: Ensemble, cycle: Cycle, *more: Any, **keys: Any) -> Update:
        kind = Transform if self.is_global(cycle) else Localized
        return kind.one_pass(self, ensemble, cycle, *more, **keys)


@kernel
def _keep_unseen(analysis: Array, prior: Array, influence: Array) -> None:
    for item in range(len(prior)):
        if influence[item] == 0.0:
            analysis[item] = prior[item]

"""Predictions that the state cannot give at the analysis, carried as further elements of it.

The user may have supplied them, or they may be of an earlier step of the window. Each lies at its
observation's place, and H picks it. So every filter resamples and updates it with the state.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.base import propagate
from hpcpf.filters.cycle import Cycle
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import Levels
from hpcpf.geometry.points import Stations
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.batch import Observations, Observer


@dataclass(frozen=True)
class Augmentation:
    #: the observations as they read the state itself, and as they read the longer one
    plain: Observations
    observations: Observations
    #: the observation behind each further element
    items: Indices

    @classmethod
    def of(cls, plain: Observations, carried: Mask, variables: list[str]) -> "Augmentation":
        """`variables` has what each is of. The results of `predict` operators are carried too."""
        observer = plain.observer
        network, layout = observer.network, observer.network.layout
        carried, names = (
            carried | observer.operator.reads_whole_states(network),
            np.array(variables, object),
        )
        measure = layout.measure(network.by_pressure)
        heights = network.heights(layout.heights(measure)) if layout.has_levels else None
        groups = {
            name: np.flatnonzero(carried & (names == name))
            for name in dict.fromkeys(names[carried])
        }
        fields = [
            Field(
                f"observed {name}",
                Stations(network.places[rows], layout.space, layout.names),
                {"observation": len(rows)},
                levels=None if heights is None else Levels(None, {measure: heights[None, rows]}),
                observed=name,
            )
            for name, rows in groups.items()
        ]
        items, old = np.concatenate(list(groups.values())), network.stencils
        elements, weights = old.elements.copy(), old.weights.copy()
        elements[items] = layout.state_size + np.arange(len(items))[:, None]
        weights[items] = np.eye(weights.shape[1])[0]
        stencils = replace(old, elements=elements, weights=weights, reach=old.reach * ~carried)
        stencils = replace(stencils, heights=old.heights if heights is None else heights)
        longer = replace(network, layout=Layout([*layout, *fields]), stencils=stencils.pruned())
        made = Observer(longer, observer.operator.pointwise(), observer.errors, observer.scopes)
        return cls(plain, Observations(made, plain.values), items)

    def sample(self, ensemble: Ensemble, wanted: Mask, columns: Array) -> None:
        """Fill the `wanted` ones of the further elements from the states as they are now."""
        kept = np.zeros(len(self.plain), bool)
        kept[self.items[wanted]] = True
        if kept.any():
            observer = self.plain.observer
            network = observer.network.subset(kept)
            values = ensemble.evaluate(
                replace(observer, network=network, operator=observer.operator.of(network)).sample
            )
            columns[:, wanted] = values[
                :, np.searchsorted(np.flatnonzero(kept), self.items[wanted])
            ]

    def forecast(self, ensemble: Ensemble, cycle: Cycle, steps: Indices) -> None:
        """Take the cycle's steps, sample each observation at its own, and lengthen the states."""
        columns, done = np.empty((len(ensemble.mine), len(self.items))), cycle.steps.start
        for step in np.union1d(steps[self.items], [cycle.last_step]).tolist():
            for name in cycle.dynamics.norm_names(steered=False):  # those of the last step count
                cycle.scores.pop(name, None)
            propagate(ensemble, cycle, cycle.dynamics, range(done, step + 1))
            self.sample(ensemble, steps[self.items] == step, columns)
            done = step + 1
        ensemble.states = np.hstack([ensemble.states, columns])


@contextmanager
def over_all_elements(ensemble: Ensemble, cycle: Cycle) -> Iterator[None]:
    """Within this context the cycle's tiles hold the further elements too, if there are any."""
    own, size = cycle.domain, cycle.layout.state_size
    if size == own.tiling.size:
        yield
        return
    count = own.particles.count
    longer = cycle.domain = Domain(own.comm, count, cycle.layout)
    ensemble.take_past_rows(longer, ensemble.past_rows(own))
    if cycle.carried:  # a further element takes what the nearest point carries
        counts = np.concatenate([tile.counts for tile in own.tiling.tiles])
        firsts, sources = own.tiling.items[counts.cumsum() - counts], longer.items.copy()
        places, further = cycle.layout.places, sources >= own.tiling.size
        sources[further] = firsts[
            cycle.layout.space.closest(places(firsts), places(sources[further]))
        ]
        cycle.carried |= {name: own.share(rows)[sources] for name, rows in cycle.carried.items()}
    yield
    cycle.domain = own
    ensemble.take_past_rows(own, ensemble.past_rows(longer))
    for arrays in (cycle.carried, cycle.maps):
        arrays |= {name: longer.share(rows)[own.items] for name, rows in arrays.items()}

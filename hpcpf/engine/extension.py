"""Showing the filter a longer state: one with predictions or parameters appended to it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcpf.engine.stage import Analysis
from hpcpf.ensemble.halo import plan_halos
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.memory import Memory
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.batch import Observations


def extended(analysis: Analysis, longer: Domain, observations: Observations) -> Analysis:
    """The `observations` read the `longer` state, which the caller gives the ensemble.

    Each new element remembers what the state's nearest point does.
    """
    cycle = analysis.cycle

    def lengthened(rows: Array) -> Array:
        halo = longer.derived("nearest", lambda: plan_halos(longer.state, [_nearest(longer)])[0])
        flat = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
        return np.concatenate([rows, halo.fetch(flat).reshape(-1, *rows.shape[1:])])

    _change_by_item(cycle.memory, lengthened)
    return replace(analysis, cycle=replace(cycle, domain=longer, observations=observations))


def shorten(analysis: Analysis) -> None:
    """Undo `extended`, given what that has returned, for the ensemble too."""
    cycle, domain = analysis.cycle, analysis.cycle.domain.shorter
    assert domain is not None
    analysis.ensemble.shorten(domain)
    _change_by_item(cycle.memory, lambda rows: rows[: domain.length])
    cycle.maps |= {name: rows[: domain.length] for name, rows in cycle.maps.items()}


def own_new_elements(longer: Domain) -> Indices:
    """This rank's elements of the last block, counted from that block's start."""
    assert longer.shorter is not None
    tiles = range(len(longer.shorter.tiles), len(longer.tiles))
    return (longer.items_of(tiles) if tiles else np.empty(0, np.int64)) - longer.shorter.tiling.size


def _nearest(longer: Domain) -> Indices:
    """For this rank's elements of the last block, the first at the state's nearest point."""
    assert longer.shorter is not None
    tiling, layout = longer.state.tiling, longer.layout
    firsts = np.concatenate(
        [
            tiling.items_of(range(k, k + 1))[tile.counts.cumsum() - tile.counts]
            for k, tile in enumerate(tiling.tiles)
        ]
    )
    new = own_new_elements(longer) + longer.shorter.tiling.size
    return firsts[layout.space.closest(layout.places(firsts), layout.places(new))]


def _change_by_item(memory: Memory, change: Callable[[Array], Array]) -> None:
    memory.carried |= {name: change(rows) for name, rows in memory.carried.items()}
    if memory.log_inflation is not None:
        memory.log_inflation = change(memory.log_inflation)

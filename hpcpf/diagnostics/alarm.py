"""An alarm that needs no truth, for a filter that has lost track.

An *outlier* is an observation whose innovation y − mean h(x) is over twice what the forecast's
spread and the observation's error allow together. A sound filter has about one in twenty, whatever
the operator and the errors' law. One whose innovations are twice too large has one in three.

The whole domain is *suspect* if clearly over a quarter of its observations are outliers, and a tile
if over half are. With few observations, those of earlier cycles count too. A cycle is *lost* if the
same part has been suspect in three cycles running. A single analysis has no history, and needs
larger shares of innovations that are four times too large.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.transposition import Domain
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.space import in_words
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.batch import Observer
from hpcpf.observations.network import Network
from hpcpf.parallel.communicator import Communicator

#: Earlier observations are counted until there are so many.
_ENOUGH = 120


@dataclass(frozen=True)
class Innovations:
    """Those of some of a network's observations, in units of their expected size."""

    network: Network
    #: no two ranks have the same
    items: Indices
    sizes: Array

    def counted_once(self, observer: Observer, comm: Communicator) -> "Innovations":
        """For those that this rank holds, which other ranks may hold as well."""
        if comm.is_root or observer.holding.is_divided:
            return self
        return Innovations(self.network, self.items[:0], self.sizes[:0])


def blank_memory(domain: Domain) -> Array:
    """For each tile, and last for all: observations, outliers, suspect cycles, and if it warned."""
    return np.zeros((4, domain.tiling.count + 1))


def is_suspicious(memory: Array | None) -> bool:
    """Whether some part was suspect in the last cycle."""
    return memory is not None and bool(memory[2].any())


def forget_innovations(memory: Array | None) -> None:
    """Those of earlier cycles, whose errors have proved larger than they were taken to be."""
    if memory is not None:
        memory[:3] = 0


def sound_alarm(
    found: Innovations, domain: Domain, memory: Array, cycle: int | None
) -> tuple[bool, list[str]]:
    """Whether the filter is lost, and a warning the first time. One analysis has no `cycle`.

    It updates the `memory`, which `blank_memory` has made.
    """
    tiling, network = domain.tiling, found.network
    elements = network.elements[found.items, 0]
    # Predictions that are carried beside the state lie in no tile.
    tiles = np.where(elements < tiling.size, tiling.tiles_of(elements % tiling.size), tiling.count)
    counts = np.array(
        [
            np.bincount(some, minlength=tiling.count + 1)
            for some in (tiles, tiles[found.sizes > (2 if cycle else 4)])
        ]
    )
    counts[:, -1] = counts.sum(axis=1)
    seen, outliers = domain.comm.sum_counts(counts.ravel()).reshape(2, -1)

    weights = np.clip((_ENOUGH - seen) / np.maximum(memory[0], 1), 0, 0.8)
    memory[:2] = weights * memory[:2] + [seen, outliers]
    # A tile may hold just one eddy, whose observations all err together.
    least = np.append(np.full(tiling.count, 0.55 if cycle else 0.9), 0.25 if cycle else 0.5)
    suspect = memory[1] > np.maximum(least * memory[0] + 0.5 * np.sqrt(memory[0]), 4)
    memory[2] = np.where(seen > 0, (memory[2] + 1) * suspect, memory[2])
    lost = (memory[2] >= (3 if cycle else 1)) & (seen > 0)
    if not lost.any() or memory[3, -1]:
        return bool(lost.any()), []
    memory[3, -1] = 1
    part = int(np.where(lost, memory[1], 0).argmax())
    place = (
        ""
        if lost[-1] or domain.layout.has_one_place
        else f" near {_place(network.layout, tiling.items_of(range(part, part + 1))[0])}"
    )
    return True, [_warning(cycle, place, memory[1, part] / memory[0, part], domain.layout)]


def _place(layout: Layout, element: int) -> str:
    return in_words(layout.space, layout.names, layout.places(np.array([element]))[0])


def _warning(cycle: int | None, place: str, share: float, layout: Layout) -> str:
    times = "twice" if cycle else "four times"
    what = (
        f"the filter has lost track{place} by cycle {cycle}"
        if cycle
        else f"the prior has lost track{place}"
    )
    cure = (
        'try more members, or a local filter with filter.inflation = "auto" or a smaller '
        "filter.radius"
    )
    if layout.has_one_place:
        cure = "give the model more noise, or the observations an error_kind with heavier tails"
    return (
        f"{what}: {share:.0%} of the observations are over {times} as far from the forecast "
        "as its spread and their errors allow, so the spread understates the error. Check "
        f"observations.error_std, and {cure}"
    )

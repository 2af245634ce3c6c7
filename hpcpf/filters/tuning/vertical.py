"""The vertical radius that cross-validation favours, and what that gains over having none.

The elements come from all levels of the observed columns, since the harm of too long a radius is
done far above or below the observations.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.tuning.cross_validation import Sample, sample_size
from hpcpf.filters.tuning.survey import Survey
from hpcpf.geometry.points import PointSet
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.parallel.holding import Holding

#: An element lies within half of the radius of an observation, where the taper is above a fifth,
#: and at one of no more than so many points there. The number only bounds the time.
_POINTS = 64
#: The longest radius that is tried, over the greatest rise from an observation to a level. The
#: taper is 0.68 there, and a longer radius is as good as none.
_LONGEST = 4.0
#: The radii that are tried lie a factor of 2 apart, and are at most so many. Those span the ratio
#: of an ocean's depth to its thinnest layer.
_MOST_TRIED = 13
#: This part of the observations must have a level within half of the radius. Else those between
#: thick layers would be lost, for the sake of many thin ones elsewhere.
_REACHED = 0.9


def search_vertically(
    found: Survey, method: Tapered, radius: float, ensemble: Ensemble, cycle: Cycle
) -> tuple[float, float] | None:
    """ln of the best vertical radius beside this `radius`, and its gain. None if all are alike.

    The gain is the cost that it saves, over the part of the variance that the analysis takes away.
    A mild analysis is repeated many times before its errors are forgotten, so its harm adds up.
    """
    observer = cycle.observations.observer
    elements, shortest, longest = observer.holding.jointly(partial(_draw_elements, cycle, radius))
    if not longest > 0:
        return None
    tried = min(max(math.floor(math.log2(longest / shortest)), 1) + 1, _MOST_TRIED)
    logs = np.linspace(math.log(shortest), math.log(longest), tried)
    sample = Sample(elements, found, replace(method, vertical_radius=math.inf), ensemble, cycle)
    *costs, untapered = sample.costs(radius, np.append(np.exp(logs), math.inf))
    k = tried - 1 - int(np.argmin(costs[::-1]))
    best, least = logs[k], costs[k]
    if 0 < k < tried - 1:  # the lowest point of a parabola
        slope, bend = (costs[k + 1] - costs[k - 1]) / 2, costs[k - 1] - 2 * least + costs[k + 1]
        best, least = best - (logs[1] - logs[0]) * slope / bend, least - slope**2 / (2 * bend)
    saved = untapered - least
    return float(best), float(saved / max(-math.expm1(least), abs(saved))) if saved else 0.0


def _draw_elements(cycle: Cycle, radius: float, holding: Holding) -> tuple[Indices, float, float]:
    """Elements near random observations, spread over the levels, and the radius's limits."""
    network, rng = cycle.observations.observer.network, cycle.generator("vertical radius")
    chosen = network.drawn(rng.integers(len(cycle.observations), size=sample_size(cycle)), holding)
    heights = network.element_heights()
    places, levels = chosen.places, chosen.heights(heights)
    columns = [
        _columns(cycle, points, places, radius / 2)
        for points in cycle.domain.state.layout.point_sets
    ]
    elements, gaps, steps, span = [], [], [], 0.0
    for k, (level, *parts) in enumerate(zip(levels, *columns, strict=True)):
        if len(near := np.concatenate(parts)):
            elements.append(near[int((k + rng.random()) / chosen.size * len(near))])
            rises = abs(heights[near] - level)
            if len(others := rises[rises > 0]):
                gaps.append(np.fmin.reduce(rises))
                steps.append(others.min())
                span = max(span, others.max())
    if not gaps:
        return np.array(elements, np.int64), 0.0, 0.0
    shortest = max(2 * np.quantile(gaps, _REACHED), min(steps))
    return np.array(elements, np.int64), float(shortest), float(_LONGEST * span)


def _columns(cycle: Cycle, points: PointSet, places: Array, reach: float) -> list[Indices]:
    """For each place, the analysed elements at these points round it, layer by layer."""
    layout, placed = cycle.domain.state.layout, np.flatnonzero(points.placed)
    own = [field.points is points and not field.auxiliary for field in layout]
    starts, found = layout.layer_starts[np.array(own)[layout.layer_fields]], []
    theirs = points.places[placed]
    for place in places:
        far = layout.space.distances(place[None], theirs)[0]
        near = placed[far <= max(reach, far.min())]
        every = (starts[:, None] + near[:: 1 + len(near) // _POINTS]).ravel()
        found.append(every if layout.active is None else every[layout.active[every]])
    return found

"""The localization radii, as running means of those that cross-validation favours.

The horizontal and the vertical radius are searched in turn, each beside the other's estimate.

Cross-validation finds the best radius for one analysis of independent members. While errors are
small and each analysis changes little, a filter's members come to span its errors better than
independent ones would, and the radius is up to doubled. A filter that relies on weights gets no
larger radius than its weights can bear. A lasting inflation shows errors that the members do not
foresee, and so shortens the radius by up to half.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import plan_halos
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.memory import RadiusEstimate, VerticalEstimate
from hpcpf.filters.tuning.cross_validation import Sample, sample_size
from hpcpf.filters.tuning.survey import Survey
from hpcpf.filters.tuning.vertical import search_vertically
from hpcpf.geometry.layout import LEVEL
from hpcpf.geometry.levels import HEIGHT, PRESSURE
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.parallel.holding import Holding

# "Costs" below is the rise of the mean CRPS in cases of drivers/stress_cases.py, on seeds 21 and 22
# and at most 300 cycles. A difference of 2% is within chance there.

#: ln of the ratio between the radii that are tried, which doubles the observations in a plane.
#: Those that are used are twice as dense, and so within 9% of the mean.
_RUNG = math.log(2) / 2
#: The search is made at so many first analyses, then at each multiple of that until the ensemble
#: has settled, and then less often. A search takes up to as long as an analysis, so it adds a sixth
#: and later a twentieth.
_EVERY, _SETTLED, _EVERY_LATER = 6, 60, 18
#: The least weight of a search in the running mean. That has the noise of a mean of (2 − w)/w ≈ 6.
_NEWEST = 0.3
#: The shortest radius, in grid spacings. It leaves the next point a fifth of an observation.
_SHORTEST = 2.0
#: The first search starts from so many times that. It only saves steps.
_FIRST = 4.0
#: The longest radius, over the distance to the furthest observation, whose taper is then 0.9.
_LONGEST = 8.0
#: A step must lower the error's variance by this part, or a flat cost would lead to the limit.
_FLAT = 1e-4
#: The factors on the best radius after a harsh analysis and after a mild one. With 1 for both, "l96
#: standard" costs 5%. With 1.8 for both, "l96 half observed, long gaps" costs 12%.
_LEAST_STRETCH, _MOST_STRETCH = 0.9, 1.8
#: An analysis is 1/e as mild if it lowers ln of the variance by this, and not mild at all if the
#: spread has grown from `_LINEAR` to `_SATURATED` times the fields' own variability. These three
#: are empirical. The runs above test them only together, by fixing the factor at either end.
_MILD = 0.4
_LINEAR, _SATURATED = 0.12, 0.32
#: The middle of the saturation's range stands in for it if the radius is given.
_UNKNOWN_SATURATION = 0.5
#: ln of the radius falls by so many times the lasting ln λ, up to a ln λ that nearly halves it.
#: Without that, "ks scattered" has three times the CRPS on one seed of the two.
_SHORTENING, _MOST_LEVEL = 2.0, 0.3
#: A jump leaves so many grid spacings, so that observations still reach the points between them. It
#: is a guard: "ks scattered" and "l96 cold start" score the same without it.
_SHORTEST_AFTER_JUMP = 3.0
#: The gain for which a vertical taper is worth an analysis at each level. The two levels of "sqg
#: square" gain about 0.05, and a taper there lowered the CRPS by 2% in 1.6 times the time. Four
#: networks on a Lorenz-96 of eight levels gain 0.25 to 1, and it lowered theirs by 12 to 38%.
_WORTHWHILE = 0.1
#: What `VerticalEstimate.measure` counts.
_MEASURES = (LEVEL, HEIGHT, PRESSURE)


def estimate_radii(
    found: Survey, method: Tapered, jump: float, ensemble: Ensemble, cycle: Cycle
) -> dict[str, float]:
    """Those that are "auto", by their options' names, rounded so that the filters' plans last.

    A `jump` of ln λ shortens this analysis's radius. Large gains from correlations that have just
    proved wrong could blow the model up.
    """
    memory, search, radii = cycle.memory, _Search(found, method, ensemble, cycle), {}
    if search.is_due:
        search.update_means()
    elif search.vertical and not memory.vertical_radius:
        known_radius = search.horizontal and memory.radius
        search.upwards(None, math.exp(known_radius.log_radius) if known_radius else method.radius)
    if memory.radius and search.horizontal:
        memory.radius = memory.radius._replace(analyses=memory.radius.analyses + 1)
        mean, spacing = memory.radius.log_radius, cycle.layout.spacing or 1.0
        # The radius falls as the spread rises, which is by the root of λ.
        now = max(mean - jump / 2, min(mean, math.log(_SHORTEST_AFTER_JUMP * spacing)))
        radii["radius"] = _rounded(now)
    if search.vertical:
        if known := memory.vertical_radius:
            memory.vertical_radius = known._replace(analyses=known.analyses + 1)
        radii["vertical_radius"] = search.vertical_radius
    return radii


def saturation_of(cycle: Cycle) -> float:
    """That of the last search, if the radius is not given."""
    return float(cycle.memory.radius.saturation) if cycle.memory.radius else _UNKNOWN_SATURATION


class _Search:
    """One analysis's search for the radii that are "auto"."""

    def __init__(self, found: Survey, method: Tapered, ensemble: Ensemble, cycle: Cycle) -> None:
        self.found, self.method, self.ensemble, self.cycle = found, method, ensemble, cycle
        self.horizontal = "radius" in method.estimated
        self.vertical = "vertical_radius" in method.estimated
        self.memory = memory = cycle.memory
        network = cycle.observations.observer.network
        self.measure = _MEASURES.index(network.measure) if self.vertical else 0
        if memory.vertical_radius and memory.vertical_radius.measure != self.measure:
            memory.vertical_radius = None

    @property
    def is_due(self) -> bool:
        memory = self.memory
        counts = [memory.radius.analyses if memory.radius else 0] if self.horizontal else []
        if self.vertical and memory.vertical_radius:
            counts.append(memory.vertical_radius.analyses)
        return any(
            n < _EVERY or n % (_EVERY if n < _SETTLED else _EVERY_LATER) == 0 for n in counts
        )

    @property
    def vertical_radius(self) -> float:
        """The one to use now."""
        if not self.vertical:
            return self.method.vertical_radius
        known = self.memory.vertical_radius
        return _rounded(known.log_radius) if known and known.gain > _WORTHWHILE else math.inf

    def update_means(self) -> None:
        """A second round follows if the first has taken up a vertical taper, or has dropped it."""
        memory = self.memory
        before = memory.radius, memory.vertical_radius
        for _ in range(2):
            vertical_radius = self.vertical_radius
            radius = self._sideways(before[0]) if self.horizontal else self.method.radius
            if self.vertical:
                self.upwards(before[1], radius)
            same = math.isinf(vertical_radius) == math.isinf(self.vertical_radius)
            if same or not self.horizontal:
                break

    def _sideways(self, known: RadiusEstimate | None) -> float:
        """Update the mean, and return the best radius for independent members."""
        cycle, (mean, analyses, _) = self.cycle, known or (math.nan, 0, 0)
        method = replace(self.method, vertical_radius=self.vertical_radius)
        elements, patches = cycle.observations.observer.holding.jointly(
            partial(_draw_elements, cycle)
        )
        sample = Sample(elements, self.found, method, self.ensemble, cycle)
        best, cost = _downhill(sample, mean, cycle.layout.spacing or 1.0)
        ratio = _spread_over_variability(self.ensemble, cycle.domain, elements, patches)
        saturation = float(np.clip((ratio - _LINEAR) / (_SATURATED - _LINEAR), 0, 1))
        wanted = best
        if not method.relies_on_weights:
            mildness = (1 - saturation) * math.exp(min(cost, 0) / _MILD)
            wanted += math.log(_LEAST_STRETCH) + math.log(_MOST_STRETCH / _LEAST_STRETCH) * mildness
            if inflation := self.memory.inflation:
                wanted -= _SHORTENING * min(inflation.level, _MOST_LEVEL)
        self.memory.radius = RadiusEstimate(_running(mean, wanted, analyses), analyses, saturation)
        return math.exp(best)

    def upwards(self, known: VerticalEstimate | None, radius: float) -> None:
        """Update the vertical mean, unless no observation has a level to tell by."""
        found = search_vertically(self.found, self.method, radius, self.ensemble, self.cycle)
        if found is not None:
            mean, gain, analyses, _ = known or (math.nan, math.nan, 0, 0)
            mean, gain = _running(mean, found[0], analyses), _running(gain, found[1], analyses)
            self.memory.vertical_radius = VerticalEstimate(mean, gain, analyses, self.measure)


def _running(mean: float, newest: float, analyses: float) -> float:
    return mean + (newest - mean) * max(1 / (1 + analyses), _NEWEST) if analyses else newest


def _rounded(log_radius: float) -> float:
    return float(f"{math.exp(round(2 * log_radius / _RUNG) * _RUNG / 2):.3g}")


def _downhill(sample: Sample, start: float, spacing: float) -> tuple[float, float]:
    """ln of the best radius and its cost, by steps downhill from `start` and then a parabola."""

    def costs(*log_radii: float) -> Array:
        return sample.costs(np.exp(log_radii), sample.method.vertical_radius)

    low = math.log(_SHORTEST * spacing)
    high = math.log(
        max(_SHORTEST * spacing, sample.furthest * (_LONGEST if sample.sees_all else 1))
    )
    at = min(max(low + math.log(_FIRST) if math.isnan(start) else start, low), high)
    first = costs(at - _RUNG, at, at + _RUNG)
    way = 1 if first[2] < first[0] else -1
    behind, here, ahead = first[::way]
    while ahead < here - _FLAT and low <= at + way * _RUNG <= high:
        at += way * _RUNG
        behind, here, ahead = here, ahead, costs(at + way * _RUNG)[0]
    bend = behind - 2 * here + ahead
    step = min((behind - ahead) / (2 * bend), 1.0) if bend > 0 else float(ahead < here)
    return float(min(max(at + way * step * _RUNG, low), high)), float(here)


def _spread_over_variability(
    ensemble: Ensemble, domain: Domain, elements: Indices, patches: list[Indices]
) -> float:
    """The median of the ratio between an element's spread and the members' own within its patch."""
    own = [np.append(elements[k], patches[k]) for k in np.flatnonzero(domain.rows[elements] >= 0)]
    columns = ensemble.fetch(plan_halos(domain, [np.concatenate([elements[:0], *own])])[0])
    parts = np.split(columns, np.cumsum(list(map(len, own)), dtype=int))[:-1]
    ratios = [part[0].var() / part[1:].var(axis=0).mean() for part in parts]
    ratios_of_all = domain.comm.allgather(np.array(ratios, float))
    return float(np.sqrt(np.median(np.nan_to_num(ratios_of_all, nan=1.0))))


def _draw_elements(cycle: Cycle, holding: Holding) -> tuple[Indices, list[Indices]]:
    """Each lies in the tile and the layer of a random observation. All of those come second."""
    layout, tiling = cycle.layout, cycle.domain.tiling
    network, rng = cycle.observations.observer.network, cycle.generator("radius")
    chosen = network.drawn(rng.integers(len(cycle.observations), size=sample_size(cycle)), holding)
    read = chosen.main_elements
    patches = []
    for element, tile in zip(read, tiling.tiles_of(read), strict=True):
        items = tiling.items_of(range(tile, tile + 1))
        alike = items[layout.split(items)[0] == layout.split(element)[0]]
        patches.append(alike if len(alike) else element[None])
    return np.array([rng.choice(patch) for patch in patches]), patches

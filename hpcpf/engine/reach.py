"""Warnings of a taper that reaches nothing from the observations."""

import math
from dataclasses import replace

import numpy as np

from hpcpf.filters.base import Filter
from hpcpf.geometry.heights import unmeasured
from hpcpf.geometry.space import Sphere
from hpcpf.observations.batch import Observer
from hpcpf.parallel.holding import UNDIVIDED, Holding

#: Beyond this part of its radius, Gaspari and Cohn's taper is below 1%.
_FADED = 0.8


def out_of_reach(method: Filter, observer: Observer, holding: Holding = UNDIVIDED) -> list[str]:
    """If most observations lie further from every point, or level, than the taper reaches."""
    layout, count, warnings = observer.network.layout, observer.count, []
    if not (count and hasattr(method, "radius")):
        return []
    network = observer.network.drawn(np.arange(0, count, max(1, count // 2000)), holding)
    elements, weights, some = network.elements, network.weights, replace(observer, network=network)
    places = layout.places(elements.ravel()).reshape(*elements.shape, -1)
    gaps = {
        "radius": np.linalg.norm(layout.space.shortest(places - network.places[:, None]), axis=2)
    }
    radii = {
        key: some.radii(key, getattr(method, key, math.inf))
        for key in ("radius", "vertical_radius")
    }
    if (radii["vertical_radius"] < math.inf).any():
        heights, measure = network.element_heights(), network.measure
        warnings += [
            f"the {measure} of the levels of '{name}' is unknown, so the vertical taper takes all "
            f"of them for the surface. Set variables.{name}.vertical"
            for name in unmeasured(layout, measure)
        ]
        gaps["vertical_radius"] = np.nan_to_num(
            abs(heights[elements] - network.heights(heights)[:, None])
        )
    for key, distances in gaps.items():
        nearest = np.where(weights > 0, distances, np.inf).min(axis=1)
        lost = (nearest > _FADED * radii[key]) & (nearest < np.inf)
        if lost.mean() > 0.5 and key not in method.estimated:
            unit = " km" if key == "radius" and isinstance(layout.space, Sphere) else ""
            warnings.append(
                f"filter.{key} is {np.median(radii[key][lost]):g}{unit}, and {lost.mean():.0%} of "
                f"the observations lie about {np.median(nearest[lost]):.3g}{unit} from the nearest "
                f"{'point' if key == 'radius' else 'level'}, so they change next to nothing. Raise "
                f"filter.{key}, or their set's own"
            )
    return warnings or (
        [] if "radius" in method.estimated else _staggered(method, observer, holding)
    )


def _staggered(method: Filter, observer: Observer, holding: Holding) -> list[str]:
    """Of variables whose points lie among the observations, and are yet out of their reach."""
    network, layout = observer.network, observer.network.layout
    radii = observer.radii("radius", getattr(method, "radius", math.inf))
    missed = []
    if len(layout.point_sets) == 1:
        return []
    for points in layout.point_sets:
        if holding.anywhere(radii < 2 * (spacing := points.usual_spacing)):
            gaps = points.tree.query(network.places)[0]
            if not holding.anywhere(gaps <= _FADED * radii) and holding.anywhere(gaps < spacing):
                missed += [field.name for field in layout.analysed if field.points is points]
    if not missed:
        return []
    unit = " km" if isinstance(layout.space, Sphere) else ""
    return [
        f"filter.radius is {holding.from_all(np.median, radii):g}{unit}, which reaches no point "
        f"of {', '.join(missed)} from any observation, so the analysis leaves those alone. Raise it"
    ]

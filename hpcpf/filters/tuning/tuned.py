"""An analysis by a filter whose `radius` or `inflation` is "auto"."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import Filter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.resampling import resample
from hpcpf.filters.tuning.inflation import Estimate, TaperedSums, inflated
from hpcpf.filters.tuning.radius import estimate_radius
from hpcpf.filters.tuning.survey import survey


def analyse_tuned(method: Filter, ensemble: Ensemble, cycle: Cycle) -> None:
    """Estimate what is "auto", and have the filter analyse with those numbers in its place."""
    if not method.estimated:
        method.analyse(ensemble, cycle)
        return
    if not ensemble.equally_weighted:
        resample(ensemble, cycle)
    tuned: Any = method
    with np.errstate(all="ignore"):
        found = survey(ensemble, cycle)
        inflates = "inflation" in method.estimated
        estimate = Estimate(found, tuned.inflation, cycle) if inflates else None
        if "radius" in method.estimated:
            jump = estimate.jump if estimate else 0.0
            cycle.scores["radius"] = estimate_radius(found, tuned, jump, ensemble, cycle)
            tuned = replace(tuned, radius=cycle.scores["radius"])
        if estimate is None:
            tuned.analyse(ensemble, cycle)
            return
        radius = getattr(tuned, "radius", math.inf)
        sums = TaperedSums(
            radius=radius,
            block=cycle.layout.points_within(radius / 3),
            vertical_radius=getattr(tuned, "vertical_radius", math.inf),
        )
        log_factors = estimate.at_elements(sums, ensemble)
        with inflated(log_factors, ensemble, cycle):
            replace(tuned, inflation=1.0).analyse(ensemble, cycle)
    factors = cycle.maps["inflation"] = np.exp(log_factors / 2)
    total = cycle.domain.total(factors[:, None])[0]
    cycle.scores["inflation"] = float(total / cycle.domain.tiling.length)

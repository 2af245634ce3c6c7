"""The members' series within a cycle, which follow their particles until the cycle ends."""

from weakref import WeakKeyDictionary

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.kernels.arrays import Array


class Traces:
    """A filter may forecast several ensembles in one cycle, so each has its own."""

    def __init__(self, variables: int) -> None:
        self._variables = variables
        self._kept: WeakKeyDictionary[Ensemble, tuple[range, Array]] = WeakKeyDictionary()

    def rows(self, ensemble: Ensemble, cycle: Cycle, leg: range, part: range) -> Array:
        """A view of a `part` of a `leg` of the forecast, which is NaN until it is filled.

        It has a row for each of this rank's particles, with the variables of each step in turn.
        """
        if not self._variables:
            return np.empty((len(ensemble.mine), 0))
        whole = cycle.steps if leg.start in cycle.steps and leg[-1] in cycle.steps else leg
        steps, rows = self._kept.get(ensemble, (range(0), np.empty(0)))
        others = [each for each in ensemble.companions if each is not rows]
        if steps != whole:
            rows = np.full((len(ensemble.mine), len(whole) * self._variables), np.nan)
            self._kept[ensemble] = whole, rows
        ensemble.companions[:] = [rows, *others]  # first, since others are taken off the end
        start = (part.start - whole.start) * self._variables
        return rows[:, start : start + len(part) * self._variables]

"""Profile likelihoods: the greatest likelihood with one parameter held at each of some values.

A *point* is a row of `If2.ends`. Near the top the root of twice the drop from there, z, grows
about evenly with the distance, and the 95% interval ends where it is 1.96.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.priors import Unknowns
from hpcpf.storage.arrays import Labelled

#: The z that the points of the rounds after the first aim at.
_AIMS = (1.0, 1.6, 2.1, 2.6, 1.96)
ROUNDS, _END = len(_AIMS) + 1, 1.96
#: The first points' distance, and the farthest, in free values.
_FIRST, _FARTHEST = 0.15, 12.0


def highest(best: Array, ends: Array) -> Array:
    """The first round's `best`, unless a profile's point is clearly better."""
    points = ends[ends[:, 0] >= 0]
    gains = points[:, 1] - best[1] - 3 * np.hypot(best[2], points[:, 2])
    return np.asarray(points[np.nanargmax(gains)]) if (gains > 0.05).any() else best


def next_points(
    best: Array, ends: Array, columns: Sequence[int], number: int, limits: Array
) -> tuple[Array, Indices]:
    """The starts of that round's searches, and the value that each holds."""
    starts, top = [], highest(best, ends)
    for column in columns:
        for sign in (-1, 1):
            points, distances, roots = _side(top, ends, column, sign)
            start, distance = top[3:].copy(), _FIRST
            if number > 1 and len(points):
                aim = _AIMS[number - 2]
                nearest = abs(np.log(np.clip(roots, 0.05, 1e3) / aim)).argmin()
                nearest = distances.argmax() if roots.max() < aim / 2 else nearest
                factor = np.clip(aim / max(roots[nearest], 1e-9), 0.03, 4)
                distance = min(distances[nearest] * factor, _FARTHEST)
                start += (points[nearest, 3:] - start) * min(factor, 1.5)
            start[column] = top[3 + column] + sign * distance
            starts.append(start.clip(limits[0] + 1e-3, limits[1] - 1e-3))
    return np.array(starts), np.repeat(columns, 2)


def _side(top: Array, ends: Array, column: int, sign: int) -> tuple[Array, Array, Array]:
    """The points on one side of the top, their distances and their z."""
    distances = sign * (ends[:, 3 + column] - top[3 + column])
    own = (ends[:, 0] == column) & (distances > 1e-9)
    drops = np.clip(np.nan_to_num(top[1] - ends[own, 1]), 0, 1e6)
    return ends[own], distances[own], np.sqrt(2 * drops)


class Profile:
    def __init__(self, top: Array, ends: Array, column: int, unknowns: Unknowns) -> None:
        self.top, self.ends, self.column, self.unknowns = top, ends, column, unknowns
        self.name = unknowns.names[column]

    @cached_property
    def interval(self) -> Array:
        """An end that the profile has not reached is NaN."""
        return np.array([self._end(-1), self._end(1)])

    def _end(self, sign: int) -> float:
        """Between the points nearest to it, once z has been made to rise with the distance."""
        from scipy.optimize import isotonic_regression

        _, distances, roots = _side(self.top, self.ends, self.column, sign)
        order = distances.argsort()
        rising = isotonic_regression(roots[order]).x if len(roots) else roots
        if not (rising >= _END).any():
            return np.nan
        free = self.top[3:].copy()
        free[self.column] += sign * np.interp(_END, [0, *rising], [0, *distances[order]])
        return float(self.unknowns.values(free)[self.column])

    def arrays(self) -> dict[str, Labelled]:
        points = np.vstack([self.top, self.ends[self.ends[:, 0] == self.column]])
        points = points[points[:, 3 + self.column].argsort()]
        values, along = self.unknowns.values(points[:, 3:])[:, self.column], ("point",)
        return {
            "value": Labelled(along, values, f"at which {self.name} is held"),
            "log_likelihood": Labelled(along, points[:, 1], "the greatest that was found"),
            "error": Labelled(along, points[:, 2], "its standard error"),
        }

    def warnings(self) -> list[str]:
        warnings = [
            f"the profile of {self.name} does not fall far enough {side} the best value, so its "
            "interval is open on that side"
            for side, end in zip(("below", "above"), self.interval, strict=True)
            if np.isnan(end)
        ]
        if not (error := np.median(self.arrays()["error"].values)) < 0.5:
            warnings.append(
                f"the profile of {self.name} has a standard error of {error:.2g}, which is too "
                "much for its interval. Use more particles, or more fit.replicates"
            )
        return warnings

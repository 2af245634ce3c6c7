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
#: The first points' distance over the searches' last noise, and the farthest in free values.
_FIRST, _FARTHEST = 4.0, 12.0


def highest(best: Array, ends: Array) -> Array:
    """The first round's `best`, unless a profile's point is clearly better."""
    points = ends[ends[:, 0] >= 0]
    gains = points[:, 1] - best[1] - 3 * np.hypot(best[2], points[:, 2])
    return np.asarray(points[np.nanargmax(gains)]) if (gains > 0.05).any() else best


def next_points(
    best: Array, ends: Array, columns: Sequence[int], number: int, limits: Array, noise: Array
) -> tuple[Array, Indices]:
    """The starts of that round's searches, and the value that each holds."""
    starts, top = [], highest(best, ends)
    for column in columns:
        for sign in (-1, 1):
            points, distances, roots = _side(top, ends, column, sign)
            start, distance = top[3:].copy(), _FIRST * noise[column]
            if number > 1 and len(points):
                distance = _aimed(distances, roots, _AIMS[number - 2])
                nearest = abs(distances - distance).argmin()
                start += (points[nearest, 3:] - start) * min(distance / distances[nearest], 4)
            start[column] = top[3 + column] + sign * distance
            starts.append(start.clip(limits[0] + 1e-3, limits[1] - 1e-3))
    return np.array(starts), np.repeat(columns, 2)


def _aimed(distances: Array, roots: Array, aim: float) -> float:
    """Where z should have that value: beyond the points, or well within the two round it."""
    (near, far), (low, high) = _bracket(distances, roots, aim)
    if np.isnan(far):
        return float(min(near * np.clip(aim / max(low, 1e-9), 1.1, 4), _FARTHEST))
    share = (aim - low) / (high - low) if high < 4 * aim else 0.35
    return float(near + np.clip(share, 0.1, 0.9) * (far - near))


def _bracket(distances: Array, roots: Array, aim: float) -> Array:
    """The distances of the points on either side of that z, and theirs. The farther may be NaN.

    First z is made to rise with the distance.
    """
    from scipy.optimize import isotonic_regression

    order = distances.argsort()
    rising = isotonic_regression(roots[order]).x if len(roots) else roots
    table = np.array([[0, *distances[order], np.nan], [0, *rising, np.nan]])
    near = int(np.count_nonzero(rising < aim))
    return table[:, near : near + 2]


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

    def _round_end(self, sign: int) -> Array:
        return _bracket(*_side(self.top, self.ends, self.column, sign)[1:], _END)

    def _end(self, sign: int) -> float:
        """Between the points round it, or at the farther one if the profile falls steeply there."""
        (near, far), (low, high) = self._round_end(sign)
        if np.isnan(far):
            return np.nan
        free = self.top[3:].copy()
        free[self.column] += sign * (
            far if high > 2 * _END else np.interp(_END, [low, high], [near, far])
        )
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
        if any(self._round_end(sign)[1, 1] > 2 * _END for sign in (-1, 1)):
            warnings.append(
                f"the profile of {self.name} falls steeply between two of its points, so its "
                "interval is taken to the farther one, and may be too wide"
            )
        if not (error := np.median(self.arrays()["error"].values)) < 0.5:
            warnings.append(
                f"the profile of {self.name} has a standard error of {error:.2g}, which is too "
                "much for its interval. Use more particles, or more fit.replicates"
            )
        return warnings

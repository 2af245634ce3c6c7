"""Warnings of an analysis that can do nothing, or that would do something absurd."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcpf.filters.base import Filter
from hpcpf.formats.clock import DAY, Clock
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.heights import Heights, unmeasured
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.batch import Observer
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status
from hpcpf.parallel.holding import UNDIVIDED, Holding

#: A departure of so many standard deviations is no weather.
ABSURD = 100.0
#: Nor does chance explain one of so many, if most are as expected.
_STRAY = 8.0
#: Beyond this part of its radius, Gaspari and Cohn's taper is below 1%.
_FADED = 0.8
#: Times meet a window's ends in whole steps of so many seconds, which hides their rounding.
_TICK = 1e-3


def absurd_departures(
    table: Table, rows: Indices, means: Array, spreads: Array, holding: Holding, judged: set[int]
) -> list[str]:
    """Of the table's `rows`, which are in use, given the forecast's mean and spread at each.

    The units of a set's variable are judged only when it first comes, since later it is the model
    that has strayed. Those that have been are in `judged`, with −1 after any warning.
    """
    values, warnings = table.columns["value"][rows], []
    departures, has_warned = abs(values - means), -1 in judged
    sizes = departures / np.hypot(spreads, table.columns["error_std"][rows])
    keys, left = table.sets[rows] * len(table.names) + table.kinds[rows], sizes > ABSURD
    for key in holding.distinct(keys):
        if (name := table.names[key % len(table.names)]) not in table.unlabelled or key in judged:
            continue
        judged.add(int(key))
        of = holding.among(own := keys == key).from_all
        if not (typical := of(np.median, sizes[own])) > 5:
            continue
        span = of(np.ptp, means[own]) + of(np.mean, spreads[own])
        if typical > 20 or of(np.median, departures[own]) > 20 * span:
            left &= ~own
            judged.add(-1)
            origin = holding.first(own, lambda k: table.sources[table.files[rows[k]]].origin)
            warnings.append(
                f"the observations of '{name}' in {origin} are near "
                f"{of(np.median, values[own]):.4g} where the forecast is near "
                f"{of(np.median, means[own]):.4g}, {typical:,.0f} standard deviations away. Check "
                f"their units, and state them in observations.units and variables.{name}.units; "
                "observations.gross_error rejects outliers"
            )
    if not has_warned and (count := holding.count_of(left)):
        judged.add(-1)
        worst = _worst(table, rows, means, np.where(left, sizes, 0), holding)
        warnings.append(
            f"{count:,} observations are over {ABSURD:.0f} standard deviations from the "
            f"forecast, and are used all the same. {worst} Check their units and errors, or set "
            "observations.gross_error"
        )
    return warnings


def stray_departures(
    table: Table, rows: Indices, means: Array, variances: Array, holding: Holding
) -> list[str]:
    """Of a few of the `rows` that are far from the forecast, though the others agree with it."""
    values = table.columns["value"][rows]
    sizes = abs(values - means) / np.sqrt(variances + table.columns["error_std"][rows] ** 2)
    count, largest = holding.total(len(rows)), holding.largest(sizes)
    if (
        count < 20
        or not _STRAY < largest <= ABSURD
        or not holding.from_all(np.median, sizes) <= 1.5
    ):
        return []
    return [
        f"{holding.count_of(sizes > _STRAY):,} of {count:,} observations are over {_STRAY:.0f} "
        "standard deviations from the forecast, unlike the rest, and are used all the same. "
        f"{_worst(table, rows, means, sizes, holding)} If they are wrong, set "
        "observations.gross_error"
    ]


def _worst(table: Table, rows: Indices, means: Array, sizes: Array, holding: Holding) -> str:
    def describe(k: int) -> str:
        value = table.columns["value"][rows[k]]
        return f"The worst is {table.where(rows[k])}: {value:.6g} against {means[k]:.6g}."

    return holding.first(sizes == holding.largest(sizes), describe)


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
        heights = Heights.of(layout, measure := layout.measure(network.by_pressure))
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


def apply_windows(table: Table, days: Array, sets: Sequence[SetOptions]) -> None:
    """Leave out the rows beyond their set's window. `days` count from the prior's time."""
    ticks, numbers = np.round(days * DAY / _TICK), table.sets
    for number, each in enumerate(sets):
        if each.window:
            own, reach = numbers == number, round(each.window * 3600 / _TICK)
            early = ticks <= -reach if each.window_ends == "end" else ticks < -reach
            late = ticks >= reach if each.window_ends == "start" else ticks > reach
            table.leave_out(own & np.isnan(days), Status.MISSING)
            table.leave_out(own & early, Status.BEFORE_START)
            table.leave_out(own & late, Status.AFTER_END)


def other_times(table: Table, days: Array, clock: Clock | None, windows: Array) -> list[str]:
    """Of a single analysis. `days` count from the prior's time if it has a `clock`.

    Rows whose set has a window are where the user wants them.
    """
    clock = clock if clock and clock.has_dates else None
    days = days[(table.status == Status.USED) & ~np.isnan(days) & (windows == 0)]
    if not table.holding.total(len(days)):
        return []
    days = np.array([-table.holding.largest(-days), table.holding.largest(days)])
    if not table.clock:
        several = "the observations have several times, and all count as the prior's"
        return [several] if np.ptp(days) else []
    span = " to ".join(dict.fromkeys(map(table.clock.text, (days.min(), days.max()))))
    if clock and abs(days).max() * clock.seconds > DAY:
        return [
            f"the prior is of {clock.text(0)} and the observations of {span}, but all count as the "
            "prior's. Check the files, or set observations.window to the hours that they may "
            "differ by"
        ]
    several = f"the observations have several times, {span}, and all count as the prior's"
    return [several] if not clock and np.ptp(days) > 1 else []

"""Keeping a profile off a field that has a single level.

A height above the ground says at once whether an observation belongs to the field. A height above
the sea or a pressure does not, since stations stand on mountains too. So a profile is told from a
set of stations by how its rows lie: above each other, or along a climbing track.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.geometry.levels import (
    ABOVE_GROUND,
    ALTITUDE,
    ELEVATION,
    HEIGHT,
    PRESSURE,
    SEA_FLOOR,
    SEA_LEVEL,
    SURFACE_DEPTH,
    Levels,
)
from hpcpf.geometry.space import Sphere
from hpcpf.intake.rows import Rows
from hpcpf.intake.stacks import least_of, numbered, spans_of
from hpcpf.intake.underground import is_of_the_sea, keep_deepest, keep_topsoil
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.missing import looks_like_a_code
from hpcpf.observations.status import Status

#: The columns that say where a row lies upwards.
_VERTICAL = "depth", "height", "pressure", ALTITUDE, ABOVE_GROUND

# All in metres, unless their names say otherwise.
#: How far a lone sensor may be from the field's height: so far, or this part of that height.
_NEAR, _NEAR_PART = 30.0, 0.25
#: The same where its height is found from an elevation, since a ship's deck is that high.
_DECK = 100.0
#: A station may stand this far above a coarse model's ground; beyond the first, it is doubted.
_HILL, _PEAK = 2000.0, 4500.0
#: No station stands higher or lower.
_HIGHEST, _LOWEST = 9000.0, -450.0
#: Heights at one place that differ by more make a profile. Those from a pressure may differ by the
#: second at one time, and by the third as the weather changes.
_STACK, _STACK_BY_PRESSURE, _WEATHER = 100.0, 200.0, 1000.0
#: The rows of a profile that are this near to its best one are used too.
_ALIKE = 1.0
#: The rows of a track lie within so many kilometres of the one before. It needs so many rows, of
#: which this part go on up or down, and it rises by at least this part of its width.
_STEP_KILOMETRES, _TRACK_ROWS, _STEADY, _SLOPE = 50.0, 8, 0.8, 0.03
#: No road climbs by more, so a track that does not must rise by more than its width.
_PASS = 2500.0
#: Those of a standard atmosphere. Lower pressures than the last are hectopascals with no label.
_SCALE_HEIGHT, _SEA_LEVEL_PASCALS, _LEAST_PASCALS = 8000.0, 101325.0, 1100.0
#: Hardly any station has as low a pressure as the first, and none as the second.
_HIGH_BY_PRESSURE, _HIGHEST_BY_PRESSURE = 5200.0, 6500.0


def keep_to_the_level(rows: Rows, times: Array | None) -> None:
    """Leave out, as off the grid, the rows that are not at the field's one level."""
    if any(rows.holding.anywhere(~np.isnan(rows.column(name))) for name in _VERTICAL):
        own = np.zeros(len(rows)) if times is None else np.nan_to_num(times[rows.numbers])
        rows.side_by_side(_keep_to_the_level, own)


def _keep_to_the_level(rows: Rows, times: Array) -> None:
    levels, columns = rows.field.levels, rows.table.columns
    assert levels is not None
    if levels.above == SEA_FLOOR:
        keep_deepest(rows)
        return
    if levels.values or PRESSURE in levels.extents:
        _doubt_other_measure(rows, levels)
        return
    if "depth" in columns and not levels.in_the_air:
        keep_topsoil(rows)
    if not columns.keys() & {"height", "pressure", ALTITUDE, ABOVE_GROUND}:
        return
    files = rows.table.files[rows.numbers]
    order = np.argsort(files, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(files[order])) + 1):
        _keep_near(Rows(rows.table, rows.field, rows.numbers[own]), levels, times[own])


@dataclass(frozen=True)
class _Heights:
    """Of some rows, by one column."""

    column: str
    values: Array
    #: if they count from the field's own zero, how far a lone one may be from its level
    margin: float | None = None


def _keep_near(rows: Rows, levels: Levels, times: Array) -> None:
    """Each row is judged by the first of its columns that it fills."""
    left = np.ones(len(rows), bool)
    for heights in _heights(rows, levels):
        if (some := left & ~np.isnan(heights.values)).any():
            left &= ~some
            judge = _by_position if heights.margin is None else _by_height
            own = _Heights(heights.column, heights.values[some], heights.margin)
            judge(rows.subset(some), levels, own, times[some])


def _heights(rows: Rows, levels: Levels) -> list[_Heights]:
    plain, altitude = rows.column("height"), rows.column(ALTITUDE)
    column = ALTITUDE if ALTITUDE in rows.table.columns else "height"
    either = np.where(np.isnan(altitude), plain, altitude)
    either = np.where(looks_like_a_code(either) & (abs(either) > _HIGHEST), np.nan, either)
    near = max(_NEAR, _NEAR_PART * (levels.height or 0))
    if levels.above == SEA_LEVEL:
        return [_Heights(column, either, max(near, _DECK))]
    over_station = either - rows.column(ELEVATION)
    # A plain height that is below its station's elevation counts from the ground.
    from_ground = (plain == levels.height).any() or (plain < rows.column(ELEVATION) - _DECK).any()
    # A row that has a depth has the sea's pressure, and has been judged by that depth.
    pressure = np.where(
        np.isnan(rows.column("depth")) | levels.in_the_air, rows.column("pressure"), np.nan
    )
    pressure = np.where(looks_like_a_code(pressure) & (pressure % 1000 > 0), np.nan, pressure)
    with np.errstate(all="ignore"):
        by_pressure = _SCALE_HEIGHT * np.log(
            _SEA_LEVEL_PASCALS / np.where(pressure > 0, pressure, np.nan)
        )
    if is_of_the_sea(rows) and not levels.in_the_air:  # a greater height is that of a deck
        return [_Heights(column, np.minimum(either, 0.0)), _Heights("pressure", by_pressure)]
    found = [_Heights(ABOVE_GROUND, rows.column(ABOVE_GROUND), near)]
    if from_ground and levels.height and _has_sensor_heights(rows, plain):
        found.append(_Heights("height", plain, near))
    return [
        *found,
        _Heights(column, np.maximum(over_station, 0.0), max(near, _DECK)),
        _Heights(column, either),
        _Heights("pressure", by_pressure),
    ]


def _has_sensor_heights(rows: Rows, heights: Array) -> bool:
    """Whether they are a mast's, and not of stations of which one happens to stand as high."""
    stacks = numbered(*rows.coordinates.T)
    return bool((spans_of(stacks, heights) > 0).any() or (heights < rows.column(ELEVATION)).any())


def _by_height(rows: Rows, levels: Levels, heights: _Heights, times: Array) -> None:
    """For heights that count from the field's own zero."""
    assert heights.margin is not None
    gaps = abs(heights.values - (levels.height or 0.0))
    stacks = numbered(*rows.coordinates.T, times)
    least = _ALIKE if heights.margin < _DECK else _STACK
    in_profile = spans_of(stacks, heights.values) > least
    if levels.height is None:  # a field may lie at any one height
        if np.ptp(heights.values) <= heights.margin and not in_profile.any():
            return
        gaps -= gaps.min()
    far = (gaps > heights.margin) | (in_profile & (gaps > least_of(stacks, gaps) + _ALIKE))
    if far.any():
        rows.leave_out(far, Status.OFF_GRID)
        rows.understood(heights.column, f"only those at the level of {rows.field.name} are used")
        if levels.height is None:
            rows.doubt(heights.column, _UNKNOWN_LEVEL.format(rows.where(far), rows.field.name))


_UNKNOWN_LEVEL = (
    "{0}: '{1}' has one level, whose height no file gives, so only the lowest observations of it "
    "are used. If it lies higher, give it a scalar coordinate; if the heights have no bearing, map "
    'their column to "" in observations.columns'
)


def _by_position(rows: Rows, levels: Levels, heights: _Heights, times: Array) -> None:
    """For heights that may be those of stations on the ground."""
    values, name = heights.values, rows.field.name
    at_sea = is_of_the_sea(rows) and not levels.in_the_air and heights.column != "pressure"
    downwards = heights.column != "pressure" and np.median(values) < 0 and values.max() <= _ALIKE
    distances = -values if downwards else values
    guessed, known = np.zeros((2, len(rows)), bool)
    for profiles, in_profile in _profiles(rows, heights, times):
        margin = SURFACE_DEPTH if downwards else _ALIKE
        best = 0.0 if downwards else least_of(profiles, distances)
        guessed |= in_profile & (distances > best + margin)
    if heights.column == "pressure" and not levels.in_the_air:
        rows.refuse(
            guessed
            & (rows.column("pressure").max() < _LEAST_PASCALS * (10 if is_of_the_sea(rows) else 1)),
            f"it is of a profile, and '{name}' has a single level. Its pressures are too small for "
            "pascals, so it is not clear which end is at the surface. Give their units, as in the "
            "heading 'pressure (dbar)'.",
        )
    if levels.height is not None:
        known = _impossible(rows, heights) | (at_sea & (values < -SURFACE_DEPTH))
    rows.leave_out(guessed | known, Status.OFF_GRID)
    cure = (
        f'If it is the stations\' own, map it to "{ELEVATION}" or "" in observations.columns; if '
        f'it is that above the ground, to "{ABOVE_GROUND}"'
    )
    if guessed.any():
        rows.doubt(
            heights.column,
            f"{rows.where(guessed)}: {guessed.sum():,} observations seem to be of a profile, to "
            f"judge by their {heights.column}, and '{name}' has a single level. So they are left "
            f"out as off_grid, and only each profile's end at the surface is used. {cure}",
        )
    elif (high := ~known & _suspiciously_high(rows, heights, levels)).any():
        rows.doubt(
            heights.column,
            f"{rows.where(high)}: {high.sum():,} observations seem to be from aloft, to judge by "
            f"their {heights.column}, but count for '{name}', which has a single level. {cure}",
        )
    else:
        rows.understood(heights.column, f"that of stations, since {name} has no levels")


def _impossible(rows: Rows, heights: _Heights) -> Mask:
    """Where no station stands."""
    values = heights.values
    if heights.column == "pressure":
        return np.asarray(
            (values > _HIGHEST_BY_PRESSURE) & (rows.column("pressure") > _LEAST_PASCALS)
        )
    beyond = (values > _HIGHEST) | (values < _LOWEST)
    return np.asarray(beyond | (values - rows.ground > _PEAK) if values.max() > _HILL else beyond)


def _suspiciously_high(rows: Rows, heights: _Heights, levels: Levels) -> Mask:
    """Rows far above the model's ground, or at many heights of which some can only be aloft."""
    values, impossible = heights.values, _impossible(rows, heights)
    if impossible.any() and np.ptp(values) > _WEATHER:
        return impossible if levels.height is None else np.asarray(values > _HILL / 2)
    if _is_one_climb(rows, values):
        return np.asarray(values > values.min() + _STACK)
    if levels.height is None or values.max() <= _HILL:
        return np.zeros(len(rows), bool)
    if heights.column == "pressure":
        return np.asarray((values > _HIGH_BY_PRESSURE) & (rows.column("pressure") > _LEAST_PASCALS))
    return np.asarray(values - rows.ground > _HILL)


def _is_one_climb(rows: Rows, heights: Array) -> bool:
    """Whether a few rows, too few for a track, each lie higher than the last and close to it."""
    if not isinstance(rows.field.points.space, Sphere) or np.ptp(heights) <= _HILL:
        return False
    steps = np.linalg.norm(np.diff(rows.places, axis=0), axis=1)
    return bool((np.diff(heights) > 0).all() and (steps <= _STEP_KILOMETRES).all())


def _profiles(rows: Rows, heights: _Heights, times: Array) -> list[tuple[Indices, Mask]]:
    """Each way to group the rows, with those whose group is then a profile."""
    values, by_pressure = heights.values, heights.column == "pressure"
    least = SURFACE_DEPTH if values.max() <= _ALIKE else _STACK
    if np.ptp(values) <= least:
        return []
    stacks = numbered(*rows.coordinates.T)
    found = [(stacks, spans_of(stacks, values) > (_WEATHER if by_pressure else least))]
    if by_pressure and times.any():
        moments = numbered(stacks, times)
        found.append((moments, spans_of(moments, values) > _STACK_BY_PRESSURE))
    if isinstance(rows.field.points.space, Sphere):
        found.append(_tracks(rows, heights))
    return found


def _tracks(rows: Rows, heights: _Heights) -> tuple[Indices, Mask]:
    """Runs of rows that follow each other closely, as those of a drifting sonde do."""
    values = heights.values
    steps = np.linalg.norm(np.diff(rows.places, axis=0), axis=1)
    tracks = np.append(0, np.cumsum(steps > _STEP_KILOMETRES))
    counts = np.bincount(tracks)[tracks]
    rises = np.diff(values)
    turns = np.append([0, 0], (rises[1:] * rises[:-1] < 0) & (tracks[2:] == tracks[:-2]))
    steady = np.bincount(tracks, turns[: len(tracks)])[tracks] <= (1 - _STEADY) * counts
    widths = 1000 * np.linalg.norm([spans_of(tracks, part) for part in rows.places.T], axis=0)
    spans = spans_of(tracks, values)
    least = _WEATHER if heights.column == "pressure" else _STACK
    steep = ((spans > _SLOPE * widths) & (spans > _PASS)) | ((spans > widths) & (spans > least))
    aloft = np.bincount(tracks, _impossible(rows, heights))[tracks] > 0
    return tracks, steady & steep & ((counts >= _TRACK_ROWS) | aloft)


def _doubt_other_measure(rows: Rows, levels: Levels) -> None:
    """Of rows that give only a height where the field's level is a pressure, or the reverse."""
    unchecked = np.isnan(rows.column("pressure" if PRESSURE in levels.extents else "depth"))
    for name in ("height", ALTITUDE, ABOVE_GROUND):
        values = np.where(unchecked, rows.column(name), np.nan)
        if np.isnan(values).all():
            continue
        if HEIGHT in levels.values and np.nanmax(values) <= 0:  # depths that count upwards
            rows.leave_out(~levels.covers(HEIGHT, values), Status.OFF_GRID)
        elif PRESSURE in levels.extents and np.nanmax(values) - np.nanmin(values) > _WEATHER:
            rows.doubt(
                name,
                f"{rows.where(~np.isnan(values))}: '{rows.field.name}' lies at one pressure, and "
                f"observations of it at many heights all count. Give them a column pressure, or "
                f'set {name} = "" in observations.columns',
            )

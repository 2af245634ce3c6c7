"""A table's depths, heights and pressures."""

import re

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.observations.headings import (
    HEIGHTS,
    NOMINAL,
    simplified,
    vertical_meaning,
    without_datum,
    words_of,
)
from hpcpf.formats.observations.sheet import Sheet
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.levels import ALTITUDE, COLUMNS, ELEVATION
from hpcpf.kernels.arrays import Array

#: How well a heading says that it gives a level. The lowest wins.
_STATED, _MEASURED, _OWN_NAME, _SYNONYM, _GUESS, _PLANNED = range(6)
_LEVEL = r"lev|level|lvl"
_LIKE_A_LEVEL = rf"z|zm|h|{_LEVEL}|layer|fl|flight_level|range|gate|bin"
#: The words of a heading that may give a level, by the column that it would be.
_HINTS = {
    ALTITUDE: r"altitude|geopot|(^|_)alt(_|$)",
    "depth": r"depth|tiefe|profondeur|(^|_)dep(_|$)",
    "pressure": r"pressure|^(p|pre)$|(^|_)press?(_|$)",
    "height": r"(^|_)(height|hgt|hoehe|höhe)",
}
#: With these it is a measurement of its own.
_OF_ELSE = r"wave|swell|snow|cloud|mix|vapou?r|partial|tend|sea_(level|surf)|optical|anemo|station"
_LENGTHS = r"[_ ](mm|cm|m|km|ft|feet|met(?:er|re)s?|inch(?:es)?|kpa|hpa|pa|mb|mbar|dbar|db)$"


class LevelColumns:
    """A column that the state can do without never makes a file fail."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, request = sheet, sheet.request
        #: by column of the table, the rank and the index of each that may give it
        self.ranked: dict[str, list[tuple[int, int]]] = {}
        for k in range(len(sheet.headings)):
            column, rank = ("", 0) if k in sheet.wanted else self._meaning(k)
            if column in request.vertical and column != "time":
                self.ranked.setdefault(column, []).append((rank, k))
        for column, ranked in self.ranked.items():
            ranked.sort()
            (best, first), strict = ranked[0], self._is_needed(column, *ranked[0])
            if strict and (rivals := [k for rank, k in ranked[1:] if rank == best]):
                raise InputError(
                    f"both '{sheet.name(first)}' and '{sheet.name(rivals[0])}' give {column}. "
                    'Rename one, or give it "" in observations.columns.'
                )
            for _, k in ranked:
                sheet.want(k, column, strict=strict and k == first)
        self._suspects: list[int] = []

    def watch_the_rest(self) -> None:
        """If nothing gives a level, read the unclaimed columns that might."""
        sheet, request = self.sheet, self.sheet.request
        if not set(self.ranked) - {ELEVATION} and not set(request.place) & set(request.vertical):
            self._suspects = [k for k in sheet.free() if self._might_give(k)]
        for k in self._suspects:
            sheet.want(k, sheet.name(k), strict=False)

    def finish(self, table: Table) -> None:
        sheet = self.sheet
        for column, ranked in self.ranked.items():
            usable = [(rank, k) for rank, k in ranked if self._is_usable(column, k)]
            if not usable:
                continue
            first = usable[0][1]
            table.columns[column], table.units[column] = sheet.numbers[first], self._label(first)
            sheet.understood(
                first, column + (f" in {self._label(first)}" if self._label(first) else "")
            )
            for rank, k in usable[1:]:
                self._compare(table, column, k, fills=rank == _PLANNED or usable[0][0] == _MEASURED)
        if {"depth", "pressure", "lat"} <= set(table.columns):
            self._compare_with_pressure(table)
        for k in self._suspects:
            if self._varies_at_a_place(table, sheet.numbers[k]):
                problem = "was not used, and varies at one place, so it may give a level"
                if re.fullmatch(_LIKE_A_LEVEL, self._name(k)) and not self._is_in_pascals(k):
                    problem += ": a depth, a height or a pressure"
                sheet.doubt(k, problem, self._might_give(k))

    def _meaning(self, k: int) -> tuple[str, int]:
        sheet, request = self.sheet, self.sheet.request
        heading = sheet.headings[k]
        if (stated := sheet.stated(k)) is not None:
            column = request.meaning(stated.removeprefix(NOMINAL))
            return column, _PLANNED if stated.startswith(NOMINAL) else _STATED
        column = request.column(heading)
        is_level = re.fullmatch(_LEVEL, self._name(k)) and not request.named_for(heading)
        if is_level and column not in request.further and self._is_in_pascals(k):
            return request.meaning("pressure"), _GUESS
        if column:
            own = simplified(heading) == simplified(column)
            return request.with_datum(column, sheet.labels[k]), _OWN_NAME if own else _SYNONYM
        if request.named_for(heading):
            return "", 0
        name = re.sub(_LENGTHS, "", without_datum(heading), flags=re.IGNORECASE)
        column, kind = vertical_meaning(request.split(name)[0], f"{heading} {sheet.labels[k]}")
        ranks = {"measured": _MEASURED, "nominal": _PLANNED}
        return request.meaning(column), ranks.get(kind, _GUESS)

    def _is_needed(self, column: str, rank: int, k: int) -> bool:
        request = self.sheet.request
        if rank == _STATED or column in request.further:
            return rank <= _SYNONYM
        is_plain = column in COLUMNS or simplified(self.sheet.headings[k]) in ("height", ALTITUDE)
        return rank in (_OWN_NAME, _SYNONYM) and is_plain and request.knows_levels

    def _label(self, k: int) -> str:
        heading = without_datum(self.sheet.headings[k])
        suffix = re.search(_LENGTHS, heading, re.IGNORECASE)
        label = self.sheet.labels[k] or self.sheet.request.split(heading)[1]
        label = without_datum(label) or (suffix[1] if suffix else "")
        label = label or ("dbar" if simplified(heading) in ("prdm", "prsm") else "")
        return label.lower() if len(label) > 2 and label.isupper() and label != "MPA" else label

    def _is_usable(self, column: str, k: int) -> bool:
        """An elevation in degrees is an angle, and a height with no numbers is none."""
        values, label = self.sheet.numbers[k], self._label(k)
        if self.sheet.wanted[k].strict:
            return True
        values[np.isinf(values)] = np.nan
        size = units.pascals_in if column == "pressure" else units.metres_in
        has_units = bool(units.spelled(label)) and column in (*COLUMNS[:3], *HEIGHTS)
        return bool(self.sheet.known(values).any()) and not (has_units and size(label) is None)

    def _compare(self, table: Table, column: str, k: int, fills: bool) -> None:
        """Let a second column fill the gaps in the first, or else say if the two differ."""
        sheet, used, other = self.sheet, table.columns[column], self.sheet.numbers[k]
        usual = sheet.request.units_of(column)
        try:
            convert = units.conversion(self._label(k) or usual, table.units[column] or usual)
        except (units.UnknownUnitsError, units.UnlikeUnitsError):
            return
        other = np.where(sheet.known(other), convert(other), np.nan)
        if fills:
            table.columns[column] = np.where(sheet.known(used), used, other)
            sheet.understood(k, f"{column}, where the measured one is missing")
            return
        differ = sheet.known(used) & (abs(other - used) > 0.01 * abs(used) + 0.5)
        if sheet.request.layout.has_levels and column != ELEVATION and differ.any():
            sheet.doubt(k, f"differs from the {column} that was used, and may give it", column)

    def _compare_with_pressure(self, table: Table) -> None:
        """In the sea a measured pressure beats a planned depth, and tells a wrong one."""
        sheet, columns, (rank, k) = self.sheet, table.columns, self.ranked["depth"][0]
        metres = units.metres_in(table.units["depth"] or "m")
        if units.spelled(table.units["pressure"]) != "dbar" or not metres or rank == _STATED:
            return
        import gsw

        pressure = np.where(sheet.known(columns["pressure"]), columns["pressure"], np.nan)
        depth = -gsw.z_from_p(pressure, columns["lat"]) / metres
        if rank == _PLANNED:
            columns["depth"] = np.where(np.isnan(depth), columns["depth"], depth)
            return
        given = np.where(sheet.known(columns["depth"]), abs(columns["depth"]), np.nan)
        if (abs(given - depth) > 0.1 * depth + 15 / metres).mean() > 0.25:
            sheet.doubt(
                k,
                "was taken for the observations' depth, but disagrees with their pressure. If it "
                'is the sea floor\'s, give it "" in observations.columns; if not, "depth"',
            )

    def _name(self, k: int) -> str:
        return "_".join(words_of(self.sheet.request.split(self.sheet.headings[k])[0]))

    def _is_in_pascals(self, k: int) -> bool:
        """Or in any other unit of pressure."""
        return bool(self._label(k) and units.pascals_in(self._label(k)))

    def _might_give(self, k: int) -> str:
        """The column that best fits a heading and its units, if it sounds like a level."""
        name, fields = self._name(k), self.sheet.request.layout.analysed
        column = next((column for column, words in _HINTS.items() if re.search(words, name)), "")
        if re.search(_OF_ELSE, name) or not (column or re.fullmatch(_LIKE_A_LEVEL, name)):
            return ""
        if self._is_in_pascals(k):
            return "pressure"
        in_the_sea = all(each.standard_name.startswith("sea_") for each in fields)
        return column or ("depth" if in_the_sea else "height")

    def _varies_at_a_place(self, table: Table, values: Array) -> bool:
        """As in a profile. A series in time, or a map of stations, has one level at each."""
        names = [n for n in (*self.sheet.request.coordinates, "time") if n in table.columns]
        keys = np.column_stack([table.kinds, *(table.columns[name] for name in names)])
        known = self.sheet.known(values)
        keys, values = keys[known], values[known]
        return bool(((keys[1:] == keys[:-1]).all(axis=1) & (values[1:] != values[:-1])).any())

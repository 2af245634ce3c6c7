"""Choosing a table's columns, and making a `Table` of each column of values once they are read."""

import re

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.headings import ERRORS, is_standard_name, place_meaning, simplified
from hpcpf.formats.observations.level_columns import LevelColumns
from hpcpf.formats.observations.place_columns import Angle, noted_angle
from hpcpf.formats.observations.sheet import Sheet, is_number
from hpcpf.formats.observations.stations import StationColumn, names_column
from hpcpf.formats.observations.table import Names, Table, with_units
from hpcpf.formats.observations.time_cells import Times
from hpcpf.formats.observations.value_columns import ValueColumns
from hpcpf.formats.observations.wide import ValueColumn, value_columns

_TEXTS = ("variable", "units")
_EARTH = ("lat", "lon")
_PLANE = r"(utm_?)?(x|y|easting|northing|east|north)(_\w+)?"


class Choice:
    """Making one tells the sheet which columns to read."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.request = sheet, sheet.request
        #: the index of each column that is taken as it stands
        self.found = self._by_name()
        self.columns = self._choose_values()
        #: the coordinates and levels that all rows share, and what gave each
        self.fixed = {name: (v, "observations.place") for name, v in self.request.place.items()}
        if self.columns[0].place is None:
            for name in self.request.coordinates:
                self._choose_coordinate(name)
        for name, k in self.found.items():
            sheet.want(k, name, as_text=name in _TEXTS or self._has_place_names(name, k))
        for column in self.columns[1:]:
            sheet.want(column.index, "value")
        on_earth = [name for name in _EARTH if name in self.found]
        self.angles = [Angle(sheet, name, self.found[name]) for name in on_earth]
        self.levels = LevelColumns(sheet)
        self.times = Times(sheet)
        if "time" in self.request.required_coordinates and not self.times.parts:
            self._refuse_lacking("time")
        self.values = [self._beside(column) for column in self.columns]
        self.stations = StationColumn(sheet, self.found, self.columns[0].place is not None)
        self.levels.watch_the_rest()

    def tables(self) -> list[Table]:
        tables = [self._table(*pair) for pair in zip(self.columns, self.values, strict=True)]
        self.sheet.account.unused("", map(self.sheet.name, range(len(self.sheet.headings))))
        return tables

    def _beside(self, column: ValueColumn) -> ValueColumns:
        """Columns that one column of values has put aside may serve the next."""
        found = self.found | {"value": column.index}
        values = ValueColumns(self.sheet, self.found if len(self.columns) == 1 else found)
        for name, k in self.found.items():
            if k not in self.sheet.wanted and len(self.columns) > 1:
                self.sheet.want(k, name)
        return values

    def _has_place_names(self, name: str, k: int) -> bool:
        named = self.request.layout.place_names and name in self.request.coordinates
        if not named:
            return False
        are_numbers = any(map(is_number, self.request.layout.place_names))
        # Only under the dimension's own heading can numbers be the indices of places.
        is_own = (
            self.request.column(self.sheet.headings[k]) == name and not self.request.places.listed
        )
        return are_numbers or not is_own or not self.sheet.holds_numbers(k)

    def _table(self, column: ValueColumn, values: ValueColumns) -> Table:
        sheet, found = self.sheet, values.found
        numeric = {name: k for name, k in found.items() if k in sheet.numbers}
        names = Names()
        if "variable" in found:
            texts = sheet.texts[found["variable"]]
            kinds = names.of(texts.distinct)[texts.which]
        else:
            names.of([column.name])
            kinds = np.zeros(len(sheet.rows), np.int64)
        table = Table(
            [sheet.source],
            sheet.rows,
            {name: sheet.numbers[k] for name, k in numeric.items()},
            list(names.numbers),
            kinds,
            {name: sheet.label(k) for name, k in numeric.items()},
            account=sheet.account,
        )
        if "units" in found:
            texts = sheet.texts[found["units"]]
            with_units(table, labels := Names(), labels.of(texts.distinct)[texts.which])
        for angle in self.angles:
            angle.finish(table)
        self.stations.finish(table, column.index, column.place)
        self._add_fixed(table, self.request.coordinates)
        self.times.finish(table)
        self.levels.finish(table)
        if len(self.columns) > 1:  # each table's are changed in place
            table.columns = {name: own.copy() for name, own in table.columns.items()}
        values.finish(table)
        self._add_fixed(table, self.request.vertical)
        self._order_columns(table)
        self._move_predictions(table)
        table.standard_names = {n: n.lower() for n in table.names if is_standard_name(n.lower())}
        for name, k in found.items():
            label = table.units.get(name)
            sheet.understood(k, f"{name} in {label}" if label else name)
        return table

    def _by_name(self) -> dict[str, int]:
        """observations.columns beats a column's own name, and that beats any synonym."""
        sheet, request = self.sheet, self.request
        ranked: dict[str, list[tuple[int, int]]] = {}
        for k, heading in enumerate(sheet.headings):
            name = (
                ""
                if k in sheet.meanings and not request.stated(heading)
                else request.column(heading)
            )
            if name in _EARTH and name not in request.coordinates:
                request.require_earth()
            if name and name != "time" and name not in request.vertical:
                rank = 0 if sheet.stated(k) else 1 if simplified(heading) == simplified(name) else 2
                ranked.setdefault(name, []).append((rank, k))
        best = min((min(ranked[name])[0] for name in ERRORS[:2] if name in ranked), default=0)
        found = {}
        for name, columns in ranked.items():
            (rank, k), *others = sorted(columns)
            if name in ERRORS[:2] and rank > best:
                continue
            if others and others[0][0] == rank:
                raise InputError(
                    f"both '{sheet.headings[k]}' and '{sheet.headings[others[0][1]]}' give {name}. "
                    'Rename one, or give it "" in observations.columns.'
                )
            found[name] = k
        return found

    def _choose_values(self) -> list[ValueColumn]:
        if not (columns := value_columns(self.sheet, self.found)):
            cure = f'observations.types, as in {{ TEMP = "{self.request.variables[0]}" }}'
            self._refuse_lacking("value", f"map the one that holds the values in {cure}")
        self.found["value"] = columns[0].index
        places = self.request.places
        placed = {column.place for column in columns} - {None}
        self.request.met_stations(name for name in places.listed if places.called(name) in placed)
        return columns

    def _choose_coordinate(self, name: str) -> None:
        sheet = self.sheet
        if name in self.found or name == "time":
            return
        alike = [k for k in sheet.free() if place_meaning(sheet.headings[k]) == name]
        if len(alike) == 1:
            self.found[name] = alike[0]
        elif name in self.fixed and not alike:
            return
        elif self.request.layout.place_names and (k := names_column(sheet)) is not None:
            self.found[name] = k
        elif name in _EARTH and not alike and (noted := noted_angle(sheet.notes, name)) is not None:
            self.fixed[name] = noted, "a note in the file"
        else:
            self._refuse_place(name)

    def _refuse_place(self, name: str) -> None:
        request, headings = self.request, self.sheet.headings
        if not set(_EARTH) & set(request.coordinates):
            if set(_EARTH) <= set(map(place_meaning, headings)):
                request.require_earth()
        elif len(plane := [h for h in headings if re.fullmatch(_PLANE, simplified(h))]) > 1:
            raise InputError(
                f"there is no column '{name}'. Its places are in '{plane[0]}' and '{plane[1]}', "
                "and the state lies on latitudes and longitudes. If they are degrees, say which "
                'is "lat" and which "lon" in observations.columns. If they are metres, convert '
                "them with their projection."
            )
        example = ", ".join(f"{each} = 10" for each in request.coordinates)
        if names := request.layout.place_names:
            example = f'{name} = "{names[0]}"'
        cure = f"For one station, write observations.place = {{ {example} }}"
        self._refuse_lacking(name, f"name one in observations.columns. {cure}")

    def _refuse_lacking(self, name: str, cure: str = "name one in observations.columns") -> None:
        listed = ", ".join(heading.strip() for heading in self.sheet.headings)[:300]
        raise InputError(
            f"there is no column '{name}' among {listed}. Add or rename one, or {cure}."
        )

    def _add_fixed(self, table: Table, names: tuple[str, ...]) -> None:
        for name, (value, source) in self.fixed.items():
            if name in names and name not in table.columns:
                table.columns[name] = np.full(len(table), value)
                table.account.understood("", name, f"{value:g}, from {source}")
            elif name in names:
                table.account.unused("", [f"{source}.{name}"])

    def _order_columns(self, table: Table) -> None:
        """As the file has them, for feedback.csv."""
        last = len(self.sheet.headings)
        places = {name: ranked[0][1] for name, ranked in self.levels.ranked.items()} | self.found
        if self.times.parts:
            places["time"] = min(self.times.parts.values())
        names = sorted(table.columns, key=lambda name: places.get(name, last))
        table.columns = {name: table.columns[name] for name in names}

    def _move_predictions(self, table: Table) -> None:
        numbers = sorted(int(name[10:]) for name in table.columns if name.startswith("predicted_"))
        if numbers and not self.request.cycling:
            if numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
                lacking = min(set(range(1, numbers[-1])) - set(numbers))
                raise InputError(
                    f"there is no column predicted_{lacking}. Give one for each member."
                )
            table.predicted = np.column_stack([table.columns[f"predicted_{k}"] for k in numbers])
        for number in numbers:
            del table.columns[f"predicted_{number}"]

"""Stations in a table: a column of their names, or headings that name one with a variable."""

import re

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.headings import words_of
from hpcpf.formats.observations.place_names import folded
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.sheet import Sheet, Texts, is_blank, is_number
from hpcpf.formats.observations.table import Table
from hpcpf.observations.status import Status

_STATION = re.compile(
    r"(station|stations|stn|site|gauge|gage|pegel|basin|catchment|well|location)"
    r"_?(id|name|no|nr|num|number|code)?"
)


def is_of_stations(heading: str) -> bool:
    return bool(_STATION.fullmatch("_".join(words_of(heading))))


def variable_and_place(heading: str, request: Request) -> tuple[str, float] | None:
    """Of a heading such as Q_Ash, "Ash Q (m3/s)" or "Q (Ash)"."""
    if not request.layout.place_names or request.stated(heading) is not None:
        return None
    name, label = request.split(heading)
    pairs = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[\s_.:|-]+", name)]
    for pair in [*pairs, (name, label)]:
        for variable, station in (pair, pair[::-1]):
            place = request.places.called(station)
            if place is not None and variable and request.variable(variable) is not None:
                return variable, place
    return None


def names_column(sheet: Sheet) -> int | None:
    """The one that holds the model's places or the listed stations, whatever it is called."""
    places, merits = sheet.request.places, {}
    for k in sheet.free():
        cells, is_headed = sheet.sample(k), is_of_stations(sheet.headings[k])
        known = [c for c in cells if places.called(c) is not None or folded(c) in places.listed]
        if is_headed or not all(map(is_number, known)):
            listed_alike = any(map(is_number, places.listed)) == sheet.holds_numbers(k)
            merits[k] = bool(known), is_headed, listed_alike
    return max(merits, key=merits.__getitem__, default=None)


class StationColumn:
    """Places a long table's rows by name, and leaves out the stations that are not asked for."""

    def __init__(self, sheet: Sheet, found: dict[str, int], is_wide: bool) -> None:
        """`found` has the columns that give coordinates."""
        self.sheet, self.places, layout = sheet, sheet.request.places, sheet.request.layout
        #: the model's dimension, if it is a line
        self.along = layout.names[0] if len(layout.names) == 1 else ""
        self.k, self._gives_places = None, self.along in found
        is_one_place = not layout.names or self.along in sheet.request.place
        if self._gives_places and (layout.place_names or is_of_stations(self.along)):
            self.k = found[self.along]
        elif not is_wide and (self.places.listed or is_one_place):
            self._gives_places, self.k = False, names_column(sheet)
            if self.k is not None:
                sheet.want(self.k, "station", as_text=True, strict=False)
            elif self.places.listed:
                raise InputError(
                    "no column holds the stations of observations.stations. Call it 'station', or "
                    "remove the key."
                )

    def finish(self, table: Table, k: int, place: float | None) -> None:
        """The table has the values of column `k`, whose heading may give their `place`."""
        if place is not None:
            table.columns[self.along] = np.full(len(table), place)
            if self.places.listed and not self.places.names:
                self.sheet.request.met_stations([heading := self.sheet.headings[k]])
                table.leave_out(
                    np.full(len(table), self.places.is_left_out(heading)), Status.UNUSED_TYPE
                )
            if is_of_stations(self.along):
                self._doubt_between(table, k)
        if self.k is None:
            return
        if self.places.listed:
            texts, sheet = self._texts(self.k), self.sheet
            unwanted = np.array(list(map(self.places.is_left_out, texts.distinct)), bool)
            table.leave_out(unwanted[texts.which], Status.UNUSED_TYPE)
            sheet.request.met_stations(texts.distinct)
            sheet.understood(self.k, "stations, of which observations.stations are read")
        if not self._gives_places:
            self._doubt_several(self.k)
        elif self.k in self.sheet.texts:
            self._place(table, self.k)
        elif not self.places.names:
            self._doubt_between(table, self.k)

    def _texts(self, k: int) -> Texts:
        if k in self.sheet.texts:
            return self.sheet.texts[k]
        numbers, which = np.unique(self.sheet.numbers[k], return_inverse=True)
        return Texts([f"{number:.15g}" for number in numbers], which)

    def _place(self, table: Table, k: int) -> None:
        texts, places = self.sheet.texts[k], self.places
        found = [places.called(name) for name in texts.distinct]  # one called NA is no blank
        for number, name in enumerate(texts.distinct):
            if found[number] is None and not (is_blank(name) or places.is_left_out(name)):
                self.sheet.refuse(
                    k,
                    texts.which == number,
                    f"Make it one of the model's places, such as {places.names[0]}. To rename "
                    "stations or leave some out, set observations.stations.",
                )
        table.columns[self.along] = np.array(found, float)[texts.which]

    def _doubt_several(self, k: int) -> None:
        names = [name.strip() for name in self.sheet.texts[k].distinct if not is_blank(name)]
        if len(set(map(folded, names))) > 1 and not self.places.listed:
            self.sheet.doubt(
                k,
                f"has several stations ({', '.join(names[:4])[:80]}), and all were taken for the "
                "same place. List those that are meant, as in observations.stations = "
                f'["{names[0][:40]}"]',
            )

    def _doubt_between(self, table: Table, k: int) -> None:
        """Stations whose numbers ascend are coordinates, so any other number lies among them."""
        axes = self.sheet.request.layout.analysed[0].points.coordinates.values()
        numbers = table.columns[self.along]
        for axis in axes:
            others = (table.status == Status.USED) & ~np.isnan(numbers) & ~np.isin(numbers, axis)
            if others.any():
                self.sheet.doubt(
                    k,
                    f"gives {numbers[others][0]:.15g}, which is none of the model's, and was taken "
                    "for a place between them. List those that are meant in observations.stations",
                )

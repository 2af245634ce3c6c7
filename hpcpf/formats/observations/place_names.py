"""The names of a model's places, and those that a file has for them."""

import re
import unicodedata

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.observations.options import SetOptions
from hpcpf.options import suggest


class PlaceNames:
    """Case and punctuation do not matter, nor the zeros that a spreadsheet drops from a number."""

    def __init__(self, layout: Layout, options: SetOptions) -> None:
        self.names, pairs = layout.place_names, _pairs(options.stations)
        self._own = {folded(name): float(k) for k, name in enumerate(self.names)}
        if len(self._own) < len(self.names):  # such as 01 and 1, which must be spelled exactly
            twice = [folded(name) for name in self.names]
            self._own = {name: k for name, k in self._own.items() if twice.count(name) == 1}
        self._exact = {name.lower(): float(k) for k, name in enumerate(self.names)}
        #: observations.stations, by their folded names
        self.listed = {folded(name): name for name in pairs}
        self._mapped = {
            folded(name): self.required(own, "observations.stations")
            for name, own in (pairs.items() if self.names else ())
        }

    def called(self, name: str) -> float | None:
        """The coordinate of the place for which a file has this name, if it is read."""
        return self._mapped.get(folded(name)) if self.listed else self._of_model(name)

    def is_left_out(self, name: str) -> bool:
        return bool(self.listed) and folded(name) not in self.listed

    def required(self, name: str, key: str) -> float:
        """The coordinate of one of the model's places, which `key` names."""
        if (place := self._of_model(name)) is not None:
            return place
        if not self.names:
            raise InputError(
                f"{key} has '{name[:60]}', but the model names no places. Give a number."
            )
        cure = suggest(name[:60], self.names, "It has")[:400]
        raise InputError(f"{key} has '{name[:60]}', which is no place of the model. {cure}")

    def _of_model(self, name: str) -> float | None:
        return self._exact.get(name.strip().lower(), self._own.get(folded(name)))


def _pairs(stations: object) -> dict[str, str]:
    """The file's name and the model's for each. Numbers may stand without quotes."""
    if isinstance(stations, dict):
        pairs = list(stations.items())
    else:
        names = stations if isinstance(stations, list | tuple) else [stations]
        pairs = [(name, name) for name in names]
    if not all(type(own) in (str, int) for _, own in pairs):
        raise InputError('observations.stations must be names, as in ["Ash"] or { A1 = "Ash" }.')
    return {str(name): str(own) for name, own in pairs}


def folded(name: str) -> str:
    """R writes a point for each space in a heading."""
    if number := re.fullmatch(r"0*(\d+)(\.0+)?", name.strip()):
        return number[1]
    return re.sub(r"[\s._-]+", " ", unicodedata.normalize("NFKC", name)).strip().lower()

"""A GRIB file's fields gathered into variables, with CF's coordinates and cfgrib's names."""

from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.formats.foreign import Group, Variable
from hpcpf.formats.grib.arrays import ABSENT, Computed, Fields
from hpcpf.formats.grib.grids import Grid
from hpcpf.formats.grib.headers import HYBRID, LEVELS, Position, Quantity
from hpcpf.formats.grib.messages import Address, Messages, damage

_TIME = {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": "standard"}
_PLACES = {"latitude": "degrees_north", "longitude": "degrees_east"}
#: The surface pressure, its logarithm, and the name of what is computed from that.
_PRESSURE, _LOGARITHM, _FROM_LOGARITHM = "sp", "lnsp", "sp_from_lnsp"


@contextmanager
def open_grib(path: Path, member_dimension: str, writable: bool = False) -> Iterator[Group]:
    """The key `number` becomes `member_dimension`, if it has several values."""
    with closing(Messages(path)) as messages:
        import eccodes

        try:
            try:
                variables = _Builder(messages, member_dimension).variables
            except (KeyError, EOFError) as error:
                raise damage(path, error) from error
            yield Group(variables, {}, {}, path)
            if writable:
                messages.save()
        except eccodes.GribInternalError as error:
            raise damage(path, error) from error


@dataclass
class _Gathered:
    attributes: dict[str, Any]
    #: those of hybrid levels: all the pressures of their edges, and then all the fractions
    coefficients: tuple[float, ...]
    positions: list[Position] = field(default_factory=list)
    addresses: list[Address] = field(default_factory=list)

    @property
    def levels(self) -> list[tuple[float, float]]:
        return sorted({position.level for position in self.positions})


class _Builder:
    def __init__(self, messages: Messages, member_dimension: str) -> None:
        self._messages, self._member_dimension = messages, member_dimension
        self.variables: dict[str, Variable] = {}
        #: for each name of a coordinate, the different ones that have asked for it
        self._rivals: dict[str, list[Hashable]] = {}
        gathered: dict[Quantity, _Gathered] = {}
        for address, message in messages:
            if (quantity := Quantity.of(message)) not in gathered:
                hybrid = quantity.kind_of_level == HYBRID and message.get("NV")
                coefficients = tuple(message["pv"]) if hybrid else ()
                gathered[quantity] = _Gathered(quantity.attributes(message), coefficients)
            gathered[quantity].positions.append(Position.of(message))
            gathered[quantity].addresses.append(address)
        self._members = sorted({p.member for each in gathered.values() for p in each.positions})
        names = _names(gathered)
        by_logarithm = _LOGARITHM in names.values() and _PRESSURE not in names.values()
        self._pressure = _FROM_LOGARITHM if by_logarithm else _PRESSURE
        # So that coordinates get the same names, in whichever order the messages come.
        for quantity in sorted(gathered, key=lambda q: (-len(gathered[q].levels), names[q])):
            self._add_fields(names[quantity], quantity, gathered[quantity])
        if by_logarithm:
            source = self.variables[_LOGARITHM]
            values = Computed(source.shape, lambda index: np.exp(source[index]))
            self._add(_FROM_LOGARITHM, source.dimensions, values, {"units": "Pa"})

    def _add_fields(self, name: str, quantity: Quantity, own: _Gathered) -> None:
        times, levels = sorted({position.time for position in own.positions}), own.levels
        members = sorted({position.member for position in own.positions})
        members = self._members if len(members) > 1 else members
        numbers = np.full((len(members), len(times), len(levels)), ABSENT)
        for number, at in enumerate(own.positions):
            numbers[members.index(at.member), times.index(at.time), levels.index(at.level)] = number
        time = self._axis("time", times, _TIME)
        level = self._level_axis(quantity.kind_of_level, levels, own.coefficients)
        sizes = dict(zip((self._member_dimension, time, level), numbers.shape, strict=True))
        dimensions, places = self._grid(quantity.grid, own.addresses[0])
        single = [axis for axis in (time, level) if sizes[axis] == 1]
        fields = Fields(
            self._messages,
            quantity.grid,
            own.addresses,
            numbers.squeeze(),
            _problem(name, quantity, own),
        )
        long = [axis for axis, length in sizes.items() if length > 1]
        attributes = own.attributes | {"coordinates": " ".join([*single, *places])}
        self._add(name, (*long, *dimensions), fields, attributes)

    def _axis(
        self, name: str, values: list[float], attributes: dict[str, str], identity: Hashable = ()
    ) -> str:
        """A coordinate of one value has no dimension."""
        name += self._suffix(name, (*values, identity))
        along = (name,) if len(values) > 1 else ()
        self._add(name, along, np.array(values).squeeze(), attributes)
        return name

    def _level_axis(
        self, kind: str, levels: list[tuple[float, float]], coefficients: tuple[float, ...]
    ) -> str:
        ends = np.array(levels)
        if kind in LEVELS:
            name = self._axis(kind, ends.mean(axis=1).tolist(), LEVELS[kind], tuple(levels))
            if np.ptp(ends, axis=1).any():
                along = (*self.variables[name].dimensions, "ends")
                self._add(f"{name}_bounds", along, ends.squeeze(), {})
                self.variables[name].setncattr("bounds", f"{name}_bounds")
            return name
        name = self._axis(kind, ends[:, 0].tolist(), {"units": "1"}, (*levels, coefficients))
        numbers, axis = ends[:, 0].astype(int), self.variables[name]
        if len(levels) > 1 and numbers[0] > 0 and numbers[-1] < len(coefficients) / 2:
            for term, edges in zip(("ap", "b"), np.reshape(coefficients, (2, -1)), strict=True):
                middles = (edges[numbers - 1] + edges[numbers]) / 2
                units = "Pa" if term == "ap" else "1"
                self._add(f"{name}_{term}", (name,), middles, {"units": units})
            axis.setncattr("standard_name", "atmosphere_hybrid_sigma_pressure_coordinate")
            axis.setncattr("formula_terms", f"ap: {name}_ap b: {name}_b ps: {self._pressure}")
        return name

    def _grid(self, grid: Grid, address: Address) -> tuple[list[str], list[str]]:
        """Its dimensions, and the coordinates that are not those."""
        suffix = self._suffix("grid", grid)
        dimensions = [dimension + suffix for dimension in grid.dimensions]
        if not grid.has_places:
            return dimensions, []
        places = cache(lambda: grid.places(self._messages[address]))

        def add(k: int, name: str) -> None:
            own = slice(k, k + 1) if grid.is_regular else slice(None)
            values = Computed(grid.shape[own], lambda index: places()[k][index])
            attributes = {"standard_name": name, "units": _PLACES[name]}
            self._add(name + suffix, tuple(dimensions[own]), values, attributes)

        for k, name in enumerate(_PLACES):
            add(k, name)
        return dimensions, [] if grid.is_regular else [name + suffix for name in _PLACES]

    def _suffix(self, name: str, identity: Hashable) -> str:
        rivals = self._rivals.setdefault(name, [])
        if identity not in rivals:
            rivals.append(identity)
        return f"_{number + 1}" if (number := rivals.index(identity)) else ""

    def _add(
        self, name: str, dimensions: tuple[str, ...], values: Any, attributes: dict[str, Any]
    ) -> None:
        self.variables.setdefault(name, Variable(name, dimensions, values, dict(attributes)))


def _names(gathered: dict[Quantity, _Gathered]) -> dict[Quantity, str]:
    """Of those that share a name, the one with most levels keeps it. The others get longer ones."""
    names = {}
    for name in {quantity.name for quantity in gathered}:
        counts = {q: len(own.levels) for q, own in gathered.items() if q.name == name}
        deepest = [q for q, count in counts.items() if count == max(counts.values())]
        taken: Counter[str] = Counter()
        for quantity in counts:
            parts = [name]
            if deepest != [quantity]:
                parts.append(quantity.kind_of_level)
                alike = [q for q in counts if q.kind_of_level == quantity.kind_of_level]
                if len({q.statistic for q in alike}) > 1:
                    parts.append(quantity.statistic)
            taken[long := "_".join(parts)] += 1
            names[quantity] = long if taken[long] == 1 else f"{long}_{taken[long]}"
    return names


def _problem(name: str, quantity: Quantity, own: _Gathered) -> str:
    if quantity.grid.kind in ("sh", "rotated_sh", "lambert_bf"):
        return (
            f"'{name}' is in GRIB's spectral form, and not on a grid. Transform it first, as cdo "
            "sp2gp does."
        )
    if len(set(own.positions)) < len(own.positions):
        return (
            f"several GRIB messages give '{name}' for the same member, time and level. If they "
            "are members, give each its own `number` or its own file. If not, keep one of them, "
            "as grib_copy -w does."
        )
    return ""

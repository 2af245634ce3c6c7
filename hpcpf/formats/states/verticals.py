"""Finding a variable's levels: an axis, a field, one of CF's formulas, or a model's habit."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.formulas import FORMULAS
from hpcpf.formats.states.layers import (
    contradicts,
    from_thickness,
    is_the_models_own,
    runs_upwards,
    thickness_of,
)
from hpcpf.formats.states.laying import fits, on_points
from hpcpf.formats.states.measures import (
    NAMES,
    counted_from,
    in_metres,
    in_pascals,
    is_nominal,
    measured,
)
from hpcpf.formats.states.settings import VariableSettings
from hpcpf.formats.states.single_level import single_level
from hpcpf.geometry.levels import GROUND, HEIGHT, PRESSURE, SEA_LEVEL, Levels
from hpcpf.geometry.points import PointSet
from hpcpf.kernels.arrays import Array

_CATEGORIES = re.compile(r"tile|cat|pft|type|band|bin|species|tracer|^(two|three)$")
_STANDARD = re.compile(
    r"air_pressure|altitude|height(_above_\w+)?|geopotential_height|depth(_below_\w+)?"
)
#: By a pattern of the level dimension's name, sums of variables that give heights or pressures.
_HABITS: dict[str, list[tuple[str, ...]]] = {
    "bottom_top.*": [("P", "PB"), ("PH", "PHB"), ("PH_2", "PHB")],  # WRF
    "soil_layers_stag": [("ZS",)],
    "s_rho": [("z_rho",)],  # ROMS
    "s_w": [("z_w",)],
    "nVertLevels.*": [  # MPAS
        *[(name,) for name in ("zgrid", "zMid", "pressure")],
        ("pressure_p", "pressure_base"),
    ],
    "height(_\\d)?": [("z_mc",), ("z_ifc",), ("pres",)],  # ICON
    "level1?": [("HHL",)],  # COSMO
    "nav_lev|z": [("gdept_0",), ("gdept_1d",)],  # NEMO's restart files
}
_HYBRID_TERMS = [
    {"a": "hyam", "b": "hybm", "p0": "P0", "ps": "PS"},
    {"ap": "hyam", "b": "hybm", "ps": "aps"},
    *({"ap": a, "b": "bk", "ps": ps} for a in ("ak", "pk") for ps in ("ps", "pressfc")),
]

#: Gives an entry's values: those of the first member, or the mean of all.
Values = Callable[[Entry], Array]


@dataclass(frozen=True)
class Vertical:
    catalogue: Catalogue
    variable: Entry
    points: PointSet
    keys: VariableSettings

    def levels(self, values: Values) -> Levels:
        levels = self._found(values)
        if self.keys.heights_above:
            return replace(levels, above=self.keys.heights_above)
        if levels.of_soil:
            return replace(levels, above=GROUND)
        return levels

    def _found(self, values: Values) -> Levels:
        further = [d for d in self.variable.long if d not in self.points.dimensions]
        further = [d for d in further if not self.catalogue.is_time(d, self.variable.files[0])]
        if self.keys.vertical:
            return self._chosen(further, values)
        if self.keys.thickness.lower() not in ("", "none"):
            return self._chosen_thickness(further, values)
        further = [d for d in further if not _CATEGORIES.search(d.lower())]
        for dimension in further:
            if found := _Dimension(self, dimension, values).levels():
                return found
        named = [d for d in further if self._seems_vertical(d)]
        if named or len(further) == 1:
            dimension = (named or further)[0]
            return Levels(
                dimension, source=f"no file gives their heights or pressures{self._hint(dimension)}"
            )
        return Levels(None) if further else single_level(self.catalogue, self.variable, self.points)

    def _hint(self, dimension: str) -> str:
        """The variables that could give the levels, to judge by their units."""
        names = [
            entry.name
            for entry in self.catalogue.entries(self.variable)
            if dimension in entry.sizes and entry.name != self.variable.name and entry.text("units")
            if (in_pascals(entry) or in_metres(entry)) and not re.match("del|d[pz]", entry.name)
        ]
        return f", unless {' or '.join(names[:3])} does" if names else ""

    def _chosen(self, further: list[str], values: Values) -> Levels:
        key = f"variables.{self.variable.name}.vertical"
        entries = [self.catalogue.named(name, self.variable, key) for name in self.keys.vertical]
        for dimension in sorted(further, key=lambda d: d not in entries[0].sizes):
            along = _Dimension(self, dimension, values)
            found = along.by_formula(entries[0]) if len(entries) == 1 else None
            if (found := found or along.by_sum(entries, assume_metres=True)) and found.values:
                return found
            if found:
                raise InputError(f"{key}: {found.source}.")
        raise InputError(
            f"{key} must name heights, depths or pressures that vary along a level dimension of "
            f"'{self.variable.name}', which has {tuple(self.variable.sizes)}."
        )

    def _chosen_thickness(self, further: list[str], values: Values) -> Levels:
        key = f"variables.{self.variable.name}.thickness"
        entry = self.catalogue.named(self.keys.thickness, self.variable, key)
        for dimension in sorted(further, key=lambda d: d not in entry.sizes):
            if found := _Dimension(self, dimension, values).by_thickness(entry):
                return found
        raise InputError(
            f"{key} must name lengths that vary along a level dimension of "
            f"'{self.variable.name}', which has {tuple(self.variable.sizes)}."
        )

    def _seems_vertical(self, dimension: str) -> bool:
        axis = self.catalogue.axis(dimension, self.variable)
        marked = axis and (axis.text("axis") == "Z" or axis.text("positive"))
        return bool(marked or NAMES.fullmatch(dimension.lower()))


@dataclass(frozen=True)
class _Dimension:
    """One further dimension of a variable, tried as the vertical."""

    vertical: Vertical
    name: str
    values: Values

    def levels(self) -> Levels | None:
        found = self._stated()
        if self.vertical.keys.thickness:
            return found and replace(found, nominal=False)
        return self._layers(found) or found

    def _layers(self, stated: Levels | None) -> Levels | None:
        """The levels that thicknesses give, if the `stated` ones are absent or only nominal."""
        catalogue, variable = self.vertical.catalogue, self.vertical.variable
        heights = stated.values.get(HEIGHT) if stated else None
        if stated and stated.values and (heights is None or heights.shape[1] > 1):
            return None
        entry = thickness_of(catalogue, variable, self.name)
        if entry is None:
            return None
        own = is_the_models_own(entry, self.name)
        if not (first := replace(self, values=lambda e: e.values).by_thickness(entry)):
            return replace(stated, nominal=True) if stated and own else None
        holds = stated and heights is not None and not (own or stated.nominal)
        if stated and holds and (stated.in_the_air or not contradicts(first, stated)):
            return None
        return self.by_thickness(entry)

    def by_thickness(self, entry: Entry) -> Levels | None:
        if self._at_several_times(entry):
            return Levels(self.name, source=_SET_RECORD)
        thickness = self._laid(entry)
        if thickness is None or len(thickness) == 1:
            return None
        axis = self.vertical.catalogue.axis(self.name, self.vertical.variable)
        return from_thickness(entry, self.name, thickness, runs_upwards(axis, self.name))

    def _stated(self) -> Levels | None:
        """The first heights and the first pressures that any of the candidates give."""
        found: Levels | None = None
        for other in filter(None, self._candidates()):
            if (
                found is None
                or (other.values and not found.values)
                or (found.nominal and other.values and not other.nominal)
            ):
                found = other
            elif other.values.keys() - found.values.keys() and found.values and not other.nominal:
                both = {**other.values, **found.values}
                source, above = f"{found.source}; {other.source}", found.above or other.above
                found = replace(found, values=both, source=source, above=above)
            if len(found.values) == 2:
                break
        return found

    def _candidates(self) -> Iterator[Levels | None]:
        catalogue, variable = self.vertical.catalogue, self.vertical.variable
        axis = catalogue.axis(self.name, variable)
        named = [catalogue.find(name, variable) for name in variable.text("coordinates").split()]
        own = [entry for entry in (axis, *named) if entry and self.name in entry.sizes]
        yield from map(self.by_formula, own)
        yield self._roms()
        yield self._hybrid()
        yield from (self._as_stated(entry) for entry in own if entry is not axis)
        for pattern, sums in _HABITS.items():
            found = [
                [catalogue.find(n, variable) for n in names]
                for names in sums
                if re.fullmatch(pattern, self.name)
            ]
            whole = [[entry for entry in terms if entry] for terms in found if all(terms)]
            for entries in sorted(whole, key=lambda terms: self.name not in terms[0].sizes):
                habit = self.by_sum(entries, assume_metres=True)
                yield habit and replace(habit, above=SEA_LEVEL if HEIGHT in habit.values else "")
        if axis:
            yield self._as_stated(axis)
        for entry in catalogue.entries(variable):
            if _STANDARD.fullmatch(entry.text("standard_name")) and self.name in entry.sizes:
                yield self._as_stated(entry)
        if self.name == "nVertLevels" and (floor := catalogue.find("refBottomDepth", variable)):
            centres = floor.values - np.diff(floor.values, prepend=0.0) / 2
            yield Levels(self.name, {HEIGHT: -centres[:, None]}, floor.name, reaches_surface=True)

    def _as_stated(self, coordinate: Entry) -> Levels | None:
        found = self.by_sum([coordinate], assume_metres=coordinate.name == "nav_lev")
        nominal = len(coordinate.long) == 1 and is_nominal(coordinate)
        return found and replace(found, nominal=nominal)

    def _hybrid(self) -> Levels | None:
        """The files of CAM, ECHAM and FV3 that lack CF's attributes, but have the parts."""
        catalogue, variable = self.vertical.catalogue, self.vertical.variable
        axis, stated = catalogue.axis(self.name, variable), variable.files[0].attributes[""]
        if not axis or not is_nominal(axis) or axis.text("formula_terms"):
            return None
        for terms in _HYBRID_TERMS:
            if all(catalogue.find(name, variable) or name in stated for name in terms.values()):
                return self._evaluated("atmosphere_hybrid_sigma_pressure_coordinate", terms, stated)
        return None

    def by_formula(self, coordinate: Entry) -> Levels | None:
        terms = dict(re.findall(r"(\w+):\s*(\S+)", coordinate.text("formula_terms")))
        kind = coordinate.text("standard_name").replace("/general", "")  # as FVCOM has it
        kind = kind if kind in FORMULAS else next((k for k in FORMULAS if kind and kind in k), "")
        if terms and not kind:
            return Levels(
                self.name, source=f"the formula of '{coordinate.name}' is not one of CF's"
            )
        return self._evaluated(kind, terms) if terms else None

    def _roms(self) -> Levels | None:
        """ROMS and CROCO files that lack CF's attributes, but have the parts."""
        catalogue, variable = self.vertical.catalogue, self.vertical.variable
        if self.name not in ("s_rho", "s_w") or not (h := catalogue.find("h", variable)):
            return None
        suffix, stated = (
            self.name[2],
            {**h.files[0].attributes[""], **variable.files[0].attributes[""]},
        )
        terms = {"eta": "zeta", "depth": "h", "depth_c": "hc", "C": f"Cs_{suffix}"}
        terms["s"] = self.name if catalogue.find(self.name, variable) else f"sc_{suffix}"
        entry = catalogue.find("Vtransform", variable)
        newer = str(stated.get("VertCoordType")) == "NEW"
        transform = entry.values if entry else stated.get("Vtransform", 2 if newer else None)
        if transform is None:
            return Levels(self.name, source="no file gives Vtransform")
        kind = f"ocean_s_coordinate_g{round(float(np.ravel(transform)[0]))}"
        return self._evaluated(kind, terms, stated) if kind in FORMULAS else None

    def _evaluated(
        self, kind: str, terms: Mapping[str, str], stated: Mapping[str, object] = {}
    ) -> Levels:
        formula, parts = FORMULAS[kind], {}
        for term, name in terms.items():
            entries = self.vertical.catalogue.all(name, self.vertical.variable)
            entry, laid = next(
                ((e, v) for e in entries if (v := self._laid(e)) is not None), (None, None)
            )
            if entry and laid is not None:
                if self._at_several_times(entry):
                    return Levels(self.name, source=_SET_RECORD)
                pascals = in_pascals(entry)
                # Some files call the pressure `ap` by the name of the fraction.
                term = "ap" if term == "a" and pascals and "p0" not in terms else term.lower()
                parts[term] = laid * (pascals or in_metres(entry) or 1.0)
            elif name in stated and np.asarray(stated[name]).dtype.kind in "iuf":
                column = np.asarray(stated[name], float).reshape(-1, 1)
                at_faces = len(column) == self.vertical.variable.sizes[self.name] + 1
                parts[term.lower()] = (column[1:] + column[:-1]) / 2 if at_faces else column
            elif term != "eta" and self.vertical.catalogue.find(name, self.vertical.variable):
                return Levels(self.name, source=f"they need '{name}', which lies on other points")
            elif term != "eta":
                return Levels(
                    self.name,
                    source=f"they need '{name}', which no file has: add its file to "
                    "prior.grid_files",
                )
        omitted = dict.fromkeys(formula.optional, np.zeros((1, 1)))
        try:
            with np.errstate(all="ignore"):
                levels = np.atleast_2d(formula.levels(omitted | parts))
                levels = np.log(levels) if formula.measure == PRESSURE else levels
        except KeyError as error:
            return Levels(self.name, source=f"their formula_terms lack {error}")
        levels = np.where(np.isfinite(levels), levels, np.nan)
        above, at_sea = SEA_LEVEL if formula.measure == HEIGHT else "", kind.startswith("ocean")
        return Levels(self.name, {formula.measure: levels}, kind, {}, at_sea, above=above)

    def by_sum(self, entries: Sequence[Entry], assume_metres: bool = False) -> Levels | None:
        parts = [part for entry in entries if (part := self._laid(entry)) is not None]
        if (
            len(parts) < len(entries)
            or max(map(len, parts)) == 1
            or entries[0].text("formula_terms")
        ):
            return None
        if not (found := measured(entries, sum(parts[1:], parts[0]), assume_metres)):
            return None
        if any(map(self._at_several_times, entries)):
            return Levels(self.name, source=_SET_RECORD)
        measure, levels = found.measure, found.values
        top, below = np.sort(-np.nan_to_num(levels, nan=-np.inf).max(axis=1))[:2]
        shallow = measure == HEIGHT and 0 <= top <= 0.75 * (below - top)
        source = " + ".join(entry.name for entry in entries)
        above = counted_from(entries[0]) if measure == HEIGHT else ""
        return Levels(
            self.name, {measure: levels}, source, {}, bool(shallow), found.unsigned, above
        )

    def _laid(self, entry: Entry) -> Array | None:
        """The entry's values: a row for each level, and a column for each point or for all."""
        catalogue, variable = self.vertical.catalogue, self.vertical.variable
        points = self.vertical.points
        if not fits(catalogue, entry, variable, points, self.name):
            return None
        return on_points(catalogue, entry, variable, points, self.name, self.values(entry))

    def _at_several_times(self, entry: Entry) -> bool:
        return any(
            self.vertical.variable.sizes.get(d, 1) > 1 for d in entry.records if len(entry.long) > 1
        )


_SET_RECORD = "they change in time: choose one with prior.record"

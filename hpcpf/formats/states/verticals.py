"""Finding a variable's levels: an axis, a field, one of CF's formulas, or a model's habit."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.formulas import FORMULAS
from hpcpf.formats.states.settings import VariableSettings
from hpcpf.formats.states.staggering import overlay
from hpcpf.geometry.levels import HEIGHT, PRESSURE, SURFACE_DEPTH, Levels
from hpcpf.geometry.points import PointSet
from hpcpf.kernels.arrays import Array

GRAVITY = 9.81
_METRES = {"m": 1.0, "meter": 1.0, "gpm": 1.0, "cm": 0.01, "centimeter": 0.01, "mm": 0.001}
_METRES |= {"km": 1e3, "kilometer": 1e3, "m2s-2": 1 / GRAVITY, "m2/s2": 1 / GRAVITY}
_PASCALS = {"pa": 1.0, "pascal": 1.0, "hpa": 100.0, "mb": 100.0, "mbar": 100.0, "millibar": 100.0}
_PASCALS |= {"hectopascal": 100.0, "kpa": 1e3, "dbar": 1e4, "decibar": 1e4, "bar": 1e5}
_NAMES = re.compile(
    r"z\w{0,5}|.*(lev|depth|dept|height|layer|soil|sigma|pres).*|bottom_top.*|s_(rho|w)|n?[kz]\d?|s[tw]_ocean"
)
_CATEGORIES = re.compile(r"tile|cat|pft|type|band|bin|species|tracer|^(two|three)$")
_STANDARD = re.compile(
    r"air_pressure|altitude|height(_above_\w+)?|geopotential_height|depth(_below_\w+)?"
)
#: By a pattern of the level dimension's name, sums of variables that give heights or pressures.
_HABITS: dict[str, list[tuple[str, ...]]] = {
    "bottom_top.*": [("P", "PB"), ("PH", "PHB")],  # WRF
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
#: Those of them that count downwards, and in which units those are that may have none.
_DOWN = re.compile(r"zs|gdep.*|.*(depth|dept[ht]).*|lev(so|gr|lak|dcmp).*")
_UNITS = {"p": "Pa", "pb": "Pa", "ph": "m2 s-2", "phb": "m2 s-2", "pres": "Pa", "pressure": "Pa"}

#: Gives an entry's values: those of the first member, or the mean of all.
Values = Callable[[Entry], Array]


@dataclass(frozen=True)
class Vertical:
    catalogue: Catalogue
    variable: Entry
    points: PointSet
    keys: VariableSettings

    def levels(self, values: Values) -> Levels:
        further = [d for d in self.variable.long if d not in self.points.dimensions]
        further = [d for d in further if not self.catalogue.is_time(d, self.variable.files[0])]
        if self.keys.vertical:
            return self._chosen(further, values)
        further = [d for d in further if not _CATEGORIES.search(d.lower())]
        for dimension in further:
            if found := _Dimension(self, dimension, values).levels():
                return found
        named = [d for d in further if self._seems_vertical(d)]
        if named or len(further) == 1:
            return Levels((named or further)[0], source="no file gives their heights or pressures")
        return Levels(None) if further else self._single()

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

    def _seems_vertical(self, dimension: str) -> bool:
        axis = self.catalogue.axis(dimension, self.variable)
        marked = axis and (axis.text("axis") == "Z" or axis.text("positive"))
        return bool(marked or _NAMES.fullmatch(dimension.lower()))

    def _single(self) -> Levels:
        """A field with one level is at the surface, unless a coordinate puts it elsewhere."""
        variable = self.variable
        for name in (
            *f"{variable.text('coordinates')} {variable.text('scalar_coordinates')}".split(),
            *variable.sizes,
        ):
            entry = self.catalogue.find(name, variable)
            if (
                not entry
                or entry.long
                or name in self.points.dimensions
                or entry.text("formula_terms")
            ):
                continue
            if not (found := _measured([entry], entry.values.reshape(1, 1))):
                continue
            measure, level, _ = found
            centre = float(level[0, 0])
            if measure == HEIGHT and centre > 0:  # as of a screen temperature
                continue
            half = 0.03 if measure == PRESSURE else max(SURFACE_DEPTH, -0.1 * centre)
            low, high = centre - half, centre + half
            edges = self.catalogue.find(entry.text("bounds"), variable)
            if edges and (known := _measured([entry], edges.values.reshape(-1, 1))):
                low, high = float(known[1].min()), float(known[1].max())
            if measure == HEIGHT and centre >= -SURFACE_DEPTH:
                low, high = min(low, -SURFACE_DEPTH) if not edges else low, np.inf
            return Levels(None, {measure: level}, entry.name, {measure: (low, high)})
        return Levels(None, extents={HEIGHT: (-SURFACE_DEPTH, np.inf)})


@dataclass(frozen=True)
class _Dimension:
    """One further dimension of a variable, tried as the vertical."""

    vertical: Vertical
    name: str
    values: Values

    def levels(self) -> Levels | None:
        """The first heights and the first pressures that any of the candidates give."""
        found: Levels | None = None
        for other in filter(None, self._candidates()):
            if found is None or (other.values and not found.values):
                found = other
            elif other.values.keys() - found.values.keys() and found.values:
                both = {**other.values, **found.values}
                found = replace(found, values=both, source=f"{found.source}; {other.source}")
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
        yield from (self.by_sum([entry]) for entry in own if entry is not axis)
        for pattern, sums in _HABITS.items():
            found = [
                [catalogue.find(n, variable) for n in names]
                for names in sums
                if re.fullmatch(pattern, self.name)
            ]
            whole = [[entry for entry in terms if entry] for terms in found if all(terms)]
            for entries in sorted(whole, key=lambda terms: self.name not in terms[0].sizes):
                yield self.by_sum(entries, assume_metres=True)
        if axis:
            yield self.by_sum([axis], assume_metres=self.name == "nav_lev")
        for entry in catalogue.entries(variable):
            if _STANDARD.fullmatch(entry.text("standard_name")) and self.name in entry.sizes:
                yield self.by_sum([entry])
        if self.name == "nVertLevels" and (floor := catalogue.find("refBottomDepth", variable)):
            centres = floor.values - np.diff(floor.values, prepend=0.0) / 2
            yield Levels(self.name, {HEIGHT: -centres[:, None]}, floor.name, reaches_surface=True)

    def by_formula(self, coordinate: Entry) -> Levels | None:
        terms = dict(re.findall(r"(\w+):\s*(\S+)", coordinate.text("formula_terms")))
        kind = coordinate.text("standard_name").replace("/general", "")  # as FVCOM has it
        kind = kind if kind in FORMULAS else next((k for k in FORMULAS if kind and kind in k), "")
        return self._evaluated(kind, terms) if terms and kind else None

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
                units = _unit(entry.text("units"))
                parts[term.lower()] = laid * {**_METRES, **_PASCALS}.get(units, 1.0)
            elif name in stated and np.asarray(stated[name]).dtype.kind in "iuf":
                parts[term.lower()] = np.asarray(stated[name], float).reshape(-1, 1)
            elif term != "eta":
                return Levels(
                    self.name,
                    source=f"they need '{name}', which no file has: add its file to "
                    "prior.grid_files",
                )
        try:
            with np.errstate(all="ignore"):
                levels = np.atleast_2d(formula.levels({"eta": np.zeros((1, 1)), **parts}))
                levels = np.log(levels) if formula.measure == PRESSURE else levels
        except KeyError as error:
            return Levels(self.name, source=f"their formula_terms lack {error}")
        levels = np.where(np.isfinite(levels), levels, np.nan)
        return Levels(
            self.name, {formula.measure: levels}, kind, reaches_surface=kind.startswith("ocean")
        )

    def by_sum(self, entries: Sequence[Entry], assume_metres: bool = False) -> Levels | None:
        parts = [part for entry in entries if (part := self._laid(entry)) is not None]
        if (
            len(parts) < len(entries)
            or max(map(len, parts)) == 1
            or entries[0].text("formula_terms")
        ):
            return None
        if not (found := _measured(entries, sum(parts[1:], parts[0]), assume_metres)):
            return None
        if any(map(self._at_several_times, entries)):
            return Levels(self.name, source=_SET_RECORD)
        measure, levels, unsigned = found
        top, below = np.sort(-np.nan_to_num(levels, nan=-np.inf).max(axis=1))[:2]
        shallow = measure == HEIGHT and 0 <= top <= 0.75 * (below - top)
        source = " + ".join(entry.name for entry in entries)
        return Levels(self.name, {measure: levels}, source, {}, bool(shallow), unsigned)

    def _laid(self, entry: Entry) -> Array | None:
        """The entry's values: a row for each level, and a column for each point or for all."""
        catalogue, variable, points = (
            self.vertical.catalogue,
            self.vertical.variable,
            self.vertical.points,
        )
        sizes = {d: variable.sizes[d] for d in (self.name, *points.dimensions)}
        fit = overlay(catalogue, entry, variable, staggered=True, level=self.name)
        if not fit or not set(fit.dimensions) <= set(sizes):
            return None
        values = fit.on(sizes, self.values(entry))
        if values.size > len(values):
            values = np.broadcast_to(values, (len(values), *points.shape))
        return values.reshape(len(values), -1)

    def _at_several_times(self, entry: Entry) -> bool:
        return any(
            self.vertical.variable.sizes.get(d, 1) > 1 for d in entry.records if len(entry.long) > 1
        )


_SET_RECORD = "they change in time: choose one with prior.record"


def _measured(
    entries: Sequence[Entry], values: Array, assume_metres: bool = False
) -> tuple[str, Array, bool] | None:
    """Convert `values`, the sum of `entries`, to heights or ln p. None if they are neither.

    Returns the measure, the values, and whether the file leaves open which way is up.
    """
    first = entries[0]
    name, standard, positive = (
        first.name.lower(),
        first.text("standard_name"),
        first.text("positive").lower(),
    )
    units = _unit(first.text("units") or (_UNITS.get(name, "") if assume_metres else ""))
    if units in _PASCALS:
        return PRESSURE, np.log(np.where(values > 0, values, np.nan) * _PASCALS[units]), False
    down = positive == "down" or (
        not positive and bool(_DOWN.fullmatch(standard or name) or name == "nav_lev")
    )
    down |= first.name in ("Layer", "Interface")  # MOM6 calls these positive up
    up = positive == "up" or bool(
        re.search("height|alt|geopot|^ph$|zgrid|^z_[mi]", f"{name} {standard}".strip())
    )
    in_metres = not units and (assume_metres or "depth" in name or name in ("height", "altitude"))
    if not (units in _METRES or in_metres) or not np.isfinite(values).any():
        return None
    if not (down or up or assume_metres or first.text("axis") == "Z" or _NAMES.fullmatch(name)):
        return None
    values = values * _METRES.get(units, 1.0)
    below = np.nanmedian(values) < 0
    return (
        HEIGHT,
        -values if down and not below else values,
        not (down or up or below or units.startswith("m2")),
    )


def _unit(units: str) -> str:
    word = re.sub(r"[\s*^.]", "", units.lower()).replace("metre", "meter")
    return word.removesuffix("s") if len(word) > 4 else word

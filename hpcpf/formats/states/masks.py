"""The masks that files declare for a variable, by the habits of the common models."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.cells import (
    CENTRE,
    CORNER,
    X_FACE,
    Y_FACE,
    nemo_point,
    own_point,
    point_of,
)
from hpcpf.formats.states.placement import MIDWAY
from hpcpf.formats.states.staggering import overlay
from hpcpf.geometry.layout import Field
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Mask

#: Not zero in water: ROMS, MITgcm and MOM. Each fits only the variables on its own dimensions.
_WATER = re.compile(r"mask_(rho|u|v|psi)|hfac[cws]|mask[cws]|wet(_[uvc])?")
#: How many levels are water: POP, MOM, MPAS, NEMO and FESOM, which counts interfaces.
_COUNTS = re.compile(r"km[tu]|maxlevelcell|bottom_level|mbathy|nlevels(_nod2d)?")
#: These may be a variable's mask or not, and which side is land differs. Its values decide.
_POSSIBLE = re.compile(
    r"(land|sea|ocean|ls|land_?sea)?_?mask|lsm|.*_binary_mask|landfrac|sftlf|sftof"
)
#: For each point of a cell, its letter in POP, CICE and MOM5.
_LETTERS = {CENTRE: "t", CORNER: "u", X_FACE: "e", Y_FACE: "n"}


@dataclass(frozen=True)
class Masks:
    """Finds a field's masks. Each has a row for each layer, and is false on land."""

    catalogue: Catalogue
    variable: Entry
    field: Field

    def declared(self, chosen: str) -> tuple[Mask | None, str]:
        """The mask that the user has `chosen` or that a known model's files give, and its name."""
        mask, name = self._in_files(chosen)
        points = self.field.points
        if points.leaves_the_earth:
            placed = np.broadcast_to(points.placed, (self.field.layers, points.size))
            mask = placed & (True if mask is None else mask)
        return mask, name

    def _in_files(self, chosen: str) -> tuple[Mask | None, str]:
        if chosen.lower() == "none":
            return None, ""
        if not chosen:
            return next(((m, e.name) for e, m in self._by_habit() if m is not None), (None, ""))
        key = f"variables.{self.variable.name}.mask"
        first = self.catalogue.named(chosen, self.variable, key)
        for staggered in (False, True):
            for entry in self.catalogue.all(chosen, self.variable):
                if (mask := self._mask(entry, staggered)) is not None:
                    return mask, entry.name
        raise InputError(
            f"{key}: '{chosen}' has the sizes {first.sizes}, and '{self.variable.name}' "
            f"{self.variable.sizes}. Name a mask on the same points."
        )

    def possible(self) -> Iterator[tuple[str, Mask]]:
        for entry in self.catalogue.entries(self.variable):
            names = entry.name.lower(), entry.text("standard_name")
            if any(map(_POSSIBLE.fullmatch, names)) and (mask := self._mask(entry)) is not None:
                yield entry.name, mask

    def _by_habit(self) -> Iterator[tuple[Entry, Mask | None]]:
        """Those of the variable's own points, and then those of the cells' centres."""
        entries = {entry: entry.name.lower() for entry in self.catalogue.entries(self.variable)}
        letter, point = self._letter(), self._point()
        for entry, name in entries.items():
            elsewhere = point and point_of(name) not in ("", point)
            if name == f"{letter}mask" or (_WATER.fullmatch(name) and not elsewhere):
                yield entry, self._mask(entry)
        for entry, name in entries.items():
            own = name.endswith(letter) if name.startswith("km") else letter == "t"
            if name == "mask_rho" or (own and _COUNTS.fullmatch(name)):
                yield entry, self._mask(entry, staggered=name == "mask_rho")
        for entry, name in entries.items():
            if _WATER.fullmatch(name) and point_of(name) == CENTRE:
                yield entry, self._mask(entry, staggered=name == "wet")

    def _point(self) -> str:
        """Where in a cell the variable lies, if the names of its coordinates tell."""
        source = self.field.sources["coordinates"]
        if any(values.ndim == 1 for values in self.field.points.coordinates.values()):
            return ""  # each axis serves several kinds of point
        if source.startswith(MIDWAY):
            return own_point(self.variable) if re.search("[TU]LAT", source.upper()) else ""
        return next(filter(None, map(point_of, source.split())), "")

    def _letter(self) -> str:
        """How the names of its masks begin or end, if its dimensions do not tell them apart."""
        variable, points = self.variable, self.field.points
        if letter := nemo_point(variable):
            return letter
        for dimension in variable.sizes:
            if found := re.fullmatch("depth([tuv])", dimension):
                return found[1]
        source, point = self.field.sources["coordinates"].upper(), self._point()
        if point and re.search(r"\b([TUNE]LAT|GEOLAT_[TC]|Y_[TC])\b", source):
            return _LETTERS[point]
        misses = {}
        if isinstance(points.space, Sphere):
            for letter in "tuvf":
                lat, lon = (
                    self.catalogue.find(f"{name}{letter}", variable) for name in ("gphi", "glam")
                )
                if (
                    lat
                    and lon
                    and (a := self._laid(lat)) is not None
                    and (b := self._laid(lon)) is not None
                ):
                    misses[letter] = np.nanmedian(
                        abs(Sphere.at(a[0], b[0]) - points.places).sum(axis=1)
                    )
        if not misses and re.fullmatch("(uo|vo)(ce|s)?|s?s[uv]|vo(zocrtx|mecrty)", variable.name):
            return "v" if re.search("^vo(ce|s)?$|v$|crty", variable.name) else "u"
        return min(misses, key=misses.__getitem__, default="t")

    def _mask(self, entry: Entry, staggered: bool = False) -> Mask | None:
        field, name = self.field, entry.name.lower()
        values = np.nan_to_num(entry.values)
        if not _COUNTS.fullmatch(name):
            wet = abs(values) > 1e-3 * (abs(values).max(initial=0.0) or 1.0)  # packing blurs zero
            # MOM's outer faces may be open, and so are as wet as the cell within.
            most = np.inf if name == "wet" else 1 + 1e-9
            return self._laid(
                entry, wet.astype(float), staggered, lambda on: (on > 1 - 1e-9) & (on < most)
            )
        counts = self._laid(
            entry, values - (name.startswith("nlevels") and "nz" not in field.sizes)
        )
        return None if counts is None else np.asarray(field.level_numbers[:, None] < counts)

    def _laid(
        self,
        entry: Entry,
        values: Array | None = None,
        staggered: bool = False,
        convert: Callable[[Array], np.ndarray] = np.asarray,
    ) -> np.ndarray | None:
        """The entry's values on the field's points, with a row for each layer, or None if unfit.

        A field without levels takes the first level of a mask that has them.
        """
        field, values = self.field, entry.values if values is None else values
        level = (field.levels.dimension if field.levels else None) or ""
        fit = overlay(self.catalogue, entry, self.variable, staggered, level)
        if not fit and not level and len(entry.long) == len(field.points.dimensions) + 1:
            top = next(iter(entry.long))
            values = np.moveaxis(values, list(entry.sizes).index(top), 0)[0]
            entry = Entry(
                entry.name, entry.files, entry.member_dimension, {**entry.records, top: 0}
            )
            fit = overlay(self.catalogue, entry, self.variable, staggered)
        long = {d for d in field.points.dimensions if field.sizes[d] > 1}
        if not fit or not long <= set(fit.dimensions):
            return None
        laid = convert(fit.on(field.sizes, values))
        return field.by_layer(np.broadcast_to(laid, tuple(field.sizes.values())))

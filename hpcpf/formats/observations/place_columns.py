"""Latitudes and longitudes in a table: with hemispheres, in degrees and minutes, or in a note."""

import re

import numpy as np

from hpcpf.formats import units
from hpcpf.formats.observations.headings import simplified, words_of
from hpcpf.formats.observations.sheet import Sheet, number_in
from hpcpf.formats.observations.table import Table
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.missing import looks_like_a_code

_SIGNS = {
    "lat": {"n": 1, "north": 1, "s": -1, "south": -1},
    "lon": {"e": 1, "east": 1, "w": -1, "west": -1},
}
_NAMES = {"lat": "lat|latitude", "lon": "lon|long|longitude|lng"}
_PARTS = {
    "minutes": r"min|mins|minutes?",
    "seconds": r"sec|secs|seconds?",
    "hemisphere": r"h|hem|hemi|hemisphere|dir|direction|ref|sign|ind|indicator|n_?s|e_?w",
}
_HEMISPHERE = r"|n_?s|s_?n|e_?w|w_?e|north_south|east_west|h|hem|hemi|hemisphere|dir"
_SHIFT = r"offset|displacement|shift|delta|diff|corrected|actual|precise|adjusted"
_NUMBER = r"\d+(?:[.,]\d*)?"
_DEGREES = rf"(?P<d>{_NUMBER}|[.,]\d+) ?(?:[°º˚:]|deg(?:rees?)?|d|-(?=\d))?"
_MINUTES = rf"(?<!\d) ?(?P<m>{_NUMBER}) ?(?:['′’:m]|-(?=\d))?"
_SECONDS = rf"(?<!\d) ?(?P<s>{_NUMBER}) ?(?:[\"″”]|'')?"
_ANGLE = re.compile(
    rf"(?P<before>[nsew]?) ?(?P<sign>[-+−]?){_DEGREES}(?:{_MINUTES}(?:{_SECONDS})?)?"
    r"[ _]?(?P<after>north|south|east|west|[nsew]?)"
)
#: How NMEA writes degrees and minutes as one number.
_PACKED = {"lat": r"\d\d[0-5]\d[.,]\d+", "lon": r"[01]\d\d[0-5]\d[.,]\d+"}


class Angle:
    """The columns that give `axis`, which is lat or lon. Its degrees are in the column `k`."""

    def __init__(self, sheet: Sheet, axis: str, k: int) -> None:
        self.sheet, self.axis, self.k = sheet, axis, k
        self.parts: dict[str, int] = {}
        for part in _PARTS:
            if (j := self._find(part)) is not None:
                self.parts[part] = j
        for part, j in self.parts.items():
            sheet.want(j, sheet.name(j), as_text=part == "hemisphere")
        in_cells = not sheet.holds_numbers(k)
        sheet.want(k, axis, as_text=in_cells)
        self._packed = "ddmm" in f"{sheet.headings[k]} {sheet.labels[k]}".lower() or (
            (in_cells or "hemisphere" in self.parts)
            and all(
                re.fullmatch(_PACKED[axis], cell.upper().strip("NSEW ")) for cell in sheet.sample(k)
            )
        )
        self._others = [j for j in sheet.free() if self._is_named(j, _SHIFT)]
        for j in self._others:
            sheet.want(j, sheet.name(j), strict=False)

    def finish(self, table: Table) -> None:
        sheet, axis, k = self.sheet, self.axis, self.k
        label = sheet.label(k)
        label = label if "rad" in label.lower() else self._direction() or label
        if k in sheet.texts:
            letter = "S" if axis == "lat" else "W"
            kind = f"degrees, such as -45.5, 45.5{letter} or 45°30'{letter}"
            values, signs = sheet.each(k, lambda cell: angle_in(cell, axis), kind, 2).T.copy()
        else:
            values, signs = sheet.numbers[k], np.full(len(table), np.nan)
        known = sheet.known(values) & ~(looks_like_a_code(values) & (abs(values) > 720))
        if "hemisphere" in self.parts:
            j, letters = self.parts["hemisphere"], _SIGNS[axis]
            kind = " or ".join(letter.upper() for letter in letters if len(letter) == 1)
            signs = sheet.each(j, lambda cell: letters.get(cell.lower()) or _sign(cell), kind)
            values = np.where(np.isnan(signs), np.nan, values)
        values = np.where(known, self._in_degrees(values, known), values)
        if (wrong := known & (signs > 0) & (values < 0)).any():
            sheet.refuse(k, wrong, "Give it a sign or a hemisphere, and not both.")
        counts_back = self._counts_back(label)
        if not np.isnan(signs).all():
            signs = np.where(np.isnan(signs), -1 if counts_back else np.copysign(1, values), signs)
            values, label = np.where(known, signs * abs(values), values), ""
        elif counts_back and known.any() and (values[known] < 0).all() and not sheet.stated(k):
            back, forth = ("south", "north") if axis == "lat" else ("west", "east")
            sheet.doubt(
                k,
                f"is in degrees {back} and negative, so its places were taken to be {forth}. If "
                f"they are, name it in observations.columns; if not, relabel it degrees {forth}",
            )
        table.columns[axis], table.units[axis] = values, "" if self._packed else label
        for part, j in self.parts.items():
            sheet.understood(j, f"the {part} of {axis}")
        for j in self._others:
            other = sheet.numbers[j]
            if (sheet.known(other) & (other != 0) & (other != values)).any():
                sheet.doubt(j, "was not used, and may give the place", axis)

    def _in_degrees(self, values: Array, known: Mask) -> Array:
        sheet, sizes = self.sheet, abs(values)
        if self._packed:
            degrees, minutes = np.divmod(sizes, 100)
            if (wrong := known & (minutes >= 60)).any():
                sheet.refuse(self.k, wrong, "As degrees and minutes, it has over 60 minutes.")
            return np.asarray(np.copysign(degrees + minutes / 60, values))
        for part, share in (("minutes", 60), ("seconds", 3600)):
            if (j := self.parts.get(part)) is not None:
                more = np.where(sheet.known(sheet.numbers[j]), sheet.numbers[j], np.nan)
                if (wrong := known & ((abs(more) > 60) | (values % 1 != 0))).any():
                    cure = (
                        f"The {part} of {self.axis} must be below 60, beside whole degrees. If it "
                        'gives something else, give it "" in observations.columns.'
                    )
                    sheet.refuse(j, wrong, cure)
                values = np.where((values == 0) & (more < 0), -0.0, values)
                sizes = sizes + abs(more) / share
        return np.asarray(np.copysign(sizes, values))

    def _find(self, part: str) -> int | None:
        sheet, columns = self.sheet, range(len(self.sheet.headings))
        if stated := [j for j in columns if sheet.stated(j) == f"{self.axis}_{part}"]:
            return stated[0]
        named = [j for j in sheet.free() if self._is_named(j, _PARTS[part])]
        following = max([self.k, *self.parts.values()]) + 1
        if part != "hemisphere":
            bare = [j for j in columns if re.fullmatch(_PARTS[part], self._bare(j))]
            if len(bare) > 1 and following in bare and following in sheet.free():
                named.append(following)  # as in lat,min,lon,min
            if not (named := [j for j in named if sheet.sample(j) and sheet.holds_numbers(j)]):
                return None
            has_maximum = any(self._is_named(j, "max|maximum") for j in columns)
            degrees = sheet.sample(self.k)
            whole = all(re.fullmatch(r"[-+−]?\d+([.,]0*)?[NSEW]?", cell) for cell in degrees)
            return named[0] if whole and not has_maximum else None
        named = [j for j in named if self._has_letters(j) or "dir" not in sheet.name(j).lower()]
        bare = [j for j in columns if re.fullmatch(_HEMISPHERE, self._bare(j))]
        other = "lon" if self.axis == "lat" else "lat"
        is_paired = any(self._has_letters(j, other) for j in bare)
        for j in (j for j in sheet.free() if j in bare and self._has_letters(j)):
            if self._bare(j) == "dir" and not is_paired:  # that of a wind
                continue
            if j == following or self._bare(j) not in ("", "h", "dir"):
                named.append(j)
        return next(iter(named), None)

    def _bare(self, j: int) -> str:
        return re.sub(r"^unnamed|_?\d+$", "", simplified(self.sheet.headings[j]))

    def _has_letters(self, j: int, axis: str = "") -> bool:
        letters = {cell.lower() for cell in self.sheet.sample(j)}
        return bool(letters) and letters <= set(_SIGNS[axis or self.axis])

    def _is_named(self, j: int, part: str) -> bool:
        name, axis = "_".join(words_of(self.sheet.headings[j])), _NAMES[self.axis]
        return bool(re.fullmatch(rf"(gps_?)?({axis})_?({part})|({part})_({axis})", name))

    def _direction(self) -> str:
        """That of a heading such as lon_W or lat (deg S). The s of lats and degs is a plural."""
        letters, sheet = "|".join(_SIGNS[self.axis]), self.sheet
        name = "_".join(words_of(sheet.headings[self.k]))
        joined = rf"(?:deg|degrees?|{_NAMES[self.axis]})(?!s(?:_|$))"
        found = re.search(rf"(?:^|_|{joined})({letters})(?:_|$)", name)
        label = "_".join(words_of(sheet.label(self.k)))
        found = found or re.search(rf"deg(?:s|rees?)?_({letters})$", label)
        return found[1] if found else ""

    def _counts_back(self, label: str) -> bool:
        try:
            return units.degrees(label).scale < 0
        except units.UnlikeUnitsError:
            return False


def angle_in(text: str, axis: str) -> tuple[float, float]:
    """Its degrees, and the sign of its hemisphere or else NaN."""
    found = _ANGLE.fullmatch(" ".join(text.lower().split()))
    if not found or (found["before"] and found["after"]):
        raise ValueError(text)
    degrees, minutes, seconds = (number_in(found[part] or "0") for part in "dms")
    if max(minutes, seconds) > 60 or (found["m"] and degrees % 1):
        raise ValueError(text)
    size, letter = degrees + minutes / 60 + seconds / 3600, found["before"] or found["after"]
    return -size if found["sign"] in ("-", "−") else size, _SIGNS[axis][
        letter
    ] if letter else np.nan


def noted_angle(notes: list[str], axis: str) -> float | None:
    """That of a line such as "Station latitude: 35.18", if the notes give just one."""
    pattern = rf"\W*(?:(?:station|site)[ _])?(?:{_NAMES[axis]})\s*[:=][\s,;]*([^,;]*)[\s,;]*"
    lines = (re.fullmatch(pattern, note[:200].strip(), re.IGNORECASE) for note in notes)
    try:
        angles = {angle_in(found[1], axis) for found in lines if found}
    except (ValueError, KeyError):
        return None
    values = {size if np.isnan(sign) else sign * abs(size) for size, sign in angles}
    return values.pop() if len(values) == 1 else None


def _sign(cell: str) -> float:
    return {"1": 1, "+1": 1, "+": 1, "-1": -1}[cell]

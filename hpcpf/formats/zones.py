"""Time zones: offsets, the abbreviations that have one meaning, and IANA's names."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np

from hpcpf.kernels.arrays import Array

_ABBREVIATIONS = {
    0: "z zulu ut utc gmt wet",
    1: "cet mez wat west",
    2: "cest mesz eet sast cat",
    3: "eest eat msk",
    5: "pkt",
    7: "ict wib",
    8: "awst hkt sgt pht myt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
    -3: "adt brt art",
    -4: "edt",
    -5: "est cdt",
    -6: "mdt",
    -7: "mst pdt",
    -8: "pst akdt",
    -9: "akst hdt",
    -10: "hst",
}
_HOURS = {word: hours for hours, words in _ABBREVIATIONS.items() for word in words.split()}
#: Each stands for several zones: CST is that of Chicago, of China and of Cuba.
_UNCLEAR = "local lokal lt lst ldt lmt solar cst ist bst ast gst nst"
#: The words that say that a time is in some zone.
ZONE_WORDS = frozenset([*_HOURS, *_UNCLEAR.split()])
_OFFSET = re.compile(r"(?:z|utc?|gmt)? *([-+]?) ?(\d\d?)(?::?(\d\d)|(\.\d+))? ?h?")
_REGIONS = "africa|america|antarctica|arctic|asia|atlantic|australia|europe|indian|pacific|us|etc"
_NAME = rf"(?:{_REGIONS}|canada)/[a-z][-+\w/]*"
_MOST_HOURS = 15


class UnclearZoneError(ValueError):
    """A time zone is unknown, or could be one of several."""


@dataclass(frozen=True)
class Zone:
    name: str
    rules: tzinfo

    @staticmethod
    @lru_cache(maxsize=1024)
    def of(text: str) -> "Zone":
        name = text.strip()[:80]
        word = name.lower().replace("−", "-")
        if word in _HOURS:
            return Zone(name.upper(), timezone(timedelta(hours=_HOURS[word])))
        if found := _OFFSET.fullmatch(word):
            hours, minutes = float(found[2] + (found[4] or "")), int(found[3] or 0)
            if hours < _MOST_HOURS and minutes < 60:
                offset = timedelta(hours=hours, minutes=minutes)
                return Zone(name.upper(), timezone(-offset if found[1] == "-" else offset))
        if "/" in word and (key := _iana_names().get(word)):
            from zoneinfo import ZoneInfo

            return Zone(key, ZoneInfo(key))
        raise UnclearZoneError(name)

    @property
    def offset(self) -> float | None:
        """The seconds by which it is ahead of UTC, if that never changes."""
        offset = self.rules.utcoffset(None)
        return None if offset is None else offset.total_seconds()

    def offsets(self, local: Array) -> Array:
        """`offset` at these readings of its clocks, which are in seconds since 1970.

        It is NaN for one that daylight saving skips or repeats.
        """
        if self.offset is not None:
            return np.full(len(local), self.offset)
        minutes, which = np.unique(local // 60, return_inverse=True)
        return np.array([self._offset_at(minute) for minute in minutes.tolist()], float)[which]

    def _offset_at(self, minute: float) -> float:
        try:
            moment = datetime(1970, 1, 1, tzinfo=self.rules) + timedelta(minutes=minute)
        except (OverflowError, ValueError):
            return np.nan
        first, second = moment.utcoffset(), moment.replace(fold=1).utcoffset()
        return first.total_seconds() if first is not None and first == second else np.nan


def zone_in(text: str) -> str:
    """The zone that a heading or a note names, as it is written. A clear one beats "local"."""
    text = text[:300].replace("−", "-")
    offset = r"(?<![a-z])(?:utc?|gmt) ?[-+] ?\d\d?(?::?\d\d|\.\d+)?|(?<![\w:])[-+]\d\d:?\d\d\b"
    if found := re.search(rf"{offset}|\b{_NAME}", text, re.IGNORECASE):
        return found[0]
    words = [word for word in re.findall("[a-zA-Z]+", text) if word.lower() in ZONE_WORDS]
    return min(words, key=lambda word: word.lower() not in _HOURS, default="")


@lru_cache(maxsize=1)
def _iana_names() -> dict[str, str]:
    from zoneinfo import available_timezones

    return {name.lower(): name for name in available_timezones()}

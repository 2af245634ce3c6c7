"""What is remembered of each channel's errors, and its form in a file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.estimates.channels import Channel


def _floats(*names: str) -> np.dtype:
    return np.dtype([(name, np.float64) for name in names])


#: Running sums of the innovations and the increments at a station, or of a whole channel's means.
#: Each term is weighted by the inverse of its expected variance.
MEANS = ("count", "weight", "total", "squares", "increments", "increment_squares", "products")
STATION = _floats(
    # As in `Channel`
    "cell",
    "place",
    "x",
    "y",
    "z",
    "layer",
    # Its bias if that stands out, and the part of the increments there that others make
    "bias",
    "others",
    # Of its last report: the innovation less the biases, the root of that one's weight, the
    # analysis's increment, and the first member's anomaly in the analysis
    "innovation",
    "trust",
    "increment",
    "anomaly",
    # That innovation if it was a shock, how many in a row have had its sign, 1 if it is large
    # enough to be judged, and 1 if it was taken for an outlier
    "shock",
    "streak",
    "judged",
    "doubted",
    *MEANS,
)
#: The sums from which `scale.py` estimates the errors' variance. The `count` is first.
EVIDENCE = _floats(
    "count",
    "weight",
    "squares",
    "spreads",
    "sizes",
    "size_squares",
    "pair_products",
    "pair_squares",
    "pair_noise",
    "lag_weight",
    "lag_products",
    "lag_residuals",
    "anomaly_products",
    "anomaly_squares",
    "increment_products",
    "increment_squares",
)
ESTIMATE = _floats(
    # The factor on the stated variance, the
    # variance of the forecast's error, and the ensemble's
    "variance",
    "forecast_variance",
    "spread",
    # The typical stated error, and the channel's bias: what is removed, the rest, and the part of
    # the rest that counts as error
    "stated",
    "removed",
    "unanchored",
    "counted",
    # The mean innovation of its first analysis, the variance of that, and the analyses since
    "first_mean",
    "first_variance",
    "analyses",
    # The analyses since a bias was found, the `forecast_variance` beside it then, and
    # 1 once it has proved to be the model's
    "trials",
    "variance_before",
    "is_models",
    # Running counts
    "spikes",
    "outliers",
    "reports",
)
#: A station is anchored if the `others` make more of its increments than it does.
ANCHORED = 0.5
#: A channel remembers no more stations than these, which take 12 MB.
MOST_STATIONS = 2**16


@dataclass
class Record:
    """An analysis changes a `copy`."""

    estimate: np.ndarray = field(default_factory=lambda: np.zeros(1, ESTIMATE))
    #: a row with a long memory, and one with a short
    evidence: np.ndarray = field(default_factory=lambda: np.zeros(2, EVIDENCE))
    #: the channel as a whole, of which the `MEANS` alone are used
    whole: np.ndarray = field(default_factory=lambda: np.zeros(1, STATION))
    #: by ascending cell
    stations: np.ndarray = field(default_factory=lambda: np.zeros(0, STATION))
    #: round all places that it has observed, as in `Channel`
    box: Array = field(default_factory=lambda: np.zeros(0))
    #: the keys that state its errors
    keys: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def new(cls, keys: tuple[float, ...]) -> "Record":
        record = cls(keys=np.array(keys, float))
        record.estimate["variance"] = 1.0
        return record

    def is_for(self, keys: tuple[float, ...]) -> bool:
        return tuple(self.keys.tolist()) == keys

    def copy(self) -> "Record":
        return Record(*(_plain(part).copy().view(part.dtype) for part in vars(self).values()))

    def slots(self, channel: Channel) -> Indices:
        """The row of each observation's station. New ones are added, and the box grows.

        New ones that will not be remembered have nothing to tell, and share a last row.
        """
        known = self.stations["cell"]
        if self._knows(channel):
            return np.asarray(known.searchsorted(channel.cells))
        self.box = self.box_with(channel)
        cells = np.union1d(known, channel.cells)
        if len(cells) > MOST_STATIONS:
            cells = np.append(np.union1d(known, cells[:MOST_STATIONS]), np.inf)
        stations = np.zeros(len(cells), STATION)
        stations[np.searchsorted(cells, known)] = self.stations
        stations["cell"], self.stations = cells, stations
        slots = np.searchsorted(cells, channel.cells)
        return np.where(cells[slots] == channel.cells, slots, len(cells) - 1)

    def box_with(self, channel: Channel) -> Array:
        if self._knows(channel):
            return self.box
        corners = np.vstack([self.box.reshape(-1, channel.box.shape[1]), channel.box])
        return np.append(corners.min(axis=0), corners.max(axis=0))

    def _knows(self, channel: Channel) -> bool:
        known = self.stations["cell"]
        slots = known.searchsorted(channel.cells)
        return len(known) > 0 and bool((known.take(slots, mode="clip") == channel.cells).all())


#: By the names of a set and a variable
Records = Mapping[tuple[str, str], Record]


def packed(records: Records) -> Array:
    """The length of an index in JSON, its bytes, and then every record's numbers."""
    parts = [[_plain(part) for part in vars(record).values()] for record in records.values()]
    index = [[*names, *map(len, own)] for names, own in zip(records, parts, strict=True)]
    text = json.dumps(index).encode()
    return np.concatenate([[len(text), *text], *(part for own in parts for part in own)]) * 1.0


def unpacked(numbers: Array) -> Records:
    """Raises a ValueError if they are not what `packed` has made."""
    start, records = 1 + int(numbers[0]), {}
    for name, variable, *lengths in json.loads(bytes(numbers[1:start].astype(np.uint8))):
        parts = []
        for blank, length in zip(vars(Record()).values(), lengths, strict=True):
            parts.append(np.array(numbers[start : start + length], float).view(blank.dtype))
            start += length
        records[name, variable] = Record(*parts)
    if start != len(numbers) or not all(map(_is_whole, records.values())):
        raise ValueError("the index does not fit the numbers")
    return records


def _plain(part: np.ndarray) -> Array:
    return part.view(np.float64)


def _is_whole(record: Record) -> bool:
    return (len(record.estimate), len(record.evidence), len(record.whole)) == (1, 2, 1)

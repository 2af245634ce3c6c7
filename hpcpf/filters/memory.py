"""What analyses remember from one cycle to the next, beside the ensemble."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.observations.estimates.record import Records, packed, unpacked


class RadiusEstimate(NamedTuple):
    #: the running mean of ln of the best radius
    log_radius: float
    analyses: float
    #: 0 while the spread is small beside the fields' own variability, and at most 1
    saturation: float


class VerticalEstimate(NamedTuple):
    #: the running means of ln of the best vertical radius, and of what it gains over none
    log_radius: float
    gain: float
    analyses: float
    #: 0 if it is in levels, 1 in metres, and 2 in ln p
    measure: float


class InflationEstimate(NamedTuple):
    #: ln of the factor on the variance, for the whole domain
    level: float
    precision: float


class FolderSizes(NamedTuple):
    """The bytes in a program's folder, and in how many cycles running they have grown."""

    first: float
    last: float
    growths: float


@dataclass
class Memory:
    #: a filter's own arrays, with a row for each of this rank's items
    carried: dict[str, Array] = field(default_factory=dict)
    #: a filter's own arrays that are the same on all ranks
    kept: dict[str, Array] = field(default_factory=dict)
    radius: RadiusEstimate | None = None
    inflation: InflationEstimate | None = None
    #: ln of the factor on the variance of each of this rank's items
    log_inflation: Array | None = None
    #: the alarm's counts for each tile
    alarm: Array | None = None
    #: a twin's truth at the times of `Ensemble.past`, with a row for each of this rank's items
    past_truths: Array | None = None
    #: for each of those times, 1 if its fields were saved
    past_saved: Array | None = None
    folder: FolderSizes | None = None
    vertical_radius: VerticalEstimate | None = None
    #: what is known of the observations' errors. Only the root's is up to date
    errors: Records | None = None
    #: present once those are estimated for the alarm alone; 1 while the alarm goes by them
    doubts_errors: Array | None = None
    #: each layer's `Ranges`, which limit an estimated inflation
    ranges: Array | None = None
    #: the records of the two checks for analyses that do harm
    withheld_fit: Array | None = None
    spread_growth: Array | None = None
    #: the sets and variables whose units have been judged, and −1 once absurd values were warned of
    judged: Array | None = None

    def copy(self) -> "Memory":
        """It shares only what is replaced, and never changed in place."""
        return Memory(
            deepcopy(self.carried) if self.carried else {},
            deepcopy(self.kept) if self.kept else {},
            self.radius,
            self.inflation,
            None if self.log_inflation is None else self.log_inflation.copy(),
            None if self.alarm is None else self.alarm.copy(),
            self.past_truths,
            self.past_saved,
            self.folder,
            vertical_radius=self.vertical_radius,
            errors=self.errors,
            doubts_errors=self.doubts_errors,
            ranges=self.ranges,
            withheld_fit=self.withheld_fit,
            spread_growth=self.spread_growth,
            judged=self.judged,
        )

    def arrays(self) -> dict[str, Array]:
        """By their names in a checkpoint. Those that begin with `carried.` are this rank's part."""
        found = {}
        for kind, own in (("kept", self.kept), ("carried", self.carried)):
            for name, values in own.items():
                clashes = f"{kind}.{name}" in _STORED or name.startswith(_OWN)
                found[f"{kind}.{_OWN if clashes else ''}{name}"] = values
        for name, (attribute, _) in _STORED.items():
            if (values := getattr(self, attribute)) is not None:
                found[name] = packed(values) if attribute == "errors" else np.asarray(values, float)
        return found

    def restore(self, arrays: Mapping[str, Array], tuned: bool) -> None:
        """The inverse of `arrays`. Unless the filter is `tuned`, any estimates are its own."""
        for name, values in arrays.items():
            if name in _STORED and (tuned or name not in _ESTIMATES):
                attribute, make = _STORED[name]
                setattr(self, attribute, make(values))
            else:
                kind, _, key = name.partition(".")
                getattr(self, kind)[key.removeprefix(_OWN)] = values.copy()


#: By its name in a checkpoint: the attribute, and what makes that of an array.
_STORED: dict[str, tuple[str, Any]] = {
    "kept.radius": ("radius", RadiusEstimate._make),
    "kept.vertical_radius": ("vertical_radius", VerticalEstimate._make),
    "kept.inflation": ("inflation", InflationEstimate._make),
    "carried.log_inflation": ("log_inflation", np.array),
    "kept.alarm": ("alarm", np.array),
    "kept.layer ranges": ("ranges", np.array),
    "kept.withheld fit": ("withheld_fit", np.array),
    "kept.spread growth": ("spread_growth", np.array),
    "kept.judged units": ("judged", np.array),
    "carried.past truths": ("past_truths", np.array),
    "kept.past fields": ("past_saved", np.array),
    "kept.folder": ("folder", FolderSizes._make),
    "kept.observation errors": ("errors", unpacked),
    "kept.doubts errors": ("doubts_errors", np.array),
}
_ESTIMATES = ("kept.radius", "kept.vertical_radius", "kept.inflation", "carried.log_inflation")
#: Marks a filter's own array whose name is among those.
_OWN = "own."

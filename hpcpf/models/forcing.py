"""What drives a model from outside, such as the weather: ``[forcing]``, and its noise.

The *noise* has a row for each particle and a column for each perturbed variable. Each value is a
standard normal that follows an autoregression of first order from step to step.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcpf.errors import ForcingGap, InputError
from hpcpf.kernels.arrays import Array
from hpcpf.models.table_keys import TableKeys
from hpcpf.numerics.random import Stream
from hpcpf.options import build, meant, option, shown, suggest

if TYPE_CHECKING:
    from hpcpf.formats.clock import Clock

#: A time this near a step's start, in steps, is that start with fewer digits.
_ROUNDED = 0.02
#: Times count as equal within this part of a step.
_TICK = 1e-6
#: Rows are regular if over this part of their spacings are alike. One of so many times the usual
#: is then a gap, which a long month is not.
_REGULAR, _GAP = 0.6, 1.5


def forcing_stream(seed: int, role: str = "members") -> Stream:
    return Stream(seed, f"forcing of {role}")


@dataclass(frozen=True)
class Perturbation:
    relative_std: float = option(
        0.0, "that of a lognormal factor of mean 1", minimum=0, maximum=1e6
    )
    std: float = option(0.0, "that of Gaussian noise, which is added", minimum=0, maximum=1e100)
    time_scale: float = option(
        0.0,
        "the model time in which the noise's correlation falls to 1/e; 0 for new noise each step",
        minimum=0,
        infinite=True,
    )

    def applied(self, values: Array | float, noise: Array) -> Array:
        if self.std:
            return np.asarray(values + self.std * noise)
        variance = math.log1p(self.relative_std**2)
        return np.asarray(values * np.exp(math.sqrt(variance) * noise - variance / 2))


@dataclass(frozen=True)
class ForcingSettings(TableKeys):
    file: str = option("", "a table or a NetCDF file, with a time for each row")
    interpolation: str = option(
        "previous", "what holds between two of its times", choices=("previous", "linear")
    )
    max_gap: float = option(
        0.0,
        "bridge blanks and missing rows between values up to this much model time apart. With inf "
        "the last value holds for ever",
        minimum=0,
        infinite=True,
    )
    sheet: str = option("", "the sheet that holds the forcing, in an .xlsx workbook")
    closing_row: bool | None = option(
        None,
        "whether a program's copy ends with the row of its run's end, in which no step of that run "
        "begins. It does unless this is false, as for a program that takes a step for every row",
    )
    perturb: dict[str, Any] = option({}, "a table `[forcing.perturb.NAME]` for each noisy variable")

    def __post_init__(self) -> None:
        if not self.file:
            raise InputError('forcing.file is missing. Write file = "weather.csv".')
        for name, each in self.perturbations.items():
            if bool(each.std) == bool(each.relative_std):
                raise InputError(
                    f"[forcing.perturb.{name}] needs one of relative_std and std, above 0."
                )

    @cached_property
    def perturbations(self) -> dict[str, Perturbation]:
        for name, table in self.perturb.items():
            if not isinstance(table, dict):
                raise InputError(
                    f"forcing.perturb.{name} must be a table, not {shown(table)}. Write "
                    f"forcing.perturb.{name}.relative_std = 0.3."
                )
        return {
            name: build(Perturbation, table, f"forcing.perturb.{name}")
            for name, table in sorted(self.perturb.items())
        }


@dataclass(frozen=True)
class Series:
    """A file's variables, each with a row for each of its `times`, which rise. NaN is a blank."""

    origin: str
    times: Array
    values: Mapping[str, Array]
    #: what the times count, if they were dates
    clock: "Clock | None" = None

    def when(self, time: float) -> str:
        return self.clock.text(time) if self.clock else f"time {time:.10g}"


@dataclass(frozen=True)
class _Cover:
    """One variable's rows that have values. Each serves from its time until its end."""

    times: Array
    ends: Array
    values: Array


class Forcing:
    """A series as a model with steps of `dt` from the time `start` sees it."""

    def __init__(self, settings: ForcingSettings, series: Series, dt: float, start: float) -> None:
        self.settings, self.series, self.dt, self.start = settings, series, dt, start
        #: by the file's own spelling, in the order of the noise's columns
        self.perturbations = {
            self.name_of(name, "forcing.perturb"): each
            for name, each in settings.perturbations.items()
        }
        scales = [each.time_scale for each in self.perturbations.values()]
        self._kept = np.array([math.exp(-dt / scale) if scale else 0.0 for scale in scales])
        self.times, spacings = self._on_steps(series.times), np.diff(series.times)
        #: the usual time between rows
        self.spacing = float(np.sort(spacings)[(len(spacings) - 1) // 2]) if len(spacings) else dt
        alike = abs(spacings - self.spacing) < 0.11 * self.spacing
        regular = len(spacings) > 2 and alike.mean() > _REGULAR
        self._longest = _GAP * self.spacing if regular else math.inf
        #: the other cures for a forcing that starts too late, and for one that ends too soon
        self.cures = "check run.start_time", "end the run sooner with run.cycles"
        self._covers: dict[str, _Cover] = {}

    def name_of(self, word: str, key: str) -> str:
        """The file's variable that `word` stands for, in any case."""
        if (name := meant(word, self.series.values, key)) is None:
            cure = suggest(word, self.series.values, "It has")
            raise InputError(f"{key} asks for '{word}', which {self.series.origin} lacks. {cure}")
        return name

    def value(self, name: str, time: float) -> Any:
        """A number, or a field."""
        cover, tick = self._cover(name), _TICK * self.dt
        k = int(cover.times.searchsorted(time + tick)) - 1
        if k < 0 or time > cover.ends[k] - tick:
            raise self._lacking(name, time)
        if self.settings.interpolation == "previous" or time < cover.times[k] + 4 * tick:
            return cover.values[k]
        share = (time - cover.times[k]) / (cover.times[k + 1] - cover.times[k])
        return cover.values[k] + share * (cover.values[k + 1] - cover.values[k])

    def for_particles(self, name: str, time: float, noise: Array) -> Any:
        """The `value`, with a first axis of particles if it is perturbed."""
        value = self.value(name, time)
        if name not in self.perturbations:
            return value
        own = noise[:, list(self.perturbations).index(name)]
        return self.perturbations[name].applied(value, own.reshape(-1, *[1] * np.ndim(value)))

    def check(self, read: Iterable[str] | None, steps: int) -> list[str]:
        """Refuse a run of so many steps if what is `read` lacks a value at the start of any.

        What a program reads is not known. It needs every row, and what is perturbed. Returns
        warnings.
        """
        names, origin = list(self.series.values), self.series.origin
        gaps = {name: time for name in names if (time := self._first_gap(name, steps)) is not None}
        needed = [*(self.perturbations if read is None else read)]
        if read is None and len(gaps) == len(names):
            needed.append(max(gaps, key=gaps.__getitem__))
        for name in (name for name in needed if name in gaps):
            raise self._lacking(name, gaps[name])
        if read is None:
            return [
                f"'{name}' in {origin} has no value at {self.series.when(time)}, and the program "
                "gets that gap as it is. Fill it, if the program reads that"
                for name, time in gaps.items()
            ][:3]
        if self.spacing > 0.75 * self.dt:
            return []
        return [
            f"{origin} has several rows in each of the model's steps, and at.forcing gives only "
            "the value at a step's start. Average the rows over each step, or shorten the steps"
        ]

    def _first_gap(self, name: str, steps: int) -> float | None:
        cover = self._cover(name)
        opens, closes = np.append(-np.inf, cover.ends), np.append(cover.times, np.inf)
        firsts = np.maximum(np.ceil((opens - self.start) / self.dt - _TICK), 0)
        times = self.start + firsts * self.dt
        lacking = (firsts < steps) & (times < closes - _TICK * self.dt)
        return float(times[lacking][0]) if lacking.any() else None

    def digest(self, steps: int) -> str:
        """Of the rows that so many steps have read. Later ones may still be added or changed."""
        last = self.start + (steps - 1 + _TICK) * self.dt
        count = int(self.times.searchsorted(last))
        if self.settings.interpolation == "linear" and count:
            count += self.times[count - 1] < last - 2 * _TICK * self.dt
        digest = hashlib.sha256(self.times[:count].tobytes())
        for name, values in sorted(self.series.values.items()):
            digest.update(name.encode() + np.nan_to_num(values[:count], nan=-1e300).tobytes())
        return digest.hexdigest()

    def first_noise(self, stream: Stream, particles: range) -> Array:
        return stream.normal(0, particles, len(self.perturbations))

    def advance_noise(self, noise: Array, stream: Stream, particles: range, step: int) -> None:
        """In place, to what it is during that step."""
        if self.perturbations:
            noise *= self._kept
            noise += np.sqrt(1 - self._kept**2) * stream.normal(step, particles, noise.shape[1])

    def _on_steps(self, times: Array) -> Array:
        steps = (times - self.start) / self.dt
        moved = np.where(abs(steps - steps.round()) < _ROUNDED, steps.round(), steps)
        return self.start + moved * self.dt if (np.diff(moved) > 0).all() else times

    def _cover(self, name: str) -> _Cover:
        if name not in self._covers:
            self._covers[name] = self._covered(self.series.values[name])
        return self._covers[name]

    def _covered(self, values: Array) -> _Cover:
        """A point of a field that never has a value is land."""
        blank = np.isnan(values).reshape(len(values), -1)
        rows = np.flatnonzero(~(blank & ~blank.all(axis=0)).any(axis=1) & ~blank.all(axis=1))
        times, tick = self.times[rows], _TICK * self.dt
        spacings, following = np.diff(times, append=np.inf), np.append(times[1:], np.inf)
        bridged = (np.diff(rows, append=-1) == 1) & (spacings <= self._longest)
        if self.settings.max_gap:
            bridged |= spacings <= self.settings.max_gap + tick
        if self.settings.interpolation == "linear":
            bridged &= following < np.inf
            alone = times + 3 * tick
        else:
            alone = np.minimum(times + self.spacing, np.append(self.times[1:], np.inf)[rows])
        values = values[rows]
        values.flags.writeable = False
        return _Cover(times, np.where(bridged, following, alone), values)

    def _lacking(self, name: str, time: float) -> ForcingGap:
        series, when = self.series, self.series.when
        needed = f"the model needs '{name}' at {when(time)}, and {series.origin}"
        if time < self.times[0]:
            return ForcingGap(
                f"{needed} starts at {when(self.times[0])}. Add earlier rows, or {self.cures[0]}."
            )
        if time > self.times[-1]:
            return ForcingGap(
                f"{needed} ends at {when(self.times[-1])}. Add later rows, or {self.cures[1]}."
            )
        return ForcingGap(
            f"{needed} has a gap there. Fill it, or set forcing.max_gap to the longest time "
            "between two values that may be bridged."
        )

"""What the figures need of a finished run."""

from functools import cached_property
from pathlib import Path

import numpy as np

from hpcpf.diagnostics.spectra import seem_to_wrap, spectrum
from hpcpf.figures.charts.point import Moment
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.storage.fields import Point, SavedFields
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import read_diagnostics, read_summary

#: Spectra, mean maps and the animation take this many of the saved times, or values of a part.
_MOST_TIMES, _MOST_VALUES = 48, 2**23
_SHORTEST_SPECTRUM = 8


class RunView:
    def __init__(self, path: Path, variable: str = "", point: Point = ()) -> None:
        self.folder = folder = RunFolder(path)
        #: the one that was asked for, if any
        self.variable = variable
        self.summary = read_summary(folder)
        self.series = read_diagnostics(folder)
        self.title = f"{self.summary.get('filter')}, {self.summary.get('particles')} particles"
        self.fields = SavedFields(folder, variable) if folder.all_fields() else None
        self.point = self.fields.choose(point) if self.fields else ()
        self.samples = self.fields.samples(self.point) if self.fields else None

    @property
    def config(self) -> str:
        path = self.folder.config
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""

    @property
    def place(self) -> str:
        assert self.fields is not None
        pairs = zip(self.fields.dimensions, self.point, strict=True)
        where = ", ".join(f"{name} = {at}" for name, at in pairs)
        return f"{self.fields.variable} at {where}" if where else self.fields.variable

    def some_times(self, after_cycle: int = 0) -> Indices:
        """Evenly spaced indices of the times saved after `after_cycle`, ending with the last."""
        assert self.fields is not None
        count = len(self.fields.times)
        first = min(int(np.searchsorted(self.fields.cycles, after_cycle, "right")), count - 1)
        most = np.clip(_MOST_VALUES // np.prod(self.fields.plane_shape), 2, _MOST_TIMES)
        return np.arange(count - 1, first - 1, -((count - first - 1) // most + 1))[::-1]

    @cached_property
    def spectra(self) -> tuple[Array, Array] | None:
        """The spectra of the mean's error and of the truth, after the burn-in."""
        fields = self.fields
        if (
            not fields
            or not fields.has("truth")
            or max(fields.plane_shape, default=0) < _SHORTEST_SPECTRUM
        ):
            return None
        times = self.some_times(self.summary["burn_in"])
        truth, resolved = fields.read("truth", times), slice(max(fields.plane_shape) // 2 + 1)
        error, wraps = fields.read("mean", times) - truth, seem_to_wrap(truth)
        if not np.isfinite(error).all():  # land
            return None
        return spectrum(error, wraps)[resolved], spectrum(truth, wraps)[resolved]

    def moment(self, row: int) -> Moment:
        """The particles at the chosen point, at the time in this `row` of `samples`."""
        fields, samples = self.fields, self.samples
        assert fields is not None
        assert samples is not None
        saved, weights = np.flatnonzero(fields.times == samples.times[row]), samples.weights[row]
        known = fields.has("truth") and len(saved)
        truth = float(fields.read("truth", saved, self.point)[0]) if known else None
        ensembles = {"analysis": (samples.analysis[row], weights)}
        if samples.forecast is not None:
            even = np.full(len(weights), 1 / len(weights))
            ensembles["forecast, unweighted"] = samples.forecast[row], even
        return Moment(float(samples.times[row]), truth, ensembles)

"""Each member's forcing for one run of a program, as a file in its folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcpf.formats.forcing import ForcingFile
from hpcpf.kernels.arrays import Array
from hpcpf.models.forcing import Forcing
from hpcpf.numerics.random import Stream


@dataclass(frozen=True)
class MemberForcing:
    file: ForcingFile
    forcing: Forcing
    steps: range
    #: a row for each of the steps
    noise: Array

    @classmethod
    def after(
        cls,
        noise: Array,
        file: ForcingFile,
        forcing: Forcing,
        steps: range,
        stream: Stream,
        number: int,
    ) -> "MemberForcing":
        """`noise` is that of the particle `number` before the steps, and is advanced in place."""
        during = np.empty((len(steps) if len(noise) else 0, len(noise)))
        for step, row in zip(steps, during, strict=False):
            forcing.advance_noise(noise[None], stream, range(number, number + 1), step)
            row[:] = noise
        return cls(file, forcing, steps, during)

    def write(self, folder: Path) -> None:
        """The rows from the last at or before the run's start, to the first at or after its end.

        That one is the `closing_row`. Each has the noise of the step in which it begins, or else of
        the nearest.
        """
        forcing, first = self.forcing, self.steps.start - 1
        steps = np.round((forcing.times - forcing.start) / forcing.dt, 6) - first
        start = max(0, int(steps.searchsorted(0, "right")) - 1)
        stop = int(steps.searchsorted(len(self.steps)))
        rows = slice(start, stop if forcing.settings.closing_row is False else stop + 1)
        during, changed = np.floor(steps[rows]).clip(0, len(self.steps) - 1).astype(np.int64), {}
        for column, (name, perturbation) in enumerate(forcing.perturbations.items()):
            values = forcing.series.values[name][rows]
            noise = self.noise[during, column].reshape(-1, *[1] * (values.ndim - 1))
            changed[name] = perturbation.applied(values, noise)
        target = folder / self.file.name
        target.unlink(missing_ok=True)  # it may be a link to a file of the user's
        self.file.write(target, rows, changed)

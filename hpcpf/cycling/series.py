"""Keeping the series that a program's members simulate, and weighing them by each analysis.

With one window for the whole record, that is the particle batch smoother (Margulis et al. 2015).
"""

import numpy as np

from hpcpf.cycling.command import ProgramForecaster
from hpcpf.engine.stage import Analysis
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import RunError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.storage.dates import Dating
from hpcpf.storage.files import reason, replacing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.series import write_series


class SeriesRecord:
    """A listener of the engine. Every method is called on all ranks; the root writes.

    Each cycle leaves a file with axes for the forecast and any analysis, the steps, the members,
    and the variables followed by the weight.
    """

    def __init__(self, forecaster: ProgramForecaster, folder: RunFolder) -> None:
        assert forecaster.program.series is not None
        self.forecaster, self.folder, self.comm = forecaster, folder, forecaster.comm
        self.names = forecaster.program.series.names
        #: any other filter makes members that no run of the program has led to
        self._weighs = bool(
            forecaster.experiment.filter.traits & (Trait.RESAMPLES | Trait.FREE_RUN)
        )

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None:
        self._rows = self.forecaster.traces.rows(ensemble, cycle, cycle.steps, cycle.steps)
        self._forecast = self._gathered(ensemble)

    def analysis_made(self, analysis: Analysis) -> None:
        stages = [self._forecast]
        if self._weighs:
            stages.append(self._gathered(analysis.ensemble))
        path = self.folder.series_part(analysis.cycle.number)

        def save() -> None:
            with replacing(path) as partial, partial.open("wb") as file:
                np.save(file, np.array(stages))

        with self.forecaster.timers("output"):
            self.comm.on_root(save)

    def write(self, cycles: int, dating: Dating | None) -> None:
        """Join the files of so many cycles. The root's writer must be idle."""
        experiment = self.forecaster.experiment

        def join() -> None:
            parts = [self._part(number) for number in range(1, cycles + 1)]
            numbers = np.repeat(np.arange(1, cycles + 1), [part.shape[1] for part in parts])
            times = experiment.time_at(np.arange(1, len(numbers) + 1))
            units = {name: experiment.layout[name].units for name in self.names}
            stages = np.concatenate(parts, axis=1)
            write_series(self.folder.series, times, numbers, units, stages, dating)

        with self.forecaster.timers("output"):
            self.comm.on_root(join)

    def _gathered(self, ensemble: Ensemble) -> Array:
        values = ensemble.gather(self._rows).reshape(ensemble.size, -1, len(self.names))
        weights = np.broadcast_to(ensemble.weights[:, None, None], (*values.shape[:2], 1))
        return np.concatenate([values, weights], axis=2).swapaxes(0, 1)

    def _part(self, cycle: int) -> Array:
        path = self.folder.series_part(cycle)
        try:
            return np.asarray(np.load(path))
        except (OSError, ValueError, EOFError) as error:
            raise RunError(
                f"cannot make {self.folder.series.name}, since {path} cannot be read: "
                f"{reason(error)}. Put it back and use --resume, or start again with --overwrite."
            ) from error

"""The one loop over cycles, which owns time and output."""

from collections.abc import Callable
from typing import Any

from hpcpf.diagnostics.timers import Timers
from hpcpf.experiment.recorder import Recorder
from hpcpf.experiment.resources import require_memory_for_job
from hpcpf.experiment.settings import Experiment
from hpcpf.experiment.start import draw_ensemble
from hpcpf.experiment.twin import Twin
from hpcpf.filters.base import Cycle, Filter
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.grid import tile_state
from hpcpf.numerics.random import Stream
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.transposition import Decomposition
from hpcpf.storage.files import write_text
from hpcpf.storage.folder import RunFolder


class Run:
    """An experiment under way. Making one, and every method, involves all ranks."""

    def __init__(
        self,
        experiment: Experiment,
        comm: Communicator,
        folder: RunFolder,
        overwrite: bool = False,
        started: float | None = None,
    ) -> None:
        self.experiment, self.timers = experiment, Timers(comm, started)
        require_memory_for_job(experiment, comm)
        comm.on_root(lambda: folder.prepare(overwrite))
        comm.on_root(lambda: write_text(folder.config, experiment.to_toml()))
        model, grid = experiment.model, experiment.model.grid
        error = experiment.model_error.covariance(grid, model.dt)
        self.dynamics = Dynamics(model, error, Stream(experiment.seed, "model error"))
        self.twin = Twin(experiment, comm)
        self.ensemble = Ensemble(comm, experiment.ensemble.size, grid.state_size)
        self.domain = Decomposition(comm, self.ensemble.size, tile_state(grid))
        self.recorder = Recorder(experiment, self.ensemble, folder, self.timers)
        draw_ensemble(self.ensemble, experiment, self.twin.state)
        self.carried = experiment.filter.carry(len(self.domain.items))

    def complete(self, report: Callable[[Cycle], None] = lambda cycle: None) -> dict[str, Any]:
        """Run all cycles, passing each to `report`, and return the summary."""
        with self.timers("truth"):
            self.twin.run(self._steps(1))
        self.timers.wait()
        for number in range(1, self.experiment.run.cycles + 1):
            report(self._cycle(number))
        return self.recorder.finish()

    def _cycle(self, number: int) -> Cycle:
        experiment, ensemble, timers = self.experiment, self.ensemble, self.timers
        with timers("truth"):
            truth, observations = self.twin.observe(number)
            if number < experiment.run.cycles:
                self.twin.run(self._steps(number + 1))
        steps = self._steps(number)
        cycle = Cycle(
            number,
            steps,
            observations,
            self.dynamics,
            self.domain,
            experiment.seed,
            timers,
            self.carried,
        )
        method = experiment.filter if len(observations) else Filter()
        with timers("forecast"):
            log_ratio = method.forecast(ensemble, cycle)
        with timers("scores"):
            self.recorder.score_forecast(cycle, truth)
        with timers("analysis"):
            if log_ratio is not None:
                ensemble.reweight(log_ratio)
            method.analyse(ensemble, cycle)
        with timers("scores"):
            self.recorder.score_analysis(cycle, truth)
        return cycle

    def _steps(self, number: int) -> range:
        every = self.experiment.observations.every
        return range((number - 1) * every + 1, number * every + 1)

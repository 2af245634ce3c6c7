"""The one loop over cycles, which owns time, output and checkpoints."""

from collections.abc import Callable
from typing import Any, Self

from hpcpf.diagnostics.history import History
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import Stopped
from hpcpf.experiment.recorder import Recorder
from hpcpf.experiment.resources import require_memory_for_job
from hpcpf.experiment.resume import RunState
from hpcpf.experiment.schedule import Schedule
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
from hpcpf.storage.checkpoints import rewind
from hpcpf.storage.claim import Claim
from hpcpf.storage.files import write_text
from hpcpf.storage.folder import RunFolder


class Run:
    """An experiment under way, as a context that holds its folder. All ranks call every method."""

    def __init__(
        self,
        experiment: Experiment,
        comm: Communicator,
        folder: RunFolder,
        overwrite: bool = False,
        resume: bool = False,
        started: float | None = None,
    ) -> None:
        self.experiment, self.folder, self.timers = experiment, folder, Timers(comm, started)
        #: what the user should know before the first cycle
        self.warnings: list[str] = []
        self._claim: Claim | None = None
        require_memory_for_job(experiment, comm)
        try:
            comm.on_root(lambda: self._take_folder(overwrite, resume))
            self._set_up(comm, resume)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        if self._claim:
            self._claim.release()

    def complete(self, report: Callable[[Cycle], None] = lambda cycle: None) -> dict[str, Any]:
        """Run the remaining cycles, passing each to `report`, and return the summary."""
        first, last = self.state.history.cycles + 1, self.experiment.run.cycles
        if first <= last:
            self.twin.run(self.state.truth, self._steps(first)).finish()
            self.timers.wait()
        schedule = Schedule(self.experiment, self.timers)
        for number in range(first, last + 1):
            report(self._cycle(number))
            due, reason = schedule.after(number)
            if due:
                self._checkpoint()
                schedule.saved()
            if reason:
                self.recorder.write_diagnostics()
                raise Stopped(
                    f"stopped by {reason} after cycle {number} of {last}, with a checkpoint. "
                    "Run the same command with --resume to go on."
                )
        return self.recorder.finish()

    def _take_folder(self, overwrite: bool, resume: bool) -> None:
        self._claim = Claim(self.folder)
        if not self._claim.held:
            self.warnings.append(
                f"{self.folder.path} is on a file system without locks: make sure that no other "
                "run writes there"
            )
        if not resume:
            self.folder.clear(overwrite)

    def _set_up(self, comm: Communicator, resume: bool) -> None:
        experiment, folder = self.experiment, self.folder
        model, grid = experiment.model, experiment.model.grid
        error = experiment.model_error.covariance(grid, model.dt)
        self.dynamics = Dynamics(model, error, Stream(experiment.seed, "model error"))
        self.twin = Twin(experiment, self.timers)
        ensemble = Ensemble(comm, experiment.ensemble.size, grid.state_size)
        domain = Decomposition(comm, ensemble.size, tile_state(grid))
        history = History(experiment.run.cycles, ensemble.size)
        truth = model.initial_state(Stream(experiment.seed, "initial state").generator())
        carried = experiment.filter.carry(len(domain.items))
        self.state = RunState(ensemble, domain, history, truth, carried)
        if resume:
            self.warnings += self.state.restore(folder, experiment)
            self.timers.earlier = self.state.earlier_seconds
            comm.on_root(lambda: rewind(folder, history.cycles))
        if not history.cycles:
            draw_ensemble(ensemble, experiment, truth)
        comm.on_root(lambda: write_text(folder.config, experiment.to_toml()))
        self.recorder = Recorder(experiment, ensemble, history, folder, self.timers)

    def _cycle(self, number: int) -> Cycle:
        experiment, state, timers = self.experiment, self.state, self.timers
        ensemble, steps = state.ensemble, self._steps(number)
        with timers("truth"):
            state.truth, observations = self.twin.observe(number)
        cycle = Cycle(
            number,
            steps,
            observations,
            self.dynamics,
            state.domain,
            experiment.seed,
            timers,
            state.carried,
        )
        if number < experiment.run.cycles:
            cycle.background = self.twin.run(state.truth, self._steps(number + 1))
        method = experiment.filter if len(observations) else Filter()
        with timers("forecast"):
            log_ratio = method.forecast(ensemble, cycle)
            if cycle.background:
                cycle.background.finish()
        with timers("scores"):
            self.recorder.score_forecast(cycle, state.truth)
        with timers("analysis"):
            if log_ratio is not None:
                ensemble.reweight(log_ratio)
            method.analyse(ensemble, cycle)
        with timers("scores"):
            self.recorder.score_analysis(cycle, state.truth)
        return cycle

    def _checkpoint(self) -> None:
        self.recorder.flush_fields()
        with self.timers("checkpoint"):
            self.state.save(self.folder, self.experiment, self.timers.means())

    def _steps(self, number: int) -> range:
        every = self.experiment.observations.every
        return range((number - 1) * every + 1, number * every + 1)

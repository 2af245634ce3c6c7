"""A run: an experiment's cycles in a folder, with output and checkpoints."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from hpcpf.cycling import resume as checkpoints
from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.inputs import read_for_job, try_model
from hpcpf.cycling.recorder import Recorder
from hpcpf.cycling.saving import Saver
from hpcpf.cycling.schedule import Schedule
from hpcpf.cycling.series import SeriesRecord
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.parameter_doubts import artefacts
from hpcpf.engine.stage import Analysis
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import MemberError, RunError, Stopped
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.shared_options import LAG
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.resources import has_room_for_checkpoint
from hpcpf.storage.checkpoints import rewind
from hpcpf.storage.files import write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.sharing import require_shared


class Run:
    """A context that holds its folder. All ranks call every method.

    Nothing that is stored there changes until all that could be refused has been tried. A run that
    had finished stays whole until it has one more analysis to record.

    If other runs share its nodes, `ranks_here` counts all ranks on this one.
    """

    def __init__(
        self,
        experiment: Experiment,
        comm: Communicator,
        folder: RunFolder,
        overwrite: bool = False,
        resume: bool = False,
        started: float | None = None,
        ranks_here: int = 0,
    ) -> None:
        self.folder, self.comm, self.timers = folder, comm, Timers(comm, started)
        inputs = read_for_job(experiment, comm)
        try_model(inputs, comm)
        if inputs.paths:
            comm.on_root(lambda: folder.protect(inputs.paths))
        self.experiment = inputs.experiment
        #: what the user should know before the first cycle
        self.warnings = inputs.warnings
        #: and after the last
        self.closing: list[str] = []
        self.job = Assimilation(inputs, self.timers, folder)
        self.recorder = Recorder(self.job, folder)
        if self.recorder.verifier:  # first, since a signal may end the cycle within it
            self.job.engine.listeners.append(self.recorder.verifier)
        self.job.engine.listeners += [self, self.recorder]
        if self.recorder.paths:
            self.job.engine.listeners.append(self.recorder.paths)
        self._series = None
        if self.job.program and self.job.program.program.series:
            self._series = SeriesRecord(self.job.program, folder)
            self.job.engine.listeners.append(self._series)
        self._room = has_room_for_checkpoint(self.experiment, comm, ranks_here)
        self._lock: FolderLock | None = None
        self._writing = False
        if not resume:  # before an old run is removed, since the first states may prove bad
            self.job.start()
        try:
            comm.on_root(self._lock_folder)
            require_shared(folder.path, comm)
            self._take_folder(overwrite, resume)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        with suppress(RunError):  # another failure has come first
            self.recorder.output.writer.wait()
        self.job.close()
        if self.job.program and self._lock:
            self.job.program.put_finished_back()
        if self._lock:
            self._lock.release()

    def complete(self, report: Callable[[Cycle], None] = lambda cycle: None) -> dict[str, Any]:
        """Run the remaining cycles, passing each to `report`, and return the summary."""
        job = self.job
        if self.recorder.paths:
            self.recorder.paths.begin()
        if self.recorder.verifier:
            self.recorder.verifier.begin()
        with Saver(job, self.recorder, self.folder, self._room) as saver:
            self._run_cycles(saver, report)
            self._begin_writing()
            if job.program:
                with self.timers("output"):
                    job.program.finish(job.state, job.feed.truth_at(job.state.step))
                self.closing = [
                    text for text in job.program.clipping() if text not in job.state.warnings
                ]
            self.recorder.finish_smoothing()
            found = self.recorder.write_paths() + self.recorder.write_verification()
            found += artefacts(self.experiment, job.state)
            self.closing += [text for text in found if text not in job.state.warnings]
            self.recorder.write_diagnostics()
            if self._series:
                self._series.write(job.state.cycles, self.recorder.output.dating)
            saver.settle()
        return self.recorder.finish(self.warnings + job.state.warnings + self.closing)

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None:
        pass

    def analysis_made(self, analysis: Analysis) -> None:
        self._begin_writing(analysis.cycle.number - 1)

    def _run_cycles(self, saver: Saver, report: Callable[[Cycle], None]) -> None:
        job, last = self.job, self.experiment.run.cycles
        schedule = Schedule(self.experiment, self.timers)
        for number in range(job.state.cycles + 1, last + 1):
            if job.program:
                report(self._cycle_of_program(number, saver))
            else:
                report(job.step(number, ahead=True))
            self.comm.attend()
            due, reason = schedule.after(number, saver.longest_seconds, saver.has_failed)
            if due:
                saver.begin(last=bool(reason) or number == last)
                schedule.saved()
            if reason:
                saver.settle()
                self.recorder.write_diagnostics()
                raise Stopped(
                    f"stopped by {reason} after cycle {number} of {last}, with a checkpoint. "
                    "Run the same command with --resume to go on."
                )

    def _lock_folder(self) -> None:
        self._lock = FolderLock(self.folder)
        self.warnings += self._lock.warnings

    def _take_folder(self, overwrite: bool, resume: bool) -> None:
        job, checkpoint, finished = self.job, None, False
        if resume:
            checkpoint, warnings = checkpoints.restore(job, self.recorder, self.folder)
            self.warnings += warnings
            finished = bool(checkpoint) and self.comm.on_root(self.folder.summary.exists)
            if not checkpoint:
                job.start()
        else:
            self.comm.on_root(lambda: self.folder.clear(overwrite))
        if job.program:
            job.program.begin(checkpoint, finished)
        if not finished:
            self._begin_writing()

    def _begin_writing(self, cycles: int | None = None) -> None:
        """Remove what was written after so many `cycles`, by default those done. Once is enough."""
        if self._writing:
            return
        done, folder = self.job.state.cycles if cycles is None else cycles, self.folder
        self.comm.on_root(lambda: rewind(folder, done, LAG.of(self.experiment.filter)))
        self.comm.on_root(self.recorder.ledger.rewind)
        self.comm.on_root(lambda: write_text(folder.config, self.experiment.to_toml()))
        if self.job.program:
            self.job.program.discard_finished()
        self._writing = True

    def _cycle_of_program(self, number: int, saver: Saver) -> Cycle:
        """If a program fails, or TERM ends it, the cycle before gets a checkpoint.

        Its forecast goes into new states, so the old ones need no copy.
        """
        engine = self.job.engine
        with self.timers("forecast"):
            before = engine.state.copy(states=False)
        try:
            return self.job.step(number, ahead=True)
        except (MemberError, Stopped) as error:
            engine.state = before
            if saver.cycle < number - 1:
                saver.begin(last=True)
            saver.settle()
            if number > 1 and self._writing:
                self.recorder.write_diagnostics()
            if isinstance(error, Stopped):
                raise Stopped(
                    f"{error} in cycle {number}. Run the same command with --resume to go on."
                ) from error
            moved = "" if self._writing else _PUT_BACK
            raise MemberError(
                f"{error}\n{moved}Mend the cause, and run the same command with --resume to go on "
                f"from cycle {number}."
            ) from error


_PUT_BACK = "That folder's name now ends in .failed, and the finished run is as it was. "

"""Writing checkpoints while the run goes on.

Each rank copies its part, and a thread writes that. The rank then passes a receipt towards the
root, between the model's steps. Once the root has all, its thread commits the checkpoint. The
threads call neither MPI nor NetCDF, and get absolute paths, since a model may change the folder.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Self, TypeVar

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.ledger import OWN_ROWS
from hpcpf.cycling.recorder import Recorder
from hpcpf.cycling.resume import identity_of
from hpcpf.errors import RunError, is_raised_by_all
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.muster import Muster
from hpcpf.parallel.posted import rest_until
from hpcpf.storage.checkpoints import CARRIED, FORCING, OBSERVED, PARTICLES, PAST, RECORD, Draft
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.parts import Part, place

T = TypeVar("T")

#: The receipt of a rank that could not write its part. No other has this character.
_FAILED = b"\0"


class Saver:
    """A context for a run's checkpoints, of which one at most is under way. All ranks call it.

    If the memory has no `room` for a copy, each is complete before the run goes on.
    """

    def __init__(
        self, job: Assimilation, recorder: Recorder, folder: RunFolder, room: bool
    ) -> None:
        self.job, self.recorder, self.comm, self.room = job, recorder, job.timers.comm, room
        self.folder = RunFolder(folder.path.absolute())
        #: that of the newest checkpoint, which may be under way
        self.cycle = job.state.cycles
        #: the longest that this rank's thread has taken over one
        self.longest_seconds = 0.0
        self._under_way: _Writing | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """After a failure that other ranks may not know of, none can be waited for."""
        if error is None or is_raised_by_all(error):
            with suppress(RunError):  # another failure has come first
                self.recorder.receive_fields()
            with suppress(RunError):
                self.settle()
        elif self._under_way:
            self._under_way.thread.shutdown()

    @property
    def has_failed(self) -> bool:
        """Whether this rank knows that `settle` would raise."""
        return bool(self._under_way and self._under_way.problem)

    def begin(self, last: bool = False) -> None:
        """After the `last` one, the state must not change until it is settled."""
        self.settle()
        job, comm, timers = self.job, self.comm, self.job.timers
        fields = self.recorder.send_fields()
        with timers("checkpoint"):
            name = comm.on_root(lambda: Draft.begin(self.folder).path.name)
            draft, part = Draft(self.folder.checkpoints / name), self._part(self.room and not last)
            observed = self.recorder.ledger.saved(job.state.cycles)
            if OWN_ROWS in observed:
                part.add(OBSERVED, 0, observed[OWN_ROWS])
                observed[OWN_ROWS] = observed[OWN_ROWS][:0]
            sizes = comm.all_numbers(part.size)
            file, offset = place(comm.rank, sizes)
            folders = job.program.folders(job.state.ensemble, job.state.step) if job.program else {}
            for branch in self.recorder.verifier.branches if self.recorder.verifier else ():
                folders |= branch.folders
            draft.add_folders(folders)  # now, since the forecasts that follow remove them
            shared, facts = self._shared(observed)
            self.cycle = cycle = job.state.cycles

            def commit(receipts: bytes) -> None:
                if _FAILED in receipts:
                    return draft.discard()
                if fields:
                    fields.result()
                draft.commit(cycle, receipts, shared, facts)

            self._under_way = _Writing(
                comm, lambda: draft.add_part(part, file, offset, folders), commit
            )
        if not (self.room or last):
            self.settle()

    def settle(self) -> None:
        """Wait until the checkpoint is complete. If it has failed, all ranks raise the same."""
        if not (writing := self._under_way):
            return
        with self.job.timers("checkpoint"):
            writing.finish()
            self._under_way = None
            self.longest_seconds = max(self.longest_seconds, writing.seconds)
            if self.comm.anyone(bool(writing.problem)):
                raise RunError(next(filter(None, self.comm.all_texts(writing.problem))))

    def _part(self, copied: bool) -> Part:
        """What is transposed is stored as it lies, with its elements in the order of the tiles."""
        state, part = self.job.state, Part(copied)
        first = int(self.job.domain.counts[: self.comm.rank].sum())
        part.add(PARTICLES, state.ensemble.mine.start, state.ensemble.states)
        if state.ensemble.forcing_noise.shape[1]:
            part.add(FORCING, state.ensemble.mine.start, state.ensemble.forcing_noise)
        if paths := self.recorder.paths:
            part.add(RECORD, state.ensemble.mine.start, np.stack(paths.record, axis=1))
        if verifier := self.recorder.verifier:
            for name, rows in verifier.rows().items():
                part.add(name, state.ensemble.mine.start, rows)
        if state.ensemble.past is not None:
            part.add(PAST, first, state.ensemble.past)
        for name, values in state.memory.arrays().items():
            if name.startswith(CARRIED):
                part.add(name, first, values)
        return part

    def _shared(
        self, observed: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """On the root, copies of the arrays that are no rank's own, and facts for the manifest."""
        job, state, history = self.job, self.job.state, self.recorder.history
        ensemble, remembered = state.ensemble, state.memory.arrays()
        counts, seconds = self.comm.sum_counts(history.rank_counts), job.timers.means()
        if not self.comm.is_root:
            return {}, {}
        shared: dict[str, Any] = {
            "log_weights": ensemble.log_weights,
            "weights": ensemble.weights,
            "rank_counts": counts,
        }
        shared |= {f"feed.{name}": part for name, part in observed.items()}
        shared |= {f"score.{name}": values for name, values in history.series.items()}
        shared |= {name: own for name, own in remembered.items() if not name.startswith(CARRIED)}
        if ensemble.past is not None or any(name.startswith(CARRIED) for name in remembered):
            shared["past_elements"] = job.domain.tiling.items
        if verifier := self.recorder.verifier:
            shared |= {f"forecasts.{name}": own for name, own in verifier.shared().items()}
        if job.experiment.parameters:
            shared["parameters"] = ensemble.parameters
        facts = identity_of(job.experiment) | {"seconds": seconds, "warnings": [*state.warnings]}
        facts["log_evidence"] = state.log_evidence
        if job.experiment.forcing:
            facts["forcing"] = job.experiment.contexts.forcing_digest(state.step)
        if job.inputs.forcing_file:
            facts["forcing_form"] = job.inputs.forcing_file.form
        if job.program:
            shared["lineage"], facts["step"] = ensemble.lineage, state.step
        return {name: np.array(values) for name, values in shared.items()}, facts


class _Writing:
    """An errand. Each rank's thread calls `write`, and the root's then gets all the receipts."""

    def __init__(
        self, comm: Communicator, write: Callable[[], bytes], commit: Callable[[bytes], None]
    ) -> None:
        self.comm, self._commit, self._muster = comm, commit, Muster(comm)
        self.thread, self.seconds, self.problem = ThreadPoolExecutor(1), 0.0, ""
        self._receipt = self._submit(write)
        self._committed: Future[Any] | None = None
        self._delivered = False
        comm.errands.append(self.poll)
        self.poll()

    def poll(self) -> bool:
        """Whether the receipts have passed this rank."""
        if not self._delivered:
            own = self._own() if self._receipt.done() else None
            self._delivered = self._muster.poll(own)
            if self._delivered and self.comm.is_root:
                self._committed = self._submit(
                    lambda: self._commit(self._muster.after(self._own()))
                )
        return self._delivered

    def finish(self) -> None:
        """The ranks sleep, which leaves their cores to the threads."""
        rest_until(self.poll)
        if self._committed:
            self._committed.result()
        self.thread.shutdown()
        self.comm.rest_until_all_arrive()
        self.comm.errands.remove(self.poll)

    def _own(self) -> bytes:
        return self._receipt.result() or _FAILED

    def _submit(self, job: Callable[[], T]) -> "Future[T | None]":
        def guarded() -> T | None:
            started = time.perf_counter()
            try:
                return job()
            except RunError as error:
                self.problem = self.problem or str(error)
                return None
            finally:
                self.seconds += time.perf_counter() - started

        return self.thread.submit(guarded)

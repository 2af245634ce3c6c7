"""Checkpoints that are written while the run goes on."""

import errno
import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from hpcpf.cycling.run import Run
from hpcpf.errors import DivergenceError, RunError
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings import resources
from hpcpf.storage import parts
from hpcpf.storage.checkpoints import Checkpoint
from hpcpf.storage.folder import RunFolder
from tests.support import contents, experiment, run

SMALL = "ensemble.size=4", "observations.every=2", "output.checkpoint_every=2"
#: It has a past, and arrays by element, beside its particles.
SMOOTHER = "filter.name=letkf", "filter.lag=2", "filter.inflation=auto"
PATIENCE_SECONDS = 30


@pytest.fixture
def disk(monkeypatch):
    """No part is written until this is set."""
    ready, write = threading.Event(), parts.Part.write

    def held(*arguments):
        assert ready.wait(PATIENCE_SECONDS)
        return write(*arguments)

    monkeypatch.setattr(parts.Part, "write", held)
    return ready


def saved_cycles(folder):
    return [int(path.name[-9:]) for path in RunFolder(folder).all_checkpoints()]


def complete(folder, comm, report, *settings):
    with Run(experiment(*SMALL, *settings), comm, RunFolder(folder)) as job:
        job.complete(lambda cycle: report(job, cycle.number))


def stored_states(folder, cycle):
    pieces = Checkpoint.open(RunFolder(folder).checkpoint(cycle)).particles(range(4))
    return np.vstack([states for _, states in pieces])


def outlast_the_next_cycle(folder, comm, disk):
    """The checkpoint of cycle 2 is written after cycle 3, in which the run then fails."""
    kept = {}

    def report(job, number):
        ensemble = job.job.state.ensemble
        kept[number] = ensemble.gather(ensemble.states).copy()
        if number == 3:
            assert saved_cycles(folder) == []
            comm.barrier()
            disk.set()
            raise DivergenceError("of all ranks")

    with pytest.raises(DivergenceError):
        complete(folder, comm, report, *SMOOTHER)
    assert saved_cycles(folder) == [2]
    assert (stored_states(folder, 2) == kept[2]).all()
    comm.barrier()


def test_a_checkpoint_keeps_its_cycle_while_the_run_goes_on(tmp_path, disk):
    outlast_the_next_cycle(tmp_path / "broken", Communicator(), disk)
    for name in ("broken", "whole"):
        run(tmp_path / name, *SMALL, *SMOOTHER, resume=True)
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


@pytest.mark.mpi
def test_five_ranks_share_two_files_from_which_two_ranks_resume(groups, folder, disk, monkeypatch):
    monkeypatch.setattr(parts, "MOST_FILES", 2)
    for comm in groups(5):
        outlast_the_next_cycle(folder / "broken", comm, disk)
        assert len(list(folder.glob("broken/checkpoints/*/part_*"))) == 2
    for comm in groups(2):
        run(folder / "broken", *SMALL, *SMOOTHER, "run.cycles=4", comm=comm, resume=True)
    for _ in groups(1):
        run(folder / "whole", *SMALL, *SMOOTHER, "run.cycles=4")
        assert contents(folder / "broken") == contents(folder / "whole")


@pytest.mark.mpi
def test_a_checkpoint_is_committed_between_the_steps_of_the_next_forecast(groups, folder):
    def report(job, number):
        model = job.job.engine.setup.forecaster.dynamics.model
        if number == 2:
            step = model.step

            def slow_step(*arguments):
                seen.append(saved_cycles(folder))
                time.sleep(0 if seen[-1] else 0.05)
                return step(*arguments)

            object.__setattr__(model, "step", slow_step)

    for comm in groups(2):
        seen = []
        complete(folder, comm, report, "observations.every=100", "run.cycles=3", "ensemble.size=2")
        assert seen[-1] == [2]


@pytest.mark.mpi
@pytest.mark.parametrize("failing", [0, 2])
def test_all_ranks_soon_learn_of_one_full_disk(groups, folder, monkeypatch, failing):
    sync, reached = os.fsync, []

    def full(descriptor):
        if "part_" in os.readlink(f"/proc/self/fd/{descriptor}"):
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    def report(job, number):
        reached.append(number)
        time.sleep(0.01 * (number > 20))

    for comm in groups(3):
        if comm.rank == failing:
            monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(RunError, match=rf"cannot write .*part_00000{failing}.bin: No space"):
            complete(folder, comm, report, "output.checkpoint_every=20", "run.cycles=100")
        assert reached[-1] < 39
        assert not list(folder.glob("checkpoints/*"))


def test_without_room_for_a_copy_the_run_waits(tmp_path, monkeypatch):
    chosen, write = experiment(*SMALL), parts.Part.write
    needed = resources.memory_per_rank(chosen, 1) + resources.checkpoint_copy(chosen, 1)
    monkeypatch.setattr(resources, "available_memory", lambda ranks: needed - 1)
    monkeypatch.setattr(parts.Part, "write", lambda *given: time.sleep(0.05) or write(*given))
    seen = {}
    complete(tmp_path, Communicator(), lambda _, k: seen.update({k: saved_cycles(tmp_path)}))
    assert (seen[3], seen[5]) == ([2], [2, 4])


def test_a_model_may_change_the_current_folder_meanwhile(tmp_path, disk, monkeypatch):
    def report(job, number):
        if number == 3:
            os.chdir("elsewhere")
            disk.set()
            raise RunError("of one rank")

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RunError, match="of one rank"):
        complete(Path("run"), Communicator(), report, "output.fields_every=0")
    assert saved_cycles(tmp_path / "run") == [2]


def test_parts_of_one_file_share_no_page():
    sizes = np.random.default_rng(0).integers(0, 3 * parts.PAGE_BYTES, 4097)
    ends = {}
    for rank, size in enumerate(sizes):
        name, offset = parts.place(rank, sizes)
        assert (offset % parts.PAGE_BYTES, offset >= ends.get(name, 0)) == (0, True)
        ends[name] = offset + size
    assert len(ends) <= parts.MOST_FILES

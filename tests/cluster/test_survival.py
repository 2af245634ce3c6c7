"""Real jobs that are signalled, killed or short of disk."""

import contextlib
import json
import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.support import assert_one_message, contents, finish, launch, run, sets, start

SETTINGS = ["filter.name=lapf", "ensemble.size=6", "run.cycles=60", "output.checkpoint_every=2"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    run(folder, *SETTINGS)
    return contents(folder)


def arguments(folder, *settings):
    return "run", "smoke", "-o", folder, "--resume", "--progress=none", *sets(*SETTINGS, *settings)


def latest(folder):
    return max((int(path.name[-9:]) for path in folder.glob("checkpoints/cycle_*")), default=0)


def wait_until(condition, process):
    deadline = time.monotonic() + 100
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.0002)


def descendants(pid):
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, path.read_text().split())
    return [p for child in children for p in (child, *descendants(child))]


def ranks_of(process):
    return [pid for pid in descendants(process.pid) if not descendants(pid)]


def kill_all(pids, number=signal.SIGKILL):
    """Some may have ended since they were listed."""
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def assert_everything_opens(folder):
    readers = {".nc": xr.load_dataset, ".npy": np.load, ".npz": lambda path: dict(np.load(path))}
    readers[".json"] = lambda path: json.loads(path.read_text())
    for path in folder.rglob("*"):
        if path.suffix in readers:
            readers[path.suffix](path)


@pytest.mark.slow
def test_kills_each_resumed_on_other_ranks(tmp_path, whole):
    """Kills fall at any time, in a checkpoint, or in the writing of fields or the final files.

    After each, a copy is resumed to the end on one rank, and the folder itself by the next job.
    """
    rng, interrupted, folder = random.Random(4), set(), tmp_path / "run"
    patterns = ["*", "checkpoints/.draft-*", "fields/.*.partial", ".*.nc.partial"]
    for attempt in range(20):
        pattern = patterns[3 if attempt % 7 == 6 else attempt % 3]
        if latest(folder) > 30:
            shutil.rmtree(folder)
        passed = latest(folder)
        with start(*arguments(folder), ranks=2 + attempt % 2) as job:
            wait_until(lambda passed=passed: latest(folder) > passed, job)
            pids = [*ranks_of(job), *descendants(job.pid), job.pid]
            time.sleep(rng.uniform(0, 0.02))
            while not any(folder.glob(pattern)) and job.poll() is None:
                time.sleep(0.0002)
            kill_all(pids if job.poll() is None else [])
            finish(job)
        interrupted |= {pattern} if any(folder.glob(pattern)) else set()
        assert_everything_opens(folder)
        copy = shutil.copytree(folder, tmp_path / str(attempt))
        run(copy, *SETTINGS, resume=True)
        assert contents(copy) == whole
        assert [path.name for path in copy.rglob(".*")] == [".lock"]
    assert interrupted >= set(patterns[:3])


@pytest.mark.parametrize(
    ("number", "target"),
    [(signal.SIGUSR1, "launcher"), (signal.SIGTERM, "a rank"), (signal.SIGTERM, "no launcher")],
)
def test_a_signal_ends_in_a_checkpoint(tmp_path, whole, number, target):
    ranks = None if target == "no launcher" else 2
    with start(*arguments(tmp_path, "run.cycles=100000"), ranks=ranks) as job:
        wait_until(lambda: latest(tmp_path), job)
        os.kill(ranks_of(job)[-1] if target == "a rank" else job.pid, number)
        result = finish(job)
    assert result.returncode == 75
    assert result.stdout.count(f"after cycle {latest(tmp_path)} ") == 1
    assert xr.load_dataset(tmp_path / "diagnostics.nc").sizes["time"] == latest(tmp_path)
    run(tmp_path, *SETTINGS, resume=True)
    assert contents(tmp_path) == whole


def test_a_killed_rank_ends_the_job(tmp_path, whole):
    with start(*arguments(tmp_path, "run.cycles=100000"), ranks=3) as job:
        wait_until(lambda: latest(tmp_path), job)
        kill_all(ranks_of(job)[-1:])
        assert finish(job, timeout=20).returncode not in (0, 75)
    run(tmp_path, *SETTINGS, resume=True)
    assert contents(tmp_path) == whole


FULL_DISK = """
import resource, sys
from hpcpf.cli.main import main
from hpcpf.cycling.saving import Saver
from hpcpf.parallel.launcher import detect

begin = Saver.begin
def fill_the_disk(self, last):
    self.settle()
    if self.cycle == 4 and detect().rank in {ranks}:
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
    begin(self, last)

Saver.begin = fill_the_disk
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("ranks", [(0, 1), (1,)])
def test_a_disk_that_takes_no_more_leaves_the_last_checkpoint(tmp_path, whole, ranks):
    program = ["-c", FULL_DISK.format(ranks=ranks)]
    result = launch(*arguments(tmp_path), program=program, ranks=2, timeout=40)
    assert_one_message(result, 1, "cannot write", "free space")
    assert latest(tmp_path) == 4
    assert_everything_opens(tmp_path)
    run(tmp_path, *SETTINGS, resume=True)
    assert contents(tmp_path) == whole

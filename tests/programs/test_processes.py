"""Programs under launchers, signals and kills."""

import json
import random
import signal
import sys
import time
from pathlib import Path

import pytest

from hpcpf.errors import MemberError
from tests.cluster.test_survival import descendants, kill_all, latest, wait_until
from tests.programs.cases import FORCING, command, outcome, prepare
from tests.programs.test_runs import run
from tests.support import finish, launch, sets, start

PARALLEL = """
import os, sys
from mpi4py import MPI
if MPI.COMM_WORLD.allreduce(1) != 2:
    sys.exit("not two ranks")
if MPI.COMM_WORLD.rank == 0:
    sys.exit(os.spawnv(os.P_WAIT, sys.argv[1], sys.argv[1:]))
"""


def parallel(*launcher):
    """The setting that makes each member a job of two ranks."""
    words = [*launcher, "-n", "2", sys.executable, "-c", PARALLEL, *json.loads(command())]
    return f"model.command={json.dumps(words)}"


def status(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return ["Z"]


def hung(home):
    return list(map(int, (home / "pids").read_text().split())) if (home / "pids").exists() else []


def command_line(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
    except OSError:
        return []


def own_ranks(job):
    return [pid for pid in descendants(job.pid) if command_line(pid)[1:3] == [b"-m", b"hpcpf"]]


@pytest.mark.slow
def test_a_member_may_be_an_mpi_job(tmp_path):
    file, settings = prepare(tmp_path, members=2), ["run.cycles=1"]
    arguments = "run", file, "-o", tmp_path / "nested", *sets(*settings, parallel("mpirun"))
    result = launch(*arguments, ranks=2)
    assert result.returncode == 0, result.stderr
    run(file, "plain", *settings)
    assert outcome(tmp_path / "nested") == outcome(tmp_path / "plain")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.usefixtures("spinning_mpi")
def test_ranks_sleep_while_they_wait_and_no_child_outlives_them(tmp_path, number):
    """The program that hangs has a child in a session of its own."""
    file = prepare(tmp_path)
    (tmp_path / "1.2").write_text("hang")
    with start("run", file, "-o", tmp_path / "run", ranks=2) as job:
        wait_until(lambda: len(hung(tmp_path)) == 2, job)
        ranks = own_ranks(job)
        variables = Path(f"/proc/{hung(tmp_path)[0]}/environ").read_bytes()
        assert (len(ranks), b"\0PMI" in variables, b"\0HYDRA_" in variables) == (2, False, False)
        wait_until((tmp_path / "run/members/.forecasts/member_005/4").exists, job)
        time.sleep(0.5)
        states = [status(pid)[0] for _ in range(50) for pid in ranks if not time.sleep(0.003)]
        assert states.count("S") > 65  # one that spins is never asleep
        kill_all(ranks, number)
        result = finish(job, timeout=30)
    deadline = time.monotonic() + 20
    while any(status(pid)[0] != "Z" for pid in hung(tmp_path)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    if number == signal.SIGTERM:
        assert (result.returncode, latest(tmp_path / "run")) == (75, 1)
    run(file, "run", resume=True)
    run(file, "whole")
    assert outcome(tmp_path / "run") == outcome(tmp_path / "whole")


@pytest.mark.slow
def test_kills_at_random_moments(tmp_path):
    file, rng = prepare(tmp_path, forcing="{forcing}"), random.Random(1)
    settings = ["filter.name=bootstrap", "observations.error_std=2", "run.cycles=20", *FORCING]
    settings += ["output.checkpoint_every=1", "model_error.kind=white", "model_error.std=0.3"]
    arguments = "run", file, "-o", tmp_path / "run", "--resume", *sets(*settings)
    for attempt in range(6):
        passed = latest(tmp_path / "run")
        with start(*arguments, ranks=2 + attempt % 2) as job:
            wait_until(lambda passed=passed: latest(tmp_path / "run") > passed, job)
            ranks = own_ranks(job)
            time.sleep(rng.uniform(0, 0.25))
            kill_all(ranks if attempt % 4 else [*descendants(job.pid), job.pid])
            assert finish(job).returncode
    run(file, "run", *settings, resume=True)
    run(file, "whole", *settings)
    assert outcome(tmp_path / "run") == outcome(tmp_path / "whole")


def test_slurms_warning_reaches_no_members_launcher(tmp_path):
    """SLURM sends it to all of a task's descendants."""
    file = prepare(tmp_path, members=2)
    words = ["mpirun", "-n", "1", "sh", "-c", 'touch "$0"; sleep 1; exec "$@"', "{here}/started"]
    setting = f"model.command={json.dumps([*words, *json.loads(command())])}"
    with start("run", file, "-o", tmp_path / "run", *sets(setting, "model.retries=0")) as job:
        wait_until((tmp_path / "started").exists, job)
        kill_all([job.pid, *descendants(job.pid)], signal.SIGUSR1)
        assert finish(job).returncode == 75
    assert latest(tmp_path / "run") == 1


def test_a_long_log_keeps_its_start_and_its_end(tmp_path):
    file, script = prepare(tmp_path), "echo first; yes | head -c 40000000; echo last; exit 3"
    with pytest.raises(MemberError, match="last"):
        run(file, "run", f"model.command={json.dumps(['sh', '-c', script])}", "model.retries=0")
    log = (tmp_path / "run/members/truth.log").read_text()
    assert (log[:6], log[-5:], len(log) <= 2**24) == ("first\n", "last\n", True)


def test_a_commands_members_go_to_free_ranks_with_the_same_bits(tmp_path):
    """Member 1 waits until member 2 has begun, and both belong to the first rank."""
    script = (
        'touch "$0/began-{member}"; [ {member} = 1 ] && for _ in $(seq 300); do '
        '[ -e "$0/began-2" ] && exec "$@"; sleep 0.1; done && exit 1; exec "$@"'
    )
    file, settings = prepare(tmp_path, members=6), ["filter.name=bootstrap", "model.retries=0"]
    words = ["sh", "-c", script, "{here}", *json.loads(command())]
    arguments = (
        "run",
        file,
        "-o",
        tmp_path / "two",
        *sets(*settings, f"model.command={json.dumps(words)}"),
    )
    done = launch(*arguments, ranks=2)
    assert done.returncode == 0, done.stderr
    run(file, "one", *settings)
    assert outcome(tmp_path / "two") == outcome(tmp_path / "one")

"""Jobs on two hosts."""

import time
from pathlib import Path

import pytest

from tests.cluster.hosts import NAMES, Hosts, UnavailableError
from tests.cluster.test_survival import latest, wait_until
from tests.support import assert_one_message, contents, finish, run, sets

pytestmark = pytest.mark.slow

SLOW_MODEL = """
import ctypes, socket
import hpcpf, numpy as np

class Slow:
    dt, grid = 1.0, hpcpf.Grid(4)
    slept = False
    def initial_state(self, rng):
        return np.zeros(4)
    def step(self, states, time):
        if socket.gethostname() == "west" and not Slow.slept:
            Slow.slept = True
            ctypes.PyDLL(None).sleep(6)  # which holds Python's lock
        return states + 1
"""


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    made = Hosts(tmp_path_factory.mktemp("hosts"))
    try:
        try:
            made.start()
        except UnavailableError as error:
            pytest.skip(f"network namespaces cannot be made here: {error}")
        yield made
    finally:
        made.stop()


@pytest.mark.parametrize("method", ["ewpf", "lnetf"])
def test_two_hosts_give_the_bits_of_one_and_resume_on_one(hosts, tmp_path, method):
    chosen, before = f"filter.name={method}", hosts.bytes_sent("west")
    arguments = "run", "smoke", "-o", tmp_path / "run", "--resume", *sets(chosen)
    result = hosts.launch(NAMES, 2, *arguments, *sets("run.cycles=4"))
    assert (result.returncode, "watchdog" in result.stderr) == (0, False), result.stderr
    assert hosts.bytes_sent("west") - before > 4 * 6 * 8 * 1024  # the particles went by TCP
    assert hosts.launch(NAMES[1:], 3, *arguments).returncode == 0
    run(tmp_path / "whole", chosen)
    assert contents(tmp_path / "run") == contents(tmp_path / "whole")


@pytest.mark.parametrize("lost", NAMES)
def test_a_cut_link_ends_the_job_ready_to_resume(hosts, tmp_path, lost):
    settings = sets("run.cycles=100000", "output.checkpoint_every=2", "run.watchdog=2")
    with hosts.spawn(NAMES, 4, "run", "smoke", "-o", tmp_path / "run", *settings) as job:
        wait_until(lambda: latest(tmp_path / "run"), job)
        hosts.link(lost, up=False)
        try:
            result = finish(job, timeout=40)
            deadline = time.monotonic() + 30  # the ranks that are cut off end by themselves
            while any(str(tmp_path) in _text(path) for path in Path("/proc").glob("*/cmdline")):
                assert time.monotonic() < deadline
                time.sleep(0.2)
        finally:
            hosts.link(lost, up=True)
    assert result.returncode not in (0, 75)
    assert result.stderr.count(f"has heard nothing from {lost}") == 1, result.stderr
    cycles = f"run.cycles={latest(tmp_path / 'run') + 2}"
    run(tmp_path / "run", cycles, resume=True)
    run(tmp_path / "whole", cycles)
    assert contents(tmp_path / "run") == contents(tmp_path / "whole")


def _text(path):
    try:
        return path.read_text()
    except OSError:
        return ""


def test_a_slow_model_does_not_trip_the_watchdog(hosts, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_MODEL)
    (tmp_path / "e.toml").write_text(
        '[model]\nname = "slow.py:Slow"\n[filter]\nname = "none"\n[run]\ncycles = 1\nwatchdog = 2\n'
    )
    result = hosts.launch(NAMES, 2, "run", tmp_path / "e.toml", "-o", tmp_path / "run")
    assert (result.returncode, "watchdog" in result.stderr) == (0, False), result.stderr


def test_a_folder_that_a_host_does_not_share_is_refused(hosts):
    result = hosts.launch(NAMES, 2, "run", "smoke", "-o", hosts.local / "run")
    assert_one_message(result, 2, "on west, does not share")

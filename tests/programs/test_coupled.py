"""A program that is coupled in memory, against the same model through files."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError, MemberError
from hpcpf.programs.coupler import write_sources
from tests.cluster.test_survival import descendants, kill_all, latest, wait_until
from tests.programs.cases import FORCING, outcome, prepare
from tests.programs.test_processes import hung, own_ranks, status
from tests.programs.test_runs import run
from tests.support import assert_one_message, finish, launch, sets, start

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
SOURCE = Path(__file__).with_name("coupled.c")


def compile_in(folder, *compiler):
    flags = "-O1", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off", "-I."
    subprocess.run(
        [*compiler, *flags, SOURCE, "hpcpf.c", "-o", "model", "-lm"], cwd=folder, check=True
    )
    return folder / "model"


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coupler")
    assert launch("coupler", folder).returncode == 0
    return compile_in(folder, "cc")


def coupled(program, quirk=""):
    words = json.dumps([str(program), "{here}", quirk])
    return "model.name=coupled", "model.dt=0.05", f"model.command={words}"


@pytest.fixture
def file(tmp_path):
    return prepare(tmp_path)


@pytest.fixture(scope="module")
def clean(tmp_path_factory, program):
    file = prepare(tmp_path_factory.mktemp("clean"))
    run(file, "run", *coupled(program))
    return numbers(file.parent / "run")


def numbers(folder):
    """The results, and the members' last files."""
    found = outcome(folder)
    return {k: v for k, v in found.items() if k.endswith(".nc") and "rank_" not in k}


NOISE = "model_error.kind=white", "model_error.std=0.1"


@pytest.mark.parametrize(
    "settings",
    [
        ["filter.name=letkf", *FORCING],
        ["filter.name=bootstrap", *NOISE],
        ["filter.name=ewpf", "model.restart_every=1", *NOISE],
        ["filter.name=esmda", "filter.rerun=true", "filter.stages=2", "variables.u.minimum=-2"],
    ],
    ids=lambda settings: settings[0],
)
def test_it_gives_the_bits_of_a_run_through_files_and_starts_once(tmp_path, program, settings):
    file = prepare(tmp_path, forcing="{forcing}" if FORCING[0] in settings else "8")
    run(file, "files", *settings)
    run(file, "memory", *coupled(program), *settings)
    assert numbers(tmp_path / "memory") == numbers(tmp_path / "files")
    assert (len(hung(tmp_path)), (tmp_path / "ended").exists()) == (1, True)


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_it_compiles_as_cpp(file, clean):
    write_sources(file.parent)
    run(file, "run", *coupled(compile_in(file.parent, "c++", "-x", "c++")))
    assert numbers(file.parent / "run") == clean


def test_values_come_in_the_files_order_and_land_stays_the_programs(tmp_path, program):
    """The state has its levels first, and these files have them last."""
    axes = {
        "x": np.arange(10.0),
        "depth": ("depth", [1.0, 2, 3, 4], {"positive": "down", "units": "m"}),
    }
    first = np.random.default_rng(0).normal(size=(3, 10, 4))
    first[:, 1, 3] = np.nan
    for k, values in enumerate(first):
        xr.Dataset({"u": (("x", "depth"), values)}, axes).to_netcdf(tmp_path / f"m{k}.nc")
    (tmp_path / "y.csv").write_text("time,x,depth,value\n1,4,2,0\n2,4,2,0\n")
    (file := tmp_path / "e.toml").write_text(
        'prior = { files = "m?.nc", variables = ["u"] }\nfilter.name = "none"\n'
        'observations = { file = "y.csv", error_std = 100 }\nmodel.name = "coupled"\n'
    )
    run(file, "run", *coupled(program, "count"))
    found = xr.load_dataset(tmp_path / "run/members/member_002/m1.nc").u.values
    np.testing.assert_allclose(found, first[1] + 2 * np.arange(40).reshape(10, 4))


@pytest.mark.parametrize(
    ("quirk", "words"),
    [
        ("memory", "hidden state.* differ in 'u'"),
        ("clock", "hidden state"),
        ("rounding", "model.tolerance"),
        ("deaf", "never reads parameters.forcing"),
    ],
)
def test_a_program_that_would_mix_its_members_up_is_refused(file, program, quirk, words):
    with pytest.raises(InputError, match=words):
        run(file, "run", *FORCING, *coupled(program, quirk))


@pytest.mark.parametrize("name", ["none", "letkf", "bootstrap"])
def test_state_that_is_not_analysed_stays_with_its_member(file, program, name):
    for k, path in enumerate(sorted(file.parent.glob("first/*/state.nc"))):
        other = ("time", "a", "b"), np.arange(40.0).reshape(1, 5, 8)
        xr.load_dataset(path).assign(before=1000.0 * (k == 1), other=other).to_netcdf(path)
    settings = (
        *coupled(program, "honest"),
        'prior.auxiliary=["before", "other"]',
        f"filter.name={name}",
    )
    run(file, "run", *settings, "run.cycles=2")
    run(file, "run", *settings, resume=True)
    run(file, "whole", *settings)
    assert numbers(file.parent / "run") == numbers(file.parent / "whole")
    last = xr.load_dataset(file.parent / "run/ensemble.nc")
    assert last.other.values[2].tolist() == other[1][0].tolist()
    assert (last.before.values == last.u.values[:, 0]).all() == (name != "letkf")
    assert xr.load_dataset(file.parent / "run/members/member_002/state.nc").before == last.before[1]
    if name == "none":
        run(file, "plain", *coupled(program), "filter.name=none")
        gaps = abs(xr.load_dataset(file.parent / "plain/ensemble.nc").u - last.u).max("x").values
        assert gaps[1] > 10 * np.delete(gaps, 1).max()


def test_rounding_may_be_allowed_for_and_a_seed_is_no_hidden_state(file, program):
    assert run(file, "a", *coupled(program, "rounding"), "model.tolerance=1e-9")["cycles"] == 3
    assert run(file, "b", *coupled(program, "random"))["cycles"] == 3


@pytest.mark.parametrize(
    ("quirk", "code", "words"),
    [("", 0, "passes"), ("once", 2, "hidden state"), ("short", 1, "unregistered")],
)
def test_the_check_runs_it_on_request(file, program, quirk, code, words):
    done = launch("check", file, "--run", *sets(*coupled(program, quirk)), cwd=file.parent)
    assert (done.returncode, words in done.stdout + done.stderr) == (code, True), done.stderr
    assert not list(file.parent.glob(".hpcpf*"))


@pytest.mark.parametrize(
    ("quirk", "words"),
    [
        ("never", "never called hpcpf_sync"),
        ("misnamed", "registered 'v', and the state has only u"),
        ("short", "left 1 of the 40 values of 'u' unregistered"),
        ("halo", "up to its value 42"),
        ("twice", "'u' twice"),
    ],
)
def test_a_wrong_registration_is_named(file, program, quirk, words):
    with pytest.raises(MemberError, match=words):
        run(file, "run", *coupled(program, quirk))


def test_an_array_that_is_never_stepped_is_warned_of(file, program):
    assert "unchanged" in run(file, "run", *coupled(program, "copy"))["warnings"][0]


def test_another_version_of_the_protocol_is_refused(file):
    write_sources(file.parent)
    header = file.parent / "hpcpf.h"
    header.write_text(header.read_text().replace("PROTOCOL 1", "PROTOCOL 7"))
    with pytest.raises(MemberError, match=r"version 7.*hpcpf coupler"):
        run(file, "run", *coupled(compile_in(file.parent, "cc")))


def test_a_members_own_names_are_refused_in_the_command(file):
    with pytest.raises(InputError, match=r"\{cycle\} has no value"):
        run(file, "run", "model.name=coupled", 'model.command=["echo", "{cycle}"]')


FAULTS = {
    "c": "status 3.*the sea boiled",
    "e": "before hpcpf_sync had returned 0",
    "s": "signal 9",
    "h": "longer than model.timeout",
    "n": "NaN.* at 1 of its points",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_is_retried_and_then_stops_the_run_ready_to_resume(file, program, clean, fault):
    (file.parent / "4.0").write_text(fault)
    (file.parent / "3.20").write_text(2 * fault)
    limit = ["model.timeout=0.7"] if fault == "h" else []
    with pytest.raises(MemberError, match=f"(?s)member 3 .* cycle 3.*{FAULTS[fault]}.*--resume"):
        run(file, "run", *coupled(program), *limit)
    run(file, "run", *coupled(program), resume=True)
    assert numbers(file.parent / "run") == clean
    assert [status(pid)[0] for pid in hung(file.parent)] == ["Z"] * 4


def test_a_lost_member_is_refilled(file, program):
    (file.parent / "4.10").write_text("nn")
    summary = run(file, "run", *coupled(program), "model.min_members=4")
    assert "member 4 failed in cycle 2" in summary["warnings"][0]


def test_an_assimilator_and_its_copy_each_have_a_program(file, program, clean):
    settings = {
        "model.name": "coupled",
        "model.dt": 0.05,
        "model.command": [str(program), "{here}"],
    }
    with hpcpf.Assimilator(file, settings, workspace=file.parent) as job:
        job.step()
        with job.copy() as other:
            other.step()
            job.step()
            assert other.states.tobytes() == job.states.tobytes()
    assert [status(pid)[0] for pid in hung(file.parent)] == ["Z"] * 2


def test_free_ranks_take_members_and_the_bits_stay(tmp_path, program):
    """The first rank's members are slow."""
    file, settings = prepare(tmp_path, members=9), (*FORCING, *coupled(program, "slow"))
    done = launch("run", file, "-o", tmp_path / "three", *sets(*settings), ranks=3)
    assert done.returncode == 0, done.stderr
    run(file, "one", *settings)
    assert numbers(tmp_path / "three") == numbers(tmp_path / "one")


def test_hidden_state_gets_one_message_on_several_ranks(file, program):
    arguments = "run", file, "-o", file.parent / "run", *sets(*coupled(program, "memory"))
    assert_one_message(launch(*arguments, ranks=3), 2, "hidden state")


def test_a_killed_job_leaves_nothing_and_another_beside_it_is_not_disturbed(file, program, clean):
    (file.parent / "5.20").write_text("h")
    settings, before = (*coupled(program), "output.checkpoint_every=1"), set(os.listdir("/dev/shm"))
    with start("run", file, "-o", file.parent / "run", *sets(*settings)) as job:
        wait_until(
            lambda: latest(file.parent / "run") == 2 and not (file.parent / "5.20").read_text(), job
        )
        left = descendants(job.pid)
        assert "/memfd:hpcpf" in Path(f"/proc/{hung(file.parent)[0]}/maps").read_text()
        run(file, "beside", *coupled(program))
        kill_all(own_ranks(job) or [job.pid])
        finish(job)
    deadline = time.monotonic() + 20
    while any(status(pid)[0] != "Z" for pid in left):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert not [name for name in set(os.listdir("/dev/shm")) - before if "hpcpf" in name]
    run(file, "run", *settings, resume=True)
    assert numbers(file.parent / "run") == numbers(file.parent / "beside") == clean


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_another_users_process_is_handed_nothing(file, program, clean):
    """Before the program, a process of another user's registers the same field."""
    stranger = (
        "import os, socket, struct, sys\n"
        "if not os.fork():\n"
        "    os.setuid(65534)\n"
        "    s = socket.socket(socket.AF_UNIX); s.connect('\\0' + os.environ['HPCPF_COUPLER'])\n"
        "    try:\n"
        "        s.sendall(struct.pack('3q128s3q', 1, 1, 1, b'u', 0, 40, 8)); got = s.recv(1)\n"
        "    except OSError:\n"
        "        got = b''\n"
        "    os._exit(len(got))\n"
        "assert os.wait()[1] == 0\n"
        "os.execv(sys.argv[1], sys.argv[1:])\n"
    )
    words = ["python3", "-c", stranger, str(program), "{here}"]
    run(file, "run", *coupled(program), f"model.command={json.dumps(words)}", "model.retries=0")
    assert numbers(file.parent / "run") == clean

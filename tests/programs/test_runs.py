"""Runs of a model that is a program."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from netCDF4 import Dataset

from hpcpf.errors import InputError, MemberError
from tests.programs.cases import FORCING, command, files_in, outcome, prepare
from tests.support import ROOT, assert_one_message, launch, sets
from tests.support import run as run_preset


def run(file, name, *settings, resume=False):
    return run_preset(file.parent / name, *settings, preset=str(file), resume=resume)


@pytest.fixture
def file(tmp_path):
    return prepare(tmp_path)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    file = prepare(tmp_path_factory.mktemp("clean"))
    run(file, "run")
    return outcome(file.parent / "run")


@pytest.mark.parametrize(
    "settings",
    [
        ["filter.name=letkf", "filter.radius=8"],
        ["filter.name=bootstrap"],
        ["filter.name=etkf", "observations.asynchronous=true", "observations.every=4"],
        ["filter.name=letkf", *FORCING[:2]],
        [
            *("filter.name=esmda", "filter.rerun=true", "filter.stages=2", *FORCING[:2]),
            *("observations.asynchronous=true", "observations.every=2"),
        ],
    ],
)
def test_a_program_gives_the_analyses_of_the_model_in_process(tmp_path, settings):
    file = prepare(tmp_path, forcing="{forcing}" if FORCING[0] in settings else "8")
    file.write_text(re.sub("truth = .*|every = 2", "", file.read_text()))
    rng, truth = (
        np.random.default_rng(1),
        xr.load_dataset(tmp_path / "first/truth/state.nc").u.values,
    )
    rows = [
        f"{t / 10},{x},{truth[x] + rng.normal()},3" for t in (1, 2, 3, 4) for x in range(t, 40, 5)
    ]
    (tmp_path / "obs.csv").write_text("\n".join(["time,x,value,error_std", *rows]))
    settings = [*settings, f"observations.file={tmp_path}/obs.csv", "run.cycles=0"]
    run(file, "program", *settings)
    (tmp_path / "own.toml").write_text(
        '[model]\nname = "lorenz96"\n[ensemble]\nfile = "first/m*/state.nc"\n'
    )
    run(tmp_path / "own.toml", "own", *settings)
    ours, theirs = (xr.load_dataset(tmp_path / name / "ensemble.nc") for name in ("program", "own"))
    for name in theirs.data_vars:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-11)
    left = [xr.load_dataset(path).u for path in sorted(tmp_path.glob("program/members/*/state.nc"))]
    np.testing.assert_array_equal(left, ours.u)


@pytest.mark.parametrize("method", ["letkf", pytest.param("bootstrap", marks=pytest.mark.slow)])
def test_the_same_bits_on_any_ranks(tmp_path, method):
    """With a parameter, and a member that fails for good."""
    file = prepare(tmp_path, forcing="{forcing}")
    settings = [
        f"filter.name={method}",
        "model.min_members=4",
        "observations.error_std=3",
        *FORCING,
    ]
    (tmp_path / "4.2").write_text("crash " * 6)
    assert run(file, "1", *settings)["failed_particles"] == 1
    for ranks in (2, 3):
        result = launch("run", file, "-o", tmp_path / str(ranks), *sets(*settings), ranks=ranks)
        assert (result.returncode, result.stderr.count("member 4 failed")) == (0, 1), result.stderr
        assert outcome(tmp_path / str(ranks)) == outcome(tmp_path / "1")


FAULTS = {
    "crash": "status 3.*the sea boiled",
    "signal": "signal 9",
    "hang": "longer than model.timeout",
    "missing": "state.nc is missing",
    "cut": "truncated",
    "nothing": "unchanged",
    "nan": "NaN.* at 1 of its points",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_is_retried_and_then_stops_the_run_ready_to_resume(file, clean, fault):
    before, limit = files_in(file.parent / "first"), ["model.timeout=1"] * (fault == "hang")
    (file.parent / "2.1").write_text(fault)
    (file.parent / "0.2").write_text(fault * (not limit))
    (file.parent / "3.3").write_text(f"{fault} {fault}")
    with pytest.raises(MemberError, match=f"(?s)member 3 .* cycle 3.*{FAULTS[fault]}.*--resume"):
        run(file, "run", *limit)
    assert (file.parent / "run/checkpoints/cycle_000000002").exists()
    run(file, "run", resume=True)
    assert outcome(file.parent / "run") == clean
    assert files_in(file.parent / "first") == before


def test_a_state_that_is_written_unchanged_is_tried_again_and_then_believed(file, clean):
    (file.parent / "2.1").write_text("same")
    assert run(file, "once")["warnings"] == []
    assert outcome(file.parent / "once") == clean
    (file.parent / "2.1").write_text("same same")
    assert "unchanged" in run(file, "twice")["warnings"][0]


def test_a_state_at_rest_may_stay_there(tmp_path):
    file = prepare(tmp_path, forcing="0")
    for path in tmp_path.glob("first/*/state.nc"):
        with Dataset(path, "a") as state:
            state["u"][:] = 0
    summary = run(file, "run", "filter.name=none")
    assert not [warning for warning in summary["warnings"] if "unchanged" in warning]
    assert (tmp_path / "run/members/member_001/history").read_text() == "1\n" * 3


@pytest.mark.slow
@pytest.mark.parametrize("member", [0, 5])
def test_a_failure_on_one_rank_is_reported_once_and_resumes_on_others(file, clean, member):
    (file.parent / f"{member}.2").write_text("crash crash")
    arguments = "run", file, "-o", file.parent / "run", "--resume"
    assert_one_message(launch(*arguments, ranks=2), 1, "cycle 2", "the sea boiled")
    run(file, "run", resume=True)
    assert outcome(file.parent / "run") == clean


def test_a_lost_member_is_refilled_with_a_new_state_and_a_survivors_files(file):
    (file.parent / "2.1").write_text("nan nan")
    summary = run(file, "run", "model.min_members=4")
    assert "member 2 failed in cycle 1" in summary["warnings"][0]
    donor, *later = (file.parent / "run/members/member_002/history").read_text().split()
    assert (donor in "1345", later) == (True, ["2", "2"])
    states = xr.load_dataset(file.parent / "run/ensemble.nc").u.values
    assert np.linalg.matrix_rank(states - states.mean(axis=0), 1e-3) == 4


def test_all_files_follow_a_resampled_member(file):
    """Sharp observations leave one ancestor. A file of its own says which."""
    run(file, "free", "filter.name=none", "run.cycles=1")
    run(file, "run", "filter.name=bootstrap", "observations.error_std=0.01", "run.cycles=1")
    forecasts = xr.load_dataset(file.parent / "free/ensemble.nc").u.values
    folders = sorted(file.parent.glob("run/members/member_*/"))
    ancestors = [int((folder / "history").read_text()) for folder in folders]
    assert (len(ancestors), len(set(ancestors))) == (5, 1)
    for folder in folders:
        state = xr.load_dataset(folder / "state.nc").u
        np.testing.assert_array_equal(state, forecasts[ancestors[0] - 1])


def test_arguments_and_templates_stay_text(tmp_path):
    file = prepare(home := tmp_path / "a b; touch x $HOME {member}")
    (home / "input.nml.template").write_text("&run\n t={start:.2f},{end} n={member:03d} {{seed}} /")
    words = ["a b", "$(touch x); `ls` > y", "*", "{here}"]
    settings = f"model.command={command('8', *words)}", "model.templates=['input.nml.template']"
    result = launch("run", file, "-o", "run", *sets(*settings), cwd=home)
    assert result.returncode == 0, result.stderr
    folder = home / "run/members/member_004"
    assert (folder / "arguments").read_text().split("\0") == [*words[:3], str(home)]
    assert (folder / "input.nml").read_text() == "&run\n t=0.20,0.3 n=004 {seed} /"
    assert not list(tmp_path.rglob("[xy]"))


def test_a_link_leads_no_program_to_the_users_files(file):
    shared = file.parent / "shared"
    shared.write_text("mine\n")
    for folder in file.parent.glob("first/*"):
        (folder / "history").symlink_to(shared)
    run(file, "run")
    assert shared.read_text() == "mine\n"
    assert (file.parent / "run/members/member_001/history").read_text() == "mine\n1\n1\n1\n"


def test_disk_use_is_bounded_and_estimated(file):
    for folder in file.parent.glob("first/*"):
        (folder / "bulk").write_bytes(bytes(10**6))
    settings = "output.checkpoint_every=1", "run.cycles=8", "model.discard=['history']"
    watch = (  # while a checkpoint may be under way, and once the oldest has gone
        'du -sb "$0" >> "$0.peaks"; '
        'while [ "$(ls -A "$0/checkpoints" | wc -l)" -gt 2 ]; do sleep 0.01; done; '
        'du -sb "$0" >> "$0.sizes"; exec "$@"'
    )
    words = json.dumps(["sh", "-c", watch, "{here}/run", *json.loads(command())])
    run(file, "run", *settings, f"model.command={words}")
    peaks, sizes = (
        [int(row.split()[0]) for row in (file.parent / name).read_text().splitlines()]
        for name in ("run.peaks", "run.sizes")
    )
    estimate = re.search(r"Disk: about (\S+) MB", launch("check", file, *sets(*settings)).stdout)
    assert 0.6 < max(peaks + sizes) / (1e6 * float(estimate[1])) < 1.05
    assert max(sizes[-12:]) < 1.01 * max(sizes[:-12])
    assert not list(file.parent.glob("run/members/*/history"))


def test_a_folder_that_grows_is_warned_of(file):
    words = json.dumps(["sh", "-c", 'seq 999 >> notes; exec "$@"', "", *json.loads(command())])
    summary = run(file, "run", "run.cycles=7", "ensemble.size=2", f"model.command={words}")
    assert sum("model.discard" in warning for warning in summary["warnings"]) == 1


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        (f"model.command={command('{forcng}')}", "forcng.* unknown name"),
        (f"model.command={command('{member:s}')}", "format"),
        ("model.command=['no-such-program']", "no program"),
        ("model.command=['{here}/e.toml']", "not executable"),
        ("model.command=['ls -l; ls']", "no shell"),
        ("model.min_members=6", "5 members"),
        ("parameters.drag={mean=1,std=1}", "never told"),
        ("filter.name=ewpf", "needs a model with additive Gaussian error"),
        ("filter.name=varps", "single steps"),
        ("filter.name=kalman", "single steps"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(file, setting, words):
    with pytest.raises(InputError, match=words):
        run(file, "run", setting)
    assert not (file.parent / "run").exists()


def test_check_names_a_templates_bad_line(file):
    (file.parent / "in.nml").write_text("a = {steps}\nb = {stpes}\n")
    result = launch("check", file, *sets("model.templates=['in.nml']"), cwd=file.parent)
    assert_one_message(result, 2, "in.nml, line 2", "'steps'")


@pytest.mark.slow
def test_sweeps_and_plots(tmp_path):
    file = prepare(tmp_path, forcing="{forcing}")
    arguments = "sweep", file, "-o", tmp_path / "sweep", "--vary", "filter.radius=4,8"
    result = launch(*arguments, *sets(*FORCING), ranks=2)
    assert result.returncode == 0, result.stderr
    run(file, "run", *FORCING)
    assert outcome(max(tmp_path.glob("sweep/runs/*"))) == outcome(tmp_path / "run")
    assert "parameters.png" in launch("plot", tmp_path / "run").stdout


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nc-config"), reason="libnetcdf is not installed")
def test_the_example_in_c_runs_from_one_file(tmp_path):
    subprocess.run(["bash", ROOT / "drivers/external_model/prepare.sh", tmp_path], check=True)
    summary = run(tmp_path / "experiment.toml", "run", "run.cycles=30", "run.burn_in=15")
    assert summary["rmse"] < 0.4
    assert summary["parameters"]["forcing"]["mean"] == pytest.approx(8, abs=0.4)


def test_dated_restarts_with_a_time_axis_and_a_valid_range(tmp_path):
    file = prepare(tmp_path)
    for path in tmp_path.glob("first/*/state.nc"):
        values = xr.load_dataset(path).u.values
        path.unlink()
        with Dataset(path.with_name("state_0.nc"), "w", format="NETCDF3_CLASSIC") as restart:
            restart.createDimension("time", 1)
            restart.createDimension("x", 40)
            restart.createVariable("time", "f8", "time").units = "days since 2020-01-01"
            restart["time"][:] = 2
            restart.createVariable("u", "f8", ("time", "x")).valid_max = 30.0
            restart["u"][:] = values
    (tmp_path / "obs.csv").write_text("time,x,value,error_std\n2020-01-01 04:48,3,40,0.001\n")
    file.write_text(re.sub("truth = .*", "", file.read_text()))
    words = [word.replace("{file}", "state_{cycle}.nc") for word in json.loads(command())]
    words = ["sh", "-c", 'cp "$0" state_{cycle}.nc && exec "$@"', "{file}", *words]
    settings = [f"model.command={json.dumps(words)}", "prior.files=state_*.nc", "run.cycles=2"]
    settings += [f"observations.file={tmp_path}/obs.csv", "variables.u.maximum=inf"]
    summary = run(file, "run", *settings, "observations.time_units=days since 2020-01-01")
    assert [path.name for path in tmp_path.glob("run/members/member_001/*.nc")] == ["state_2.nc"]
    assert xr.load_dataset(tmp_path / "run/ensemble.nc").u.dims == ("realization", "x")
    for said in ("run.start_time = 2", "gets clipped values"):
        assert sum(said in warning for warning in summary["warnings"]) == 1, summary["warnings"]

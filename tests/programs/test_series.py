"""A program with text files, whose series serves the observations within a window."""

import json
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError, MemberError
from tests.programs.cases import outcome
from tests.support import launch

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")

PROGRAM = [sys.executable, "-IS", str(Path(__file__).with_name("reservoir.py"))]
SHARED = """
[forcing]
file = "rain.txt"
headings = ["year", "month", "day", "rain"]
closing_row = false
perturb.rain = { relative_std = 0.5, time_scale = 3 }

[observations]
file = "flow.csv"
time_units = "days since 2024-02-24"
time_offset = "1 day"
error_std = 0.6
every = 4
asynchronous = true

[filter]
name = "bootstrap"

[ensemble]
size = 5
"""
OF_PROGRAM = f"""expand = true

[model]
name = "command"
command = {json.dumps(PROGRAM)}
templates = ["input.template"]
stdin = "input"
stdout = "out.txt"
dumps = ["dump.txt"]

[model.series]
file = "out.txt"
headings = ["year", "month", "day", "flow", "store"]
variables = ["flow"]
stamp = "start"

[prior]
files = "first/state.txt"
order = ["days", "store"]
variables = ["store"]
"""
IN_PYTHON = """
import hpcpf

class Reservoir:
    dt = 1.0
    grid = hpcpf.Grid((), variables=("store", "flow"))

    def initialise(self, states, at):
        states[:] = 10, 0

    def simulate(self, states, at):
        store = states[:, 0] + at.forcing["rain"]
        states[:, 1] = 0.25 * store
        states[:, 0] = store - states[:, 1]
"""
DAYS = [date(2024, 2, 24) + timedelta(k) for k in range(9)]
RAIN = [3.0, 0.0, 8.5, 1.0, 0.0, 12.0, 2.0, 4.0, 5.0]
#: by the day's number; the 7th is 1 March
FLOW = {0: 3.0, 2: 4.5, 3: 3.1, 5: 5.5, 6: 4.4, 7: 4.0}
SEASON = {"observations.every": 8, "filter.resample_below": 0}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "first").mkdir()
    rows = (f"{d.year} {d.month} {d.day} {r}\n" for d, r in zip(DAYS, RAIN, strict=True))
    texts = {
        "first/state.txt": "0 10\n",
        "input.template": "{here}\n0.25\n{start:%Y%m%d}\n",
        "rain.txt": "".join(rows),
        "flow.csv": "date,flow\n" + "".join(f"{DAYS[k]},{FLOW[k]}\n" for k in FLOW),
        "e.toml": SHARED + OF_PROGRAM,
        "reservoir.py": IN_PYTHON,
        "python.toml": SHARED + '[model]\nname = "reservoir.py:Reservoir"\n',
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "e.toml"


def run(file, name, settings=None, **more):
    hpcpf.run(file, output=file.parent / name, settings=settings or {}, **more)
    return file.parent / name


def starts(file):
    return (file.parent / "starts").read_text().split()


def test_the_batch_smoother_has_the_weights_that_the_members_files_give(file):
    out = run(file, "run", SEASON)
    assert starts(file) == ["20240224"] * 5
    files = sorted(out.glob("members/member_*/out.txt"))
    flows = np.array([np.loadtxt(f.read_text().splitlines()[1:-1])[:, 3] for f in files]).T
    weights = np.exp(-0.5 * sum(((flows[k] - FLOW[k]) / 0.6) ** 2 for k in FLOW))
    weights /= weights.sum()
    assert weights.max() > 1.5 * weights.min()
    series = xr.load_dataset(out / "series.nc")
    assert str(series.date.values[-1])[:10] == "2024-03-03"
    assert np.array_equal(series.flow, flows)
    assert np.allclose(series.weight, weights, rtol=1e-10, atol=0)
    assert np.allclose(series.flow_mean, mean := flows @ weights)
    assert np.allclose(series.flow_spread**2, flows**2 @ weights - mean**2)
    assert np.allclose(series.flow_forecast_mean, flows.mean(axis=1))
    for row, median in zip(flows, series.flow_quantile.sel(quantile=0.5).values, strict=True):
        assert weights[row < median].sum() < 0.5 <= weights[row <= median].sum()
    assert np.array_equal(xr.load_dataset(out / "ensemble.nc").flow, flows[-1])


@pytest.mark.parametrize("name", ["bootstrap", "etkf"])
def test_windows_give_what_the_model_gives_in_python(file, name):
    settings = {"filter.name": name}
    own, python = run(file, "own", settings), run(file.with_name("python.toml"), "py", settings)
    assert starts(file) == ["20240224"] * 5 + ["20240228"] * 5
    ours, theirs = (xr.load_dataset(each / "ensemble.nc") for each in (own, python))
    assert np.allclose(ours.store, theirs.store, rtol=1e-12)
    assert np.allclose(ours.flow, theirs.flow, rtol=1e-12)
    series = xr.load_dataset(own / "series.nc")
    if name == "bootstrap":  # the series have followed their particles
        assert np.array_equal(series.flow[-1], ours.flow)
        assert not np.array_equal(series.flow_forecast[-1], ours.flow)
    else:
        assert "flow_mean" not in series


def test_the_program_stops_only_for_what_its_series_lacks(file):
    text = "date,variable,value\n2024-02-24,flow,3\n2024-02-25,store,8\n2024-02-26,flow,4\n"
    file.with_name("flow.csv").write_text(text)
    stopped = run(file, "stopped")
    assert starts(file) == ["20240224"] * 5 + ["20240226"] * 5
    whole = run(file, "whole", {"model.series.variables": ["flow", "store"]})
    assert len(starts(file)) == 15
    first, second = (xr.load_dataset(each / "series.nc") for each in (stopped, whole))
    assert np.array_equal(first.flow, second.flow)


def test_a_lacking_day_is_named_and_the_run_then_resumes_with_the_same_bits(file):
    whole = outcome(run(file, "whole"))
    file.with_name("skip").touch()
    with pytest.raises(MemberError, match=r"out\.txt, there is no row .* from 2024-03-01 0:00"):
        run(file, "cut")
    file.with_name("skip").unlink()
    file.with_name("starts").unlink()
    assert outcome(run(file, "cut", resume=True)) == whole
    assert starts(file) == ["20240228"] * 5


def test_three_ranks_give_the_same_bits(file):
    file.with_name("slow").touch()  # so that another rank takes the second member
    result = launch("run", file, "-o", file.parent / "three", ranks=3)
    assert result.returncode == 0, result.stderr
    file.with_name("slow").unlink()
    one = outcome(run(file, "one"))
    assert "series.nc" in one
    assert outcome(file.parent / "three") == one


def test_a_twin_observes_the_truths_series(file):
    text = file.read_text().replace('file = "flow.csv"', 'variables = ["flow"]')
    file.write_text(text.replace('time_offset = "1 day"', "").replace("asynchronous = true", ""))
    out = run(file, "twin", {"run.cycles": 1})
    last = (out / "members/truth/out.txt").read_text().splitlines()[-2].split()[3]
    assert hpcpf.open_run(out).fields.flow_truth.values.tolist() == [float(last)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"forcing.closing_row": True}, r"line 6 is of 2024-02-28 .*closing_row = false"),
        ({"model.series.stamp": "end"}, r'no row for 2024-02-28 .*stamp = "start"'),
        ({"model.series.file": "other.txt"}, "other.txt is missing"),
        ({"model.dumps": ["other.txt"]}, "other.txt is missing"),
    ],
)
def test_output_that_does_not_fit_the_run_is_refused(file, settings, message):
    with pytest.raises(MemberError, match=message):
        run(file, "run", settings | {"model.retries": 0})


def test_a_program_that_is_never_told_how_far_to_go_needs_a_word_on_the_closing_row(file):
    file.write_text(file.read_text().replace("closing_row = false", ""))
    with pytest.raises(InputError, match=r"Set forcing\.closing_row = false"):
        run(file, "run")


def test_a_branch_forecasts_the_series_as_the_original_does(file):
    with hpcpf.Assimilator(file, workspace=file.parent) as job:
        job.step()
        with job.copy() as branch:
            branch.forecast(1)
            branch.forecast(2)
            job.forecast(3)
            assert np.array_equal(branch.states, job.states)
            assert np.allclose(job.states[:, 1], job.states[:, 0] / 3)


def test_a_filter_that_reruns_the_window_learns_a_parameter_from_the_series(file):
    file.write_text(file.read_text().replace("perturb.rain", "#"))
    file.with_name("input.template").write_text("{here}\n{rate}\n{start:%Y%m%d}\n")
    store, rows = 10.0, ["date,flow\n"]
    for day, rain in zip(DAYS[:8], RAIN, strict=False):
        rows.append(f"{day},{0.4 * (store + rain)}\n")
        store = 0.6 * (store + rain)
    file.with_name("flow.csv").write_text("".join(rows))
    settings = {
        "filter": {"name": "esmda", "rerun": True},
        "parameters.rate": {"mean": 0.25, "std": 0.1},
        "observations.every": 8,
        "observations.error_std": 0.05,
    }
    found = hpcpf.open_run(run(file, "run", settings)).summary["parameters"]["rate"]
    assert found["mean"] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.stdin": "absent"}, "Add that file to model.templates"),
        ({"model.stdout": "../out.txt"}, "not within the member's folder"),
        ({"model.stdout": "state.txt"}, "is an input of the program"),
        ({"model.dumps": ["a", "b"]}, "one for each"),
        ({"model.series.variables": ["level"]}, "model.series.headings does not"),
    ],
)
def test_bad_keys_are_refused_before_any_start(file, settings, message):
    with pytest.raises(InputError, match=message):
        run(file, "run", settings)
    assert not file.with_name("starts").exists()


def test_a_template_gets_the_state(file):
    file.with_name("told.template").write_text("&initial store = {store}, {store:.1f} /")
    out = run(
        file,
        "run",
        {
            "model.templates": [str(file.with_name(f"{n}.template")) for n in ("input", "told")],
            "run.cycles": 1,
        },
    )
    assert (out / "members/member_001/told").read_text() == "&initial store = 10.0, 10.0 /"

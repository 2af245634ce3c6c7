"""What a model or a program gets of [forcing]."""

import math
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcpf

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
RAIN = np.array([1.0, 4, 0, 2, 8, 3, 5])


class Bucket:
    """It holds the last step's rain, and all so far."""

    grid = hpcpf.Grid((), variables=("last", "total"))

    def __init__(self, dt: float = 1.0):
        self.dt = dt

    def initialise(self, states, at):
        states[:] = 0

    def simulate(self, states, at):
        states[:, 0] = at.forcing["rain"]
        states[:, 1] += at.forcing["rain"]


def experiment(folder, text=None, cycles=6, **forcing):
    file = folder / "weather.csv"
    file.write_text(text or "time,rain\n" + "".join(f"{t},{r}\n" for t, r in enumerate(RAIN)))
    rows = "".join(f"{t + 1},{total}\n" for t, total in enumerate(RAIN.cumsum()[:cycles]))
    (folder / "y.csv").write_text("time,total\n" + rows)
    return {
        "model": {"name": Bucket},
        "forcing": {"file": file, **forcing},
        "observations": {"file": folder / "y.csv", "error_std": 1},
        "filter": {"name": "none"},
        "ensemble": {"size": 3},
    }


def felt(tables, settings=None):
    with hpcpf.Assimilator(tables, settings) as job:
        return np.array([job.states.copy() for _ in job])


@pytest.mark.parametrize("interpolation", ["previous", "linear"])
def test_a_step_gets_the_value_at_its_start(tmp_path, interpolation):
    states = felt(experiment(tmp_path, interpolation=interpolation), {"model.dt": 0.5})
    halfway = RAIN[:6] if interpolation == "previous" else (RAIN[:6] + RAIN[1:]) / 2
    np.testing.assert_allclose(states[:, 0].T, [halfway, (RAIN[:6] + halfway).cumsum()])


@pytest.mark.parametrize("form", ["netcdf", "dates", "german"])
def test_other_forms_give_the_same(tmp_path, form):
    tables, days = experiment(tmp_path), pd.date_range("1985-12-20", periods=7)
    tables["observations"]["time_units"] = "days since 1985-12-20"
    (tmp_path / "y.csv").write_text("time,total\n" + "".join(f"{day},9\n" for day in days[1:]))
    table, file = pd.DataFrame({"Date": days, "Rain (mm)": RAIN}), tmp_path / "weather.csv"
    if form == "netcdf":
        tables["forcing"]["file"] = tmp_path / "weather.nc"
        xr.Dataset({"rain": ("time", RAIN)}, {"time": days}).to_netcdf(tmp_path / "weather.nc")
    elif form == "dates":
        table[::-1].to_csv(file, index=False, encoding="utf-8-sig")
    else:
        table.to_csv(
            file, index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"
        )
    assert felt(tables)[:, 0, 0].tolist() == RAIN[:6].tolist()


@pytest.mark.parametrize("kind", ["relative_std", "std"])
def test_the_noise_has_its_size_and_its_memory(tmp_path, kind):
    text = "time,rain\n" + "".join(f"{t},2\n" for t in range(7))
    tables = experiment(tmp_path, text, perturb={"rain": {kind: 0.4, "time_scale": 3}})
    rain = felt(tables, {"ensemble.size": 40000})[:, :, 0]
    np.testing.assert_allclose(rain.mean(axis=1), 2, rtol=0.01)
    np.testing.assert_allclose(rain.std(axis=1), 0.4 if kind == "std" else 0.8, rtol=0.02)
    normal = rain if kind == "std" else np.log(rain)
    np.testing.assert_allclose(np.corrcoef(normal)[0], np.exp(-np.arange(6) / 3), atol=0.02)


def test_the_noise_is_resampled_with_its_particle(tmp_path):
    """Noise that lasts is then learnt, as a Gaussian regression says."""
    tables = experiment(tmp_path, perturb={"rain": {"std": 1, "time_scale": math.inf}})
    states = felt(tables, {"filter.name": "bootstrap", "ensemble.size": 20000})
    offsets = states[-1, :, 0] - RAIN[5]
    np.testing.assert_allclose(states[-1, :, 1], RAIN[:6].sum() + 6 * offsets, atol=1e-9)
    assert offsets.std() == pytest.approx((1 + np.sum(np.arange(7) ** 2)) ** -0.5, rel=0.06)


def test_a_resume_keeps_the_noise_and_notices_other_weather(tmp_path):
    tables = experiment(tmp_path, perturb={"rain": {"relative_std": 0.3, "time_scale": 2}})
    tables |= {"filter": {"name": "bootstrap"}, "ensemble": {"size": 40}}
    whole = hpcpf.run(tables, tmp_path / "whole")
    for name in ("parts", "other"):
        hpcpf.run(tables, tmp_path / name, {"run.cycles": 3})
    resumed = hpcpf.run(tables, tmp_path / "parts", resume=True)
    assert resumed.ensemble.equals(whole.ensemble)
    assert resumed.summary["log_evidence"] == whole.summary["log_evidence"]
    weather = tmp_path / "weather.csv"
    weather.write_text(weather.read_text().replace("1,4.0", "1,5.0"))
    with pytest.raises(hpcpf.InputError, match=r"weather\.csv"):
        hpcpf.run(tables, tmp_path / "other", resume=True)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("0,1 1,1 2,1 3,1", "at time 4.* ends at time 3"),
        ("1,1 2,1 3,1 4,1 5,1", "starts at time 1"),
        ("0,1 1,1 2, 3,1 4,1 5,1", "at time 2.* gap"),
        ("0,1 1,1 2,-999 3,1 4,1 5,1", "at time 2.* gap"),
        ("0,1 1,1 3,1 4,1 5,1 6,1", "at time 2.* gap"),
        ("0,1 1,1 1,2 2,1 3,1 4,1 5,1", "line 4.* line 3"),
    ],
)
def test_forcing_that_does_not_cover_the_run_is_refused_before_it(tmp_path, rows, words):
    tables = experiment(tmp_path, "time,rain\n" + rows.replace(" ", "\n"))
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.run(tables, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_short_gap_is_bridged_on_request(tmp_path):
    text = "time,rain\n0,1\n1,2\n2,\n3,6\n4,1\n5,1\n"
    assert felt(experiment(tmp_path, text, max_gap=2, interpolation="linear"))[2, 0, 0] == 4


class Towns(Bucket):
    grid = hpcpf.Grid(3, variables=("total",), coordinates={"town": ["Ash", "Elm", "Oak"]})

    def simulate(self, states, at):
        states[:] = at.forcing["rain"]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_fields_places_are_put_in_the_models_order(tmp_path, form):
    tables = experiment(tmp_path) | {
        "forcing": {"file": tmp_path / "w.nc"},
        "model": {"name": Towns},
    }
    (tmp_path / "y.csv").write_text("time,Ash\n1,0\n")
    rain = xr.DataArray(
        [[3.0, 1, 9, 2]] * 2, {"time": [0, 1], "town": ["Oak", "Ash", "Yew", "Elm"]}
    )
    rain.to_dataset(name="rain").to_netcdf(tmp_path / "w.nc", format=form)
    assert felt(tables)[0, 0].tolist() == [1, 2, 3]
    rain[:, :3].to_dataset(name="rain").to_netcdf(tmp_path / "w.nc", format=form)
    with pytest.raises(hpcpf.InputError, match="lacks the model's place 'Elm'"):
        felt(tables)


class Gauge(Bucket):
    def log_likelihood(self, states, points, at):
        return -0.5 * (states[:, :1] - at.forcing["rain"]) ** 2


def test_a_likelihood_needs_the_forcing_at_the_last_observation(tmp_path):
    tables = experiment(tmp_path, cycles=7) | {"model": {"name": Gauge}}
    with pytest.raises(hpcpf.InputError, match=r"at time 7.* ends at time 6"):
        felt(tables)


def test_an_assimilator_needs_only_the_forcing_that_it_reaches(tmp_path):
    with hpcpf.Assimilator(experiment(tmp_path) | {"observations": {}}) as job:
        job.forecast(3)
        assert job.states[0, 1] == RAIN[:3].sum()


def test_lasting_noise_that_the_filter_cannot_update_is_warned_of(tmp_path):
    tables = experiment(tmp_path, perturb={"rain": {"std": 1, "time_scale": 5}})
    with pytest.warns(UserWarning, match="does not update it"):
        felt(tables, {"filter.name": "etkf"})


def test_a_row_of_totals_is_passed_over_and_an_unknown_zone_doubted(tmp_path):
    rows = "".join(f"2020-01-01 0{hour}:00,{hour}\n" for hour in range(3))
    tables = experiment(tmp_path, f"time (Beijing),rain\n{rows}Total,3\n")
    (tmp_path / "y.csv").write_text("time,total\n2020-01-01 03:00,0\n")
    with pytest.warns(UserWarning, match="Beijing"):
        states = felt(tables, {"observations.time_units": "hours since 2020-01-01"})
    assert states[0, 0, 1] == 3


PROGRAM = """
import csv, struct, sys
state, forcing, time = sys.argv[1:]
rain = {float(row["time"]): float(row["rain"]) for row in csv.DictReader(open(forcing))}
with open(state, "r+b") as file:
    file.seek(-16, 2)
    total = struct.unpack(">2d", file.read())[1]
    file.seek(-16, 2)
    file.write(struct.pack(">2d", rain[float(time)], total + rain[float(time)]))
"""


def test_a_program_gets_the_forcing_that_a_model_does(tmp_path):
    tables = experiment(
        tmp_path, cycles=3, perturb={"rain": {"relative_std": 0.3, "time_scale": 2}}
    )
    tables |= {"filter": {"name": "bootstrap"}, "ensemble": {"size": 5}}
    expected = hpcpf.run(tables, tmp_path / "model").ensemble.total.values
    (tmp_path / "bucket.py").write_text(PROGRAM)
    for k in range(5):
        member = xr.Dataset(dict.fromkeys(("last", "total"), 0.0))
        member.to_netcdf(tmp_path / f"member-{k}.nc", format="NETCDF3_CLASSIC")
    command = [sys.executable, "-IS", str(tmp_path / "bucket.py"), "{file}", "{forcing}", "{start}"]
    tables["model"] = {"name": "command", "command": command}
    tables["prior"] = {"files": str(tmp_path / "member-*.nc"), "variables": ["last", "total"]}
    found = hpcpf.run(tables, tmp_path / "program").ensemble.total.values
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-12)
    assert len(set(expected)) > 1

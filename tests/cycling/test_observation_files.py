"""Cycling on observations and an ensemble from files."""

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.models.lorenz import Lorenz96
from tests.support import assert_one_message, contents, launch, results, run, sets

RING = {
    "model": {"name": "lorenz96", "size": 12},
    "ensemble": {"size": 5, "initial_spread": 1},
    "filter": {"name": "lnetf"},
}


def table(folder, *rows):
    (folder / "obs.csv").write_text("\n".join(["time,x,value,error_std", *rows]) + "\n")
    return {"observations.file": folder / "obs.csv"}


@pytest.mark.parametrize(
    "settings",
    [
        ["filter.name=ewpf"],
        ["filter.name=lpf-poterjoy", "observations.network=scattered", "observations.count=40"],
        ["filter.name=letkf", "observations.withhold=0.3", "observations.gross_error=1.5"],
    ],
    ids=" ".join,
)
def test_exported_observations_repeat_the_twin(tmp_path, settings):
    for cycles in (2, 3):
        more = "output.observations=true", f"run.cycles={cycles}"
        twin = run(tmp_path / "twin", *settings, *more, resume=True)
    header, *rows = (tmp_path / "twin/observations.csv").read_text().splitlines()
    (tmp_path / "obs.csv").write_text(
        "\n".join([header, *np.random.default_rng(0).permutation(rows)])
    )
    again = run(
        tmp_path / "again", *settings, f"observations.file={tmp_path}/obs.csv", "run.cycles=0"
    )
    assert results(tmp_path / "again")["ensemble.nc"] == results(tmp_path / "twin")["ensemble.nc"]
    assert (again["rmse"], again["observations"]) == (None, twin["observations"])
    assert again["spread"] == twin["spread"]


def test_times_go_to_the_nearest_step(tmp_path):
    rows = "0.374,1,2,1", "0,3,2,1", "0.125,2.5,1,0.5", "0.16,7,0,2", "-1,0,0,1", "0.2,0,,1"
    with pytest.warns(UserWarning, match="before the first"):
        done = hpcpf.run(RING, tmp_path / "a", table(tmp_path, *rows) | {"observations.every": 5})
    np.testing.assert_allclose(done.diagnostics.time, [0, 0.15, 0.2, 0.25, 0.35])
    np.testing.assert_allclose(done.feedback.analysis_time, [0.35, 0, 0.15, 0.15, np.nan, np.nan])
    assert list(done.feedback.status[3:]) == ["used", "before_start", "missing"]
    assert list(done.diagnostics.innovation_rms.isnull()) == [False, False, True, True, False]
    assert list(done.fields.u_local_ess[:, 0].isnull()) == [False, False, True, True, False]
    assert done.diagnostics.spread[2] == done.diagnostics.forecast_spread[2]
    assert launch("plot", done.path).returncode == 0


def test_an_ensemble_file_is_forecast_and_analysed(tmp_path):
    prior = 8 + np.random.default_rng(0).standard_normal((7, 12))
    xr.Dataset({"U": (("site", "realization"), prior.T)}).to_netcdf(tmp_path / "prior.nc")
    experiment = RING | {
        "ensemble": {"file": tmp_path / "prior.nc"},
        "filter": {"name": "etkf", "inflation": 1},
    }
    done = hpcpf.run(
        experiment, tmp_path / "a", table(tmp_path, "10.1,3,5,0.5") | {"run.start_time": 10}
    )
    for _ in range(2):
        Lorenz96(12).step(prior, 0)
    mean, covariance = prior.mean(axis=0), np.cov(prior.T)[3]
    expected = mean + covariance / (covariance[3] + 0.25) * (5 - mean[3])
    np.testing.assert_allclose(done.ensemble.u.mean("realization"), expected)

    onward = table(tmp_path, "10.1,3,5,0.5", "10.2,4,5,1") | {"run.start_time": 10.1}
    onward["ensemble.file"] = done.path / "ensemble.nc"
    with pytest.warns(UserWarning, match="before the first"):
        assert list(hpcpf.run(experiment, tmp_path / "b", onward).feedback.status) == [
            "before_start",
            "used",
        ]
    with pytest.raises(hpcpf.InputError, match="replace the input"):
        hpcpf.run(experiment, done.path, onward, overwrite=True)
    with pytest.raises(hpcpf.InputError, match=r"ensemble\.nc.*shape"):
        hpcpf.run(experiment, tmp_path / "c", onward | {"model.size": 13})


def test_resuming_takes_later_observations_but_no_changed_ones(tmp_path):
    rows = ["0.1,1,2,1", "0.1,5,2,1", "0.25,2,1,1", "0.3,9,1,1"]
    whole = hpcpf.run(RING, tmp_path / "whole", table(tmp_path, *rows))
    hpcpf.run(RING, tmp_path / "parts", table(tmp_path, *rows[:3]))
    with pytest.raises(hpcpf.InputError, match="have changed"):
        hpcpf.run(RING, tmp_path / "parts", table(tmp_path, *rows[1:]), resume=True)
    parts = hpcpf.run(RING, tmp_path / "parts", table(tmp_path, *rows), resume=True)
    assert contents(parts.path) == contents(whole.path)
    assert parts.feedback.equals(whole.feedback)


def test_a_file_with_nothing_usable_is_an_error(tmp_path):
    (tmp_path / "obs.csv").write_text("time,x,y,value\n-5,1,1,0\n0.2,1,1,nan\n")
    result = launch("run", "smoke", *sets("observations.file=obs.csv"), ranks=2, cwd=tmp_path)
    assert_one_message(result, 2, "obs.csv", "1 missing, 1 before start")


@pytest.mark.mpi
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_meets_empty_and_rejected_cycles(groups, folder, name):
    rows = "0.1,1.5,2,3", "0.1,7,2,2", "0.15,3,1.5e6,1", "0.3,11.5,1,3"
    tables = RING | {"filter": {"name": name}, "model_error": {"kind": "white", "std": 0.3}}
    if Need.NO_MODEL_ERROR in FILTERS[name].needs:
        del tables["model_error"]
    if name == "kalman":
        tables["model"], rows = (
            {"name": "linear-spde", "size": 12, "dt": 0.05},
            (*rows[:3], "0.3,5,1,3"),
        )
    for comm in groups(1):
        comm.on_root(lambda: bool(table(folder, *rows)))
    settings = {"observations.file": folder / "obs.csv", "observations.every": 4}
    settings["observations.gross_error"] = 50
    for comm in groups(1, 3):
        done = hpcpf.run(tables, folder / str(comm.size), settings, comm=comm.mpi)
        assert results(done.path) == results(folder / "1")
        assert list(done.feedback.status) == ["used", "used", "gross_error", "used"]
        assert len(done.diagnostics.time) == 4


def test_an_ensemble_file_is_matched_by_its_coordinates(tmp_path):
    class Still:
        grid = hpcpf.Grid((3, 3), ("lat", "lon"), coordinates={"lon": [5, 6, 7], "lat": [2, 1, 0]})

        def initial_state(self, rng):
            return np.zeros(9)

        def step(self, states, time):
            pass

    axes = {"realization": [0, 1], "longitude": [5, 6, 7], "latitude": [2, 1, 0]}
    prior = (
        xr.DataArray(np.ones((2, 3, 3)), axes) * xr.DataArray([2, 1, 0], dims="latitude")
    ).rename("u")
    experiment = {"model": {"name": Still}, "filter": {"name": "none"}, "run": {"cycles": 1}}
    prior.to_netcdf(tmp_path / "turned.nc")
    done = hpcpf.run(experiment, tmp_path / "a", {"ensemble": {"file": tmp_path / "turned.nc"}})
    assert (done.ensemble.u == done.ensemble.lat).all()
    prior.sortby("latitude").to_netcdf(tmp_path / "flipped.nc")
    with pytest.raises(hpcpf.InputError, match="'lat' is not the model's"):
        hpcpf.run(experiment, tmp_path / "b", {"ensemble.file": tmp_path / "flipped.nc"})

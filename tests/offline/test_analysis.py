"""One analysis of files, as other models write them."""

import contextlib
import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hpcpf
from hpcpf.diagnostics.timers import Timers
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.offline.on_files import analyse_files
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.analysis import load_analysis
from hpcpf.storage.folder import RunFolder
from tests.filters.cases import gaspari_cohn
from tests.support import assert_one_message, launch, sets

CONFIG = """
[prior]
files = "prior.nc"
variables = ["sst"]
[observations]
file = "obs.csv"
error_std = 0.5
[filter]
name = "letkf"
radius = 4000
inflation = 1
"""
LAT, LON = np.arange(-80.0, 90, 20), np.arange(0.0, 360, 20)
OBS = {"lat": [0, 40, -60, 80], "lon": [0, -20, 180, 100], "value": [2.0, 1.0, -1.0, 3.0]}


def globe(members=6):
    values = np.random.default_rng(0).standard_normal((members, len(LAT), len(LON)))
    return xr.Dataset({"sst": (("realization", "lat", "lon"), values)}, {"lat": LAT, "lon": LON})


def prepare(folder, prior, observations=OBS, **encoding):
    folder.mkdir(exist_ok=True)
    if prior is not None:
        prior.to_netcdf(folder / "prior.nc", encoding=encoding)
    pd.DataFrame(observations).to_csv(folder / "obs.csv", index=False)
    (folder / "a.toml").write_text(CONFIG)
    return folder


def analyse(folder, *settings, comm=None, out="out"):
    chosen = load_analysis(CONFIG, str(folder / "a.toml"), settings)
    outcome = analyse_files(chosen, Timers(comm or Communicator()), RunFolder(folder / out), True)
    return hpcpf.Results(folder / out, outcome.summary)


def kalman_means(prior, lat, lon, predicted):
    """Each point's own Kalman update, with haversine distances. Members are on the first axis."""
    a, b = np.radians(lat.ravel())[:, None], np.radians(OBS["lat"])
    turn = np.radians(lon.ravel()[:, None] - OBS["lon"])
    half = np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(turn / 2) ** 2
    tapers, means = gaspari_cohn(2 * 6371 * np.arcsin(np.sqrt(half)), 4000), []
    for x, taper in zip(prior.reshape(len(prior), -1).T, tapers, strict=True):
        c = np.cov(x, predicted.T)
        inverse = np.linalg.solve(taper[:, None] * c[1:, 1:] + 0.25 * np.eye(4), np.diag(taper))
        means.append(x.mean() + c[0, 1:] @ inverse @ (OBS["value"] - predicted.mean(axis=0)))
    return np.reshape(means, prior.shape[1:])


def expected_mean(field):
    at = globe().sst.sel(lat=xr.DataArray(OBS["lat"]), lon=xr.DataArray(np.mod(OBS["lon"], 360)))
    return kalman_means(field.values, *np.meshgrid(LAT, LON, indexing="ij"), at.values)


def curvilinear(prior):
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    coordinates = {"nav_lat": (("j", "i"), lat), "nav_lon": (("j", "i"), (lon + 180) % 360 - 180)}
    return xr.Dataset({"sst": (("realization", "j", "i"), prior.sst.values)}, coordinates)


FORMS = {
    "plain": lambda d: d,
    "north first": lambda d: d.isel(lat=slice(None, None, -1)),
    "from the date line": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
    "jump at the date line": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180),
    "members last": lambda d: d.transpose("lon", "lat", "realization"),
    "long names and a time": lambda d: d.rename(lat="latitude", lon="longitude").expand_dims(
        "time"
    ),
    "curvilinear": curvilinear,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_sphere_in_any_form(tmp_path, form):
    prior = globe()
    mean = analyse(prepare(tmp_path, form(prior))).ensemble.sst.mean("realization")
    prior.sst[:] = expected_mean(prior.sst)
    np.testing.assert_allclose(mean, form(prior).sst.mean("realization"), atol=1e-7)


def test_interpolation_at_the_seam_and_the_pole(tmp_path):
    prior, places = globe(), {"lat": [10, 90], "lon": [-5, 20], "value": 0}
    mean = prior.sst.mean("realization")
    seam = mean.sel(lat=[0, 20], lon=[340, 0]).mean("lat").values @ [0.25, 0.75]
    departures = analyse(prepare(tmp_path, prior, places)).feedback.forecast_departure
    np.testing.assert_allclose(departures, [-seam, -mean.sel(lat=80, lon=20)])


def test_a_rotated_grid(tmp_path):
    j, i = np.indices((12, 15))
    lat, lon = 50 + j + 0.4 * i, 170 + 2 * i - 0.5 * j
    field = np.arange(4)[:, None, None] + lat + 0.1 * lon
    where = {"lat": (("y", "x"), lat), "lon": (("y", "x"), (lon + 180) % 360 - 180)}
    prior = xr.Dataset({"sst": (("realization", "y", "x"), field)}, where)
    places = {"lat": [57.3, 60.1, 50.5], "lon": [179.9, -171, 195], "value": 0}
    feedback = analyse(prepare(tmp_path, prior, places)).feedback
    assert list(feedback.status) == ["used", "used", "off_grid"]
    np.testing.assert_allclose(-feedback.forecast_departure[:2], [76.79, 80.5], atol=0.02)


def test_columns_and_several_variables(tmp_path):
    prior, depth = globe(), xr.DataArray([1, 0.5, -2], {"depth": [0, 10, 50]})
    prior["temp"] = (prior.sst * depth).transpose("realization", "depth", ...)
    prior["salt"] = 35 + prior.sst.roll(lon=1)
    places = OBS | {"variable": ["sst", "temp", "temp", "temp"], "depth": [None, 0, 0, 0]}
    variables = 'prior.variables=["sst", "temp", "salt"]'
    mean = analyse(prepare(tmp_path, prior, places), variables).ensemble.mean("realization")
    np.testing.assert_allclose(mean.temp[2], -2 * expected_mean(prior.sst), atol=1e-9)
    np.testing.assert_allclose(mean.salt, expected_mean(prior.salt), atol=1e-9)
    places = {"lat": 0, "lon": 0, "variable": "temp", "value": 0, "depth": [20, 500, None]}
    feedback = analyse(prepare(tmp_path, None, places), variables).feedback
    assert list(feedback.status) == ["used", "off_grid", "missing"]
    assert feedback.forecast_departure[0] == pytest.approx(0.125 * prior.sst[:, 4, 0].mean().item())


@pytest.mark.parametrize(
    ("encoding", "tolerance"),
    [
        ({"dtype": "float32"}, 1e-6),
        ({"dtype": "float64", "_FillValue": 1e20, "zlib": True}, 1e-9),
        ({"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -32768}, 3e-3),
    ],
)
def test_land_types_and_all_else_survive(tmp_path, encoding, tolerance):
    prior = globe()
    expected = expected_mean(prior.sst)
    prior.sst[:, 3:6, 2:5] = expected[3:6, 2:5] = np.nan
    prior["other"], prior.attrs, prior.sst.attrs = (
        ("k", np.int8([1, 2])),
        {"title": "mine"},
        {"units": "K"},
    )
    places = pd.concat([pd.DataFrame(OBS), pd.DataFrame({"lat": [0], "lon": 60, "value": 9})])
    before = (prepare(tmp_path, prior, places, sst=encoding) / "prior.nc").read_bytes()
    results = analyse(tmp_path)
    np.testing.assert_allclose(results.ensemble.sst.mean("realization"), expected, atol=tolerance)
    assert (results.summary["observations"]["land"], results.feedback.status[4]) == (1, "land")
    assert (tmp_path / "prior.nc").read_bytes() == before
    with (
        netCDF4.Dataset(tmp_path / "prior.nc") as old,
        netCDF4.Dataset(tmp_path / "out/ensemble.nc") as new,
    ):
        assert [str(v) for v in (old, *old.variables.values())] == [
            str(v) for v in (new, *new.variables.values())
        ]
        assert list(new["other"][:]) == [1, 2]


def test_quality_control_equals_leaving_rows_out(tmp_path):
    clean = analyse(prepare(tmp_path / "clean", globe()))
    extra = {"lat": [20, 20, 20], "lon": 40, "value": [None, 1e3, 0.5], "withheld": [0, 0, 1]}
    table = pd.concat([pd.DataFrame(extra), pd.DataFrame(OBS)[::-1]])
    dirty = analyse(prepare(tmp_path / "dirty", globe(), table), "observations.gross_error=6")
    assert dirty.ensemble.equals(clean.ensemble)
    assert list(dirty.feedback.status) == ["missing", "gross_error", "withheld", *["used"] * 4]
    assert list(dirty.feedback.line) == list(range(2, 9))
    miss = 0.5 - clean.ensemble.sst.sel(lat=20, lon=40).mean().item()
    assert dirty.feedback.analysis_departure[2] == pytest.approx(miss)
    assert dirty.summary["withheld_rms"] == pytest.approx(abs(miss))
    for values in ([None] * 4, [1e3] * 4):
        with pytest.raises(hpcpf.InputError, match="no observation is usable"):
            analyse(
                prepare(tmp_path / "dirty", None, OBS | {"value": values}),
                "observations.gross_error=6",
            )
    assert hpcpf.open_run(dirty.path).ensemble.equals(clean.ensemble)
    empty = analyse(prepare(tmp_path / "empty", globe(), {name: [] for name in OBS}))
    assert empty.ensemble.equals(globe())


@pytest.mark.slow
def test_a_file_for_each_member_through_the_command_line(tmp_path):
    whole = analyse(prepare(tmp_path, globe(11))).ensemble
    for k in range(11):
        globe(11).isel(realization=k).to_netcdf(tmp_path / f"m_{k}.nc", format="NETCDF3_CLASSIC")
    command = "analyse", tmp_path / "a.toml", *sets("prior.files=m_*.nc")
    assert "11 members" in launch("check", *command[1:], cwd=tmp_path).stdout
    done = launch(*command, ranks=3, cwd=tmp_path)
    assert (done.returncode, done.stderr, done.stdout.count("4 used")) == (0, "", 1)
    for k in range(11):
        assert xr.load_dataset(tmp_path / f"runs/a/m_{k}.nc").equals(whole.isel(realization=k))
    assert_one_message(launch(*command, cwd=tmp_path), 2, "--overwrite")
    assert_one_message(
        launch(*command, "-o", ".", "--overwrite", cwd=tmp_path), 2, "replace the input"
    )
    last = tmp_path / "m_10.nc"
    last.write_bytes(last.read_bytes()[:-9])
    assert_one_message(
        launch(*command, "-o", "b", ranks=3, cwd=tmp_path), 2, "m_10.nc", "truncated"
    )
    globe().isel(realization=0).assign_coords(lat=LAT + 1).to_netcdf(last)
    assert_one_message(launch(*command, "-o", "b", ranks=3, cwd=tmp_path), 2, "m_10.nc", "'lat'")
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("prior.variables=sss", "prior.nc: there is no variable 'sss'. Did you mean 'sst'"),
        ("prior.member_dimension=member", "no dimension 'member'"),
        ("prior.files=none_*.nc", "no file matches"),
        ("filter.name=ewpf", "needs a model.*letkf"),
        ("model.name=lorenz96", "hpcpf run"),
    ],
)
def test_bad_settings(tmp_path, setting, words):
    with pytest.raises(hpcpf.InputError, match=words):
        analyse(prepare(tmp_path, globe()), setting)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name", [n for n, cls in FILTERS.items() if not {Need.MODEL, Need.MODEL_ERROR} & set(cls.needs)]
)
def test_every_filter_without_a_model_on_any_ranks(groups, folder, name):
    prior = globe(7)
    prior.sst[:, :2, :5] = np.nan
    for comm in groups(1):
        comm.on_root(lambda: prepare(folder, prior))
    settings = [f"filter.name={name}"] + ["filter.radius=4000"] * hasattr(FILTERS[name], "radius")
    for comm in groups(1, 3):
        results = analyse(folder, *settings, comm=comm, out=str(comm.size))
        for file in ("ensemble.nc", "feedback.csv"):
            assert (results.path / file).read_bytes() == (folder / "1" / file).read_bytes()
        assert results.ensemble.sst.isnull().equals(prior.sst.isnull())
        assert name == "none" or results.summary["residual_rms"] < results.summary["innovation_rms"]


@pytest.mark.skipif(
    "HPCPF_REFERENCE_DATA" not in os.environ, reason="HPCPF_REFERENCE_DATA is unset"
)
@pytest.mark.slow
def test_pdaf_from_files(tmp_path):
    def read(pattern):
        folder = Path(os.environ["HPCPF_REFERENCE_DATA"], "pdaf")
        return np.array([np.loadtxt(path) for path in sorted(folder.glob(pattern))])

    field = read("obs.txt")[0]
    y, x = np.indices(field.shape).reshape(2, -1)
    prior = xr.Dataset({"sst": (("realization", "y", "x"), read("prior/*.txt"))})
    prepare(tmp_path, prior, {"x": x, "y": y, "value": field.ravel()})
    options = "filter.radius=5", "filter.taper=boxcar", f"filter.inflation={0.8**-0.5}"
    for name, more in [("letkf", []), ("lnetf", ["filter.min_ess=0"])]:
        settings = sets(f"filter.name={name}", *options, *more)
        assert (
            launch("analyse", "a.toml", "-o", name, *settings, ranks=3, cwd=tmp_path).returncode
            == 0
        )
    members = {
        name: hpcpf.open_run(tmp_path / name).ensemble.sst.values for name in ("letkf", "lnetf")
    }
    assert abs(members["letkf"] - read("letkf/*.txt")).max() < 1e-12
    assert abs(members["lnetf"].mean(axis=0) - read("lnetf/*.txt")).max() < 1e-8


@given(st.integers(0, 599), st.sampled_from([0, 1, 6, 127, 255]))
def test_a_mangled_prior_is_analysed_or_refused(tmp_path, at, byte):
    prepare(tmp_path, None)
    data = bytearray(globe(3).to_netcdf(engine="scipy"))
    data[at] = byte
    (tmp_path / "prior.nc").write_bytes(data)
    with contextlib.suppress(hpcpf.HpcpfError):
        analyse(tmp_path)
        assert np.isfinite(hpcpf.open_run(tmp_path / "out").summary["spread"])

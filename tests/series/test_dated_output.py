"""A run whose time has dates shows them, and the names of its stations."""

from dataclasses import dataclass

import netCDF4
import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.storage.fields import SavedFields
from hpcpf.storage.folder import RunFolder
from tests.series.gauges import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GAUGES = ["007", "=Elm"]
DAYS = np.array(["1988-02-28", "1988-02-29", "1988-03-01"], "datetime64[ns]")


@dataclass
class Rivers:
    dt = 1.0
    grid = hpcpf.Grid(2, variables=("Q",), coordinates={"gauge": GAUGES})

    def initialise(self, states, at):
        states[:] = at.rng.normal(5, 1, states.shape)

    def simulate(self, states, at):
        states += at.rng.normal(0, 0.1, states.shape)


def run(folder, settings=None, **options):
    (folder / "q.csv").write_text("date,007,=Elm\n27.02.1988,5,6\n28.02.1988,4,\n29.02.1988,5,5\n")
    tables = {
        "model": {"name": Rivers},
        "observations": {
            "file": folder / "q.csv",
            "error_std": 1,
            "time_units": "12 hours since 1988-02-26 12:00",
            "time_offset": "1 day",
        },
        "filter": {"name": "bootstrap"},
        "ensemble": {"size": 20},
        "output": {"fields_every": 1},
    }
    return hpcpf.run(tables, folder / "run", settings or {}, **options)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    return run(tmp_path_factory.mktemp("dated"), {"smoother.paths": 5})


def test_every_file_has_dates_beside_its_times(done):
    for dated in (done.diagnostics.ess, done.fields.Q_mean, done.paths.Q[-3:]):
        assert dated.time.values.tolist() == [3.0, 5.0, 7.0]
        assert (dated.date.values == DAYS).all()
    assert (float(done.ensemble.time), done.ensemble.Q.date.values) == (7, DAYS[-1])
    assert done.summary["dates"] == {"start": "1988-02-26 12:00:00", "end": "1988-03-01 00:00:00"}


def test_stations_have_their_names(done):
    for named in (done.fields.Q_mean, done.paths.Q, done.ensemble.Q):
        assert named.gauge_name.values.tolist() == GAUGES
    assert SavedFields(RunFolder(done.path)).plane[0][1].tolist() == [0, 1]


def test_the_feedback_has_both_dates_and_the_names(done):
    feedback = done.feedback
    assert feedback.gauge_name.values.tolist() == ["007"] * 3 + ["=Elm"] * 3
    assert (feedback.date.values[:3] == DAYS).all()
    assert (feedback.stated_date.values[1:3] == DAYS[:2]).all()
    assert ",'=Elm," in (done.path / "feedback.csv").read_text()


@pytest.mark.parametrize(("units", "first"), [("", 3), ("days since 1988-02-01", 27)])
def test_the_feedback_can_be_read_as_observations(done, units, first):
    rows, _ = read(done.path / "feedback.csv", gauges=("a", "b"), time_units=units)
    assert rows[0] == (first, "a", "Q", 5)


def test_the_last_ensemble_starts_another_run(done, tmp_path):
    settings = {"ensemble.file": done.path / "ensemble.nc", "run.start_time": 7}
    later = run(tmp_path, settings | {"observations.time_offset": "4 days"})
    assert later.diagnostics.time.values.tolist() == [9, 11, 13]
    assert not later.summary["warnings"]


def test_the_calendar_is_that_of_the_observations(tmp_path):
    time = ("obs", [58.0, 59.0], {"units": "days since 1988-01-01", "calendar": "noleap"})
    columns = {"time": time, "gauge": ("obs", [0.0, 1.0]), "Q": ("obs", [5.0, 5.0])}
    xr.Dataset(columns).to_netcdf(tmp_path / "q.nc")
    done = run(tmp_path, {"observations.file": tmp_path / "q.nc"})
    assert done.diagnostics.date.dt.strftime("%m-%d").values.tolist() == ["03-01", "03-02"]
    assert done.summary["dates"]["end"] == "1988-03-02 00:00:00"


def test_fields_open_though_the_first_have_no_dates(tmp_path):
    first = run(tmp_path, {"run.cycles": 1})
    with netCDF4.Dataset(next(first.path.glob("fields/*.nc")), "a") as old:
        old.renameVariable("date", "Q_unused")
        for variable in old.variables.values():
            variable.coordinates = ""
    assert run(tmp_path, resume=True).fields.time.values.tolist() == [3, 5, 7]

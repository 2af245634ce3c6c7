"""The date of a prior, in each model's own code, and the choice among its records."""

import numpy as np
import pytest
import xarray as xr
from netCDF4 import Dataset

from hpcpf.errors import InputError
from hpcpf.formats.states.datasets import MemberDataset
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.restarts import Restart
from hpcpf.formats.states.settings import PriorSettings, Reading
from tests.states import analyse_in

GRID = {"lat": [0.0, 10, 20], "lon": [0.0, 10, 20, 30]}
HOURS = {"units": "hours since 2020-01-01"}
START = {**HOURS, "standard_name": "forecast_reference_time"}


def write(path, variables, stated=None, along=None, count=1, seed=0):
    """Each variable is (dimensions, values, attributes). `f` has `count` records `along` one."""
    shape = (count, 3, 4) if along else (3, 4)
    field = np.random.default_rng(seed).normal(size=shape)
    every = {name: ([name], values, {}) for name, values in GRID.items()}
    every |= {"f": ([along, *GRID] if along else [*GRID], field, {}), **variables}
    with Dataset(path, "w") as file:
        file.setncatts(stated or {})
        for name, (dimensions, values, attributes) in every.items():
            values = np.asarray(values)
            for dimension, length in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            file.createVariable(name, values.dtype, dimensions)[...] = values
            file[name].setncatts(attributes)
    return field


def characters(*texts):
    return np.array([np.frombuffer(text.ljust(30, b"\0"), "S1") for text in texts])


def single(**values):
    return {name: ([], value, {}) for name, value in values.items()}


def members(folder, **keys):
    paths = [[folder / "m0.nc"]] * 2
    return MemberFiles(PriorSettings(files=("m*",), variables=("f",), **keys), {}, members=paths)


def said(found, name="time"):
    return next(item.text for item in found.description.account if item.name == name)


SIX = "2020-01-04 6:00:00"
CODES = {
    "nemo": (single(ndastp=20200104.0, ntime=130.0, adatrj=3.1875), {}, SIX),
    "nemo at midnight": (single(ndastp=20200131.0, adatrj=31.0), {}, "2020-02-01 0:00:00"),
    "nemo's day alone": (single(ndastp=20200104.0), {}, "2020-01-04 0:00:00"),
    "cice": ({}, {"myear": 2020, "mmonth": 1, "mday": 4, "msec": 21600}, SIX),
    "pop": ({}, {"iyear": 2020, "imonth": 1, "iday": 4, "ihour": 6}, SIX),
    "cam": (single(date=20200104, datesec=21600), {}, SIX),
    "clm": (single(mcdate=20200104, mcsec=21600), {}, SIX),
    "old wrf": (single(XTIME=1800.0), {"SIMULATION_START_DATE": "2020-01-03_00:00:00"}, SIX),
    "mpas": ({"xtime": (["T", "n"], characters(b"2020-01-04_06:00:00  \0junk"), {})}, {}, SIX),
    "cdo": ({"time": ([], 20200104.25, {"units": "day as %Y%m%d.%f"})}, {}, SIX),
    "fvcom": (
        {
            "time": ([], np.float32(58852.252), {"units": "days since 1858-11-17"}),
            "Itime": ([], 58852, {"units": "days since 1858-11-17"}),
            "Itime2": ([], 21600000, {}),
        },
        {},
        SIX,
    ),
    "cfgrib": ({"time": ([], 0, START), "valid_time": ([], 78, HOURS)}, {}, SIX),
    "start and period": ({"time": ([], 6, START), "step": ([], 3, {"units": "days"})}, {}, SIX),
    "origin apart": ({"time": ([], 78, {"units": "h", "time_origin": "2020-JAN-01"})}, {}, SIX),
    "fms": (
        {"time": ([], 60 * 24, {**HOURS, "calendar_type": "NOLEAP"})},
        {},
        "2020-03-02 0:00:00",
    ),
    "global": ({"time": ([], 60 * 24, HOURS)}, {"calendar": "noleap"}, "2020-03-02 0:00:00"),
    "month lengths": (
        {"time": ([], 59 * 24, {**HOURS, "month_lengths": [30] * 12})},
        {},
        "2020-02-30 0:00:00",
    ),
}


@pytest.mark.parametrize("model", CODES)
def test_each_models_date(tmp_path, model):
    variables, stated, date = CODES[model]
    write(tmp_path / "m0.nc", variables, stated)
    found = members(tmp_path)
    assert found.clock.text(0) == date
    assert said(found).startswith(date)
    assert found.description.account.warnings == []


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({}, "the file gives none"),
        ({"time": ([], 3.0, {"units": "days"})}, "time is 3"),
        ({"time": ([], 3.0, {"units": "moons since 2020-01-01"})}, "moons"),
        (single(ndastp=0.0), "no date"),
    ],
)
def test_a_key_gives_the_date_that_the_files_lack(tmp_path, variables, words):
    for k in range(4):
        write(tmp_path / f"m{k}.nc", variables, seed=k)
    assert members(tmp_path).clock is None
    assert words in said(members(tmp_path))
    prior = {"files": "m*.nc", "variables": ["f"], "date": "2020-01-04 06:00"}
    place = {"lat": 10, "lon": 10, "value": 0, "error_std": 1}
    rows = [place | {"time": f"2020-01-04T{hour}:00"} for hour in ("07", "10")]
    outcome = analyse_in(tmp_path, prior, rows, observations={"window": 3}, radius=3000)
    assert (outcome.summary["observations"]["used"], outcome.warnings) == (1, [])


def test_a_calendar_of_its_own_is_a_doubt(tmp_path):
    write(tmp_path / "m0.nc", {"time": ([], 3.0, {**HOURS, "month_lengths": [34] * 12})})
    assert members(tmp_path).clock is None
    assert "prior.date" in members(tmp_path).description.account.warnings[0]
    assert not members(tmp_path, ignore=("month_lengths",)).description.account.warnings


def test_the_latest_record_is_each_members_own(tmp_path):
    before, newest = [], [0, 1, 1, 0]
    for k, record in enumerate(newest):
        times = (["ocean_time"], np.roll([72.0, 48], record), HOURS)
        before.append(write(tmp_path / f"m{k}.nc", {"ocean_time": times}, {}, "ocean_time", 2, k))
    prior = {"files": "m*.nc", "variables": ["f"], "record": "Latest"}
    row = {"time": "2020-01-04", "lat": 10, "lon": 10, "value": 1, "error_std": 1}
    outcome = analyse_in(tmp_path, prior, [row], radius=3000)
    mean = np.mean([field[k, 1, 1] for field, k in zip(before, newest, strict=True)])
    assert outcome.summary["innovation_mean"] == pytest.approx(1 - mean)
    assert outcome.warnings == []
    for k, record in enumerate(newest):
        moved = xr.load_dataset(tmp_path / f"out/m{k}.nc").f.values != before[k]
        assert moved.any(axis=(1, 2)).tolist() == [record == 0, record == 1]
    restart = Restart(members(tmp_path, record="latest").layout, Reading(record="latest"), {})
    np.testing.assert_array_equal(restart.read([tmp_path / "m1.nc"]), before[1][1].ravel())


@pytest.mark.parametrize(
    ("times", "record", "warns"),
    [([72, 48], -1, True), ([48, 72], -1, False), ([72, 48], 1, False)],
)
def test_a_last_record_that_is_not_the_newest(tmp_path, times, record, warns):
    write(tmp_path / "m0.nc", {"time": (["time"], times, HOURS)}, {}, "time", 2)
    found = members(tmp_path, record=record)
    assert found.clock.text(0) == f"2020-01-0{1 + times[1] // 24} 0:00:00"
    assert ['record = "latest"' in w for w in found.description.account.warnings] == [True] * warns


def test_records_along_an_unusual_dimension(tmp_path):
    variables = {"time": ([], 0, START), "step": (["step"], [6, 78, 12], {"units": "hours"})}
    write(tmp_path / "m0.nc", variables, {}, "step", 3)
    assert members(tmp_path, record="latest").clock.text(0) == SIX
    assert members(tmp_path).layout.state_size == 36


def test_an_axis_of_starts_is_read_as_the_times_that_they_are_for(tmp_path):
    variables = {"time": (["time"], [0, 24], START), "step": ([], 54, {"units": "hours"})}
    write(tmp_path / "m0.nc", variables, {}, "time", 2)
    assert members(tmp_path).clock.text(24) == SIX


def test_decoded_times_in_a_dataset():
    data = xr.Dataset({"f": (("realization", *GRID), np.zeros((2, 3, 4)))}, GRID)
    data = data.assign_coords(time=np.datetime64("2020-01-01"), step=np.timedelta64(78, "h"))
    data.time.attrs["standard_name"] = "forecast_reference_time"
    assert MemberDataset(data, ["f"], Reading(), {}).clock.text(0) == SIX
    days = np.array(["2020-01-01", "2021-01-01"], "M8[ns]")
    found = MemberDataset(
        data.assign_coords(valid_time=("realization", days)), ["f"], Reading(), {}
    )
    assert "members differ" in said(found)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"record": "latest"}, "no variable gives times"),
        ({"record": "newest"}, 'whole number or "latest"'),
        ({"record": 1.5}, "whole number"),
        ({"record": 0, "date": "soon"}, r"prior\.date must be"),
        ({"record": 0, "date": "2021-02-29"}, r"prior\.date"),
    ],
)
def test_refusals(tmp_path, keys, words):
    write(tmp_path / "m0.nc", {}, {}, "time", 2)
    with pytest.raises(InputError, match=words):
        members(tmp_path, **keys)


def test_one_member_whose_last_record_is_not_its_newest(tmp_path):
    for k, times in enumerate([[48, 72], [48, 72], [96, 72], [48, 72]]):
        write(tmp_path / f"m{k}.nc", {"time": (["time"], times, HOURS)}, {}, "time", 2, k)
    prior = {"files": "m*.nc", "variables": ["f"], "record": -1}
    row = {"lat": 10, "lon": 10, "value": 1, "error_std": 1}
    (warning,) = analyse_in(tmp_path, prior, [row], radius=3000).warnings
    assert "m2.nc" in warning
    assert 'prior.record = "latest"' in warning


@pytest.mark.parametrize(("hours", "warnings"), [([6, 6, 6], 0), ([6, 0, 6], 1), ([0, 6, 12], 0)])
def test_the_times_of_members_in_one_file(hours, warnings):
    data = xr.Dataset({"f": (("realization", *GRID), np.zeros((3, 3, 4)))}, GRID)
    data = data.assign_coords(time=("realization", hours, HOURS))
    found = MemberDataset(data, ["f"], Reading(), {})
    assert len(found.description.account.warnings) == warnings
    assert (found.clock is None) == (len(set(hours)) > 1)


def test_a_variable_with_no_records_has_the_date_of_its_file(tmp_path):
    variables = {"time_midp": (["time_midp"], [3, 9], HOURS), "time": (["time"], [0, 6, 78], HOURS)}
    write(tmp_path / "m0.nc", variables)
    assert members(tmp_path, record=-1).clock.text(0) == SIX

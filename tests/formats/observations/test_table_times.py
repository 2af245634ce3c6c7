"""However a table writes its times, they are those that were worked out by hand."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from tests.formats.observations.tables import beside, read, with_levels

#: From the start of 2020 to 18:30 UTC on 15 February.
HOURS = 45 * 24 + 18.5
SPELLINGS = [
    ("year,month,day,hour,minute", "2020,2,15,18,30"),
    ("Day,Month,Year,Hour,Min,Sec", "15,Feb,2020,18,29,60"),
    ("YY,MM,DD,hh,mm", "20,02,15,18,30"),
    ("yr,mo,dy,hr,mn", "2020,2,15,18,30"),
    ("year,month,day,hhmm", "2020,2,15,1830"),
    ("year,month,day,time", "2020,2,15,18:30"),
    ("year,month,day", "2020,2,15.7708333333333"),
    ("date,hour", "2020-02-15,18.5"),
    ("date,hour", "2020-02-15,1830"),
    ("date,hour,minute", "2020-02-15 00:00:00,18,30"),
    ("YYYYMMDD,HH,minute,DD", "20200215,18,30,270"),
    ("date,time", "2020-02-15,18:30:00"),
    ("Date,Time", "20200215,183000"),
    ("day,hms", "20200215,1830"),
    ("date,time", "15-Feb-2020,6:30 PM"),
    ("date,time,AM/PM", "2020-02-16,12:30,AM", {"time_zone": "+06:00"}),
    ("date,time (s)", "2020-02-15,66600"),
    ("year,doy,hour,minute", "2020,46,18,30"),
    ("year,julian_day", "2020,46.7708333333333"),
    ("julian_day", "2458895.2708333333"),
    ("MJD", "58894.7708333333"),
    ("time (days since 2020-01-01),hour,minute", "45,18,30"),
    ("time (day as %Y%m%d.%f)", "20200215.77083333"),
    ("unix_time,DateString", "1581791400,2020_02_15_18_30"),
    ("time,epoch", "2020-02-15 10:30,1581791400"),
    ("date,timestamp", "2020-02-15,1581791400000"),
    ("date,timestamp", "2020-02-15,2020-02-15 18:30"),
    ("time,epoch", "2020-02-15 18:30,3"),
    ("obs_time", "2020-02-15T18:30Z"),
    ("acquisition_time,date_created", "2020-02-15 18:30,2021-01-01"),
    ("datetime,hour,year", "2020-02-15 18:30,18,2020"),
    ("date", "15/02/2020 18:30"),
    ("date", "2/15/2020 6:30:00 PM"),
    ("date (yy/mm/dd)", "20/02/15 18:30"),
    ("date", "02/15/20 18:30", {"date_order": "mdy"}),
    ("A,B", "2020-02-15,18.5", {"columns": {"a": "date", "B": "hour"}}),
    ("time,later", "1999-01-01,2020-02-15 18:30", {"columns": {"later": "time"}}),
    ("time,elapsed", "2020-02-15 18:00,1800", {"columns": {"elapsed": "second"}}),
    ("time", "2020-02-15 13:30 EST"),
    ("time (CET)", "2020-02-15 19:30"),
    ("time_jst", "2020-02-16 03:30"),
    ('"Date Time, GMT-05:00"', "2020-02-15 13:30"),
    ("Date,Time (UTC+5:30)", "2020-02-16,00:00"),
    ("time_local,time_utc", "2020-02-15 10:30,2020-02-15 18:30"),
    ("time,time_utc", "2020-02-15 10:30,2020-02-15 18:30"),
    ("Date Local,Time Local,Date GMT,Time GMT", "2020-02-16,02:30,2020-02-15,18:30"),
    ("datetime,tz_cd", "2020-02-15 10:30,PST"),
    ("time_local,utc_offset", "2020-02-15 15:00,-3.5"),
    ("time,timezone", "2020-02-15 19:30,Europe/Oslo"),
    ("time_utc,timezone", "2020-02-15 18:30,Europe/Oslo"),
    ("time,zone", "2020-02-15 18:30,12"),
    ("time (hours since 2020-02-15 00:00 -06:00)", "12.5"),
    ("time (hours since 2020-02-15)", "12.5", {"time_zone": "America/Chicago"}),
    ("time (local)", "2020-02-16 05:30", {"time_zone": "australia/sydney"}),
    ("time", "2020-02-15 12:30 CST", {"time_zone": "-6"}),
    ("time (UTC)", "2020-02-15 18:30", {"time_zone": "-6"}),
    ("time", "2020-02-15T18:30Z", {"time_zone": "-6"}),
]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hours(source, **keys):
    table = read(source, window=1e6, **keys)
    assert not table.warnings
    return 24 * table.columns["time"]


@pytest.mark.parametrize("case", SPELLINGS, ids=lambda case: case[0])
def test_spellings_in_a_file_a_run_and_a_frame(case):
    text, keys = beside(*case[:2]), case[2] if case[2:] else {}
    assert hours(text, **keys) == pytest.approx([HOURS], abs=1e-5)
    run = read(text, cycling=True, time_units="hours since 2020-01-01", **keys)
    assert run.columns["time"] == pytest.approx([HOURS], abs=1e-5)
    assert hours(pd.read_csv(io.StringIO(text)), **keys) == pytest.approx([HOURS], abs=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "# Time zone: UTC+1\n" + beside("time", "2020-02-15 19:30"),
        "All times are in CET.\n" + beside("time", "2020-02-15 19:30"),
        "Times of wet deposition, made 2021-01-01 EST\n" + beside("time", "2020-02-15 18:30"),
        "lat,lon,f,time\ndegrees_north,degrees_east,K,MST\n5,40,15,2020-02-15 11:30\n",
    ],
)
def test_zones_above_the_rows(text):
    assert hours(text) == pytest.approx([HOURS])


def test_the_types_of_pandas_and_numpy():
    row, day = {"lat": 5, "lon": 40, "f": [15.0]}, np.array(["2020-02-15"], "datetime64[s]")
    local = pd.to_datetime(["2020-02-15 19:30"])
    for source, keys in [
        (pd.DataFrame(row | {"time": local.tz_localize("Europe/Oslo")}), {"time_zone": "-6"}),
        (pd.DataFrame(row, local.rename("time")), {"time_zone": "CET"}),
        (row | {"date": day, "hour": [18], "minute": 30}, {}),
        (row | {"date": day, "time": np.array([1110], "timedelta64[m]")}, {}),
        (row | {"date": [datetime.date(2020, 2, 15)], "time": [datetime.time(18, 30)]}, {}),
    ]:
        assert hours(source, **keys) == pytest.approx([HOURS])


def test_daylight_saving():
    times = ["2020-07-01 02:00", "2020-03-29 02:30", "2020-10-25 02:30", "2020-10-25 03:00"]
    table = read(beside("time", *times), window=1e6, time_zone="Europe/Oslo")
    expected = [182 * 24, np.nan, np.nan, 298 * 24 + 2]
    np.testing.assert_allclose(24 * table.columns["time"], expected)
    assert "line 3: daylight saving repeats or skips this time, so 2 such" in table.warnings[0]


@pytest.mark.parametrize(
    ("headings", "row", "words"),
    [
        ("time (local)", "2020-02-15 18:30", "'local'.*observations.time_zone"),
        ("time_lst", "2020-02-15 18:30", "'lst'.*observations.time_zone"),
        ("time", "2020-02-15 18:30 IST", "line 2.*'ist'.*observations.time_zone"),
        ("time,utc_offset", "2020-02-15 18:30,-300", "line 2.*'-300'"),
        ("date", "03/08/2020", "line 2.*observations.date_order"),
        ("date,time", "2020-02-15,6", "seem to give the time.*observations.columns"),
        ("date,hour", "2020-02-15,25", "line 2: hour is '25'"),
        ("year,month,day", "2021,2,29", "line 2: day is '29'"),
        ("year,doy", "2021,366", "line 2: doy is '366'"),
    ],
)
def test_unclear_times_are_refused_only_where_they_matter(headings, row, words):
    with pytest.raises(InputError, match=words):
        read(beside(headings, row), window=3)
    assert not read(beside(headings, row)).warnings


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (beside("date,start_hour", "2020-02-15,18"), "'start_hour'"),
        (beside("time,elapsed (s)", "2020-02-15 18:00,1800"), "'elapsed (s)'"),
        (beside("time,hour", "2020-02-15 12:00,18"), "'hour'"),
        ("# All times are local\n" + beside("time", "2020-02-15 12:00"), "observations.time_zone"),
    ],
)
def test_doubts(text, name):
    assert name in "".join(read(text, window=3).warnings)
    assert not read(text).warnings


def test_a_dimension_of_months_is_no_date():
    table = read(beside("year,month,day", "2020,2,15"), with_levels("month", [1, 2, 3]))
    assert table.columns["month"] == [2]


def test_model_times_stay_as_they_are():
    table = read(beside("time,year,month,min,UTC", "1.5,2020,2,7,3"), cycling=True)
    assert (table.columns["time"], table.clock) == ([1.5], None)


@pytest.mark.parametrize(("ends", "used"), [("both", "0110"), ("start", "0100"), ("end", "0010")])
def test_the_ends_of_a_window(ends, used):
    noise = np.random.default_rng(0).standard_normal((4, 2, 2))
    axes = {"lat": [0.0, 10], "lon": [30.0, 50], "time": np.datetime64("2020-02-15T07:00", "ns")}
    prior = xr.Dataset({"f": (("realization", "lat", "lon"), noise)}, axes)
    minutes = 7 * 60 + np.array([-12.01, -12, 12, 12.01])
    rows = {"lat": 5, "lon": 40, "f": [0.0] * 4, "jd": 2458894.5 + minutes / 1440, "error_std": 1}
    keys = {"observations.window": 0.2, "observations.window_ends": ends}
    statuses = hpcpf.analyse(prior, None, rows, "none", keys).feedback["status"]
    assert "".join(str(int(status == "used")) for status in statuses) == used

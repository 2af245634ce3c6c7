"""Columns and notes that look as if they bear on the values: some do, and some do not."""

from dataclasses import replace

import pytest

from hpcpf.errors import InputError
from hpcpf.formats.clock import Date
from hpcpf.geometry.layout import Layout
from hpcpf.observations.status import Status
from tests.formats.observations.tables import SURFACE, beside, quietly, read, with_levels

KELVIN = Layout([replace(SURFACE["f"], units="K")])
USUAL = ("lat", "lon", "value", "error_std")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("headings", "row", "place"),
    [
        ("lat,lon,dir,speed", "45.5,70.25,W,5", [45.5, 70.25]),
        ("lon,lat,dir", "70.25,45.5,S", [45.5, 70.25]),
        ("lat_degrees,lon_degrees", "45.5,70.25", [45.5, 70.25]),
        ("lat (degs),lon (degs)", "45.5,70.25", [45.5, 70.25]),
        ("lat,lon,min", "45,70,15", [45, 70]),
        ("lat,dir,lon,dir", "45.5,S,70.25,W", [-45.5, -70.25]),
        ("lat (deg S),lon (deg W)", "45.5,70.25", [-45.5, -70.25]),
        ("lat (degS),lon (deg. W)", "45.5,70.25", [-45.5, -70.25]),
        ("lat,min,lon,min", "-45,30,-70,15", [-45.5, -70.25]),
        ("lat,min,sec,dir,lon,min,sec,dir", "45,30,36,S,70,15,0,W", [-45.51, -70.25]),
    ],
)
def test_places(headings, row, place):
    found = quietly(f"{headings},f\n{row},15\n")
    assert found["lat"] + found["lon"] == pytest.approx(place)


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("Depth water [m]", {"depth": [1, 500]}),
        ("depSM", {"depth": [1, 500]}),
        ("bin_depth", {"depth": [1, 500]}),
        ("prDM", {"pressure": [1e4, 5e6]}),
        ("level (hPa)", {"pressure": [100, 5e4]}),
        ("baro_altitude", {"altitude": [1, 500]}),
        ("geoaltitude", {"altitude": [1, 500]}),
        ("anemometer_height", {}),
        ("wave_height", {}),
    ],
)
def test_levels(heading, expected):
    found = quietly(beside(heading, "1", "500"))
    assert {name: found[name] for name in expected} == expected
    assert expected or set(found) == set(USUAL)


def test_a_level_in_hectopascals_is_no_index():
    found = quietly(beside("level (hPa)", "850"), with_levels("z", [10, 1000]))
    assert (found["pressure"], "level" in found) == ([85000], False)


@pytest.mark.parametrize(
    ("heading", "column"),
    [
        ("p (hPa)", "pressure"),
        ("z (dbar)", "pressure"),
        ("water_depth", "depth"),
        ("depth_from", "depth"),
        ("geopot", "altitude"),
    ],
)
def test_a_column_that_varies_at_one_place(heading, column):
    (warning,) = read(beside(heading, "1", "500")).warnings
    assert f'"{heading}" = "{column}"' in warning
    assert column in quietly(beside(heading, "1", "500"), columns={heading: column})
    quietly(beside(f"time,{heading}", "2020-01-01 00:00,1", "2020-01-01 01:00,500"))


@pytest.mark.parametrize(
    ("headings", "row", "error"),
    [
        ("temp,temp_2,temp_2_std", "9,8,0.02", 1),
        ("temp,temp_90,temp_90_std", "9,8,0.02", 1),
        ("temp_2,temp_1,temp_1_std,temp_2_std", "9,8,0.3,0.5", 0.5),
        ("temp_2,temp_1_std", "9,0.3", 1),
        ("co2,co2_std", "9,0.5", 0.5),
        ("snow_depth,snow_depth_std", "9,0.5", 0.5),
        ("temp,temp_2sigma_err", "9,0.5", 0.25),
        ("temp,dewpoint_std,wind_std,error_code", "9,0.02,3,0", 1),
        ("Red_Mean,Blue_Mean,Blue_StdDev,Blue_StdErr", "9,3,2,1", 1),
        ("f,sigma_f", "9,0.4", 0.4),
        ("temp,sd", "9,0.4", 0.4),
        ("temp,sd (cm)", "9,35", 1),
        ("temp,sigma (kg/m3)", "9,24.5", 1),
    ],
)
def test_errors(headings, row, error):
    types = {headings.split(",")[0].lower(): "f"}
    found = quietly(f"lat,lon,{headings}\n5,40,{row}\n", KELVIN, types=types)
    assert found["error_std"] == pytest.approx([error])


@pytest.mark.parametrize("heading", ["error", "retrieval_error", "temperature_err", "t_err"])
def test_an_error_that_may_be_the_values_own_is_still_refused(heading):
    with pytest.raises(InputError, match="looks like the errors"):
        read(f"lat,lon,temp,{heading}\n5,40,9,1\n", types={"temp": "f"})


def test_a_bare_sd_that_is_too_large():
    (warning,) = read(beside("sd", "35")).warnings
    assert '"sd" = "error_std"' in warning
    assert quietly(beside("sd", "35"), columns={"sd": ""})["error_std"] == [1]
    assert quietly(beside("sd", "35"), error_std=None)["error_std"] == [35]


@pytest.mark.parametrize(
    ("heading", "kept"), [("f_qartod", "12"), ("F_FLAG_W", "26"), ("CTDSAL_FLAG_W", "2")]
)
def test_families_of_flags(heading, kept):
    name = heading.split("_")[0]
    text = f"lat,lon,{name},{heading}\n" + "".join(f"5,40,15,{flag}\n" for flag in "123469")
    for keys, expected in [({}, kept), ({"good_flags": (3,)}, "3")]:
        table = read(text, types={name.lower(): "f"}, **keys)
        flags = zip("123469", table.status, strict=True)
        assert "".join(flag for flag, status in flags if status == Status.USED) == expected
        assert not table.warnings


@pytest.mark.parametrize(
    "heading", ["position_qc", "Q_f", "f_status", "f_valid", "rejected", "suspect", "outlier"]
)
def test_other_flags(heading):
    text = beside(heading, "0", "1")
    (warning,) = read(text).warnings
    assert f"'{heading}'" in warning
    assert list(read(text, good_flags=(0,)).status) == [Status.USED, Status.QUALITY_FLAG]


def test_columns_that_are_no_flags():
    quietly(beside("status,q,q_qc,rh_valid", "active,3,1,0", "closed,4,4,1"))


@pytest.mark.parametrize(
    "text",
    [
        beside("time,timezone_name", "2020-01-01 19:00,Europe/Paris"),
        beside("time,hours_from_utc", "2020-01-01 20:00,2"),
        "# Time reference: UTC+02:00\n" + beside("time", "2020-01-01 20:00"),
        "# utc_offset_seconds: 19800\n" + beside("time", "2020-01-01 23:30"),
        "# From the local council\n# All times UTC\n" + beside("time", "2020-01-01 18:00"),
        beside("time (yyyy-MM-dd HH:mm),dst,zone", "2020-01-01 18:00,0,32"),
        beside("time,local_time", "2020-01-01 18:00,2020-01-01 20:00"),
        beside("date,HH24", "2020-01-01,18"),
        beside("date,hhmm (hrmn)", "2020-01-01,1800"),
        beside("Date(dd:mm:yyyy),Time(hh:mm:ss)", "01:01:2020,18:00:00"),
        beside("time", "2020 01 01 18:00 UTC"),
    ],
)
def test_times(text):
    assert quietly(text, window=24)["time"] == [0.75]
    assert quietly(text, cycling=True, time_units="hours since 2020-01-01")["time"] == [18]


def test_a_date_with_spaces():
    assert Date.of("1995 03 17 23:45 UTC") == Date(1995, 3, 17, 85500)


def test_columns_that_are_no_times():
    assert "time" not in quietly(beside("start_date", "1950-01-01", "1970-01-01"))
    text = beside("date,sun_hours,end_date", "2020-01-02,12,2024-01-01")
    assert quietly(text, window=24)["time"] == [1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (beside("time (Eastern Standard Time)", "2020-01-01 13:00"), "Eastern"),
        (beside("time (Beijing)", "2020-01-01 13:00"), "Beijing"),
        (beside("time,minutes_from_utc", "2020-01-01 13:00,-300"), "minutes_from_utc"),
        ("# All times local\n" + beside("time", "2020-01-01 13:00"), "All times local"),
    ],
)
def test_what_may_give_a_zone(text, words):
    (warning,) = read(text, window=24).warnings
    assert words in warning
    assert "observations.time_zone" in warning
    assert quietly(text, window=24, time_zone="-05:00")["time"] == [0.75]
    quietly(text)


@pytest.mark.parametrize("start", ["2020-01-01 17:00,3600", "2020-01-01,64800"])
def test_seconds_beside_a_date(start):
    text = beside("launch_time,seconds", start)
    assert '"seconds" = "second"' in "".join(read(text, window=24).warnings)
    assert quietly(text, window=24, columns={"seconds": "second"})["time"] == [0.75]


@pytest.mark.parametrize(("cell", "column"), [("New Year", "date"), ("18", "hour")])
def test_a_stated_time_is_never_dropped_silently(cell, column):
    (warning,) = read(beside("a", cell), columns={"a": column}).warnings
    assert "observations.columns" in warning

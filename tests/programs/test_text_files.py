"""States, series, forcing and dates in the text that programs read and write."""

import os
from pathlib import Path

import numpy as np
import pytest

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock
from hpcpf.formats.forcing import read_forcing
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.models.forcing import ForcingSettings
from hpcpf.observations.options import SetOptions
from hpcpf.parallel.communicator import Communicator
from hpcpf.programs.moments import Moment
from hpcpf.programs.placeholders import fill
from hpcpf.programs.series import SeriesFile
from hpcpf.programs.settings import SeriesSettings

ORDER = {"order": ("n", "ice(3)", "t")}
NAMELIST = {"text": "namelist"}
DATES = SetOptions(time_units="days since 1985-12-23")
THIRD = 1 / 3


def opened(tmp_path, text, keys, variables=("ice", "t")):
    (path := tmp_path / "state.txt").write_bytes(text.encode())
    if "template" in keys:
        (tmp_path / "form").write_text(keys["template"])
        keys = {"template": str(tmp_path / "form")}
    members = MemberFiles(
        PriorSettings(files=(str(path),), variables=variables, **keys), {}, expanded=True
    )
    members.read(Ensemble(Communicator(), 1, members.layout.state_size))
    return path, members.restart


@pytest.mark.parametrize(
    ("keys", "before", "after"),
    [
        (ORDER, "2 ! layers\r\n 3*0.0\r\n.25D+03", f"2 ! layers\r\n 0.0 {THIRD} 0.0\r\n7.0"),
        (ORDER, "\ufeff4*0,250", f"\ufeff0 0 {THIRD} 0,7"),
        (
            NAMELIST,
            "&S\n NAME='t=1 ! /',\n ICE= 2*0.0 ,0.0,\n T=2.5Q2/ t 3\n",
            f"&S\n NAME='t=1 ! /',\n ICE= 0.0 {THIRD} ,0.0,\n T=7.0/ t 3\n",
        ),
        (
            NAMELIST,
            "ice(1)=0. ice(2:3)=0. 0.\nt = 250. # K",
            f"ice(1)=0. ice(2:3)={THIRD} 0.\nt = 7.0 # K",
        ),
        (
            {"template": "Day 1 of '' \nIce {ice(3)}\nT = {t:8.2f} K"},
            "Day 31 of 'run a'\nICE 0. 0. 0.\nT =  250.00 K",
            f"Day 31 of 'run a'\nICE 0. {THIRD} 0.\nT =    7.00 K",
        ),
    ],
)
def test_a_state_is_read_and_only_its_changes_are_written(tmp_path, keys, before, after):
    path, restart = opened(tmp_path, before, keys)
    assert restart.read([path]).tolist() == [0, 0, 0, 250]
    restart.write([path], np.array([0, THIRD, 0, 7]), {})
    assert path.read_bytes().decode() == after
    assert restart.read([path]).tolist() == [0, THIRD, 0, 7]


def test_columns_are_layers_unless_they_have_places(tmp_path):
    text = "Dump of 3 layers\n# layer ice (kg) t [K]\n1 0.1-100 2\n2 -.5 3\n"
    path, restart = opened(tmp_path, text, {"text": "columns"})
    assert restart.read([path]).tolist() == [1e-101, -0.5, 2, 3]
    assert restart.layout.has_one_place
    path, restart = opened(tmp_path, "inflow t\r1 2\r", {"text": "columns"}, ("inflow", "t"))
    assert restart.read([path]).tolist() == [1, 2]
    text = "lat,lon,ice,t\n45,5,1,2\n46,5,3,4\n45,7,5,6\n"
    path, restart = opened(tmp_path, text, {"text": "columns"})
    assert set(restart.layout.names) == {"lat", "lon"}
    assert restart.read([path]).tolist() == [1, 3, 5, 2, 4, 6]


@pytest.mark.parametrize(
    ("keys", "text", "message"),
    [
        (ORDER, "1\n0 ****** 0 3", r"state\.txt: line 2: 'ice' is \*+, .* too wide"),
        (ORDER, "1 0 0 0\n\nNaN", "line 3: 't' is NaN"),
        (ORDER, "1 0 0 0 1e999", "no number"),
        (ORDER, "1 0 0.5-1.5 3", "it has 4 values and words, and prior.order has 5"),
        (ORDER, "999999999*0", "over ten million"),
        ({"order": ("ice(x)", "t")}, "1 2", "Write a name"),
        (NAMELIST, "ice = 1 t = 2 t = 3", "'t' is set twice"),
        (NAMELIST, "ice(2) = 1 ice(1) = 2 t = 3", "not in the order"),
        (NAMELIST, "ice = 1, , 3 t = 3", "line 1: .* leaves a value out"),
        ({"template": "ice {ice} t {t}"}, "t 1 ice 2", "it has 't' where form has 'ice'"),
        ({"text": "columns"}, "ice t\n1 2\n3\n", "line 3: there are 1 values below 2"),
    ],
)
def test_a_faulty_state_is_refused(tmp_path, keys, text, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, text, keys)


def test_a_value_that_outgrows_its_columns_is_refused(tmp_path):
    path, restart = opened(tmp_path, "  1.0  2.0", {"order": ("ice:5.1f", "t:5.1f")})
    with pytest.raises(InputError, match=r"123\.0 does not fit its 5 columns"):
        restart.write([path], np.array([1.0, 123.0]), {})


def series(tmp_path, text, wanted=(), **keys):
    """Of the steps that end on 25, 26 and 27 December."""
    (path := tmp_path / "out.txt").write_text(text)
    layout = Layout.of(Grid((), variables=["q"]))
    if text.startswith("time"):
        keys = {"time_units": DATES.time_units} | keys
    file = SeriesFile(SeriesSettings("out.txt", variables=("Q",), **keys), layout, DATES, 0.0, 1.0)
    return file.read(path, range(2, 5), wanted)[:, 0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date;Q (mm)\n24.12.1985;9\n25.12.1985;1,5\n26.12.1985;2\n27.12.1985;3\n", {}),
        ("time a q\n1.5 0 9\n2 0 .15D1\n2.5 0 9\n3 2*2\n4 NaN 3\n", {}),
        ("time q\n24 1.5\n48 2\n72 3\n", {"time_units": "hours since 1985-12-24"}),
        ("site a q\nCdP 0 1.5\nCdP 0 2\nCdP 0 3\nDone in 2 s\n", {"stamp": "none"}),
        ("a q\n***** 1.5\n0 2\n0 3\n", {"stamp": "none"}),
        ("0 1.5\n24 2\n48 3\nSTOP\n", {"stamp": "none", "headings": ("time", "q")}),
        (
            "".join(
                f"1985 12 {24 + k} 0 9\n1985 12 {24 + k} 12 {q}\n"
                for k, q in enumerate([1.5, 2, 3])
            ),
            {"stamp": "start", "headings": ("year", "month", "day", "hour", "q")},
        ),
    ],
)
def test_a_series_has_the_values_at_the_ends_of_its_steps(tmp_path, text, keys):
    assert series(tmp_path, text, [2, 3], **keys).tolist() == [1.5, 2, 3]


def test_a_series_may_lack_what_is_not_observed(tmp_path):
    assert np.array_equal(series(tmp_path, "time q\n2 NaN\n4 3\n"), [np.nan, np.nan, 3], True)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("time q\n2 1\n4 3\n", {}, r"in out\.txt, there is no row for 1985-12-26"),
        ("time q\n3 NaN\n4 3\n", {}, "line 2 has no finite value of 'q', for 1985-12-26"),
        ("time q\n3 *********\n4 3\n", {}, "line 2 has .* too wide"),
        ("time q\n3 1\n3 2\n4 3\n", {}, "line 3 has no time, or none later"),
        ("time q\n3 1\n4 3\n", {"time_units": ""}, r"model\.series\.time_units"),
        ("time q\n2 1\n2.5 1\n3 2\n", {"stamp": "start"}, "ends the step from 1985-12-26"),
        ("time q\n", {}, "no rows, so none for 1985-12-27"),
        ("time flow\n3 1\n", {}, "no column 'Q'"),
        ("q\n1\n2\n3\n", {}, 'stamp = "none"'),
        ("q\n0\n1\n2\n3\n", {"stamp": "none"}, "4 rows for the 3 steps"),
    ],
)
def test_a_faulty_series_is_refused(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        series(tmp_path, text, [3], **keys)


@pytest.mark.parametrize(
    ("units", "calendar", "zone", "text", "expected"),
    [
        ("days since 2024-02-28", "", "", "{end:%Y%m%d} {end} {end:.1f}", "20240301 2 2.0"),
        ("days since 2024-02-28", "noleap", "", "{end:%d.%m.%y %j}", "02.03.24 061"),
        (
            "days since 0850-02-28",
            "360_day",
            "",
            "{end:%F, %-d %b 0000}",
            "0850-02-30, 30 Feb 0000",
        ),
        ("90 minutes since 2024-07-01 21:30", "", "", "{end:%a %H:%M:%S %-H}", "Tue 00:30:00 0"),
        ("hours since 2024-07-01 21:00", "", "Europe/Paris", "{end:%d %H}", "02 01"),
    ],
)
def test_dates_take_any_format_in_the_runs_calendar(units, calendar, zone, text, expected):
    assert fill(text, {"end": Moment(2.0, Clock.of(units, calendar), zone)}) == expected


def test_a_date_needs_a_clock_and_a_known_format():
    with pytest.raises(InputError, match=r"observations\.time_units"):
        fill("{end:%Y}", {"end": Moment(2.0)})
    with pytest.raises(InputError, match="%Q is none of"):
        fill("{end:%Q}", {"end": Moment(2.0, Clock.of("days since 2024-01-01"))})


def forcing(path, **keys):
    return read_forcing(ForcingSettings(str(path), **keys), DATES, Layout([]))


def test_a_programs_copy_of_a_headless_table_has_its_form(tmp_path):
    rows = [f"1985  12  {day}   0  .100D-02   277.8  87480.\n" for day in (23, 24, 25)]
    (path := tmp_path / "met.txt").write_text("".join(rows))
    file = forcing(path, headings=("year", "month", "day", "hour", "snow", "air", ""))
    assert file.series.times.tolist() == [0, 1, 2]
    assert {n: v[0] for n, v in file.series.values.items()} == {"snow": 0.001, "air": 277.8}
    file.write(tmp_path / "copy", slice(1, 2), {"snow": np.array([THIRD])})
    assert (tmp_path / "copy").read_text() == f"1985  12  24   0 {THIRD}   277.8  87480.\n"


def test_forcing_from_a_workbook_reaches_a_program_as_csv(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    sheet = book.create_sheet("daily")
    for row in (["date", "rain"], ["", "mm/day"], ["24.12.1985", 1.5], ["25.12.1985", 2]):
        sheet.append(row)
    book.save(tmp_path / "weather.xlsx")
    file = forcing(tmp_path / "weather.xlsx", sheet="daily")
    assert (file.name, file.series.times.tolist()) == ("weather.csv", [1, 2])
    file.write(tmp_path / "copy", slice(1, 2), {"rain": np.array([0.25])})
    assert (tmp_path / "copy").read_text() == "date,rain\n,mm/day\n25.12.1985,0.25\n"


def test_the_fuldas_weather_is_read_as_it_is():
    path = Path(os.environ.get("HPCPF_REFERENCE_DATA", ""), "series", "fulda_climate.csv")
    if not path.exists():
        pytest.skip("needs HPCPF_REFERENCE_DATA")
    file = forcing(path)
    assert file.series.when(file.series.times[1]) == "1979-01-02 0:00:00"
    assert (np.diff(file.series.times) == 1).all()
    assert (file.series.values["Prec"][1], file.warnings) == (0.6, [])

"""Series as people keep them: with no header, with a row of units, and dated by their days."""

import pytest

from hpcpf.errors import InputError
from tests.series.gauges import read

SNOW = """\
1985  12  24    0.17    0.00    0.00
1985  12  25  -99.00    0.25  400.00
1985  12  26    0.29  -99.00  -99.00
1985  12  27    0.29    0.50  -99.00
"""
HEADINGS = ("year", "month", "day", "albedo", "depth", "swe")
RIVER = "date,tmean,Prec,Q\n#,°C,mm/day,m³/s\n24.12.1985,-16.5,1,143\n25.12.1985,-15.35,0.6,110\n"
FLOWS = [(23, "Q", 1.5), (24, "Q", 2.5)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "series.txt"


@pytest.mark.parametrize(
    "keys",
    [
        {"headings": HEADINGS, "types": {"depth": "snow", "swe": ""}},
        {"headings": ("year", "month", "day", "", "snow", "")},
        {"headings": ("year", "month", "day", "", "hs", ""), "variable": "snow"},
    ],
)
def test_some_columns_of_a_table_with_no_header(path, keys):
    found = read(path, SNOW, ("snow", "swe"), missing_values=(-99,), **keys)
    assert found == ([(23, "snow", 0), (24, "snow", 0.25), (26, "snow", 0.5)], [])


def test_a_code_that_is_not_listed_is_no_mass_of_snow(path):
    rows, (warning,) = read(path, SNOW, ("swe",), headings=HEADINGS)
    assert rows == [(23, "swe", 0), (24, "swe", 400)]
    assert "missing_values" in warning


@pytest.mark.parametrize(
    "text",
    [
        "1985-12-24,1.5\n1985-12-25,2.5\n",
        "24.12.1985;1,5\n25.12.1985;2,5\n",
        "Gauge 7 at the bridge\n# 2 columns\n\n1985-12-24 00:00\t1.5\n1985-12-25 00:00\t2.5\n",
        "1985-12-24 00:00 1.5\n1985-12-25 00:00 2.5\n",
        "Tag;Abfluss\n;L/s\n24.12.1985;1500\n25.12.1985;2500\n",
    ],
)
def test_headings_go_above_the_first_row_of_numbers(path, text):
    assert read(path, text, headings=("date", "Q"), state_units="m3/s") == (FLOWS, [])


@pytest.mark.parametrize(
    ("text", "headings", "words"),
    [
        (SNOW, (), "no header.*observations.headings"),
        (SNOW, HEADINGS[:5], "line 1: there are 6 cells, and observations.headings has 5"),
        (SNOW[:14] + "\n" + SNOW, HEADINGS, "line 1: there are 3 cells"),
        (SNOW + "1985 12 28 1\n", HEADINGS, "line 5: there are 4 cells"),
        ("swe,date\n1,1985-12-24\n", ("date", "swe"), "another column"),
    ],
)
def test_headings_that_do_not_fit_are_refused(path, text, headings, words):
    with pytest.raises(InputError, match=words):
        read(path, text, ("swe",), headings=headings)


@pytest.mark.parametrize(
    ("offset", "first"), [(0.0, 23), (1.0, 24), ("1 day", 24), ("-6 h", 22.75)]
)
def test_one_column_of_a_river_is_moved_by_the_offset(path, offset, first):
    found = read(path, RIVER, ("store", "flow"), types={"q": "flow"}, time_offset=offset)
    assert found == ([(first, "flow", 143), (first + 1, "flow", 110)], [])


def test_an_offset_must_be_a_length_of_the_models_time(path):
    with pytest.raises(InputError, match="time_offset must be a number, or a length"):
        read(path, RIVER, time_offset="1 month")
    with pytest.raises(InputError, match=r"time_offset.*set observations.time_units"):
        read(path, "time,Q\n1,2\n", time_offset="1 day", time_units="")


def test_a_row_of_units_is_heeded(path):
    assert read(path, RIVER, state_units="L/s")[0][0] == (23, "Q", 143000)
    with pytest.raises(InputError, match="cannot be converted to mm/day"):
        read(path, RIVER, state_units="mm/day")

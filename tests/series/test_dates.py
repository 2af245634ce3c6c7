"""No date is read by a guess."""

import pytest

from hpcpf.errors import InputError
from tests.series.gauges import read


def times(tmp_path, dates, **keys):
    text = "date,Q\n" + "".join(f'"{date}",1\n' for date in dates)
    rows, warnings = read(tmp_path / "q.csv", text, **keys)
    return [row[0] for row in rows], warnings


@pytest.mark.parametrize(
    ("dates", "order", "expected"),
    [
        (["02.12.1985", "24.12.1985"], "auto", [1, 23]),
        (["12/02/1985", "12/24/1985"], "auto", [1, 23]),
        (["02.12.85", "24.12.85"], "auto", [1, 23]),
        (["85-12-02"], "auto", [1]),
        (["02.12.1985"], "dmy", [1]),
        (["12.02.1985"], "mdy", [1]),
        (["01/01/1986", "01/01/1987"], "auto", [31, 396]),
        (["1985-12-02", "24/12/1985"], "auto", [1, 23]),
        (["24-Dec-85", "2-Dec-85 12:00"], "auto", [1.5, 23]),
        (["24. December 1985", "Dec 2, 1985", "3 Dec. 1985"], "auto", [1, 2, 23]),
        (["Dec 1985", "January 1986"], "auto", [0, 31]),
        (["1985-12", "1986-01"], "auto", [0, 31]),
        (["31405", "31405.25"], "excel", [23, 23.25]),
    ],
)
def test_dates_that_leave_no_doubt(tmp_path, dates, order, expected):
    assert times(tmp_path, dates, date_order=order) == (expected, [])


@pytest.mark.parametrize(
    ("dates", "order", "words"),
    [
        (["01/01/1985", "01/02/1985"], "auto", 'line 3.*date_order to "dmy" or "mdy"'),
        (["01.02.1985"], "auto", "line 2.*date_order"),
        (["24.12.05"], "auto", 'date_order to "dmy" or "ymd"'),
        (["24-Dec-05"], "auto", 'date_order to "dmy" or "ymd"'),
        (["24/12/1985", "12/25/1985"], "auto", "line 3.*order dmy"),
        (["24/12/1985"], "mdy", 'line 2.*suits observations.date_order = "mdy"'),
        (["31.02.1985"], "auto", "line 2.*date of the calendar"),
        (["31.12.49", "01.01.50"], "dmy", "from 49 to 50"),
        (["31405"], "auto", 'date_order = "excel"'),
    ],
)
def test_others_are_refused(tmp_path, dates, order, words):
    with pytest.raises(InputError, match=words):
        times(tmp_path, dates, date_order=order)


def test_short_years_of_an_older_run_are_doubted(tmp_path):
    _, (warning,) = times(tmp_path, ["24.12.35"], time_units="days since 1935-01-01")
    assert "starts in 2035" in warning


def test_serial_dates_are_in_the_tables_zone(tmp_path):
    assert times(tmp_path, ["31405"], date_order="excel", time_zone="+06:00")[0] == [22.75]

"""Calendars, units of time and zones, against dates that were worked out by hand."""

import numpy as np
import pytest

from hpcpf.errors import InputError
from hpcpf.formats.clock import UNIX, Clock, Date, has_origin


@pytest.mark.parametrize(
    ("units", "calendar", "value", "date"),
    [
        ("seconds since 2020-01-01", "utc", 3600, "2020-01-01 1:00:00"),
        ("seconds since 2016-12-31 23:59:00", "UTC", 121, "2017-01-01 0:01:00"),
        ("seconds since 2020-01-01", "tai", 3637, "2020-01-01 1:00:00"),
        ("seconds since 1958-01-01", "tai", 22645 * 86400 + 37, "2020-01-01 0:00:00"),
        ("seconds since 1980-01-06 00:00:00 GPS", "", 1261872018, "2020-01-01 0:00:00"),
        ("days since 1900-02-28", "proleptic_julian", 1, "1900-02-29 0:00:00"),
        ("days since 2001-02-28", "360.0 days in every year", 2, "2001-02-30 0:00:00"),
        ("days since 2004-02-28", "noLeapYear", 1, "2004-03-01 0:00:00"),
        ("hours since 2020-01-01", "none", 30, "2020-01-02 6:00:00"),
        ("day as %Y%m%d.%f", "proleptic_gregorian", 20200229.75, "2020-02-29 18:00:00"),
        ("month as %Y%m.%f", "", 202002.5, "2020-02-15 12:00:00"),
        ("year as %Y.%f", "", 2020.5, "2020-07-02 0:00:00"),
        ("decimal year", "360_day", 2020.5, "2020-07-01 0:00:00"),
        ("months since 1960-01-01", "standard", 721, "2020-02-01 0:00:00"),
        ("months since 1960-01-01", "360", 721.5, "2020-02-16 0:00:00"),
        ("months since 2020-01-31", "", 1, "2020-02-29 0:00:00"),
        ("years since 2000-03-01", "", 20, "2020-03-01 0:00:00"),
        ("Julian days", "", 2451545.25, "2000-01-01 18:00:00"),
        ("days since -4712-01-01 12:00:00", "julian", 2451545, "2000-01-01 12:00:00"),
        ("MJD", "", 51544.5, "2000-01-01 12:00:00"),
        ("hours since 2020-01-01 00:00 CET", "", 2, "2020-01-01 1:00:00"),
        ("hours since 2020-07-01 00:00 America/New_York", "", 2, "2020-07-01 6:00:00"),
        ("hours since 1-1-1 0:0:0 0:00", "noleap", 2, "0001-01-01 2:00:00"),
    ],
)
def test_readings_and_their_dates(units, calendar, value, date):
    clock = Clock.of(units, calendar)
    assert has_origin(units)
    assert clock.text(value) == date
    assert clock.at(Date.of(date)) == pytest.approx(value, rel=1e-14)
    days = Clock.of(f"days since {date}", clock.calendar)
    assert days.convert(np.array([value]), clock) == pytest.approx(0, abs=1e-8)
    assert clock.convert(np.zeros(1), days) == pytest.approx(value, rel=1e-14)


def test_digits_that_are_no_date_are_missing():
    times = UNIX.convert(np.array([19700102.5, 19700230, np.nan]), Clock.of("day as %Y%m%d.%f"))
    np.testing.assert_array_equal(times, [129600, np.nan, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        *("2020-03-08 1830", "2020-03-08T183000Z", "2020-03-08 6:30 PM", "March 8, 2020 6:30pm"),
        *(
            "2020-03-08 13:30 EST",
            "2020-03-08 19:30:00 (CET)",
            "2020-Mar-08 18:30",
            "08MAR2020 18:30",
        ),
        *("2020-03-09 00:00 UTC+5:30", "2020-03-08-18:30", "2020-03-08 19:30 Europe/Berlin"),
        *("2020-03-09 12:30 AM +06", "2020-W10-7T19:30+01:00"),
    ],
)
def test_spellings(text):
    assert UNIX.text(UNIX.at(Date.of(text))) == "2020-03-08 18:30:00"


@pytest.mark.parametrize("zone", ["CST", "IST", "local", "Mars/Olympus"])
def test_unclear_zones_are_refused(zone):
    with pytest.raises(InputError, match=f"time zone '{zone.lower()}'"):
        Clock.of(f"hours since 2020-01-01 00:00 {zone}")


def test_minutes_are_not_taken_for_a_zone():
    with pytest.raises(ValueError, match="2020"):
        Date.of("2020-03-08 12 10")

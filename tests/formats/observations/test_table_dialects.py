"""Small tables in the layouts of some providers and loggers."""

import numpy as np
import pytest

from hpcpf.errors import InputError
from tests.formats.observations.tables import read

PLACE = {"lat": 5.0, "lon": 40.0}
BUOY = """\
#YY  MM DD hh mm WDIR WSPD GST   PRES  ATMP  WTMP
#yr  mo dy hr mn degT m/s  m/s    hPa  degC  degC
2020 01 02 06 30  99 99.0   MM  999.0 999.0  13.5
2020 01 02 07 00 999  1.7  2.0 9999.0  15.8    MM
"""
OLD_BUOY = "YY MM DD hh WD   WSPD BAR    ATMP\n98 01 01 06 099 99.0 1013.0 999.0\n"
ISD = """\
2020 01 02 06   -56   -83 10132   270    31     8    -1 -9999
2020 01 02 07 -9999   -83 10132   270    31     8     5 -9999
"""
TOA5 = """\
"TOA5","mast","CR1000","1234","CR1000.Std.32","CPU:met.CR1","5678","Hourly"
"TIMESTAMP","RECORD","AirTC_Avg","WS","WS_Std"
"TS","RN","Deg C","meters/second","meters/second"
"","","Avg","Smp","Std"
"2020-01-02 06:00:00",0,-5.6,3,0.5
"2020-01-02 07:00:00",1,"NAN",3,0.5
"""
SOUNDING = """\
00000 Somewhere Observations at 06Z 02 Jan 2020

------------------------------------------
   PRES   HGHT   TEMP   DWPT   RELH   DRCT
    hPa     m      C      C      %    deg
------------------------------------------
 1000.0     86
  975.0    345   -5.6                  270

Station information and sounding indices
                   Station latitude: 5.00
                  Station longitude: 40.00
"""
ERDDAP = "station,time,wtmp\n,UTC,degree_C\nA,2020-01-02T06:00:00Z,13.5\n"
BOTTLES = """\
BOTTLE,20200301XYZ
EXPOCODE,DATE,TIME,LATITUDE,LONGITUDE,DEPTH,CTDPRS,CTDSAL,CTDSAL_FLAG_W
,,,,,METERS,DBAR,PSS-78,
X,20200102,0030,5,40,4000,5.0,35.1,2
END_DATA
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("text", "name", "values", "units", "hours"),
    [
        (BUOY, "wdir", [99, np.nan], "degree", [30.5, 31]),
        (BUOY, "wspd", [np.nan, 1.7], "m/s", [30.5, 31]),
        (BUOY, "pres", [999, np.nan], "hPa", [30.5, 31]),
        (BUOY, "atmp", [np.nan, 15.8], "degC", [30.5, 31]),
        (BUOY.replace("#", "# "), "wtmp", [13.5, np.nan], "degC", [30.5, 31]),
        (OLD_BUOY, "bar", [1013], "hPa", [6 - 8035 * 24]),
        (ISD, "air_temperature", [-5.6, np.nan], "degC", [30, 31]),
        (ISD, "precipitation_1h", [0, 0.5], "mm", [30, 31]),
        (TOA5, "airtc_avg", [-5.6, np.nan], "Deg C", [30, 31]),
        (SOUNDING, "temp", [np.nan, -5.6], "C", [30, 30]),
        (ERDDAP, "wtmp", [13.5], "degree_C", [30]),
        (BOTTLES, "ctdsal", [35.1], "PSS-78", [24.5]),
        ("time  a b c d e\n2020-01-02 06:00 1 2 3 4 5\n", "d", [4], "", [30]),
    ],
    ids=range(13),
)
def test_values_units_and_times(text, name, values, units, hours):
    table = read(text, types={name: "f"}, place=PLACE, window=1e6)
    np.testing.assert_array_equal(table.columns["value"], values)
    np.testing.assert_allclose(24 * table.columns["time"], hours)
    assert (table.units["value"], table.warnings) == (units, [])


def test_levels():
    sounding = read(SOUNDING, types={"temp": "f"}).columns
    assert [sounding[n][1] for n in ("lat", "lon", "pressure", "altitude")] == [5, 40, 97500, 345]
    assert "pressure" not in read(BUOY, types={"atmp": "f"}, place=PLACE).columns
    assert read(BOTTLES, types={"ctdsal": "f"}).columns["depth"] == pytest.approx([4.97], abs=0.01)


def test_what_is_cut_short_or_goes_on():
    with pytest.raises(InputError, match="line 4: there are 9 cells"):
        read(BUOY[:-13], types={"atmp": "f"}, place=PLACE)
    with pytest.raises(InputError, match="Give each table a file"):
        read(SOUNDING * 2, types={"temp": "f"})


def test_comments_and_totals_are_neither_units_nor_rows():
    table = read("lat,lon,f\n# as measured\ndegrees,degrees,K\n5,40,15\n")
    assert (len(table), table.units["value"]) == (1, "K")
    table = read("lat lon f a b\n# positions in degrees north east\n5 40 15 1 1\n")
    assert (len(table), table.units["value"]) == (1, "")
    assert len(read("site,lat,lon,f\nA,5,40,15\nB,5,40,15\nTotal,10,80,30\n")) == 2
    assert len(read("part,lat,lon,f\nTotal,5,40,15\nFine,5,40,15\nTotal,5,40,15\n")) == 3

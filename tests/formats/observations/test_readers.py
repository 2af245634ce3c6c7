"""Each reader: files as people save them, round trips, refusals, and mangled input."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.formats.observations.formats import read_file
from hpcpf.formats.observations.request import Request
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import Status

AXES = {"lat": np.arange(-85, 90, 10), "lon": np.arange(0, 360, 10)}
GLOBE = Layout.of(Grid((18, 36), variables=["t", "u"], coordinates=AXES))
CLEAN = "time,lat,lon,variable,value,error_std\n1,10.5,200,t,1.25,0.5\n2,-3,-20.25,u,-7,2\n"
HOURS = {"time_units": "hours since 1601-01-01"}


def layered(name, axes, **more):
    sizes = {d: len(axis) for d, axis in axes.items()} | GLOBE["t"].sizes
    return Field(name, GLOBE["t"].points, sizes, axes, **more)


def read(path, layout=GLOBE, cycling=True, **options):
    return read_file(Path(path), Request(layout, ObservationOptions(**options), cycling))


def read_text(tmp_path, text, **options):
    (tmp_path / "obs.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(tmp_path / "obs.csv", **options)


def content(table):
    return {name: list(values) for name, values in table.columns.items()} | {"k": list(table.kinds)}


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,,,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", " , ", "|", "   ")),
        CLEAN.replace(",", ";").replace(".", ","),
        re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
        CLEAN.upper(),
        CLEAN.replace("lat,lon", " Latitude (°N), Longitude [°E]").encode("cp1252"),
        CLEAN.replace("error_std", "Error Std"),
        CLEAN.replace("error_std", "error_variance").replace("0.5\n", "0.25\n")[:-2] + "4",
        "Buoys: time, lat and value of each\n\nsep=,\n" + CLEAN + "# the end\n",
        CLEAN.replace("\n1,", "\nUTC,degrees_north,degrees_east,,K,K\n1,"),
        CLEAN.replace("lat,lon", "lat (deg),lon (degrees)").replace(",", " "),
        "".join(f"{row},{9 if k else 'std'}\n" for k, row in enumerate(CLEAN.split())),
        "# " + CLEAN.replace("-7", "−7"),
        "".join(f'#{k},{row},"a, b"\n' for k, row in enumerate(CLEAN.split())),
        CLEAN.replace("\n2", "\n" + CLEAN.split()[0] + "\n2"),
    ],
)
def test_tables_as_people_save_them(tmp_path, saved):
    expected = {"time": [1, 2], "lat": [10.5, -3], "lon": [200, -20.25], "k": [0, 1]}
    expected |= {"value": [1.25, -7], "error_std": [0.5, 2]}
    assert content(read_text(tmp_path, saved)) == expected


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (CLEAN.replace("-7,2", "-7,0"), "line 3: error_std is 0"),
        (CLEAN.replace(",0.5", ",-0.5"), "line 2: error_std is -0.5"),
        (CLEAN.replace(",u,", ",v,"), "line 3: the variable 'v' is unknown"),
        (CLEAN[:-6], "line 3: there are 4 cells.*truncated"),
        (CLEAN.replace("1.25", "1,25"), "line 2: there are 7 cells"),
        (CLEAN.replace("1.25", "1_25"), "line 2: value is '1_25'"),
        (CLEAN.replace("1.25", "1.25 K"), "line 2: value"),
        (CLEAN.replace("1.25", "inf"), "line 2: value is infinite"),
        (CLEAN.replace("1.25", '"1.25'), "line 2: .*quotes"),
        (CLEAN.replace("lat,lon", "lon,lat"), "line 2: lat is 200"),
        (CLEAN.replace("lat,", "lat (km),"), "cannot be converted to degrees"),
        (CLEAN.replace("error_std", "error"), "Rename it error_std"),
        (CLEAN.replace("error_std", "value"), "both 'value' and 'value'"),
        (CLEAN.replace("error_std", "depth"), "gives no errors"),
        (CLEAN.replace("time", "when"), "line 1: there is no column 'time'"),
        (CLEAN.replace("variable", "what"), "line 2: no variable is named"),
        (CLEAN.replace("\n1,", "\n2020-01-01,"), "time_units"),
        (CLEAN.replace(",", ";").replace("1.25", "1,25"), "mix points and commas"),
        ("time;lat;lon;t;std\n1;2;3;1,250;1\n", "line 2: '1,250' could have decimals or thou"),
        ("time,lat,lon,t,std\n" + "1," * 2**20, "line 2: it has over a million characters"),
        ("obs,time,lat,lon,t,std\n0,1,2,3,4,1\n", "both 't' and 'obs' could hold"),
        ("date,time,lat,lon,t,std\n2020-01-02,6,2,3,4,1\n", "seem to give the time"),
        ("1,2,3\n", "no header"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0", "obs_sequence_tool"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, saved, words):
    with pytest.raises(InputError, match=rf"obs\.csv.*{words}"):
        read_text(tmp_path, saved)


def test_names_and_units_of_the_state_count(tmp_path):
    snow = Layout([layered("sd", {"p": np.array([1e5, 5e4])}, units="m")], units={"p": "Pa"})
    options = {"layout": snow, "cycling": False, "error_std": 0.1, "types": {"snow depth": "sd"}}
    for heading in ("sd", "Snow Depth (metres)"):
        table = read_text(tmp_path, f"lat,lon,p (Pa),{heading}\n1,2,9e4,3\n", **options)
        assert (table.columns["value"], table.columns["error_std"]) == ([3], [0.1])
    table = read_text(tmp_path, "lat,lon,p (hPa),sd [cm]\n1,2,900,3\n", **options)
    assert (table.columns["p"], table.columns["value"]) == ([9e4], [0.03])


def test_the_errors_of_netcdf_points(tmp_path):
    points = xr.Dataset({name: ("n", [5.0]) for name in ("lat", "lon", "t", "t_std")})
    points.assign(error_variance=("n", [4.0])).to_netcdf(tmp_path / "a.nc")
    assert read(tmp_path / "a.nc", cycling=False).columns["error_std"] == [2]
    points.rename(t_std="t_error").to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match="looks like the errors"):
        read(tmp_path / "b.nc", cycling=False, error_std=1)


def test_the_decimal_mark_settles_doubt(tmp_path):
    text = "time;lat;lon;t;std\n1;2;3;1,250;1\n"
    assert read_text(tmp_path, text, decimal=",").columns["value"] == [1.25]
    assert read_text(tmp_path, text, decimal=".").columns["value"] == [1250]


@pytest.mark.parametrize("cell", ["", "NaN", "N/A", "-999", "9.96921e36"])
def test_missing_values(tmp_path, cell):
    table = read_text(tmp_path, CLEAN.replace("1.25", cell))
    assert list(table.status) == [Status.MISSING, Status.USED]


def test_dates(tmp_path):
    text = CLEAN.replace("\n1,", "\n2020-01-02,").replace("\n2,", "\n2020-01-01T10:00+01:00,")
    table = read_text(tmp_path, text, time_units="6 hours since 2020-01-01")
    assert list(table.columns["time"]) == [4, 1.5]
    with pytest.raises(InputError, match="times must be dates"):  # such as a spreadsheet's serials
        read_text(tmp_path, CLEAN, **HOURS)


@pytest.mark.skipif(
    "HPCPF_REFERENCE_DATA" not in os.environ, reason="HPCPF_REFERENCE_DATA is unset"
)
def test_darts_own_files():
    folder, ring = Path(os.environ["HPCPF_REFERENCE_DATA"], "dart"), Grid(40, periodic=True)
    table = read(
        folder / "obs_seq.1d.final", Layout.of(ring), time_units="20 hours since 1601-01-01"
    )
    first = {name: values[0] for name, values in table.columns.items()}
    assert (len(table), first["x"], first["time"]) == (40, pytest.approx(15.6017004), 0.05)

    with pytest.raises(InputError, match=r"line \d+: the variable 'A\w+' is unknown"):
        read(folder / "obs_seq.final.ascii.small", cycling=False)
    parts = {"temperature": "t", "u_wind_component": "u", "v_wind_component": ""}
    types = {f"{a}_{b}": name for a in ("acars", "aircraft") for b, name in parts.items()}
    levels = {"p": np.array([1e5, 2e4])}
    air = Layout([layered("t", levels), layered("u", levels)])
    table = read(folder / "obs_seq.final.ascii.small", air, False, types=types, vertical="pressure")
    second = {name: values[1] for name, values in table.columns.items()}
    assert (second["lon"], second["lat"]) == pytest.approx((274.46, 40.01))
    assert (len(table), second["p"], second["error_std"], table.kinds[1]) == (10, 23950, 2.5, 1)
    assert table.status[2] == Status.UNUSED_TYPE

    types = {
        "land_sfc_pressure": "t",
        "marine_sfc_pressure": "t",
        "radiosonde_surface_pressure": "t",
    }
    table = read(folder / "obs_seq.out.GSI.small", cycling=False, types=types)
    assert (len(table), table.columns["value"][0]) == (3, pytest.approx(100680))

    types = {f"{a}_{b}": name for a in ("acars", "aircraft") for b, name in parts.items()}
    table = read(
        folder / "obs_seq.final.binary.small", air, False, types=types, vertical="pressure"
    )
    assert len(table) == 10
    assert ((table.columns["p"] > 1e4) & (table.columns["p"] < 1.1e5)).all()
    assert (abs(table.columns["value"][table.kinds == 0] - 255) < 50).all()

"""Each reader: files as people save them, round trips, refusals, and mangled input."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.experiment.given import Given
from hpcpf.formats.observations import dart, delimited, formats, points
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
        (CLEAN.replace("lat,", "lat (rad),"), "degrees"),
        (CLEAN.replace("error_std", "error"), "Rename it error_std"),
        (CLEAN.replace("error_std", "value"), "both 'value' and 'value'"),
        (CLEAN.replace("error_std", "depth"), "gives no errors"),
        (CLEAN.replace("time", "when"), "line 1: there is no column 'time'"),
        (CLEAN.replace("variable", "what"), "line 2: no variable is named"),
        (CLEAN.replace("\n1,", "\n2020-01-01,"), "time_units"),
        (CLEAN.replace(",", ";").replace("1.25", "1,25"), "mix points and commas"),
        ("time;lat;lon;t;std\n1;2;3;1,250;1\n", "line 2: '1,250' could have decimals or thou"),
        (CLEAN.replace("lon,", "lon (W),"), "north or east"),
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
    for headings in ("p (hPa),sd", "p,sd [cm]"):
        with pytest.raises(InputError, match="converts no units"):
            read_text(tmp_path, f"lat,lon,{headings}\n1,2,900,3\n", **options)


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


def sample(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 30)
    return {
        "time": rng.integers(0, 10**4, count).astype(float),
        "lat": rng.uniform(-90, 90, count),
        "lon": rng.uniform(0, 360, count),
        "value": rng.normal(size=count) * 10.0 ** rng.integers(-9, 9, count),
        "error_std": np.exp(rng.normal(size=count)),
        "k": np.sort(rng.integers(0, 2, count)),
    }


def as_table(path, data):
    columns = {name: values.tolist() for name, values in data.items() if name != "k"}
    columns["variable"] = ["tu"[k] for k in data["k"]]
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def as_listed_points(path, data, form="NETCDF3_CLASSIC"):
    columns = {name: ("obs", values) for name, values in data.items() if name != "k"}
    labels = ("obs", np.array(["t", "u"])[data["k"]])
    xr.Dataset(columns | {"variable": labels}).to_netcdf(path, format=form)


def as_cf_points(path, data):
    dataset = xr.Dataset()
    for k, name in enumerate("tu"):
        mine, along = {key: values[data["k"] == k] for key, values in data.items()}, f"obs{k}"
        dataset[f"phi{k}"] = along, mine["lat"], {"units": "degrees_north"}
        dataset[f"lam{k}"] = along, mine["lon"], {"standard_name": "longitude"}
        clock = {"standard_name": "time", "units": "minutes since 1601-01-02"}
        dataset[f"when{k}"] = along, 60 * (mine["time"] - 24), clock
        dataset[f"e{k}"] = along, mine["error_std"], {"standard_name": "x standard_error"}
        dataset[name] = along, mine["value"], {"ancillary_variables": f"e{k}"}
    dataset.to_netcdf(path)


def as_dart(path, data):
    count = len(data["k"])
    text = " obs_sequence\nobs_kind_definitions\n 2\n 5 T\n 6 U\n num_copies: 2 num_qc: 1\n"
    text += f" num_obs: {count} "
    text += f"max_num_obs: {count}\ntruth\nobservations\nQC\n first: 1 last: {count}\n"
    for n, (time, lat, lon, value, std, k) in enumerate(zip(*data.values(), strict=True)):
        text += f" OBS {n + 1}\n 9.0\n {value}\n 0.0\n -1 -1 -1\nobdef\nloc3d\n"
        text += f" {np.radians(lon)} {np.radians(lat)} 1.0 2\nkind\n {5 + k}\n" + "extra 1 2\n" * (
            n % 2
        )
        text += f" {int(time % 24 * 3600)} {int(time // 24)}\n {std**2}\n"
    path.write_text(text)


def clock_of(write):
    return {} if write is as_table else HOURS


WRITERS = [as_table, as_listed_points, as_cf_points, as_dart]


@pytest.mark.parametrize("write", [*WRITERS, lambda p, d: as_listed_points(p, d, "NETCDF4")])
def test_round_trips(tmp_path, write):
    for seed in range(12):
        write(tmp_path / "obs", data := sample(seed))
        found = content(read(tmp_path / "obs", **clock_of(write)))
        assert set(found) == set(data)
        for name, values in data.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-13)


@pytest.mark.parametrize("write", [as_table, as_listed_points, as_dart])
def test_mangled_files_are_read_or_refused(tmp_path, write):
    write(tmp_path / "obs", sample(1))
    whole, rng, refused = (tmp_path / "obs").read_bytes(), np.random.default_rng(0), 0
    junk = [b"", b"\n", b",", b'"', b"\0", b"\xff", b"-", b"e999", b"9" * 400, b"nan", b" "]
    for _ in range(400):
        data = bytearray(whole)
        for at in rng.integers(0, len(data), rng.integers(1, 4)):
            piece = junk[rng.integers(len(junk))]
            data[at : at + (len(piece) if write is as_listed_points else rng.integers(8))] = piece
        (tmp_path / "bad").write_bytes(data)
        try:
            table = read(tmp_path / "bad", **clock_of(write))
            given = Given(table, GLOBE, np.zeros(len(table), np.int64))
        except InputError:
            refused += 1
        else:
            assert np.isfinite([given.values, np.log(given.std), *given.stencils.positions.T]).all()
    assert 40 < refused < 400


@pytest.mark.parametrize("write", [as_listed_points, as_cf_points, as_dart])
def test_truncated_files_are_refused(tmp_path, write):
    write(tmp_path / "obs", sample(2))
    whole = (tmp_path / "obs").read_bytes()
    for length in [len(whole) - 4, *np.random.default_rng(0).integers(0, len(whole) - 4, 60)]:
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut"):
            read(tmp_path / "cut", **HOURS)


@pytest.mark.parametrize("write", WRITERS)
def test_limits(tmp_path, monkeypatch, write):
    write(tmp_path / "obs", sample(1))
    for module in (dart, delimited, points):
        monkeypatch.setattr(module, "MOST_OBSERVATIONS", 3)
    with pytest.raises(InputError, match="the limit is"):
        read(tmp_path / "obs", **clock_of(write))
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", formats.LARGEST_TEXT + 1)
    with pytest.raises(InputError, match="4 GiB"):
        read(tmp_path / "huge")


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
    with pytest.raises(InputError, match="obs_sequence_tool"):
        read(folder / "obs_seq.final.binary.small")

"""Places, levels, errors and flags under the headings that people give them."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcpf
from hpcpf.account import Verdict
from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.levels import GROUND, SEA_LEVEL
from hpcpf.observations.status import Status
from tests.formats.observations.tables import beside, quietly, read, with_levels

OCEAN, AIR = with_levels("z", [0, -100, -500]), with_levels("z", [10, 1000, 5000])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("lat,NS,lon,EW", "0.51,S,70.25,W"),
        ("lat,lon,lat_hemisphere,lon_dir", "0.51,-70.25,South,w"),
        ("lat,hem,lon,hem", "0.51,S,70.25,W"),
        ("lat,lon,wind_dir", "-0.51,-70.25,E"),
        ("lat,lon", "0.51S,W 70.25"),
        ("lat,lon", "0°30'36''S,70° 15.0′ W"),
        ("lat,lon", "-0:30:36,-70 15"),
        ("lat_S,lon_W", "0.51,70.25"),
        ("Latitude South,longitude (°W)", "0.51,70.25"),
        ("lat_degS,longitude_degrees_west", "0.51,70.25"),
        ("lat,lon (°W)", "-0.51,70.25W"),
        ("lat_deg,lat_min,lat_sec,N/S,lon_deg,lon_min", "0,30,36,S,-70,15"),
        ("lat,lat_min,lat_max,lon", "-0.51,-1,0,-70.25"),
        ("lat,ns,lon,ew", "0030.600,S,07015.000,W"),
        ("lat (ddmm.mm),lon (dddmm.mm)", "-30.6,-7015"),
        ("decimalLatitude,station_lon", "-0.51,-70.25"),
        ("lat,lon,B", "-0.51,0,-70.25"),
    ],
)
def test_places(headings, row):
    text, keys = f"{headings},f\n{row},15\n", {"columns": {"b": "lon"}}
    frame = pd.read_csv(io.StringIO(text), dtype=str if "0030" in row else None)
    for source in (text, frame):
        found = quietly(source, **keys)
        assert found["lat"] + found["lon"] == pytest.approx([-0.51, -70.25])


def test_a_fixed_place():
    found = quietly("f\n15\n16\n", OCEAN, place={"Latitude": 5.0, "lon": 40.0, "depth": 3.0})
    assert (found["lat"], found["lon"], found["depth"]) == ([5, 5], [40, 40], [3, 3])
    found = quietly("# Latitude: 5.5 S\n# Longitude = 40\nf,other\n15,1\n")
    assert (found["lat"], found["lon"]) == ([-5.5], [40])


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("f\n15\n", {}, r"no column 'lat'.*observations\.place"),
        ("f\n15\n", {"place": {"lta": 1.0}}, r"observations\.place cannot have 'lta'"),
        ("easting,northing,f\n5e5,4e6,15\n", {}, "'easting' and 'northing'.*projection"),
        ("lat,lon,f\n5E,40,15\n", {}, "line 2: lat is '5E'"),
        ("lat,lon,f\n5.5-,40,15\n", {}, "line 2: lat is '5.5-'"),
        ("lat,ns,lon,f\n-5,N,40,15\n", {}, "line 2: lat is '-5'.*not both"),
        (beside("a", "1"), {"columns": {"a": "hieght"}}, "Did you mean 'height'"),
        (beside("a", "1"), {"time_zone": "CST"}, r"observations\.time_zone is 'CST'"),
        (beside("f_err", "1"), {}, r"looks like the errors.*observations\.columns"),
        (beside("error_std (95% CI)", "1"), {}, "how many standard deviations"),
        (beside("f_rmse", "1"), {"error_std": None}, "how many standard deviations"),
    ],
)
def test_refusals(text, keys, words):
    with pytest.raises(InputError, match=words):
        read(text, **keys)


def test_degrees_against_a_plane():
    with pytest.raises(InputError, match="it has latitudes and longitudes, and the state lies"):
        read("lat,lon,value\n1,2,3\n", Layout.of(hpcpf.Grid((4, 4))))


@pytest.mark.parametrize(
    ("heading", "cell", "column"),
    [
        ("height (m AGL)", "30", "height_above_ground"),
        ("Height above ground (km)", "0.03", "height_above_ground"),
        ("z_agl_m", "30", "height_above_ground"),
        ("sensor_height", "30", "height_above_ground"),
        ("altitude [m above ground]", "30", "height_above_ground"),
        ("height (masl)", "30", "altitude"),
        ("height_msl", "30", "altitude"),
        ("geopotential height_m", "30", "altitude"),
        ("Elevation (m a.s.l.)", "30", "elevation"),
        ("station_height", "30", "elevation"),
        ("depth_cm", "3000", "depth"),
        ("depth_mm", "30000", "depth"),
        ("SampleDepth", "30", "depth"),
        ("wave_height", "30", None),
        ("snow_depth", "30", None),
        ("elevation (deg)", "30", None),
    ],
)
def test_vertical_headings(heading, cell, column):
    for layout in ([], [AIR]):
        found = quietly(beside(heading, cell), *layout)
        rest = {n: v for n, v in found.items() if n not in ("lat", "lon", "value", "error_std")}
        assert rest == ({column: pytest.approx([30])} if column else {})


def test_a_measured_depth_beats_a_nominal_one():
    for headings in ("nominal_depth,depth", "depth,measured_depth"):
        assert quietly(beside(headings, "50,80", "50,", "50,-999"), OCEAN)["depth"] == [80, 50, 50]
    found = quietly(beside("nominal_depth,pres (dbar)", "50,80.46", "50,"), OCEAN)
    assert found["depth"] == pytest.approx([80, 50], abs=0.02)


def test_a_state_without_levels_needs_no_heights():
    text = beside("height,depth,depth,alt (inHg),pressure", 'tall,1,2,29.9,"1,013"')
    assert quietly(text)["value"] == [15]
    assert quietly("lat,lon,pres (hPa)\n5,40,990\n", types={"pres": "f"})["value"] == [990]


@pytest.mark.parametrize(
    ("name", "above", "heading", "column"),
    [
        ("height", "", "height (m AGL)", "height"),
        ("height", GROUND, "Height (m AGL)", "height"),
        ("height", SEA_LEVEL, "height (m AGL)", "height_above_ground"),
        ("altitude", SEA_LEVEL, "altitude (m MSL)", "altitude"),
    ],
)
def test_a_dimension_called_height(name, above, heading, column):
    assert quietly(beside(heading, "30"), with_levels(name, [10, 100], above))[column] == [30]


@pytest.mark.parametrize(
    ("headings", "row", "error"),
    [
        ("dewpoint,dewpoint_std", "5,0.02", 1),
        ("lat_err,position_uncertainty", "5,0.02", 1),
        ("dewpoint,std,f_std", "5,0.02,0.4", 0.4),
        ("sigma_f", "0.4", 0.4),
        ("f_err (K)", "0.4", 0.4),
        ("f_sd", "0", 1),
        ("f_var", "0.16", 1),
        ("f_sd", "0.4", 1),
        ("error_std (2 sigma)", "0.8", 0.4),
        ("f_err_3sigma", "1.2", 0.4),
        ("uncertainty (k=2)", "0.8", 0.4),
        ("f_uncertainty (95%)", "0.784", 0.4),
        ("f_ci95", "0.784", 1),
    ],
)
def test_errors(headings, row, error):
    assert quietly(beside(headings, row))["error_std"] == pytest.approx([error], rel=1e-4)


@pytest.mark.parametrize(("heading", "cell"), [("f_sd", "0.4"), ("f_var", "0.16")])
def test_a_scatter_serves_for_want_of_an_error(heading, cell):
    assert quietly(beside(heading, cell), error_std=None)["error_std"] == pytest.approx([0.4])


def test_flags_and_biases():
    text = beside("f_qc,other,other_qc,f_bias", "1,0,4,0.5", "4,0,1,")
    table = read(text, good_flags=(1,), columns={"f_bias": "bias"})
    assert (list(table.columns["value"]), table.warnings) == ([14.5, 15], [])
    assert list(table.status) == [Status.USED, Status.QUALITY_FLAG]
    assert quietly(text, columns={"f_qc": "", "f_bias": ""})["value"] == [15, 15]
    quietly(beside("qc,offset", "1,0", "1,0") + "5,40,,9,0\n")


@pytest.mark.parametrize(
    ("text", "layout", "words"),
    [
        (beside("qc", "1", "4"), [], "observations.good_flags"),
        (beside("f_flag", "G", "B"), [], "observations.good_flags"),
        (beside("bias", "0.3"), [], '"bias" = "bias"'),
        (beside("z", "2", "3000"), [], '"z" = "height"'),
        (beside("lat_offset", "0.3"), [], "'lat_offset'"),
        ("lat,lon (°W),f\n5,-70,15\n", [], "degrees west and negative"),
        (beside("depth,sensor_depth", "400,20"), [OCEAN], '"sensor_depth" = "depth"'),
        (beside("depth,pres (dbar)", "400,20"), [OCEAN], "disagrees with their pressure"),
    ],
)
def test_doubts(text, layout, words):
    (warning,) = read(text, *layout).warnings
    assert words in warning
    assert "observations.columns" in warning


def test_every_column_is_in_the_account():
    text = "station,date,hour,lat,lon,air_temperature,rain\nOslo,2020-01-01,6,5,40,15,0\n"
    table = read(text, types={"air_temperature": "f"})
    verdicts = {item.name: item.verdict for item in table.account}
    assert [verdicts[name] is Verdict.UNDERSTOOD for name in text.split()[0].split(",")] == [
        *(False, True, True, True, True, True, False)
    ]
    assert table.quantities == [("air_temperature", "air_temperature")]
    points = xr.Dataset({"lat": 5, "lon": 40, "f": ("n", [1.0], {"standard_name": "wind_speed"})})
    assert read(points).quantities == [("f", "wind_speed")]


def test_a_heading_that_no_file_has():
    states = np.random.default_rng(0).standard_normal((4, 8))
    keys = {"observations.columns": {"spot": "x", "hieght": ""}}
    with pytest.warns(UserWarning, match="observations.columns names 'hieght'") as caught:
        hpcpf.analyse(states, hpcpf.Grid(8), {"spot": 1, "value": [0.0], "std": 1}, "none", keys)
    assert len(caught) == 1

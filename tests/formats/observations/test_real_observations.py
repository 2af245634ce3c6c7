"""Public files of observations, against a plain parse of each."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError

REAL = Path(os.environ.get("HPCPF_REFERENCE_DATA", "/nowhere")) / "real"
pytestmark = [
    pytest.mark.skipif(not REAL.is_dir(), reason="needs HPCPF_REFERENCE_DATA"),
    # The priors are made up, so they do not fit every observation.
    pytest.mark.filterwarnings("error:hpcpf", "ignore:.*(has lost track|unlike the rest)"),
]


def globe(mean, spread, units, depths=()):
    axes = {"depth": list(depths)} if depths else {}
    axes |= {"lat": np.arange(-90.0, 91, 15), "lon": np.arange(0.0, 360, 20)}
    noise = np.random.default_rng(0).standard_normal((8, *map(len, axes.values())))
    return xr.Dataset(
        {"f": (("realization", *axes), mean + spread * noise, {"units": units})}, axes
    )


def used(prior, file, **keys):
    settings = {f"observations.{key}": value for key, value in keys.items()}
    analysis = hpcpf.analyse(prior, None, REAL / file, "none", settings)
    rows = analysis.feedback["status"] == "used"
    return {name: column[rows] for name, column in analysis.feedback.items()}, analysis.summary[
        "observations"
    ]


OCEAN = globe(288.15, 8, "K", [0.0, 500, 3000])


def test_argo():
    with pytest.warns(UserWarning, match="several times, 2012-03-26"):
        found, _ = used(OCEAN, "argo_float.nc", types={"TEMP": "f"}, error_std=0.3)
    file = xr.load_dataset(REAL / "argo_float.nc")
    names = "TEMP_ADJUSTED_QC", "PRES_ADJUSTED_QC", "POSITION_QC", "JULD_QC"
    flags = xr.broadcast(*(file[name].isin([b"1", b"2"]) for name in names))
    good = np.logical_and.reduce(flags)
    assert len(found["value"]) == good.sum() == 5730
    np.testing.assert_allclose(
        found["value"], file.TEMP_ADJUSTED.values[good].astype(float) + 273.15
    )
    pressure = file.PRES_ADJUSTED.values[good]  # Saunders's (1981) formula, near the equator
    np.testing.assert_allclose(
        found["depth"], (1 - 5.92e-3) * pressure - 2.21e-6 * pressure**2, atol=0.5
    )
    assert set(found["error_std"]) == {0.3}
    with pytest.raises(InputError, match=r"13,021 quality flag.*say that they are bad"):
        used(OCEAN, "argo_bad_float.nc", types={"TEMP": "f"})


def test_ioda():
    def group(file, name):
        return xr.load_dataset(REAL / file, group=name)

    found, _ = used(globe(10, 9, "degC"), "ioda_with_errors.nc", types={"virtualTemperature": "f"})
    value, error, flag = (
        group("ioda_with_errors.nc", n).virtualTemperature.values
        for n in ("ObsValue", "ObsError", "PreQC")
    )
    good = (flag <= 3) & (error < 1e8) & np.isfinite(value)
    np.testing.assert_allclose(found["value"], value[good].astype(float) - 273.15)
    np.testing.assert_allclose(found["error_std"], error[good], 1e-6)

    keys = {"types": {"maximumTemperature": "f"}, "error_std": 1}
    found, _ = used(globe(290, 9, "K"), "ioda_surface.nc", **keys)
    value = group("ioda_surface.nc", "ObsValue").maximumTemperature.values
    rows = np.nonzero(np.isfinite(value))
    np.testing.assert_array_equal(found["value"], value[rows])
    np.testing.assert_array_equal(
        found["lon"], group("ioda_surface.nc", "MetaData").longitude[rows[0]]
    )


def test_metars_need_their_units():
    keys = {"types": {"Temp": "f"}, "error_std": 1}
    with pytest.warns(UserWarning, match=r"standard deviations away.*observations\.units"):
        used(globe(290, 5, "K"), "metars.csv", **keys)
    found, _ = used(globe(290, 5, "K"), "metars.csv", units="degC", **keys)
    rows = [row for row in csv.DictReader((REAL / "metars.csv").open()) if row["Temp"].strip()]
    np.testing.assert_allclose(found["value"], [float(row["Temp"]) + 273.15 for row in rows])


@pytest.mark.filterwarnings("ignore:hpcpf. the observations have several times")
def test_ragged_profiles(tmp_path):
    file = xr.load_dataset(REAL / "cf_ragged.nc", decode_cf=False)
    keys = {"types": {"temperature": "f"}, "error_std": 0.1}
    good = (
        file.temperature_qc.isin([1, 2]).values
        & (abs(file.temperature.values) < 99)
        & (abs(file.depth.values) < 1e4)
    )
    found, _ = used(OCEAN, "cf_ragged.nc", **keys)
    np.testing.assert_allclose(found["value"], file.temperature.values[good].astype(float) + 273.15)
    file.drop_vars(["precise_lat", "precise_lon", "precise_time"]).to_netcdf(tmp_path / "plain.nc")
    found, _ = used(OCEAN, tmp_path / "plain.nc", **keys)
    lat = file.latitude.values.repeat(file.rowSize)
    np.testing.assert_array_equal(found["lat"], lat[good & (abs(lat) < 90)])


def test_a_gridded_product():
    keys = {"types": {"chlor_a": "f"}, "relative_error": 0.35}
    found, _ = used(globe(1e-6, 1e-7, "kg m-3"), "chlorophyll_l3.nc", **keys)
    values = xr.load_dataset(REAL / "chlorophyll_l3.nc").chlor_a.to_series().dropna()
    values = values[(values >= np.float32(0.001)) & (values <= 100)]
    np.testing.assert_allclose(found["value"], values * 1e-6, 1e-6)
    np.testing.assert_allclose(found["error_std"], values * 0.35e-6, 1e-6)
    np.testing.assert_allclose(found["lon"], values.index.get_level_values("lon"), 1e-6)


def test_darts_ocean_profiles():
    records = [
        text.split() for text in (REAL / "dart_ocean_profiles.out").read_text().split(" OBS ")[1:]
    ]
    depths = np.array([float(words[10]) for words in records if float(words[2]) == 0])
    types = {f"{kind}_TEMPERATURE": "f" for kind in ("FLOAT", "MOORING", "BOTTLE", "CTD", "XBT")}
    found, _ = used(globe(15, 8, "degC", [0.0, 500, 3000]), "dart_ocean_profiles.out", types=types)
    np.testing.assert_array_equal(found["depth"], depths)
    found, counts = used(globe(25, 8, "degC"), "dart_ocean_profiles.out", types=types)
    assert (len(found["value"]), counts["off_grid"]) == ((depths <= 10).sum(), (depths > 10).sum())

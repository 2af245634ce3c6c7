import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from tests.states import expected_increment, gaspari_cohn

AXES = {"lat": [0.0, 1, 2], "lon": [10.0, 11, 12, 13]}
SURFACE = np.arange(12.0).reshape(3, 4)
S = np.array([-0.9, -0.6, -0.3, -0.1])


def ensemble(levels, **more):
    """Each member is its own number plus that of the level."""
    values = np.arange(4.0)[:, None, None] + np.arange(5.0)[:, None, None, None] + np.zeros((3, 4))
    return xr.Dataset({"t": (("realization", "k", "lat", "lon"), values), **more}, AXES | levels)


def seen_at(dataset, settings=None, **level):
    """The fractional level with which each observation was compared, or its status."""
    count = len(next(iter(level.values())))
    rows = {"lat": 1, "lon": 12, "value": np.zeros(count), "error_std": 1} | level
    feedback = hpcpf.analyse(dataset, ["t"], rows, "none", settings).feedback
    levels = np.round(-feedback["forecast_departure"] - 2, 6)
    return [k if s == "used" else s for k, s in zip(levels, feedback["status"], strict=True)]


def plane(values):
    return ("lat", "lon"), values


OCEAN = {"eta": plane(SURFACE / 10), "depth": plane(100 + 30 * SURFACE)}
AIR = {"ps": plane(9e4 + 500 * SURFACE)}
FORMULAS = {
    "ocean_sigma_coordinate": OCEAN | {"sigma": ("k", S)},
    "ocean_s_coordinate": OCEAN | {"s": ("k", S), "a": 4.0, "b": 0.4, "depth_c": 20.0},
    "ocean_s_coordinate_g1": OCEAN | {"s": ("k", S), "C": ("k", S**3), "depth_c": 20.0},
    "ocean_s_coordinate_g2": OCEAN | {"s": ("k", S), "C": ("k", S**3), "depth_c": 20.0},
    "atmosphere_sigma_coordinate": AIR | {"sigma": ("k", -S), "ptop": 5e3},
    "atmosphere_hybrid_sigma_pressure_coordinate": AIR
    | {"a": ("k", -S / 9), "b": ("k", S**2), "p0": 1e5},
    "atmosphere_ln_pressure_coordinate": {"p0": 1e5, "lev": ("k", 1 + S)},
    "atmosphere_hybrid_height_coordinate": {
        "a": ("k", 900 * (1 + S)),
        "b": ("k", -S),
        "orog": plane(9 * SURFACE),
    },
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_cfs_formulas_agree_with_cf_xarray(kind):
    pytest.importorskip("cf_xarray")
    terms = " ".join(f"{term}: {term}_" for term in FORMULAS[kind])
    attributes = {"standard_name": kind, "formula_terms": terms, "axis": "Z"}
    dataset = ensemble(
        {"k": ("k", S, attributes)}, **{f"{n}_": v for n, v in FORMULAS[kind].items()}
    )
    theirs = dataset.copy(deep=True)
    for name, standard in (
        ("eta_", "sea_surface_height_above_geoid"),
        ("depth_", "sea_floor_depth_below_geoid"),
        ("orog_", "surface_altitude"),
        ("a_", "atmosphere_hybrid_height_coordinate"),
    ):
        if name in theirs:
            theirs[name].attrs["standard_name"] = standard
    theirs.cf.decode_vertical_coords(outnames={"k": "z"})
    z = theirs.z.broadcast_like(theirs.t[0]).sel(lat=1, lon=12).values
    if kind in ("ocean_s_coordinate", "ocean_s_coordinate_g1"):
        # cf_xarray misprints these two. This is ROMS's Vtransform 1, with its Vstretching 1.
        c = 0.6 * np.sinh(4 * S) / np.sinh(4) + 0.2 * (np.tanh(4 * S + 2) / np.tanh(2) - 1)
        z = 20 * S + 260 * (S**3 if "g1" in kind else c)
        z += 0.6 * (1 + (z / 280 if "g1" in kind else S))
    if "ocean" in kind:
        level = {"depth": [*-z, -(z[1] + z[2]) / 2]}
    elif "height" in kind:
        level = {"height": [*z, (z[1] + z[2]) / 2]}
    else:
        level = {"pressure": [*z, np.sqrt(z[1] * z[2])]}
    assert seen_at(dataset, **level) == [0, 1, 2, 3, 1.5]


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        ([10.0, 30, 60, 100], {"units": "m", "positive": "down"}),
        ([-10.0, -30, -60, -100], {"units": "meters"}),
        ([1000.0, 3000, 6000, 10000], {"units": "centimeters", "positive": "down"}),
    ],
)
def test_depths_whatever_the_axis(values, attributes):
    dataset = ensemble({"k": ("k", values, attributes)})
    found = seen_at(dataset, depth=[0, 20, 119, 121, np.nan, -999])
    assert found == [0, 0.5, 3, "off_grid", "missing", "missing"]
    assert seen_at(dataset, level=[1.25, 4]) == [1.25, "off_grid"]
    with pytest.raises(InputError, match=r"pressure of the levels.*variables\.t\.vertical"):
        seen_at(dataset, pressure=[1e5])


def test_levels_that_differ_between_members_are_those_of_the_mean():
    pressure = np.array([900.0, 700, 500, 300])[:, None, None] + np.zeros((3, 4))
    along = "realization", "k", "lat", "lon"
    extra = np.arange(5.0)[:, None, None, None] * 10 + 0 * pressure
    dataset = ensemble({}, base=(along[1:], pressure, {"units": "hPa"}), extra=(along, extra))
    settings = {"variables.t.vertical": ["base", "extra"]}
    assert seen_at(dataset, settings, pressure=[72000, 1000]) == [1, "off_grid"]


def test_the_sea_floor_is_land():
    dataset = ensemble({"k": ("k", [10.0, 30, 60, 100], {"units": "m", "positive": "down"})})
    dataset["t"][:, 2:, 1] = np.nan
    assert seen_at(dataset, depth=[40, 50]) == [1, "land"]


def test_a_field_without_levels_is_the_surface():
    dataset = ensemble({}).isel(k=0)
    assert seen_at(dataset, depth=[0, 9, 500, np.nan]) == [0, 0, "off_grid", 0]
    dataset.coords["z"] = (), 500.0, {"units": "m", "positive": "down"}
    dataset.t.attrs["coordinates"] = "z"
    assert seen_at(dataset, depth=[0, 510]) == ["off_grid", 0]


@pytest.mark.parametrize(
    ("axis", "level", "gaps"),
    [
        (
            {"k": ("k", [900.0, 700, 500, 300], {"units": "hPa"})},
            {"pressure": 6e4},
            np.log(np.array([9, 7, 5, 3]) / 6),
        ),
        ({}, {"level": 0.25}, np.arange(4) - 0.25),
    ],
)
def test_a_vertical_radius_is_in_ln_p_or_in_levels(axis, level, gaps):
    dataset = ensemble(axis)
    row = {"lat": 1, "lon": 12, "value": [10.0], "error_std": 1} | level
    method = {"name": "letkf", "radius": np.inf, "vertical_radius": 1.0, "inflation": 1}
    analysis = hpcpf.analyse(dataset, None, row, method)
    prior, d = dataset.t.values[:, :, 0, 0], analysis.summary["innovation_mean"]
    expected = expected_increment(prior, prior[:, 0], d, 1, 0 * gaps, 1, gaspari_cohn(gaps, 1))
    np.testing.assert_allclose(
        (analysis.states.t - dataset.t).mean("realization")[:, 0, 0], expected, atol=1e-9
    )
    with pytest.raises(InputError, match="needs a variable with levels"):
        hpcpf.analyse(dataset.isel(k=0, drop=True), None, row | {"pressure": np.nan}, method)


def test_a_dimension_called_height_that_only_numbers_the_levels():
    metres = ("k", "lat", "lon"), np.array([4000.0, 2000, 1000, 500])[:, None, None] + 0 * SURFACE
    dataset = ensemble({"k": [1.0, 2, 3, 4]}, z_mc=(*metres, {"units": "m"})).rename(k="height")
    assert seen_at(dataset, height=[2, 1500]) == ["off_grid", 1.5]


def test_one_level_of_a_dataset_keeps_its_depth():
    dataset = ensemble({"k": ("k", [125.0, 200, 300, 400], {"units": "m", "positive": "down"})})
    assert seen_at(dataset.isel(k=0), depth=[0, 125]) == ["off_grid", 0]

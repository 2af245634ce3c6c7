"""Valid ranges that are no bounds, and bounds that no file states."""

import math

import numpy as np
import pytest
from netCDF4 import Dataset
from numpy.testing import assert_allclose, assert_array_equal

import hpcpf
from tests.formats.states.restart_files import FAR, RADIUS, analysed, dataset, noise, seen
from tests.states import analyse_in

#: The last member has one value far beyond those of all others.
VALUES = (15 + noise()).astype("f4")
VALUES[-1, 0, -1] = 25.123
ROWS = [seen("f", 18.5, 0.1)]


def members(values=VALUES, name="f", **attributes):
    made = dataset(("y", "x"), {name: values}, kind=values.dtype)
    made[name].attrs = attributes
    return made


def read(folder):
    """As a reader that honours the valid range sees them."""
    found = []
    for path in sorted(folder.glob("m*.nc")):
        with Dataset(path) as file:
            found.append(np.ma.filled(file["f"][:].astype(float), np.nan))
    return np.array(found)


def own_range(values):
    return {"valid_range": [values.min(), values.max()]}


def own_ends(values):
    return {"valid_min": values.min(), "valid_max": values.max()}


def own_packing(values):
    """The type has room to spare, and the valid range has none."""
    scale = float(np.ptp(values)) / 10_000
    stored = np.rint((values - values.min()) / scale).astype("i2")
    packing = {"scale_factor": scale, "add_offset": float(values.min())}
    return packing | {"valid_range": np.array([0, 10_000], "i2"), "stored": stored}


def range_in_floats(values):
    return own_packing(values) | own_range(values)


def only_some(values):
    return own_range(values) if values.max() < 20 else {}


@pytest.mark.filterwarnings("ignore:WARNING. valid_range not used")
@pytest.mark.parametrize("own", [own_range, own_ends, own_packing, range_in_floats, only_some])
def test_each_member_s_own_range(tmp_path, own):
    for k, values in enumerate(VALUES):
        attributes = own(values)
        member = members(attributes.pop("stored", values)[None], **attributes)
        member.isel(realization=0).to_netcdf(tmp_path / f"m{k}.nc")
    prior = {"files": "m*.nc", "variables": ["f"]}
    outcome = analyse_in(tmp_path, prior, ROWS, radius=RADIUS)
    before, after = read(tmp_path), read(tmp_path / "out")
    free, _ = analysed(None, members(before), ["f"], ROWS, "dataset")
    assert free.f[:, 2, 2].min() > before[:-1].max()
    assert not [warning for warning in outcome.warnings if "clipped" in warning]
    assert_allclose(after, free.f, atol=1e-3)
    assert_array_equal(after[..., FAR:], before[..., FAR:])


@pytest.mark.parametrize("form", ["files", "one file", "dataset"])
def test_the_first_member_s_extremes_on_all(tmp_path, form):
    after, _ = analysed(tmp_path, members(**own_range(VALUES[0])), ["f"], ROWS, form)
    free, _ = analysed(None, members(), ["f"], ROWS, "dataset")
    assert_array_equal(after.f, free.f)
    assert after.f.valid_range[1] >= after.f[0].max() > VALUES[0].max()


@pytest.mark.parametrize("high", [18.0, 17.95, 6 * math.pi - 1])
def test_a_common_range_is_a_bound(tmp_path, high):
    values = np.minimum(VALUES, 17)
    after, _ = analysed(tmp_path, members(values, valid_max=np.float32(high)), ["f"], ROWS)
    assert after.f.max() == np.float32(high) == after.f.valid_max


@pytest.mark.parametrize(
    ("name", "attributes", "bounds"),
    [
        ("f", {"standard_name": "lwe_thickness_of_precipitation_amount"}, (0, None)),
        ("f", {"standard_name": "sea_surface_swell_wave_mean_period"}, (0, None)),
        ("f", {"standard_name": "ocean_mixed_layer_thickness_defined_by_sigma_t"}, (0, None)),
        ("f", {"standard_name": "relative_humidity", "units": "%"}, (0, None)),
        ("f", {"standard_name": "surface_albedo", "units": "1"}, (0, 1)),
        ("f", {"standard_name": "surface_albedo", "units": "%"}, (0, 100)),
        ("f", {"standard_name": "surface_net_downward_shortwave_flux"}, (None, None)),
        ("f", {"standard_name": "water_evaporation_flux"}, (None, None)),
        ("f", {"standard_name": "tendency_of_sea_ice_thickness"}, (None, None)),
        ("f", {"standard_name": "sea_surface_height_above_geoid"}, (None, None)),
        ("f", {"standard_name": "wind_speed", "long_name": "Anomaly"}, (None, None)),
        ("RAINNC", {}, (0, None)),
        ("hs", {}, (0, None)),
        ("h", {"long_name": "surface elevation"}, (None, None)),
        ("h", {"standard_name": "geopotential_height"}, (None, None)),
    ],
)
def test_quantities_with_bounds(name, attributes, bounds):
    found = hpcpf.describe(members(VALUES / 30, name, **attributes), [name])[name].bounds
    assert [end if math.isfinite(end) else None for end in (found.minimum, found.maximum)] == [
        *bounds
    ]


def test_values_end_a_guess_without_a_word(tmp_path):
    values = abs(noise())
    values[-1, 0, -1] = -0.1
    after, warnings = analysed(tmp_path, members(values, "h"), ["h"], [seen("h", -0.2, 0.1)])
    assert not warnings
    assert after.h[-1, 0, -1] == -0.1


@pytest.mark.parametrize(
    ("keys", "minimum"),
    [({"standard_name": "wind_speed"}, 0), ({"standard_name": "none"}, -math.inf)],
)
def test_the_user_s_standard_name_decides(keys, minimum):
    settings = {f"variables.f.{key}": value for key, value in keys.items()}
    layout = hpcpf.describe(members(standard_name="specific_humidity"), ["f"], settings=settings)
    assert layout["f"].bounds.minimum == minimum

import numpy as np
import pytest
import xarray as xr
from netCDF4 import Dataset

import hpcpf
from hpcpf.errors import InputError
from tests.states import analyse_in, load_members, save_members, smooth

AXES = {"lat": np.arange(8.0), "lon": np.arange(10.0)}
SEA = np.broadcast_to(AXES["lon"] < 6, (8, 10))
VALUES = smooth(AXES["lat"][:, None], AXES["lon"])
AT_THE_COAST = {"lat": 3, "lon": 5.4, "value": [0.0], "error_std": 1}
PRIOR = {"files": "mem*/state.nc", "variables": ["t"]}


def ensemble(values, attributes=None, **more):
    return xr.Dataset({"t": (("realization", "lat", "lon"), values, attributes), **more}, AXES)


def predicted(dataset, settings=None):
    return -hpcpf.analyse(dataset, ["t"], AT_THE_COAST, "none", settings).summary["innovation_mean"]


def test_land_that_holds_zero_is_found_and_told():
    dataset, right = ensemble((20 + VALUES) * SEA), pytest.approx(20 + VALUES[:, 3, 5].mean())
    with pytest.warns(UserWarning, match="0 in every member at 40%.*taken for land"):
        assert predicted(dataset) == right
    assert predicted(dataset, {"variables.t.mask": "none"}) != right
    for name, mask in (("LANDMASK", ~SEA), ("mask_rho", SEA)):
        assert predicted(dataset.assign({name: (("lat", "lon"), mask * 1)})) == right
    other = dataset.assign(ocean=(("lon", "lat"), SEA.T))
    assert predicted(other, {"variables.T.mask": "ocean"}) == right


@pytest.mark.filterwarnings("error")
def test_what_is_not_a_mask():
    land = {"LANDMASK": (("lat", "lon"), ~SEA * 1)}
    air = 0.6 * VALUES[:, 3, 5].mean() + 0.4 * VALUES[:, 3, 6].mean()
    assert predicted(ensemble(VALUES, **land)) == pytest.approx(air)
    ice = np.clip(0.2 * (5 - AXES["lon"]) + 0.05 * VALUES, 0, 1)
    for attributes in ({"standard_name": "sea_ice_area_fraction"}, {}):
        assert predicted(ensemble(ice, attributes)) == pytest.approx(
            0.6 * ice[:, 3, 5].mean() + 0.4 * ice[:, 3, 6].mean()
        )


@pytest.mark.parametrize("odd", [0, 4])
def test_the_member_with_other_gaps_is_named(tmp_path, odd):
    dataset = ensemble(VALUES.copy())
    dataset.t[odd, 2, 2] = np.nan
    save_members(tmp_path, dataset)
    with pytest.raises(InputError, match=f"mem{odd}/state.nc: 't' of member {odd} differs.*NaN.$"):
        analyse_in(tmp_path, PRIOR, [AT_THE_COAST | {"value": 0}])


def test_of_two_members_with_unlike_gaps_both_are_named(tmp_path):
    dataset = ensemble(VALUES.copy()).isel(realization=[0, 1])
    dataset.t[0, 2, 2] = np.nan
    save_members(tmp_path, dataset)
    with pytest.raises(InputError, match=r"mem0/state.nc: .* may lie in \S*mem1/state.nc"):
        analyse_in(tmp_path, PRIOR, [AT_THE_COAST | {"value": 0}])


def test_a_little_outside_the_valid_range_is_data_and_a_code_is_land(tmp_path):
    values = np.where(SEA, np.clip(VALUES, -2, 0.9) + 2, -1.0)
    values[1, 0, 0] = -0.01
    save_members(tmp_path, ensemble(values, {"valid_range": [0.0, 3.0]}))
    outcome = analyse_in(tmp_path, PRIOR, [AT_THE_COAST | {"value": 0}], name="none")
    after = load_members(tmp_path / "out").t.values
    assert (outcome.summary["clipped_values"], after[1, 0, 0]) == (1, 0)
    assert (after[:, ~SEA] == -1).all()


def test_an_analysis_that_the_packing_cannot_hold_is_warned_of(tmp_path):
    packing = {"dtype": "i2", "scale_factor": 2e-4, "_FillValue": -32768}
    save_members(tmp_path, ensemble(np.where(SEA, VALUES, np.nan)), encoding={"t": packing})
    rows = [AT_THE_COAST | {"value": 20, "error_std": 0.01}]
    summary = analyse_in(tmp_path, PRIOR, rows, radius=300).summary
    at_the_end = (load_members(tmp_path / "out").t.values > 32766.5 * 2e-4).sum()
    assert 0 < summary["clipped_values"] == at_the_end
    assert any("less of the analysis than the scores" in w for w in summary["warnings"])


def test_the_output_is_a_copy_with_one_record_changed(tmp_path):
    values = np.stack([VALUES, VALUES + 1, VALUES + 2], axis=1) / 10 + 0.5
    attributes = {
        "checksum": "AB12",
        "actual_range": np.float32([0, 9]),
        "standard_name": "sea_ice_area_fraction",
    }
    dataset = xr.Dataset(
        {
            "t": (("realization", "time", "lat", "lon"), values, attributes),
            "step": ("time", [1, 2, 3], {"checksum": "C3"}),
        },
        AXES,
    )
    packing = {"dtype": "i2", "scale_factor": -3e-4, "add_offset": 0.50005, "_FillValue": -32768}
    save_members(tmp_path, dataset, encoding={"t": packing})
    rows = [AT_THE_COAST | {"value": -3, "error_std": 0.01}]
    with pytest.raises(InputError, match=r"varies along time.*prior\.record"):
        analyse_in(tmp_path, PRIOR, rows)
    with pytest.raises(InputError, match="record is 3, and 't' has 3 times"):
        analyse_in(tmp_path, PRIOR | {"record": 3}, rows)
    assert analyse_in(tmp_path, PRIOR | {"record": -2}, rows, radius=300).summary["clipped_values"]
    with Dataset(tmp_path / "mem0/state.nc") as old, Dataset(tmp_path / "out/mem0/state.nc") as new:
        assert (new["t"].dtype, new["step"].checksum) == (np.int16, "C3")
        assert "checksum" not in new["t"].ncattrs()
        np.testing.assert_array_equal(new["t"][::2], old["t"][::2])
        np.testing.assert_allclose(
            new["t"].actual_range, [new["t"][:].min(), new["t"][:].max()], 1e-6
        )
        assert 0 <= new["t"][1].min() < 3e-4


def test_a_dataset_comes_back_as_it_came():
    dataset = ensemble(
        np.where(SEA, VALUES, np.nan).astype("f4"), {"units": "K"}, other=("lon", np.arange(10))
    )
    dataset = dataset.transpose("lon", "realization", "lat")
    copy = dataset.copy(deep=True)
    analysis = hpcpf.analyse(dataset, observations=AT_THE_COAST, filter="etkf").states
    grid = hpcpf.Grid((8, 10), coordinates=AXES)
    plain = hpcpf.analyse(
        dataset.t.transpose("realization", "lat", "lon"), grid, AT_THE_COAST, "etkf"
    )
    xr.testing.assert_identical(dataset, copy)
    copy.t.values = plain.states.transpose(2, 0, 1).astype("f4")
    xr.testing.assert_allclose(analysis, copy)
    assert (analysis.t.dtype, analysis.t.attrs) == (np.float32, {"units": "K"})

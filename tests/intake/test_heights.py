"""Heights above the ground and above the sea, and depths in layers. Fields equal their heights."""

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from tests.intake.comparing import (
    LON,
    PLANE,
    analysed,
    everywhere,
    members,
    predicted,
    prior,
    warnings_of,
)

LEVELS = np.array([10.0, 1000, 2000, 3000, 4000])
#: 1,200 m at the observations' longitude.
HILL = everywhere(1.0) * 100 * LON
GROUND = PLANE, HILL, {"standard_name": "surface_altitude", "units": "m"}


def on_axis(attributes, name="z", **more):
    axis = {name: (name, LEVELS, {"units": "m", "positive": "up"} | attributes)}
    return prior(axis, f=members(everywhere(LEVELS), (name, *PLANE)), **more)


def hybrid(terms, **more):
    attributes = {"standard_name": "atmosphere_hybrid_height_coordinate", "formula_terms": terms}
    return on_axis(attributes, **more)


def test_a_height_above_the_ground_follows_the_terrain():
    dataset = hybrid("a: z b: b orog: hill", b=("z", np.ones(5)), hill=(PLANE, HILL))
    found = analysed(dataset, ["f"], lon=[12, 14.5], height_above_ground=2000)
    assert (predicted(found), warnings_of(found)) == ([2000, 2000], [])
    assert predicted(analysed(dataset, ["f"], lon=[12, 14.5], altitude=2000)) == [800, 550]
    assert predicted(analysed(dataset, ["f"], height=2000)) == [800]


@pytest.mark.parametrize(
    ("attributes", "name"),
    [
        ({"standard_name": "height"}, "z"),
        ({"standard_name": "height"}, "height"),
        ({"long_name": "Height above ground"}, "z"),
        ({"units": "m AGL"}, "z"),
    ],
)
def test_an_altitude_among_levels_above_the_ground(attributes, name):
    dataset = on_axis(attributes, name, orog=GROUND)
    assert predicted(analysed(dataset, ["f"], altitude=2000)) == [800]
    assert predicted(analysed(dataset, ["f"], height_above_ground=2000)) == [2000]
    bare = dataset.drop_vars("orog")
    assert predicted(analysed(bare, ["f"], altitude=2000, elevation=500)) == [1500]
    with pytest.raises(InputError, match=r"no file gives the ground.*variables\.f\.ground"):
        analysed(bare, ["f"], altitude=2000)
    assert predicted(analysed(bare, ["f"], {"variables.f.ground": "none"}, altitude=2000)) == [2000]


def test_levels_that_do_not_say_what_they_count_from():
    flat = analysed(on_axis({}), ["f"], height_above_ground=2000)
    assert (predicted(flat), warnings_of(flat)) == ([2000], [])
    hilly = on_axis({}, orog=GROUND)
    (warning,) = warnings_of(analysed(hilly, ["f"], height_above_ground=2000))
    assert "variables.f.heights_above" in warning
    told = analysed(hilly, ["f"], {"variables.f.heights_above": "sea level"}, agl=2000)
    assert (predicted(told), warnings_of(told)) == ([3200], [])


def test_a_plain_height_is_the_fields_own_and_doubted_where_that_may_be_wrong():
    from_ground = on_axis({"standard_name": "height"}, orog=GROUND)
    found = analysed(from_ground, ["f"], height=2000)
    assert predicted(found) == [2000]
    assert "observations.columns" in warnings_of(found)[0]
    from_sea = on_axis({"standard_name": "altitude"})
    assert warnings_of(analysed(from_sea, ["f"], height=2000, elevation=1500)) == []
    assert (
        "below its station" in warnings_of(analysed(from_sea, ["f"], height=90, elevation=1500))[0]
    )


def test_the_ground_is_the_lowest_face_of_wrfs_levels():
    faces = 9.81 * (everywhere([0, 1000, 2000, 3000]) + HILL)
    along = "bottom_top_stag", *PLANE
    dataset = prior(
        f=members(everywhere([500, 1500, 2500]), ("bottom_top", *PLANE)),
        PH_2=(along, faces / 4, {"units": "m2 s-2"}),
        PHB=(along, faces * 3 / 4, {"units": "m2 s-2"}),
        HGT=(PLANE, HILL, {"units": "m"}),
    )
    assert predicted(analysed(dataset, ["f"], agl=[700, 2000])) == [700, 2000]
    dataset = dataset.drop_vars("HGT").assign(PH_2=(along, 0 * faces), PHB=(along, faces))
    assert predicted(analysed(dataset, ["f"], agl=[700, 2000])) == [700, 2000]


def test_omitted_formula_terms_are_zero():
    assert predicted(analysed(hybrid("a: z"), ["f"], height=1500)) == [1500]
    assert predicted(analysed(hybrid("a: z"), ["f"], agl=1500)) == [1500]
    with pytest.raises(InputError, match="they need 'hill'"):
        analysed(hybrid("a: z b: b orog: hill", b=("z", np.ones(5))), ["f"], height=1500)


def test_the_oceans_double_sigma():
    terms = "sigma: z depth: floor z1: z1 z2: z2 a: a href: href k_c: kc"
    attributes = {"standard_name": "ocean_double_sigma_coordinate", "formula_terms": terms}
    numbers = {"z1": 60.0, "z2": 20.0, "a": 1.0, "href": 200.0, "kc": 2}
    dataset = prior(
        {"z": ("z", [0.25, 0.75, 1.25, 1.75], attributes)},
        f=members(everywhere(range(4)), ("z", *PLANE)),
        floor=(PLANE, everywhere(200)),
        **numbers,
    )
    # At the reference depth the two parts meet at (60 + 20) / 2.
    assert predicted(analysed(dataset, ["f"], depth=[10, 30, 80, 160])) == [0, 1, 2, 3]


def layered(thickness, name="h", dimension="Layer", axis=(10.0, 30, 60, 120), **attributes):
    """The field is each layer's depth, and absurd where the layer has vanished."""
    middles = thickness.cumsum(axis=0) - thickness / 2
    along = dimension, *PLANE
    return prior(
        {dimension: (dimension, list(axis), {"units": "m", "positive": "down"})} if axis else {},
        f=members(np.where(thickness > 0.01, middles, 9e3), along),
        **{name: (along, thickness, {"units": "m"} | attributes)},
    )


def test_each_column_of_layers_is_read_at_the_depth_itself():
    thickness = everywhere([20, 180, 400, 400])
    thickness[:, :, 3] = np.array([100, 0.001, 0.001, 500])[:, None]
    found = analysed(layered(thickness), ["f"], lon=12.25, depth=[110, 300, 0, 700, 1001])
    # At the surface each column gives its top layer. At 700 m the shallower one is land.
    assert predicted(found) == pytest.approx([110, 300, 0.75 * 10 + 0.25 * 50, 700, "land"])
    assert warnings_of(found) == []


def test_thicknesses_replace_an_axis_only_if_they_contradict_it():
    cmip = {"name": "thkcello", "dimension": "lev", "standard_name": "cell_thickness"}
    near = layered(everywhere([20, 20, 42, 80]), **cmip)
    assert predicted(analysed(near, ["f"], depth=120)) == [122]
    far = layered(everywhere([20, 180, 400, 400]), **cmip)
    assert predicted(analysed(far, ["f"], depth=110)) == [110]
    assert predicted(analysed(far, ["f"], {"variables.f.thickness": "none"}, depth=30)) == [110]


def test_thicknesses_by_the_key_and_in_hycoms_pascals():
    dataset = layered(everywhere([20, 180, 400, 400]), "dp", "layer", ())
    dataset["dp"] = dataset.dp.dims, dataset.dp.values * 9806, {"units": "Pa"}
    assert predicted(analysed(dataset, ["f"], {"variables.f.thickness": "dp"}, depth=255)) == [255]
    assert predicted(analysed(dataset.rename(dp="thknss"), ["f"], depth=255)) == [255]


def test_nominal_layers_without_their_thickness_are_doubted():
    dataset = layered(everywhere([20, 180, 400, 400])).drop_vars("h")
    assert warnings_of(analysed(dataset, ["f"], depth=30)) == []
    dataset.Layer.attrs["long_name"] = "Layer z-rho"
    assert "variables.f.thickness" in warnings_of(analysed(dataset, ["f"], depth=30))[0]


def test_hybrid_levels_without_formula_terms():
    axis = {
        "pfull": (
            "pfull",
            [200.0, 550, 850],
            {"units": "mb", "long_name": "ref full pressure level"},
        )
    }
    dataset = prior(axis, f=members(everywhere(range(3)), ("pfull", *PLANE)))
    nominal = analysed(dataset, ["f"], pressure=55000)
    assert predicted(nominal) == [1]
    assert "only nominal" in warnings_of(nominal)[0]
    assert warnings_of(analysed(dataset, ["f"], level=1)) == []
    assert (
        warnings_of(analysed(dataset, ["f"], {"variables.f.vertical": "pfull"}, pressure=55000))
        == []
    )
    dataset = dataset.assign(ps=(PLANE, everywhere(7e4), {"units": "Pa"}))
    dataset.attrs |= {"ak": [0.0, 2e4, 1e4, 0], "bk": [0.0, 0.2, 0.6, 1]}
    true = analysed(dataset, ["f"], pressure=[43000, 61000])
    assert (predicted(true), warnings_of(true)) == ([1, 2], [])


def test_the_depth_of_the_water_says_nothing_of_the_air():
    assert predicted(analysed(on_axis({}), ["f"], depth=50, height=1000)) == [1000]


@pytest.mark.parametrize("kept", [slice(None, None, 2), slice(2, None)])
def test_some_of_a_models_fixed_levels_keep_their_axis(kept):
    depths = np.arange(5.0, 100, 10)
    dataset = layered(everywhere([10] * 10), "thkcello", "lev", tuple(depths)).isel(lev=kept)
    assert predicted(analysed(dataset, ["f"], depth=60)) == [60]


def test_layers_that_are_numbered_from_the_floor():
    dataset = layered(everywhere([25, 50, 75, 100]), "thkcello", "k", ()).isel(
        k=slice(None, None, -1)
    )
    dataset = dataset.assign_coords(k=("k", [1.0, 2, 3, 4], {"positive": "up"}))
    assert predicted(analysed(dataset, ["f"], depth=80)) == [80]


@pytest.mark.parametrize("name", ["height_above_sea_floor", "barometric_altitude"])
def test_levels_with_a_zero_of_their_own_are_doubted(name):
    found = analysed(on_axis({"standard_name": name}), ["f"], altitude=2000)
    assert "a zero of their own" in warnings_of(found)[0]


def test_fvcoms_currents_take_their_depths_from_the_nodes():
    terms = {"standard_name": "ocean_sigma/general_coordinate"}
    terms["formula_terms"] = "sigma: siglay eta: zeta depth: h"
    centres = {"latc": ("nele", [41.0, 41, 43]), "lonc": ("nele", [11.0, 13, 12])}
    dataset = xr.Dataset(
        {
            "f": members(np.outer([0, 1], np.ones(3)), ("siglay", "nele"), coordinates="siglay"),
            "h": ("node", [30.0, 60, 90, 120, 300]),
            "nv": (("nele", "three"), [[1, 2, 3], [2, 3, 4], [3, 4, 5]]),
        },
        centres | {"siglay": (("siglay", "node"), np.outer([-0.25, -0.75], np.ones(5)), terms)},
    )
    # The first triangle is 60 m deep, so its layers lie at 15 and 45 m.
    assert predicted(analysed(dataset, ["f"], lat=41, lon=11, depth=[15, 30])) == [0, 0.5]


@pytest.mark.parametrize("name", ["height", "altitude", "z"])
def test_an_axis_in_kilometres(name):
    dataset = on_axis({"standard_name": "altitude"}, name, orog=GROUND)
    dataset = dataset.assign_coords(
        {name: (name, LEVELS / 1e3, dataset[name].attrs | {"units": "km"})}
    )
    assert predicted(analysed(dataset, ["f"], **{"altitude (m)": 2000})) == [2000]
    assert predicted(analysed(dataset, ["f"], agl=500)) == [1700]

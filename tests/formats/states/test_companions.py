"""What a model restarts from changes with what is analysed."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpcpf
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.formats.states.datasets import MemberDataset
from hpcpf.formats.states.settings import Reading
from hpcpf.parallel.communicator import Communicator
from tests.formats.states.restart_files import (
    FAR,
    LAT,
    LON,
    MEMBERS,
    VAPOUR,
    analysed,
    cice,
    dataset,
    nemo,
    noise,
    seen,
    wrf,
)

FORMS = ("files", "one file", "dataset", "streamed")


@pytest.fixture(params=FORMS)
def form(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr("hpcpf.offline.prior.STREAMED_VALUES", 0)
        monkeypatch.setattr("hpcpf.geometry.slabs.SLAB_VALUES", 1)
        monkeypatch.setattr("hpcpf.formats.states.companions.member.SLAB_VALUES", 1)
    return request.param


def change(after, before, name):
    return after[name].values - before[name].values


def said(members, names):
    description = MemberDataset(members, names, Reading(), {}).description
    ensemble = Ensemble(Communicator(), 1, description.layout.state_size)
    ensemble.states[:] = 0
    items = description.settle(ensemble, str).account
    return "; ".join(item.text for item in items if item.name == "restart")


@pytest.mark.parametrize("names", [["T", "QVAPOR"], ["QVAPOR"], ["THM", "QVAPOR"], ["THM"]])
def test_wrf_s_temperatures_agree(tmp_path, form, names):
    before = wrf()
    kept = before.copy(deep=True)
    row = seen(names[0], 0.012, 0.001, level=1) if len(names[0]) > 3 else seen(names[0], 4, level=1)
    after, warnings = analysed(tmp_path, before, names, [row], form)
    assert not warnings
    assert_allclose(after.THM, (after["T"] + 300.0) * (1 + VAPOUR * after.QVAPOR) - 300, atol=1e-4)
    assert abs(change(after, before, "THM")).max() > 0.3
    assert change(after, before, "T").any() == (names != ["QVAPOR"])
    for name in ("T", "THM"):
        assert not change(after, before, name)[..., FAR:].any()
    xr.testing.assert_identical(before, kept)


def test_wrf_without_moist_theta(tmp_path):
    after, _ = analysed(tmp_path, wrf(0), ["T", "QVAPOR"], [seen("T", 2, level=1)])
    assert_allclose(after.THM, after["T"], atol=1e-6)
    assert said(wrf(0), ["QVAPOR"]) == ""
    assert said(wrf(1), ["QVAPOR"]) == "THM is recomputed from T and QVAPOR"
    assert said(wrf(1), ["T", "THM"]) == ""


@pytest.mark.parametrize("row", [seen("T", 2, level=1), seen("QVAPOR", 0.012, 0.001, level=1)])
def test_both_time_levels_of_a_wrf_restart(tmp_path, row):
    before, name = wrf(suffixes=("_2", "_1")), row["variable"]
    after, _ = analysed(tmp_path, before, [name, "U_2"], [row])
    moist = [
        (300.0 + one["T"]) * (1 + VAPOUR * one.QVAPOR.astype(float)) for one in (after, before)
    ]
    expected = moist[0] - moist[1]
    for level in ("THM_2", "THM_1"):
        assert_allclose(change(after, before, level), expected, atol=1e-4)
    assert_allclose(after.U_2 - after.U_1, 1, atol=1e-6)
    assert change(after, before, "U_1").any()


@pytest.mark.parametrize("method", [{}, {"name": "bootstrap"}])
def test_nemo_s_step_before_gets_the_increments(tmp_path, method):
    now = 15 + noise(3)
    before = nemo(tn=now, tb=now - 0.1 * noise(3, seed=1), sb=now)
    before.tb.attrs["checksum"] = before.sb.attrs["checksum"] = "AB"
    after, _ = analysed(tmp_path, before, ["tn"], [seen("tn", 16, depth=15)], **method)
    assert abs(change(after, before, "tn")).max() > 0.5
    assert_allclose(change(after, before, "tb"), change(after, before, "tn"), atol=1e-14)
    changed = int(abs(change(after, before, "tn")).max(axis=(1, 2, 3)).argmax())
    written = xr.load_dataset(tmp_path / f"out/mem{changed}/state.nc")
    assert "checksum" not in written.tb.attrs
    assert written.sb.attrs["checksum"] == "AB"


def test_nemo_s_depth_mean_counts_only_the_water(tmp_path, form):
    wet = np.ones((3, *LAT.shape))
    wet[2, 2] = 0
    thickness = np.array([10.0, 10, 40])[:, None, None] + 0 * wet
    grid = {"umask": wet, "e3u_0": thickness}
    xr.Dataset({n: (("z", "y", "x"), v) for n, v in grid.items()}).to_netcdf(tmp_path / "mesh.nc")
    before, prior = nemo(un=noise(3) * wet, uu_n=noise()), {"grid_files": [tmp_path / "mesh.nc"]}
    after, _ = analysed(tmp_path, before, ["un"], [seen("un", 1, depth=5)], form, prior)
    mean = (change(after, before, "un") * thickness).sum(axis=1) / (thickness * wet).sum(axis=0)
    assert abs(mean).max() > 0.1
    assert_allclose(change(after, before, "uu_n"), mean, atol=1e-14)


def perfect_restart():
    dimensions = "two", "s_rho", "eta_rho", "xi_rho"
    made = dataset(dimensions, {"u": noise(2, 4)}, ("lat_rho", "lon_rho"))
    return made.assign(ubar=(("realization", "three", *dimensions[2:]), noise(3)))


def test_a_perfect_restart_of_roms(tmp_path):
    s = np.arange(-0.875, 0, 0.25)
    before = perfect_restart().assign(h=(("eta_rho", "xi_rho"), 100 + LON))
    before.attrs = {"Vtransform": 2, "hc": 10.0, "sc_r": s, "Cs_r": s}
    after, _ = analysed(tmp_path, before, ["u"], [seen("u", 1, depth=30)])
    mean = change(after, before, "u").mean(axis=(1, 2))
    for step in range(3):
        assert_allclose(change(after, before, "ubar")[:, step], mean, atol=1e-14)


@pytest.mark.parametrize(("ignored", "count"), [([], 1), (["restart"], 0)])
def test_what_cannot_follow_is_named(tmp_path, ignored, count):
    before = perfect_restart()
    after, warnings = analysed(
        tmp_path, before, ["u"], [seen("u", 1, level=1)], prior={"ignore": ignored}
    )
    assert sum("Add 'ubar' to prior.variables" in warning for warning in warnings) == count
    assert not change(after, before, "ubar").any()


def test_mom6_s_thicknesses(tmp_path):
    h = 1 + 0.3 * abs(noise(3))
    fields = {"h": h, "h2": h - 0.9, "sfc": h.sum(axis=1) - 3}
    before = dataset(("Layer", "lath", "lonh"), fields, ("geolat", "geolon"))
    after, _ = analysed(tmp_path, before, ["h"], [seen("h", -0.3, 0.02, level=1)])
    assert after.h.min() == after.h2.min() == 0
    assert_allclose(after.h2, np.maximum(after.h - 0.9, 0), atol=1e-14)
    assert_allclose(after.sfc, after.h.sum("Layer") - 3, atol=1e-14)


def mpas(listed):
    """Each edge lies east of its cell. The last of each row is on the boundary."""
    cells = np.arange(LAT.size).reshape(LAT.shape)
    pairs = np.stack([cells + 1, np.where(LON < 110, cells + 2, 0)], axis=-1).reshape(-1, 2)
    radians = {"units": "rad"}
    made = {
        f"{name}{at}": (f"n{at}s", np.radians(values.ravel()), radians)
        for at, shift in (("Cell", 0), ("Edge", 5))
        for name, values in (("lat", LAT), ("lon", LON + shift))
    }
    made["angleEdge"] = "nEdges", np.linspace(0, 6, LAT.size)
    made |= {"cellsOnEdge": (("nEdges", "TWO"), pairs)} if listed else {}
    draws = [noise(2, seed=k).reshape(MEMBERS, 2, -1).transpose(0, 2, 1) for k in range(4)]
    theta, qv, rho = 300 + draws[0], 0.01 + 0.001 * draws[1], 1 + 0.01 * draws[2]
    fields = {"uReconstructZonal": draws[0], "uReconstructMeridional": draws[1]}
    fields |= {"theta": theta, "qv": qv, "theta_m": theta * (1 + VAPOUR * qv)}
    fields |= {"rho": rho, "rho_zz": rho / 1.1}
    made |= {n: (("realization", "nCells", "nVertLevels"), v) for n, v in fields.items()}
    return xr.Dataset(made | {"u": (("realization", "nEdges", "nVertLevels"), draws[3])})


@pytest.mark.parametrize("listed", [True, False])
def test_mpas(tmp_path, form, listed):
    before, winds = mpas(listed), ["uReconstructZonal", "uReconstructMeridional"]
    rows = [seen("theta", 301, level=1), seen("theta", 301, level=1, lon=110)][: 1 + listed]
    after, warnings = analysed(tmp_path, before, [*winds, "theta", "qv", "rho"], rows, form)
    assert not warnings
    assert_allclose(after.theta_m, after.theta * (1 + VAPOUR * after.qv))
    assert_allclose(after.rho_zz, after.rho / 1.1)
    east, north, normal = (
        change(after, before, name).reshape(MEMBERS, *LAT.shape, 2) for name in (*winds, "u")
    )
    angle = before.angleEdge.values.reshape(*LAT.shape, 1)[:, :-1]
    east, north = ((part[:, :, 1:] + part[:, :, :-1]) / 2 for part in (east, north))
    assert_allclose(normal[:, :, :-1], east * np.cos(angle) + north * np.sin(angle), atol=1e-14)
    assert not normal[:, :, -1].any()


@pytest.mark.parametrize("names", [["aicen"], ["aicen", "vicen"]])
@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_ice_categories_fit_in_their_cell(tmp_path, form, names, kind):
    before = cice(kind)
    after, _ = analysed(tmp_path, before, names, [seen("aicen", 0.8, 0.02, ncat=0)], form)
    area = after.aicen.values
    assert 1 - 1e-6 < area.sum(axis=1, dtype=float).max() <= 1
    assert area.sum(axis=1).max() <= 1
    assert area[0, 0, 2, 2] > 0.3  # it had none
    assert_allclose(after.vicen, area * np.array([0.5, 1, 2])[:, None, None], atol=1e-6)
    assert_allclose(after.vsnon, 0.1 * area, atol=1e-6)
    assert_allclose(after.qice001, -3e8 * (area > 0), rtol=1e-6)
    assert_allclose(after.Tsfcn.values[area > 0], -10)
    for name in before.data_vars:
        assert not change(after, before, name)[..., FAR:].any()


def test_ice_that_vanishes_leaves_nothing_behind(tmp_path):
    after, _ = analysed(tmp_path, cice(), ["vicen"], [seen("vicen", -0.05, 0.002, ncat=0)])
    gone = after.vicen.values == 0
    assert gone[:, 0, 2, 2].all()
    for name in ("aicen", "vsnon", "qice001"):
        assert_array_equal(after[name] == 0, gone)
    assert after.Tsfcn[0, 0, 2, 2] == -1.8


def test_the_feedback_is_of_the_categories_as_written(tmp_path):
    rows = [seen("aicen", 0.6, 0.02, ncat=k) for k in range(3)]
    before = cice()
    before["aicen"] *= 1 - 0.2 * np.arange(MEMBERS)[:, None, None, None] / MEMBERS
    after, _ = analysed(tmp_path, before, ["aicen"], rows)
    table = np.genfromtxt(tmp_path / "out/feedback.csv", delimiter=",", names=True)
    assert_allclose(after.aicen[:, :, 2, 2].sum("ncat").max(), 1)
    assert_allclose(0.6 - table["analysis_departure"], after.aicen[:, :, 2, 2].mean("realization"))


@pytest.mark.parametrize(("scale", "limited"), [(1, True), (1.3, False)])
def test_any_model_s_tiles_are_limited_if_the_prior_s_are(tmp_path, scale, limited):
    before = dataset(("tile", "y", "x"), {"cover": np.minimum(scale * cice().aicen.values, 1)})
    before.cover.attrs["standard_name"] = "area_fraction"
    after, _ = analysed(tmp_path, before, ["cover"], [seen("cover", 0.95, 0.02, tile=0)])
    assert (after.cover.sum("tile").max() <= 1) == limited


def test_a_python_model_s_state_has_categories_but_no_companions():
    layouts = hpcpf.describe(wrf(), ["T"]), hpcpf.describe(cice(), ["aicen"])
    texts = [item.text for layout in layouts for item in layout.account if item.name == "restart"]
    assert texts == ["aicen adds up to at most a whole cell along ncat"]


def test_cam_s_winds_on_the_wrong_points(tmp_path):
    before = dataset(("y", "x"), {"U": noise(), "US": noise(), "PS": noise()})
    (warning,) = analysed(tmp_path, before, ["U"], [seen("U", 1)])[1]
    assert "'US' and 'VS'" in warning
    assert not analysed(tmp_path, before, ["U", "US"], [seen("U", 1)])[1]


@pytest.mark.mpi
def test_the_same_bits_on_any_number_of_ranks(groups, folder):
    names, rows = ["aicen", "vicen"], [seen("aicen", 0.8, 0.02, ncat=0)]
    for comm in groups(2):
        together, _ = analysed(folder, cice(), names, rows, comm=comm)
        alone, _ = analysed(None, cice(), names, rows, "dataset")
        for name in (*names, "vsnon", "qice001"):
            assert_array_equal(together[name], alone[name])

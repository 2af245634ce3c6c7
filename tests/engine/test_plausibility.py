"""What must be said aloud: odd members, absurd observations, and analyses that cannot work."""

import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError, RunError
from hpcpf.models.sqg import SQG
from hpcpf.settings.loading import presets
from tests.states import analyse_in, smooth
from tests.support import run

AXES = {"lat": np.arange(-40.0, 41, 10), "lon": np.arange(0.0, 360, 20)}
VALUES = 15 + smooth(AXES["lat"][:, None], AXES["lon"])
PRIOR = {"files": "member_*.nc", "variables": ["f"]}
ROW = {"lat": 3, "lon": 45, "value": 16, "error_std": 0.3}


def save(path, values, hours=24.0, origin="2020-01-01"):
    time = "time", [hours], {"units": f"hours since {origin}"}
    xr.Dataset({"f": (("time", *AXES), values[None])}, AXES | {"time": time}).to_netcdf(path)


@pytest.fixture
def members(tmp_path):
    for k, values in enumerate(VALUES, 1):
        save(tmp_path / f"member_{k:02d}.nc", values)
    return tmp_path


def warnings_of(folder, rows=(ROW,), radius=3000):
    analyse_in(folder, PRIOR, rows, radius=radius)
    return " | ".join(json.loads((folder / "out/summary.json").read_text())["warnings"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: save(f / "member_04.nc", VALUES[3], 0.0, "2020-01-02"), ""),
        (
            lambda f: save(f / "member_04.nc", VALUES[3], 0.0),
            "member_04.nc is of the time 2020-01-01",
        ),
        (
            lambda f: save(f / "member_01.nc", VALUES[0], 0.0),
            "member_01.nc is of the time 2020-01-01",
        ),
        (lambda f: (f / "member_04.nc").unlink(), "member_04.nc, so there are 5"),
        (lambda f: (f / "member_01.nc").unlink(), "member_01.nc, so there are 5"),
        (
            lambda f: save(f / "member_mean.nc", VALUES.mean(axis=0)),
            "member_mean.nc, which is not named",
        ),
        (
            lambda f: shutil.copy(f / "member_02.nc", f / "member_05.nc"),
            "member_05.nc has the same values",
        ),
        (
            lambda f: (f / "member_07.nc").symlink_to("member_02.nc"),
            "member_07.nc has the same values",
        ),
        (
            lambda f: [
                shutil.copy(f / f"member_0{k}.nc", f / f"member_0{k + 3}.nc") for k in (1, 2)
            ],
            "member_01.nc, so the spread is too small. Check that it is not a copy. Others are",
        ),
        (lambda f: save(f / "member_03.nc", VALUES[2] + 273), "member_03.nc is"),
        (lambda f: save(f / "member_03.nc", 0 * VALUES[2]), "member_03.nc is"),
    ],
)
def test_the_set_of_members(members, change, words):
    change(members)
    found = warnings_of(members)
    assert words in found if words else not found


def test_overwrite_leaves_no_old_member(members):
    warnings_of(members)
    (members / "member_06.nc").unlink()
    assert warnings_of(members) == ""
    assert len(list(members.glob("out/member_*"))) == 5
    shutil.copy(members / "member_01.nc", members / "out/member_09.nc")
    assert "member_09.nc is named like a member" in warnings_of(members)


def test_dots_count_from_a_links_target(members):
    (members / "scratch").mkdir()
    (members / "home").mkdir()
    os.symlink(members / "scratch", members / "home/link")
    prior = PRIOR | {"files": "../member_*.nc"}
    assert analyse_in(members / "home/link", prior, [ROW]).summary["particles"] == 6


def test_absurd_observations(members):
    found = warnings_of(members, [ROW, ROW, ROW | {"value": 4321}])
    assert "obs.csv, line 4: 4321" in found
    assert "gross_error" in found
    assert "code for no value" in warnings_of(members, [ROW, ROW | {"value": -999.9}])
    coded = (members / "out/member_01.nc").read_bytes()
    warnings_of(members)
    assert coded == (members / "out/member_01.nc").read_bytes()


def test_a_radius_that_reaches_nothing(members):
    assert "filter.radius is 10 km, and 100% of the observations lie about 648 km" in warnings_of(
        members, radius=10
    )


KALMAN = [
    "etkf",
    "letkf",
    "eakf",
    "enkf",
    "agmf",
    "enkpf",
    "lenkpf",
    "neaf",
    "adaptive",
    "letpf-letkf",
    "mapping",
    "pfvar",
]


@pytest.mark.parametrize(("spread", "std"), [(1, 1e-5), (1, 1e-9), (1e10, 1), (1, 1e-60)])
@pytest.mark.parametrize("name", KALMAN)
@pytest.mark.filterwarnings("ignore:hpcpf")
def test_precise_observations_give_a_sound_answer_or_an_error(name, spread, std):
    prior = spread * np.random.default_rng(0).standard_normal((12, 10))
    rows = {"x": [2, 3], "value": [0.5 * spread, 0], "error_std": [std, 0.3 * spread]}
    try:
        after = hpcpf.analyse(prior, hpcpf.Grid(10), rows, name).states
    except RunError as error:
        assert "error_std" in str(error)  # noqa: PT017
        assert name not in ("etkf", "letkf") or std == 1e-60
    else:
        assert abs(after).max() < 8 * spread
        if name in ("etkf", "letkf", "eakf", "enkf"):
            assert abs(after[:, 2] - 0.5 * spread).max() < 5 * std + 1e-12 * spread


def test_the_stiff_path_of_the_etkf_is_the_kalman_filter():
    prior = np.random.default_rng(0).standard_normal((12, 10))
    rows = {"x": [2, 3, 7], "value": [0.5, 0, 1], "error_std": [1e-9, 0.3, 1]}
    after = hpcpf.analyse(prior, hpcpf.Grid(10), rows, {"name": "etkf", "inflation": 1}).states
    p, at = np.cov(prior.T), rows["x"]
    gain = p[:, at] @ np.linalg.inv(p[np.ix_(at, at)] + np.diag(rows["error_std"]) ** 2)
    mean = prior.mean(axis=0)
    np.testing.assert_allclose(
        after.mean(axis=0), mean + gain @ (rows["value"] - mean[at]), atol=1e-6
    )
    np.testing.assert_allclose(np.cov(after.T), p - gain @ p[at], atol=1e-6)


def test_a_date_that_is_read_as_a_number_is_refused(tmp_path):
    (tmp_path / "obs.csv").write_text("time,x,value\n20200101,1,2\n")
    with pytest.raises(InputError, match="time 20200101 is 404,002,020 cycles ahead"):
        run(
            tmp_path / "out",
            f"observations.file={tmp_path}/obs.csv",
            "run.cycles=0",
            preset="lorenz96-letkf",
        )


@pytest.fixture(scope="module")
def spinning_up_once():
    """The presets of SQG begin with the same hundred days, which take longer than their cycles."""
    spin_up, states = SQG.initial_state, {}

    def initial_state(model, rng):
        if (key := (model, str(rng.bit_generator.state))) not in states:
            states[key] = spin_up(model, rng)
        return states[key].copy()

    return initial_state


@pytest.mark.slow
@pytest.mark.parametrize("preset", [p for p in presets() if not p.startswith("linear-spde")])
def test_presets_give_no_warning(tmp_path, monkeypatch, spinning_up_once, preset):
    """Those left out are Robinson's study of weights that are close to collapse."""
    monkeypatch.setattr(SQG, "initial_state", spinning_up_once)
    small = ["model.size=64"] * preset.startswith("vorticity")
    assert run(tmp_path, *small, "run.cycles=5", "run.burn_in=0", preset=preset)["warnings"] == []


def test_a_radius_that_misses_a_staggered_variable_is_warned_of():
    rng, lat, lon = np.random.default_rng(0), np.arange(4.0), np.arange(5.0)
    prior = xr.Dataset(
        {
            "t": (("realization", "lat", "lon"), rng.normal(size=(6, 4, 5))),
            "u": (("realization", "lat", "lon_u"), rng.normal(size=(6, 4, 5))),
        },
        {"lat": lat, "lon": lon, "lon_u": ("lon_u", lon + 0.5, {"units": "degrees_east"})},
    )
    observed = {"variable": "t", "lat": [1.0], "lon": [2.0], "value": [0.3], "error_std": 1.0}
    warnings = hpcpf.analyse(prior, None, observed, "letkf").summary["warnings"]
    assert any("reaches no point of u" in warning for warning in warnings)


@pytest.mark.filterwarnings("ignore:hpcpf")
@pytest.mark.parametrize(("stray", "limit", "count"), [(0, 0, 0), (15, 0, 1), (15, 4, 0)])
def test_one_stray_observation_among_good_ones_is_warned_of(stray, limit, count):
    rng = np.random.default_rng(0)
    observed = {"x": np.arange(50), "value": rng.normal(size=50), "error_std": 0.3}
    observed["value"][7] += stray
    method, settings = {"name": "letkf", "radius": 1}, {"observations.gross_error": limit}
    found = hpcpf.analyse(rng.normal(size=(20, 50)), hpcpf.Grid(50), observed, method, settings)
    assert [("1 of 50" in text) for text in found.summary["warnings"]] == [True] * count

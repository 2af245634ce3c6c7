"""Analyses of ensembles that are not held in memory."""

import signal

import numpy as np
import pytest
import xarray as xr

from hpcpf.cli.main import main
from hpcpf.engine import streaming
from hpcpf.ensemble import stored, transposition
from hpcpf.errors import InputError
from hpcpf.figures.analysed import AnalysisView
from hpcpf.geometry import slabs
from hpcpf.offline import prior as prior_module
from hpcpf.settings import resources
from tests.states import analyse_in, load_members, save_members, smooth
from tests.support import launch

PRIOR = {"members": "mem*", "files": "state.nc", "variables": ["t", "aice"]}
METHODS = [
    {"name": "letkf", "radius": 900, "rtps": 0.5, "rotate": True},
    {"name": "letkf", "radius": 900, "vertical_radius": 60, "block": 2},
    {"name": "lnetf", "radius": 900, "jitter": 1.0},
]


def prepare(folder, kind="f8"):
    """A sloping sea floor, and ice on its bounds. Returns the observations."""
    rng, lat, lon = np.random.default_rng(0), np.arange(30.0, 52), np.arange(0.0, 25)
    depth = np.array([5.0, 50, 100])
    t = 10 + smooth(lat[:, None], lon)[:, None] + 0.1 * rng.normal(size=(6, 3, 22, 25))
    t[:, depth[:, None, None] > 9 * lon + 0 * lat[:, None]] = np.nan
    ice = np.clip(0.5 + smooth(lat[:, None], lon), 0, 1)
    fields = {"t": (("realization", "depth", "lat", "lon"), t.astype(kind))}
    fields["aice"] = ("realization", "lat", "lon"), ice.astype(kind)
    axes = {"depth": ("depth", depth, {"units": "m"}), "lat": lat, "lon": lon}
    save_members(folder, xr.Dataset(fields, axes))
    row = {"variable": "t", "depth": 20, "error_std": 0.3}
    return [row | {"lat": 31 + k, "lon": 3 + k % 7 * 3, "value": 11 + k % 2} for k in range(12)]


@pytest.fixture
def streamed(monkeypatch):
    """Calling it makes even the smallest ensemble go in pieces, and lists those that do."""
    passes, change = [], stored.StoredEnsemble.change_pieces

    def start():
        monkeypatch.setattr(prior_module, "STREAMED_VALUES", 0)
        monkeypatch.setattr(slabs, "SLAB_VALUES", 1200)  # two levels, and then the third
        monkeypatch.setattr(stored, "_READ_VALUES", 100)
        monkeypatch.setattr(stored, "PIECE_VALUES", 4000)
        monkeypatch.setattr(stored, "_GAP", 10)
        monkeypatch.setattr(streaming, "PIECE_VALUES", 100)
        monkeypatch.setattr(transposition, "RUN_ITEMS", 500)
        monkeypatch.setattr(
            stored.StoredEnsemble,
            "change_pieces",
            lambda *a, **keys: passes.append(a[0]) or change(*a, **keys),
        )
        return passes

    return start


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize("method", METHODS)
def test_streaming_changes_no_value(tmp_path, streamed, method, kind):
    rows = prepare(tmp_path, kind)
    whole = analyse_in(tmp_path, PRIOR, rows, out="whole", **method).summary
    passes = streamed()
    pieces = analyse_in(tmp_path, PRIOR, rows, out="pieces", **method).summary
    assert [ensemble.precision for ensemble in passes] == [np.dtype(kind)]
    xr.testing.assert_identical(load_members(tmp_path / "pieces"), load_members(tmp_path / "whole"))
    assert (whole["clipped_values"] > 0, whole["streamed"], pieces["streamed"]) == (
        True,
        False,
        True,
    )
    assert_alike(pieces, whole, 1e-5 if kind == "f4" else 0)


def assert_alike(pieces, whole, tolerance):
    """A streamed analysis meets the observations as it is stored, perhaps in single precision."""
    assert pieces.keys() ^ whole.keys() <= {"clipped_values"}
    for key in whole.keys() - {"timers", "wall_seconds", "streamed"}:
        exact = not (tolerance and isinstance(whole[key], float))
        assert pieces[key] == (whole[key] if exact else pytest.approx(whole[key], tolerance)), key


def test_the_figures_of_a_large_analysis_need_no_ensemble_in_memory(
    tmp_path, streamed, monkeypatch
):
    rows = prepare(tmp_path, "f4")
    streamed()
    analyse_in(tmp_path, PRIOR, rows, **METHODS[0])
    monkeypatch.delattr(prior_module, "Ensemble")
    view = AnalysisView(tmp_path / "out")
    for moments, folder in ((view.forecast, tmp_path), (view.analysis, tmp_path / "out")):
        t, at = load_members(folder).t.values.astype(float), view.layout.slices["t"]
        np.testing.assert_allclose(moments.mean[at], t.mean(axis=0).ravel(), 1e-12)
        np.testing.assert_allclose(moments.spread[at], t.std(axis=0, ddof=1).ravel(), 1e-9)


def test_one_member_in_double_precision_keeps_its_digits(tmp_path, streamed):
    rows, path = prepare(tmp_path, "f4"), tmp_path / "mem4/state.nc"
    (xr.load_dataset(path).astype(float) * (1 - 1e-12)).to_netcdf(path)
    passes = streamed()
    analyse_in(tmp_path, PRIOR, rows, **METHODS[0])
    assert passes[0].precision == np.float64


def test_one_broken_value_is_warned_of(tmp_path, streamed):
    rows, path = prepare(tmp_path, "f4"), tmp_path / "mem4/state.nc"
    member = xr.load_dataset(path)
    member.t[0, 5, 20] = -999.0
    member.to_netcdf(path)
    streamed()
    assert "mem4" in "".join(analyse_in(tmp_path, PRIOR, rows, **METHODS[0]).warnings)


def rewrite(folder, change, **encoding):
    for path in folder.glob("mem*/state.nc"):
        change(xr.load_dataset(path)).to_netcdf(path, encoding={"t": encoding})


def faint_below(member):
    """A little below its valid minimum on the last level, which is far for that level alone."""
    member.t[2] = (member.t[2] - 10) * 1e-4
    member.t.attrs["valid_min"] = 0.0
    return member


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda m: m.fillna(0.0), {}),
        (lambda m: m.fillna(0.0).assign(mask=m.t.notnull().astype("i1")), {}),
        (lambda m: m.transpose("lon", "depth", "lat", ...), {}),
        (lambda m: m, {"zlib": True, "chunksizes": (3, 8, 8)}),
        (lambda m: m, {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}),
        (faint_below, {}),
    ],
    ids=["zero on land", "a mask", "levels inside", "chunks", "packed", "a valid minimum"],
)
def test_slabs_change_no_guess_and_no_value(tmp_path, streamed, change, encoding):
    rows = prepare(tmp_path)
    rewrite(tmp_path, change, **encoding)
    whole = analyse_in(tmp_path, PRIOR, rows, out="whole", **METHODS[1])
    passes = streamed()
    pieces = analyse_in(tmp_path, PRIOR, rows, out="pieces", **METHODS[1])
    assert len(passes) == 1
    assert pieces.warnings == whole.warnings
    xr.testing.assert_identical(load_members(tmp_path / "pieces"), load_members(tmp_path / "whole"))


def far_off(folder, kind="f8", supplied=False):
    """Observations so far from the forecast that it is inflated. One is a gross error."""
    rng, rows = np.random.default_rng(1), prepare(folder, kind)
    places = rng.uniform([31, 2, 5], [50, 23, 15], (150, 3))
    rows = [rows[0] | dict(zip(("lat", "lon", "depth"), at, strict=True)) for at in places]
    rows = [row | {"value": 10 + 4 * rng.normal()} for row in rows]
    rows[7]["value"] = 90.0
    for row in rows if supplied else ():
        row |= {f"predicted_{k}": 10 + rng.normal() for k in range(1, 7)}
    return rows


AUTO = {"name": "auto", "observations": {"gross_error": 20, "withhold": 0.1, "error_scale": 1}}
TRANSFORMED = {"t": {"transform": "quantile"}, "aice": {"transform": "logit"}}
LOGARITHMS = {"t": {"transform": "log", "minimum": 2.0}, "aice": {"transform": "log"}}
STAGES = {
    "auto at its defaults": {"name": "auto"},
    "auto": AUTO,
    "an inflation to take back": METHODS[1] | {"radius": 150, "inflation": "auto"},
    "auto with transforms": AUTO | {"variables": TRANSFORMED, "vertical_radius": 70, "rtps": 0.2},
    "auto with a curved operator": AUTO
    | {
        "variables": LOGARITHMS,
        "observations": {"operator": "abs", "error_scale": 1},
        "iterations": 3,
    },
    "a radius to estimate": {"name": "lnetf", "radius": "auto", "jitter": 1.0},
    "transforms": METHODS[0] | {"variables": LOGARITHMS},
    "supplied": METHODS[2],
    "supplied to auto with transforms": AUTO | {"variables": TRANSFORMED},
}


@pytest.mark.parametrize("case", STAGES)
def test_the_stages_round_the_filter_give_the_same_bits(tmp_path, streamed, case):
    """The analysis that is compared goes on from the estimates of another, where it has any."""
    rows, keys, prior = far_off(tmp_path, supplied="supplied" in case), STAGES[case], PRIOR
    if "with transforms" in case:
        analyse_in(tmp_path, PRIOR, rows, out="before", **keys)
        prior = PRIOR | {"estimates": "before/estimates.nc"}
    whole = analyse_in(tmp_path, prior, rows, out="whole", **keys)
    streamed()
    pieces = analyse_in(tmp_path, prior, rows, out="pieces", **keys)
    assert (whole.summary["streamed"], pieces.summary["streamed"]) == (False, True)
    assert whole.summary.get("inflation", np.inf) > 1.03 or "defaults" in case
    assert_alike(pieces.summary, whole.summary, 0)
    np.testing.assert_equal(pieces.estimates, whole.estimates)
    np.testing.assert_equal(pieces.feedback.moments, whole.feedback.moments)
    xr.testing.assert_identical(load_members(tmp_path / "pieces"), load_members(tmp_path / "whole"))


def test_single_precision_is_rounded_to_only_at_the_end(tmp_path, streamed):
    rows, keys = far_off(tmp_path, "f4", supplied=True), STAGES["auto with transforms"]
    analyse_in(tmp_path, PRIOR, rows, out="whole", **keys)
    passes = streamed()
    analyse_in(tmp_path, PRIOR, rows, out="pieces", **keys)
    assert passes[0].precision == np.float32
    xr.testing.assert_identical(load_members(tmp_path / "pieces"), load_members(tmp_path / "whole"))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "case", ["plain", "auto with a curved operator", "supplied to auto with transforms"]
)
def test_the_same_bits_on_any_ranks(groups, folder, streamed, case):
    streamed()
    for comm in groups(1, 2, 5):
        rows = comm.on_root(lambda: far_off(folder, "f4", "supplied" in case))
        keys = STAGES.get(case, METHODS[1])
        found = analyse_in(folder, PRIOR, rows, comm=comm, out=str(comm.size), **keys)
        if comm.is_root:
            xr.testing.assert_identical(*(load_members(folder / k) for k in ("1", str(comm.size))))
            assert found.summary["residual_rms"] != found.summary["innovation_rms"]
            assert case != "plain" or found.summary["spread"] < found.summary["forecast_spread"]


def test_check_says_what_a_streamed_analysis_needs(tmp_path, streamed, capsys, monkeypatch):
    rows = prepare(tmp_path, "f4")
    analyse_in(tmp_path, PRIOR, rows, inflation="auto", radius=900)
    streamed()
    assert main(["check", str(tmp_path / "out/config.toml")]) == 0
    assert "Disk: up to 158 kB" in capsys.readouterr().out  # 6 × 2,200 values of 4 and 8 bytes
    monkeypatch.setattr(resources, "available_memory", lambda ranks: 10**8)
    with pytest.raises(InputError, match="6 members of 2,200 values need about 230 MB"):
        analyse_in(tmp_path, PRIOR, rows, name="auto")


KILLED = """
import os, sys
from hpcpf.cli.main import main
from hpcpf.formats.states.copies import Copies

calls, write = [], Copies._write_member
def die_at_the_last(*arguments):
    calls.append(1)
    return os.kill(os.getpid(), 9) if len(calls) == 6 else write(*arguments)

Copies._write_member = die_at_the_last
main(sys.argv[1:])
"""


def test_a_killed_analysis_leaves_no_member_and_no_summary(tmp_path):
    analyse_in(tmp_path, PRIOR, prepare(tmp_path), **METHODS[0])
    (tmp_path / "a.toml").write_text((tmp_path / "out/config.toml").read_text())
    result = launch(
        "analyse", "a.toml", "-o", "out", "--overwrite", program=["-c", KILLED], cwd=tmp_path
    )
    assert result.returncode == -signal.SIGKILL
    assert [p.name for p in tmp_path.glob("out/**/[!.]*") if p.is_file()] == ["config.toml"]
    analyse_in(tmp_path, PRIOR, None, **METHODS[0])
    assert not list(tmp_path.rglob("*.partial"))

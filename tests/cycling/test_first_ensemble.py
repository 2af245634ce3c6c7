"""A first ensemble from one restart or a few: its law, its bounds, its land and its files."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpcpf
from hpcpf.engine.perturbation import Perturbation
from hpcpf.errors import InputError, RunError
from hpcpf.formats.states.restarts import Restart
from hpcpf.geometry.layout import Bounds, Field, Layout
from hpcpf.geometry.points import Rectangle
from hpcpf.models.error import ModelError
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.ensemble import EnsembleSettings
from tests.cycling.perturbing import written
from tests.support import assert_one_message, launch, sets

Y, X = np.mgrid[:8, :12]
SEA = (X > 2) | (Y > 3)
WAVE = np.sin(X + 0.5) * np.cos(Y)
EARTH = {"lat": 30.0 + np.arange(8), "lon": 10.0 + np.arange(12)}
RING = {
    "model": {"name": "lorenz96", "size": 12},
    "filter": {"name": "etkf"},
    "parameters": {"forcing": {"mean": 8, "std": 1}},
}


def restart(path, coordinates=EARTH, **fields):
    variables = {name: (tuple(coordinates), values) for name, values in fields.items()}
    xr.Dataset(variables, coordinates).to_netcdf(path)
    return {"prior": {"files": str(path), "variables": list(fields)}, "ensemble": {"size": 4}}


def members(folder, name):
    return np.array([xr.load_dataset(p)[name] for p in sorted(folder.glob("member_*/*.nc"))])


def perturbed(values, std, **keys):
    """Many members round `values`, and the warnings."""
    field = Field("a", Rectangle(hpcpf.Grid(len(values))), {"x": len(values)}, **keys)
    settings = EnsembleSettings(initial_spread=std, expand=True)
    noise = Perturbation(settings, ModelError("none"), Layout([field]), seed=1)
    states = np.tile(np.array(values, float), (40_000, 1))
    noise.add(range(len(states)), states)
    return states, noise.warnings(Communicator())


def test_clipping_is_reported_if_there_is_much_of_it():
    states, warnings = perturbed([0, 1], 0.1, bounds=Bounds(0, 1))
    assert (states.min(), states.max()) == (0, 1)
    assert "50% of the first ensemble's 'a'" in warnings[0]
    assert not perturbed([0.3, 0.5], 0.1, bounds=Bounds(0, 1))[1]


def test_a_log_transform_makes_the_noise_lognormal_with_the_same_moments():
    states, warnings = perturbed([2, 2.5, 3, 50], 0.5, bounds=Bounds(2, transform="log"))
    assert_array_equal(states[:, 0], 2)
    assert states[:, 1:].min() > 2
    assert_allclose(states.mean(axis=0), [2, 2.5, 3, 50], atol=0.01)
    assert_allclose(states.std(axis=0)[1:], 0.5, rtol=0.05)
    assert np.log(states[:, 1] - 2).var() == pytest.approx(np.log(2), rel=0.03)
    assert not warnings


def test_a_logit_transform_nearly_keeps_them():
    states, _ = perturbed([0, 5, 30, 95, 100], 5.0, bounds=Bounds(0, 100, "logit"))
    assert 0 < states[:, 1:4].min() < states[:, 1:4].max() < 100
    assert_allclose(states.mean(axis=0), [0, 5, 30, 95, 100], atol=0.15)
    assert_allclose(states.std(axis=0), [0, 5, 5, 5, 0], rtol=0.15)


@pytest.mark.parametrize(("values", "start"), [([1, 359], 0), ([-179, 179], -180)])
def test_directions_go_round(values, start):
    states, _ = perturbed(values, 10.0, period=360.0)
    assert start <= states.min() < states.max() <= start + 360
    assert_allclose(((states - values + 180) % 360 - 180).std(axis=0), 10, rtol=0.02)


@pytest.mark.parametrize(
    ("coordinates", "values", "land", "words"),
    [
        (EARTH, 15 + WAVE, 0.0, "taken for land"),
        (EARTH, 15 + WAVE, -999.0, "taken for land"),
        (EARTH, WAVE, 0.0, "no noise there"),
        (EARTH, 35 + 0 * WAVE, 0.0, "no noise there"),
        ({"y": np.arange(8.0), "x": np.arange(12.0)}, 15 + WAVE, 0.0, "no noise there"),
    ],
)
def test_undeclared_land_gets_no_noise(tmp_path, coordinates, values, land, words):
    tables = restart(tmp_path / "r.nc", coordinates, a=np.where(SEA, values, land))
    _, warnings = written(tables, tmp_path / "out", "ensemble.initial_spread=0.1")
    found = members(tmp_path / "out", "a")
    assert words in warnings
    assert_array_equal(found[:, ~SEA], land)
    assert (found - values)[:, SEA].std() == pytest.approx(0.1, rel=0.15)


def test_nor_does_that_of_a_model_s_own_first_state(tmp_path):
    restart(tmp_path / "r.nc", a=(15 + WAVE) * SEA)
    (tmp_path / "m.py").write_text(
        f"import hpcpf, xarray\ndata = xarray.load_dataset('{tmp_path}/r.nc')\n"
        "class M:\n    dt, grid = 1.0, hpcpf.describe(data, ['a'])\n"
        "    def initial_state(self, rng): return data.a.values.ravel()\n"
        "    def step(self, states, time): return states\n"
    )
    tables = {"model": {"name": f"{tmp_path}/m.py:M"}, "filter": {"name": "etkf"}}
    assert "no noise there" in written(tables, tmp_path / "out", "ensemble.expand=true")[1]
    assert_array_equal(xr.load_dataset(tmp_path / "out/ensemble.nc").a.std("realization") > 0, SEA)


def test_what_only_looks_like_land_gets_noise(tmp_path):
    fields = {"a": WAVE * SEA, "line": np.sin(X) * np.cos(Y), "layers": 20.0 - 5 * (Y > 3)}
    tables = restart(tmp_path / "r.nc", **fields)
    _, warnings = written(
        tables, tmp_path / "out", "ensemble.initial_spread=1", "variables.a.mask=none"
    )
    for name, values in fields.items():
        assert (members(tmp_path / "out", name) != values).all()
    assert ["'a'" in warnings, "'layers'" in warnings, "'line'" in warnings] == [False, False, True]
    assert "noise is white" in warnings


def test_sizes_come_from_a_table_or_a_file_and_companions_follow(tmp_path):
    tables = restart(tmp_path / "r.nc", tn=15 + WAVE, tb=14 + WAVE, sn=35 + WAVE)
    restart(tmp_path / "std.nc", tn=0.5 * SEA)
    tables["prior"]["variables"] = ["tn", "sn"]
    tables["ensemble"]["initial_spread"] = {"tn": str(tmp_path / "std.nc")}
    written(tables, tmp_path / "out")
    noise = members(tmp_path / "out", "tn") - (15 + WAVE)
    assert noise[:, SEA].std() == pytest.approx(0.5, rel=0.15)
    assert not noise[:, ~SEA].any()
    assert_allclose(members(tmp_path / "out", "tb") - (14 + WAVE), noise, atol=1e-12)
    assert (members(tmp_path / "out", "sn") == 35 + WAVE).all()


def test_a_sample_gives_its_own_spread_and_balance(tmp_path):
    tables = restart(tmp_path / "r.nc", a=15 + WAVE, b=5 + WAVE)
    for k, sign in enumerate([-1, 0, 1]):
        restart(tmp_path / f"s{k}.nc", a=sign * WAVE, b=-3 * sign * WAVE)
    tables["model_error"] = {"sample": str(tmp_path / "s?.nc")}
    _, warnings = written(tables, tmp_path / "out", "ensemble.size=30")
    a, b = ((members(tmp_path / "out", n) - m - WAVE) / WAVE for n, m in (("a", 15), ("b", 5)))
    assert_allclose(b, -3 * a, atol=1e-9)
    assert a.std(axis=(1, 2)).max() < 1e-9
    assert a.std() == pytest.approx(1, rel=0.35)
    assert not warnings


def test_members_are_taken_out_of_one_file(tmp_path):
    values = np.array([10 + WAVE, 20 + WAVE])
    both = {"a": (("realization", *EARTH), values), "own": ("realization", [7, 8]), "day": 3}
    packed = {"a": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}}
    xr.Dataset(both, EARTH).to_netcdf(tmp_path / "r.nc", encoding=packed)
    tables = {"prior": {"files": str(tmp_path / "r.nc"), "variables": ["a"]}}
    written(tables, tmp_path / "out", "ensemble.size=3", "ensemble.initial_spread=0.1")
    assert (members(tmp_path / "out", "a")[:, 0] - values[[0, 1, 0]]).std() == pytest.approx(
        0.1, 0.2
    )
    assert members(tmp_path / "out", "own").ravel().tolist() == [7, 8, 7]
    assert members(tmp_path / "out", "day").tolist() == [3, 3, 3]


def start_of(settings):
    with hpcpf.Assimilator(RING, settings) as job:
        return job.states, job._job.state.ensemble


@pytest.mark.parametrize("file", ["", "one.nc", "m*.nc", "two.nc"])
def test_a_python_model_s_files_hold_what_its_run_starts_from(tmp_path, file):
    values = 5 + np.sin(np.arange(24.0)).reshape(2, 12)
    weights = {"log_weight": ("realization", np.log([0.9, 0.1]))}
    xr.Dataset({"u": (("realization", "x"), values)} | weights).to_netcdf(tmp_path / "two.nc")
    for name, row in (("one", 0), ("m1", 0), ("m2", 1)):
        xr.Dataset({"u": ("x", values[row])}).to_netcdf(tmp_path / f"{name}.nc")
    ensemble = {"size": 5, "expand": True, "initial_spread": 0.01}
    ensemble["file"] = file and str(tmp_path / file)
    keys = written(RING | {"ensemble": ensemble}, tmp_path / "out")[0].keys
    (states, expanded), (again, read) = start_of({"ensemble": ensemble}), start_of(keys)
    assert_array_equal(again, states)
    assert_array_equal(read.parameters, expanded.parameters)
    assert_allclose(read.weights, expanded.weights)
    if file:
        parents = values[[0] * 5 if file == "one.nc" else [0, 1, 0, 1, 0]]
        assert (states - parents).std() == pytest.approx(0.01, rel=0.3)
    if file == "two.nc":
        assert_allclose(expanded.weights, [0.3, 0.05, 0.3, 0.05, 0.3])
    if not file:  # or a run would leave out the observations of its start
        assert "time" not in xr.load_dataset(keys["ensemble.file"])


def test_a_failure_leaves_no_member_and_a_full_folder_is_refused(tmp_path, monkeypatch):
    tables, write = restart(tmp_path / "r.nc", a=15 + WAVE), Restart.write

    def failing(self, paths, *rest):
        assert not list(tmp_path.glob("out/member_*"))
        if paths[0].parent.name == "member_003":
            raise OSError("the disk is full")
        return write(self, paths, *rest)

    monkeypatch.setattr(Restart, "write", failing)
    with pytest.raises(RunError, match="member_003: the disk is full"):
        written(tables, tmp_path / "out", "ensemble.initial_spread=1")
    assert not list((tmp_path / "out").iterdir())
    with pytest.raises(InputError, match="is not empty"):
        written(tables, tmp_path, "ensemble.initial_spread=1")


@pytest.mark.mpi
def test_any_number_of_ranks_writes_the_same(groups, folder):
    tables = {
        "prior": {"files": str(folder / "r?.nc"), "variables": ["a"]},
        "ensemble": {"size": 5, "initial_spread": 1},
        "model_error": {"distance": 200},
        "variables": {"a": {"minimum": 14}},
    }
    for _ in groups(1):
        for k in (1, 2):
            restart(folder / f"r{k}.nc", a=(15 + WAVE / k) * SEA)
    warnings = set()
    for comm in groups(1, 3):
        warnings.add(written(tables, folder / str(comm.size), comm=comm)[1])
        written(RING, folder / f"ring{comm.size}", comm=comm)
    for _ in groups(1):
        assert len(warnings) == 1
        assert len(members(folder / "3", "a")) == 5
        assert_array_equal(members(folder / "3", "a"), members(folder / "1", "a"))
        one, three = ((folder / f"ring{n}/ensemble.nc").read_bytes() for n in (1, 3))
        assert one == three


@pytest.mark.slow
def test_the_command_s_members_can_be_analysed(tmp_path):
    restart(tmp_path / "r.nc", a=(15 + WAVE) * SEA)
    (tmp_path / "obs.csv").write_text("lat,lon,value,error_std\n35,16,17,0.1\n")
    (tmp_path / "e.toml").write_text(
        '[prior]\nfiles = "r.nc"\nvariables = ["a"]\n[observations]\nfile = "obs.csv"\n'
        '[filter]\nname = "etkf"\n'
    )
    keys = sets("ensemble.size=4", "ensemble.initial_spread.a=1", "model_error.distance=200")
    made = launch("perturb", "e.toml", "-o", "first", *keys, ranks=2, cwd=tmp_path)
    assert f'prior.members = "{tmp_path}/first/member_*", prior.files = ["r.nc"]' in made.stdout
    assert made.stderr.count("taken for land") == 1
    done = launch("analyse", "e.toml", *sets("prior.members=first/member_*"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    again = launch("perturb", "e.toml", "-o", "first", *keys, ranks=2, cwd=tmp_path)
    assert_one_message(again, 2, "first is not empty")

"""The table [model_error]: sizes by variable, sizes from files, and samples of states."""

import json

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.cli.checking import check
from hpcpf.cycling.inputs import read_inputs
from hpcpf.cycling.run import Run
from hpcpf.errors import InputError
from hpcpf.numerics.sampled import Sample
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import load
from hpcpf.storage.folder import RunFolder
from hpcpf.sweep.checksums import checksums
from tests.programs import cases
from tests.support import contents, experiment, results, run

MODELS = """
from pathlib import Path
import numpy as np, xarray as xr, hpcpf

class Ocean:
    dt = 0.25
    def __init__(self):
        self.first = xr.load_dataset(Path(__file__).with_name("state.nc"))
        self.grid = hpcpf.describe(self.first, ["Temp", "eta", "wind_dir"], ["clock"])
    def initial_state(self, rng):
        return np.ones(self.grid.state_size)
    def step(self, states, time):
        states *= 0.9

class Ring:
    dt, linear = 0.25, True
    grid = hpcpf.Grid((8,), ("x",), (True,), ("a", "b", "c"))
    def initial_state(self, rng):
        return np.ones(24)
    def step(self, states, time):
        states *= 0.9
"""
TEXT = """
model.name = "models.py:{model}"
filter.name = "bootstrap"
ensemble = {{ size = 6, initial_spread = 0 }}
observations = {{ every = 2, error_std = 0.5 }}
run.cycles = 2
[model_error]
"""
NAMES = ("Temp", "eta", "wind_dir")
SAMPLE = 'kind = "sample"\nsample = "history*.nc"\n'
BY_FACTOR = SAMPLE + "sample_factor = 3"


def ocean(times, seed=0):
    """With land in one corner, and a height that follows the top level's temperature."""
    rng = np.random.default_rng(seed)
    temp = 10 + rng.normal(size=(times, 2, 3, 4))
    temp[..., 0, 0] = np.nan
    eta = 1e-3 * (temp[:, 0] + 0.3 * rng.normal(size=(times, 3, 4)))
    return xr.Dataset(
        {
            "Temp": (("time", "depth", "lat", "lon"), temp, {"units": "degC"}),
            "eta": (("time", "lat", "lon"), eta),
            "wind_dir": (
                ("time", "lat", "lon"),
                rng.normal(0, 10, eta.shape) % 360,
                {"units": "degrees", "standard_name": "wind_from_direction"},
            ),
            "clock": ("time", np.arange(float(times))),
        },
        {"depth": [5.0, 15.0], "lat": [40.0, 41, 42], "lon": [0.0, 1, 2, 3]},
    )


def as_rows(states):
    """With the land and the auxiliary clock at zero, and the directions between ±180."""
    states = states.assign(wind_dir=(states.wind_dir + 180) % 360 - 180, clock=0 * states.clock)
    rows = [states[name].values.reshape(states.sizes["time"], -1) for name in (*NAMES, "clock")]
    return np.nan_to_num(np.hstack(rows))


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "models.py").write_text(MODELS)
    ocean(1).isel(time=0).to_netcdf(folder / "state.nc")
    return folder / "models.py"


@pytest.fixture
def settings(models, tmp_path):
    def make(table, *overrides, model="Ocean"):
        text = TEXT.format(model=model).replace("models.py", str(models)) + table
        (tmp_path / "e.toml").write_text(text)
        return load(text, str(tmp_path / "e.toml"), overrides)

    return make


def read(chosen):
    return read_inputs(chosen, Communicator())


def error_of(chosen, which=0):
    chosen = read(chosen).experiment
    return chosen.errors[which].covariance(chosen.model, chosen.layout), chosen.layout.state_size


def dense(chosen, which=0):
    """Q for one unit of time, once its root has been found consistent."""
    error, size = error_of(chosen, which)
    root = error.root(np.eye(size)).T
    scale = abs(root).max()
    np.testing.assert_allclose(error.root_transpose(np.eye(size)), root, atol=1e-12 * scale)
    np.testing.assert_allclose(error.root(error.inverse_root(root.T)), root.T, atol=1e-8 * scale)
    closely = 0.01 if chosen.errors[which].distance else 1e-9  # that correlation is approximate
    np.testing.assert_allclose(error.diagonal(size), (root**2).sum(axis=1), closely)
    return root @ root.T / chosen.model.dt


def test_each_variable_has_its_own_size_and_the_others_get_none(settings):
    q = dense(settings('kind = "white"\nstd = { TEMP = 2, eta = 0.5, wind_dir = 0 }'))
    wet = np.arange(12) > 0
    np.testing.assert_allclose(q, np.diag(np.r_[4 * wet, 4 * wet, wet / 4, np.zeros(13)]))


def test_a_table_scales_the_periodic_correlation(settings):
    one = dense(settings("std = 1\nlength = 1", model="Ring"))
    stds = np.repeat([2.0, 0, 3], 8)
    q = dense(settings("std = { a = 2, c = 3 }\nlength = 1", model="Ring"))
    np.testing.assert_allclose(q, stds[:, None] * one * stds, atol=1e-12)


def test_each_variable_has_its_own_distances(settings):
    table = "std = { temp = 2, eta = 1 }\ndistance = { temp = 150, eta = 0 }\n"
    q = dense(settings(table + "vertical_distance = { temp = 20 }"))
    np.testing.assert_allclose(q[24:, 24:], np.diag(np.r_[0, np.ones(11), np.zeros(13)]), atol=1e-9)
    assert not q[:24, 24:].any()
    r = np.array([0, 111.2 / 150, 10 / 20])
    np.testing.assert_allclose(q[5, [5, 9, 17]] / 4, (1 + r) * np.exp(-r), atol=0.05)


def test_settings_reach_into_tables_and_survive_being_stored(settings):
    chosen = settings(
        "std = 1\ndistance = 150\nvertical_distance = inf",
        "model_error.std.Temp=0.1",
        "model_error.std.eta=0.2",
        "truth_model_error.kind=white",
    )
    for each in (chosen, load(chosen.to_toml(), "config.toml")):
        error, truth = each.errors
        assert error.std == truth.std == {"temp": 0.1, "eta": 0.2}
        assert (error.distance, error.vertical_distance, truth.distance) == (150, np.inf, 0)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('kind = "white"\nstd.tmp = 1', "model_error.std.tmp: 'tmp' is no variable"),
        ('kind = "white"\nstd.clock = 1', "model_error.std.clock: 'clock' is auxiliary"),
        ('kind = "white"\nstd.temp = -1', "model_error.std.temp must be at least 0"),
        ('kind = "white"\nstd.temp = 0', "model_error.std gives no variable any noise"),
        ("std = [1]", "model_error.std must be a number, text in quotes or a table"),
        ("std = 1", "or else model_error.distance"),
        ("distance = 1", "model_error.distance"),
        ("distance = { temp = 150, u = 1 }", "model_error.distance.u: 'u' is no variable"),
        ("distance.temp = 150", "'eta' noise, and model_error.distance does not name it"),
        (
            "distance = 150\nvertical_distance.eta = 20",
            "vertical_distance.eta: 'eta' has no levels",
        ),
        ('kind = "none"\ndistance.u = 150', "model_error.distance.u: 'u' is no variable"),
        ("vertical_distance = 9", "vertical_distance needs model_error.distance"),
        ('kind = "white"\ndistance = 150', "model_error.distance has no effect"),
        ('sample = "a.nc"', 'model_error.sample has no effect with kind = "soar"'),
        ('kind = "sample"', "model_error.sample is missing"),
        ('kind = "none"\nsample = "a.nc"\ndistance = 150', "both a sample and a distance"),
        (SAMPLE, "either model_error.sample_factor"),
        (BY_FACTOR + "\nstd = 0.025", "either model_error.sample_factor"),
        (
            'kind = "none"\n[truth_model_error]\nkind = "white"\nstd.u = 1',
            "truth_model_error.std.u",
        ),
    ],
)
def test_keys_that_cannot_be_heeded_are_refused(settings, table, message):
    with pytest.raises(InputError, match=message):
        settings(table)


def test_the_kalman_filter_has_each_variables_variance(settings, tmp_path):
    table = 'kind = "white"\nstd = { a = 2, c = 0.5 }'
    chosen = settings(table, "filter.name=kalman", "run.cycles=1", model="Ring")
    with Run(chosen, Communicator(), RunFolder(tmp_path / "out")) as job:
        job.complete()
        found = job.job.state.ensemble.states.var(axis=0, ddof=1)
    prior = np.repeat([4, 0, 0.25], 8) * 0.25 * (1 + 0.81)
    observed = np.arange(24) % 2 == 0
    np.testing.assert_allclose(found, prior / (1 + observed * prior / 0.25), atol=1e-12)


def test_sizes_come_from_a_file_whatever_its_order_of_dimensions(settings, tmp_path):
    spread = abs(ocean(1, seed=1))
    spread.Temp.attrs["units"] = "K"
    spread.fillna(-9).transpose("lon", ...).to_netcdf(tmp_path / "spread.nc")
    stds = np.nan_to_num(np.r_[spread.Temp.values.ravel(), np.zeros(25)])
    stds[25:36] = 0.5
    q = dense(settings('kind = "white"\nstd = { temp = "spread.nc", eta = 0.5 }'))
    np.testing.assert_allclose(q, np.diag(stds**2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: -d, "'Temp' is negative at 22"),
        (lambda d: 0 * d, "is zero at all"),
        (lambda d: d.where(d.lon < 3), "missing, NaN or huge at 6"),
        (lambda d: d.drop_vars("eta"), "no variable 'eta'"),
        (lambda d: xr.concat([d, d], "time"), "has 2 fields along 'time'"),
    ],
)
def test_a_bad_file_of_sizes_is_refused(settings, tmp_path, change, message):
    change(ocean(1)).to_netcdf(tmp_path / "spread.nc")
    with pytest.raises(InputError, match=f"model_error.std.*{message}"):
        read(settings('kind = "white"\nstd = "spread.nc"'))


@pytest.mark.parametrize("count", [5, 60])
@pytest.mark.parametrize("differences", [False, True])
def test_the_noise_has_the_samples_covariance(settings, tmp_path, count, differences):
    states = ocean(count)
    for name, times in {"2": slice(0, 3), "9": 3, "10": slice(4, None)}.items():
        states.isel(time=times).to_netcdf(tmp_path / f"history_{name}.nc")
    chosen = settings(f"{BY_FACTOR}\nsample_differences = {json.dumps(differences)}")
    rows = np.diff(as_rows(states), axis=0) if differences else as_rows(states)
    np.testing.assert_allclose(dense(chosen), 9 * np.cov(rows.T), 1e-8, 1e-12)
    inputs = error_of(chosen)[0].inputs
    assert len(inputs) == min(len(rows) - 1, 45)
    assert chosen.layout.active[inputs].all()


def test_a_samples_files_may_part_its_variables_and_mix_kelvin_with_celsius(settings, tmp_path):
    states = ocean(6)
    states.drop_vars("Temp").to_netcdf(tmp_path / "history_a.nc")
    states[["Temp"]].isel(time=slice(2)).to_netcdf(tmp_path / "history_b.nc")
    kelvin = (states.Temp[2:] + 273.15).assign_attrs(units="K")
    kelvin.to_netcdf(tmp_path / "history_c.nc")
    wanted = 9 * np.cov(as_rows(states).T)
    np.testing.assert_allclose(dense(settings(BY_FACTOR)), wanted, 1e-8, 1e-10)
    (tmp_path / "history_c.nc").unlink()
    with pytest.raises(InputError, match="6 of 'eta', 6 of 'wind_dir', 2 of 'Temp'"):
        read(settings(BY_FACTOR))


@pytest.mark.parametrize("units", ["days since 2000-01-01", ""])
@pytest.mark.parametrize(("later", "warned"), [([3, 4], False), ([2, 3], True), ([-5, -4], True)])
def test_times_that_go_back_or_repeat_are_warned_of(settings, tmp_path, units, later, warned):
    for seed, times in enumerate(([0, 1, 2], later)):
        time = ("time", np.array(times, float), {"units": units} if units else {})
        ocean(len(times), seed).assign_coords(time=time).to_netcdf(tmp_path / f"history{seed}.nc")
    warnings = read(settings(BY_FACTOR + "\nsample_differences = true")).warnings
    assert any("go back or repeat in" in w and "history1.nc" in w for w in warnings) == warned


def test_a_runs_own_ensemble_on_a_staggered_grid_is_a_sample(tmp_path):
    east = ("lon_u", [0.5, 1.5, 2.5], {"units": "degrees_east"})
    first = ocean(1).isel(time=0).assign(u=(("lat", "lon_u"), np.ones((3, 3))), lon_u=east)

    class Still:
        grid = hpcpf.describe(first, ["eta", "u"])

        def initial_state(self, rng):
            return np.ones(self.grid.state_size)

        def step(self, states, time):
            pass

    tables = {"model": {"name": Still}, "filter": {"name": "none"}, "run": {"cycles": 1}}
    hpcpf.run(tables | {"ensemble": {"size": 5}}, tmp_path / "run")
    keys = {"kind": "sample", "sample": str(tmp_path / "run/ensemble.nc"), "sample_factor": 1}
    error, size = error_of(load(tables | {"model_error": keys}, "tables"))
    wanted = xr.load_dataset(keys["sample"]).u.var("realization", ddof=1).values.ravel()
    np.testing.assert_allclose(error.diagonal(size)[-9:], wanted)


def test_differences_follow_each_member_in_time(settings, tmp_path):
    members = [ocean(3, seed) for seed in (1, 2)]
    xr.concat(members, "member").to_netcdf(tmp_path / "history.nc")
    rows = np.vstack([np.diff(as_rows(member), axis=0) for member in members])
    q = dense(settings(BY_FACTOR + "\nsample_differences = true"))
    np.testing.assert_allclose(q, 9 * np.cov(rows.T), 1e-8, 1e-12)


def test_std_resizes_a_samples_variables_and_keeps_their_correlations(settings, tmp_path):
    (states := ocean(6)).rename(time="realization").to_netcdf(tmp_path / "history.nc")
    table = f"{SAMPLE}std = {{ temp = 2, eta = 5 }}\n[truth_model_error]\nsample_factor = 1"
    whole, factors = np.cov(as_rows(states).T), np.zeros(49)
    factors[:24] = 2 / np.sqrt(np.trace(whole[:24, :24]) / 22)
    factors[24:36] = 5 / np.sqrt(np.trace(whole[24:36, 24:36]) / 11)
    np.testing.assert_allclose(dense(settings(table)), factors[:, None] * whole * factors, 1e-8)
    stored = load(settings(table).to_toml(), "config.toml")
    np.testing.assert_allclose(dense(stored, 1), whole, 1e-8, 1e-12)


def test_a_samples_noise_has_the_same_bits_in_any_batch():
    rng = np.random.default_rng(0)
    sample = Sample.of(rng.normal(size=(9, 2501)))
    error, rows = sample.covariance(sample.stds), rng.normal(size=(7, 2501))
    for method in (error.root, error.root_transpose, error.inverse_root):
        assert np.array_equal(method(rows), np.vstack([method(row[None]) for row in rows]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lon=slice(3)), "'Temp' has the shape"),
        (lambda d: d.assign_coords(lon=d.lon + 0.5), "coordinate 'lon' is not the state's"),
        (lambda d: d.isel(lat=[2, 1, 0]), "coordinate 'lat' is not the state's"),
        (lambda d: d.assign_coords(depth=[5, 50]), "coordinate 'depth' is not the state's"),
        (lambda d: d.assign(eta=d.Temp.isel(time=0)), "'eta' has the shape"),
        (lambda d: d.where(d.lon < 3), "missing, NaN or huge at 6"),
        (lambda d: d.fillna(d.clock), "varies at 2 points where the state has land"),
        (lambda d: d.assign(Temp=d.Temp.assign_attrs(units="degF")), "is in degF"),
        (lambda d: d.isel(time=[0]), "has 1 state, and needs 2"),
        (lambda d: d.isel(time=[0, 0, 0]), "the states are all the same"),
        (lambda d: d[["clock"]], "no variable 'Temp' or 'eta'"),
        (lambda d: d.drop_vars("eta"), "lacks that variable"),
    ],
)
def test_a_sample_that_does_not_fit_is_refused(settings, tmp_path, change, message):
    change(ocean(4)).to_netcdf(tmp_path / "history.nc")
    with pytest.raises(InputError, match=f"model_error.sample.*{message}"):
        read(settings(SAMPLE + "std = 1"))


def test_check_prints_the_sizes_and_warns_of_water_without_noise(settings, tmp_path, capsys):
    states = ocean(4).drop_vars("wind_dir")
    states.eta[:] = 0 * states.eta + 0.5 * np.array([1, -1, 1, -1])[:, None, None] * np.sqrt(3 / 4)
    states.Temp[..., 3] = 0
    states.to_netcdf(tmp_path / "history.nc")
    settings(BY_FACTOR)
    check(str(tmp_path / "e.toml"), [], 1)
    out, err = capsys.readouterr()
    assert "Model error: from 4 states; in one unit of model time: Temp " in out
    assert "eta 1.5, wind_dir none" in out
    assert "'Temp' does not vary in model_error.sample at 6 of its 22 points" in err
    assert "model_error.sample lacks 'wind_dir'" in err


def test_a_programs_sample_may_be_folders_and_have_no_ghost_cells(tmp_path):
    file = cases.prepare(tmp_path)
    states = np.array([xr.load_dataset(tmp_path / f"first/m{k}/state.nc").u for k in range(1, 6)])
    xr.Dataset({"u": (("time", "x"), states[:, 2:-2])}).to_netcdf(tmp_path / "history.nc")
    for sample in ("first/m*", "history.nc"):
        text = f'[model_error]\nkind = "sample"\nsample = "{sample}"\nsample_factor = 1'
        chosen = load(file.read_text() + text, str(file), ['variables.u.part=["2:-2"]'])
        np.testing.assert_allclose(dense(chosen), np.cov(states[:, 2:-2].T), 1e-8)


def test_a_folder_gives_the_record_that_a_member_would(tmp_path):
    file = cases.prepare(tmp_path)
    states = np.random.default_rng(0).normal(size=(3, 2, 40))
    for k, records in enumerate(states):
        (tmp_path / f"old{k}").mkdir()
        xr.Dataset({"u": (("time", "x"), records)}).to_netcdf(tmp_path / f"old{k}/state.nc")
    text = '[model_error]\nkind = "sample"\nsample = "old*"\nsample_factor = 1'
    chosen = load(file.read_text() + text, str(file), ["prior.record=-1"])
    np.testing.assert_allclose(dense(chosen), np.cov(states[:, -1].T), 1e-8)


def test_a_sample_with_another_declared_mask_is_refused(tmp_path):
    file = cases.prepare(tmp_path)
    for path in tmp_path.glob("first/*/state.nc"):
        xr.load_dataset(path).assign(wet=("x", 1 * (np.arange(40) > 3))).to_netcdf(path)
    xr.load_dataset(path).assign(wet=("x", 1 * (np.arange(40) > 5))).to_netcdf(tmp_path / "a.nc")
    text = f'[model_error]\nkind = "sample"\nsample = ["{path}", "a.nc"]\nsample_factor = 1'
    with pytest.raises(InputError, match=r"a\.nc: its mask 'wet' is not the state's at 2 points"):
        read(load(file.read_text() + text, str(file)))


def test_a_sample_on_a_models_plain_grid_needs_only_its_shape(tmp_path):
    chosen = ("model_error.kind=sample", f"model_error.sample={tmp_path / 'history.nc'}")
    chosen = experiment(*chosen, "model.name=lorenz96", "model.size=8")
    rows = np.random.default_rng(0).normal(size=(8, 8))
    name = chosen.layout.variables[0]
    xr.Dataset({name: (("k", "time"), rows.T)}).to_netcdf(tmp_path / "history.nc")
    q, whole = dense(chosen), np.cov(rows.T)
    np.testing.assert_allclose(q, whole * 0.025**2 / whole.diagonal().mean(), 1e-8)


def test_a_run_resumes_only_with_the_same_sample(settings, tmp_path):
    def go(folder, cycles):
        chosen = settings(BY_FACTOR, f"run.cycles={cycles}", "output.checkpoint_every=1")
        with Run(chosen, Communicator(), RunFolder(tmp_path / folder), resume=True) as job:
            job.complete()
        return contents(tmp_path / folder)["ensemble.nc"]

    ocean(4).to_netcdf(tmp_path / "history.nc")
    go("parts", 1)
    assert go("parts", 2) == go("whole", 2)
    before = checksums(read(settings(BY_FACTOR)))
    ocean(4, seed=1).to_netcdf(tmp_path / "history.nc")
    assert checksums(read(settings(BY_FACTOR))) != before
    with pytest.raises(InputError, match="now has other values"):
        go("parts", 3)


def test_space_time_leaves_alone_a_variable_without_noise(settings, tmp_path):
    chosen = settings('kind = "white"\nstd.a = 2', "filter.name=space-time", model="Ring")
    with Run(chosen, Communicator(), RunFolder(tmp_path / "out")) as job:
        job.complete()
        states = job.job.state.ensemble.states
    np.testing.assert_allclose(states[:, 8:], 0.9**4)
    assert (states[:, :8] != states[:, 8:16]).all()


@pytest.mark.mpi
def test_a_sample_and_a_file_of_sizes_give_the_same_bytes_on_any_ranks(groups, folder):
    rows = np.random.default_rng(0).normal(size=(6, 16, 16))
    states = xr.Dataset({"vorticity": (("time", "y", "x"), rows)})
    for comm in groups(1):
        comm.on_root(lambda: states.to_netcdf(folder / "history.nc"))
        comm.on_root(lambda: abs(0.02 * states.isel(time=0)).to_netcdf(folder / "spread.nc"))
    keys = {"kind": "sample", "sample": folder / "history.nc", "std": folder / "spread.nc"}
    chosen = [f"model_error.{key}={value}" for key, value in keys.items()]
    chosen += ["model.size=16", "ensemble.size=7", "run.cycles=2", "filter.name=optimal"]
    for comm in groups(1, 2, 3):
        run(folder / str(comm.size), *chosen, comm=comm)
        if comm.is_root:
            assert results(folder / str(comm.size)) == results(folder / "1")

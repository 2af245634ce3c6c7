"""Observation sets, supplied predictions, and observations at their own times."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from hpcpf.filters.registry import FILTERS
from tests.formats.states.test_grids import NO_MODEL
from tests.states import analyse_in, expected_increment, write_rows
from tests.support import contents, run

pytestmark = pytest.mark.filterwarnings("error:hpcpf")
RING = hpcpf.Grid(40, periodic=True, variables=["a", "b"])
RNG = np.random.default_rng(0)
PRIOR = 2 + 0.5 * RNG.standard_normal((12, 1, 1)) + 0.3 * RNG.standard_normal((12, 2, 40))


def with_sets(folder, method, *sets, **keys):
    tables = []
    for k, (rows, own) in enumerate(sets):
        write_rows(folder / f"{k}.csv", rows)
        tables.append({"file": folder / f"{k}.csv", **own})
    settings = {"observations": {"sets": tables, **keys}}
    return hpcpf.analyse(PRIOR, RING, folder / "0.csv", method, settings)


@pytest.mark.parametrize("name", ["letkf", "eakf", "enkf"])
def test_each_set_has_its_own_errors_operator_radius_and_variables(tmp_path, name):
    method = {"name": name, "inflation": 1, "taper": "boxcar", "radius": 2}
    first = (
        [{"x": 5, "T": 3.0}],
        {"name": "buoy", "types": {"T": "a"}, "radius": 6, "updates": ["B"]},
    )
    second = [{"x": 25, "b": 5.0}], {"operator": "square", "error_std": 2}
    analysis = with_sets(tmp_path, method, first, second, error_std=0.5)
    x, h, zero = np.arange(40), (PRIOR[:, 0, 5], PRIOR[:, 1, 25] ** 2), np.zeros(40)
    near = np.minimum(abs(x - 5), 45 - x) <= 6
    expected = expected_increment(PRIOR, h[0], 3 - h[0].mean(), 0.5, zero, 1, near * [[0], [1]])
    expected += expected_increment(PRIOR, h[1], 5 - h[1].mean(), 2, zero, 1, abs(x - 25) <= 2)
    np.testing.assert_allclose((analysis.states - PRIOR).mean(axis=0), expected, atol=1e-9)
    assert list(analysis.feedback["set"]) == ["buoy", "set 2"]
    with pytest.raises(InputError, match="cannot take an observation set's own"):
        with_sets(tmp_path, "etkf", first, second, error_std=0.5)


@pytest.mark.parametrize("name", NO_MODEL)
@pytest.mark.filterwarnings("ignore:hpcpf")
def test_two_sets_are_one_table_if_their_operators_agree(tmp_path, name):
    """The prior is positive where it is observed, so that `abs` is the identity."""
    rows = [{"x": x, "a": 2.4} for x in (3, 9.5, 20, 31)]
    mixed = with_sets(
        tmp_path, name, (rows[::2], {"operator": "abs"}), (rows[1::2], {}), error_std=0.4
    )
    whole = with_sets(tmp_path, name, (rows, {"operator": "abs"}), error_std=0.4)
    np.testing.assert_allclose(
        mixed.states, whole.states, atol=1e-3 if name == "adaptive" else 1e-9
    )


def test_thinning_keeps_the_most_precise_and_leaves_none_far_from_one(tmp_path):
    x, std = RNG.uniform(0, 40, 300), RNG.uniform(1, 2, 300)
    rows = [{"x": a, "a": 2, "std": b} for a, b in zip(x, std, strict=True)]
    kept, backwards = (
        with_sets(tmp_path, "none", (r, {"thin": 3})).feedback["status"] == "used"
        for r in (rows, rows[::-1])
    )
    gaps = abs((x[:, None] - x[kept] + 20) % 40 - 20)
    assert (gaps.min(axis=1) < 3).all()
    assert ((gaps[kept] < 3).sum(axis=1) == 1).all()
    assert kept[std.argmin()]
    np.testing.assert_array_equal(kept, backwards[::-1])


def test_a_super_observation_holds_what_its_observations_did(tmp_path):
    rows = [{"x": 7, "a": value, "std": std} for value, std in ((2, 0.5), (3, 1), (2.5, 0.3))]
    whole, merged = (with_sets(tmp_path, "letkf", (rows, keys)) for keys in ({}, {"average": 1}))
    np.testing.assert_allclose(merged.states, whole.states)
    assert (merged.summary["observations"]["used"], merged.summary["observations"]["averaged"]) == (
        1,
        2,
    )
    over_the_end = [{"x": x, "a": 2, "std": 1} for x in (39.9, 0.3)]
    feedback = with_sets(tmp_path, "none", (over_the_end, {"average": 1})).feedback
    assert feedback["x"][feedback["status"] == "used"] % 40 == pytest.approx(0.1)


@pytest.mark.parametrize("name", [n for n in NO_MODEL if n not in ("pfvar", "location", "score")])
@pytest.mark.filterwarnings("ignore:hpcpf")
def test_supplied_predictions_give_the_operators_result(name):
    x = np.array([3, 4, 20, 39])
    rows = {"x": x, "variable": "a", "value": [2.4, 2.6, 1.9, 2.2], "error_std": 0.4}
    supplied = rows | {f"predicted_{k + 1}": member[0, x] for k, member in enumerate(PRIOR)}
    method = {"name": name} | ({"radius": 4, "inflation": 1.1} if name == "auto" else {})
    ours, theirs = (hpcpf.analyse(PRIOR, RING, table, method) for table in (rows, supplied))
    # Transport takes the predictions for a part of the state, and so measures other distances.
    np.testing.assert_allclose(
        theirs.states.mean(axis=0), ours.states.mean(axis=0), atol=0.1 if "etpf" in name else 1e-8
    )
    if "etpf" not in name:
        np.testing.assert_allclose(theirs.states, ours.states, atol=1e-8)


@pytest.mark.parametrize(("odd", "status"), [(-99.9, "missing"), (9.0, "gross_error")])
def test_an_outlier_stays_out_of_a_super_observation(tmp_path, odd, status):
    rows = [{"x": 7 + k / 100, "a": 2 if k else odd, "std": 0.3} for k in range(10)]
    with pytest.warns(match="a code") if odd < 0 else nullcontext():
        feedback = with_sets(tmp_path, "none", (rows, {"average": 1, "gross_error": 5})).feedback
    assert feedback["status"][0] == status
    assert list(feedback["value"][feedback["status"] == "used"]) == [2]


def radiances(folder, members=12):
    """An operator that the state's interpolation cannot give."""
    h = (PRIOR[:, 0, 8:13] ** 2).sum(axis=1) + PRIOR[:, 1, 10]
    dimensions = "realization", "x"
    xr.Dataset({"a": (dimensions, PRIOR[:, 0]), "b": (dimensions, PRIOR[:, 1])}).to_netcdf(
        folder / "prior.nc"
    )
    for k in range(members):
        xr.Dataset({"hofx": ("obs", [h[k], np.nan])}).to_netcdf(folder / f"hofx{k}.nc")
    return h


RADIANCES = [{"x": x, "variable": "channel 7", "value": 30, "error_std": 2} for x in (10, 30)]
KEYS = {"files": "prior.nc", "variables": ["a", "b"]}


def test_predictions_of_anything_from_files(tmp_path):
    h = radiances(tmp_path)
    outcome = analyse_in(
        tmp_path, KEYS, RADIANCES, observations={"predicted": "hofx*.nc"}, radius=8
    )
    expected = expected_increment(PRIOR[:, 1], h, 30 - h.mean(), 2, np.arange(40) - 10, 8)
    after = hpcpf.open_run(tmp_path / "out").ensemble.b.values
    np.testing.assert_allclose((after - PRIOR[:, 1]).mean(axis=0), expected, atol=1e-9)
    assert outcome.summary["residual_mean"] == pytest.approx(
        (30 - h.mean()) * 4 / (4 + h.var(ddof=1))
    )
    assert outcome.summary["observations"]["missing"] == 1
    for k in range(12):
        hofx = xr.Dataset({"hofx": ("obs", [100 * h[k], np.nan], {"units": "cm"})})
        hofx.to_netcdf(tmp_path / f"cm{k + (k > 3)}.nc")
    other = analyse_in(tmp_path, KEYS, None, observations={"predicted": "cm*.nc", "units": "m"})
    assert other.summary["innovation_mean"] == pytest.approx(30 - h.mean())
    assert "there is no " in other.warnings[0]
    with pytest.raises(InputError, match="predictions of 10 members, and the prior has 12"):
        analyse_in(tmp_path, KEYS, RADIANCES, observations={"predicted": "hofx?.nc"})


def linear(folder, *settings):
    model = "model.name=linear-spde", "model.size=16", "model_error.kind=model", "run.cycles=0"
    given = f"observations.file={folder.parent}/obs.csv", "ensemble.initial=climatology"
    run(folder, *model, *given, "observations.error_std=0.5", *settings)
    return hpcpf.open_run(folder).fields.isel(time=-1)


def write_linear(folder):
    from hpcpf.models.registry import MODELS

    dt, rng = MODELS["linear-spde"](size=16).dt, np.random.default_rng(3)
    rows = [
        {"time": dt * step, "x": rng.integers(16), "value": rng.normal()}
        for step in np.arange(1, 9).repeat(3)
    ]
    write_rows(folder / "obs.csv", rows)


WINDOWS = "observations.asynchronous=true", "observations.every=4"


def test_asynchronous_observations_give_the_kalman_filters_analysis(tmp_path):
    write_linear(tmp_path)
    exact = linear(tmp_path / "exact", "filter.name=kalman", "observations.every=0")
    ensemble = "filter.name=eakf", "filter.radius=inf", "filter.inflation=1", "ensemble.size=20000"
    late = linear(tmp_path / "late", *ensemble, *WINDOWS)
    assert (late.cycle, exact.cycle) == (2, 8)
    for name in (name for name in exact.data_vars if name.endswith(("mean", "spread"))):
        np.testing.assert_allclose(late[name], exact[name], atol=0.04)
    with pytest.raises(InputError, match=r"cannot take observations\.asynchronous"):
        linear(tmp_path / "refused", "filter.name=optimal", *WINDOWS)


def test_on_lorenz96_their_own_times_beat_the_windows_end(tmp_path):
    def rmse(name, *settings):
        given = f"observations.file={tmp_path}/{name}.csv", "run.cycles=0", "observations.every=3"
        run(tmp_path / name, *common, *given, *settings, preset="lorenz96-letkf")
        fields = hpcpf.open_run(tmp_path / name).fields
        variable = next(n for n in fields if n.endswith("_mean"))
        truth = twin[variable.replace("mean", "truth")].sel(time=fields.time, method="nearest")
        return np.sqrt(((fields[variable].values - truth.values)[10:] ** 2).mean())

    common = "output.fields_every=1", "run.burn_in=0", "filter.inflation=1.1"
    run(
        tmp_path,
        *common,
        "run.cycles=150",
        "observations.every=1",
        "output.observations=true",
        preset="lorenz96-letkf",
    )
    twin, table = hpcpf.open_run(tmp_path).fields, pd.read_csv(tmp_path / "observations.csv")
    table.to_csv(tmp_path / "own.csv", index=False)
    dt = table.time.min()
    table.assign(time=np.ceil(table.time / dt / 3 - 1e-9) * 3 * dt).to_csv(
        tmp_path / "end.csv", index=False
    )
    own, end = rmse("own", "observations.asynchronous=true"), rmse("end")
    assert own < min(0.35, 0.6 * end)


@pytest.mark.mpi(min_size=3)
@pytest.mark.parametrize("name", ["letkf", "eakf", "lapf", "bootstrap"])
def test_the_same_bits_on_any_ranks_and_resumed(groups, folder, name):
    settings = f"filter.name={name}", *WINDOWS, "ensemble.size=5", "output.checkpoint_every=1"
    options = {"name": name} | ({"radius": 8} if hasattr(FILTERS[name], "radius") else {})
    for comm in groups(1, 2, 3):
        if comm.size == 1:
            write_linear(folder)
            (folder / "once").mkdir()
            radiances(folder / "once")
        model = "model.name=linear-spde", "model.size=16", f"observations.file={folder}/obs.csv"
        cycles, out = 1 if comm.size == 2 else 2, "whole" if comm.size == 1 else "parts"
        run(folder / out, *model, *settings, f"run.cycles={cycles}", comm=comm, resume=True)
        analyse_in(
            folder / "once",
            KEYS,
            RADIANCES,
            observations={"predicted": "hofx*.nc"},
            comm=comm,
            out=f"out{comm.size}",
            **options,
        )
        first, now = ((folder / f"once/out{n}/ensemble.nc").read_bytes() for n in (1, comm.size))
        assert first == now
        if comm.size == 3:
            assert contents(folder / "parts") == contents(folder / "whole")

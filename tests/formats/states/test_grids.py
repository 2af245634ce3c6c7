"""Every kind of grid: the formula for one observation, and the same bits on any ranks."""

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from tests.formats.states import models
from tests.states import (
    analyse_in,
    expected_increment,
    gaspari_cohn,
    great_circle,
    load_members,
    save_members,
    smooth,
)

NO_MODEL = [
    name
    for name, cls in FILTERS.items()
    if not {Need.MODEL, Need.MODEL_ERROR, Need.LINEAR_MODEL} & set(cls().all_needs)
]


def save(folder, model):
    """Returns the keys of [prior]."""
    for k in range(model.members.sizes[model.tiles]) if model.tiles else [0]:
        part = {model.tiles: k} if model.tiles else {}
        save_members(folder, model.members.isel(part), f"state{k}.nc")
        if model.grid:
            model.grid.isel(part).to_netcdf(folder / f"grid{k}.nc")
    return keys(model)


def keys(model):
    prior = {"members": "mem*", "files": "state*.nc", "variables": list(model.truth)}
    return prior | ({"grid_files": "grid*.nc"} if model.grid else {})


def load(folder, model):
    if not model.tiles:
        return load_members(folder, "state0.nc")
    parts = [load_members(folder, f"state{k}.nc") for k in range(model.members.sizes[model.tiles])]
    return xr.concat(parts, model.tiles).transpose("realization", ...)


def predicted(model):
    """The members' own formula, at the observation."""
    level = model.seen.get("depth", model.seen.get("height", 0))
    return 20 + smooth(model.seen["lat"], model.seen["lon"]) + level / 100


def observation(model):
    h = predicted(model)
    values = {"value": h.mean() + h.std(), "error_std": h.std()}
    return model.seen | {"variable": next(iter(model.truth))} | values


def many(model, count=40):
    rng, one = np.random.default_rng(2), observation(model)
    lat = np.minimum(one["lat"] + model.radius / 222 * rng.uniform(-1, 1, count), 90)
    lon = one["lon"] + model.radius / 111 * rng.uniform(-1, 1, count)
    return [one | {"lat": a, "lon": b} for a, b in zip(lat, lon, strict=True)]


@pytest.mark.parametrize("name", ["letkf", "eakf"])
@pytest.mark.parametrize("make", models.MODELS)
def test_one_observation_gives_the_formulas_increment(tmp_path, make, name):
    model = make()
    h, row = predicted(model), observation(model)
    outcome = analyse_in(
        tmp_path, save(tmp_path, model), [row], name=name, radius=model.radius, inflation=1
    )
    assert outcome.warnings == []
    assert outcome.summary["innovation_mean"] == pytest.approx(h.std(), rel=0.01)
    after = load(tmp_path / "out", model)
    for variable, (lat, lon, wet) in model.truth.items():
        before, now = model.members[variable].values, after[variable].values
        wet = np.broadcast_to(wet, before.shape[1:])
        distance = np.broadcast_to(great_circle(lat, lon, row["lat"], row["lon"]), wet.shape)[wet]
        if name == "letkf":
            expected = expected_increment(
                before[:, wet], h, h.std(), h.std(), distance, model.radius
            )
        else:  # the taper acts on the increment
            expected = expected_increment(before[:, wet], h, h.std(), h.std(), 0 * distance, 1)
            expected *= gaspari_cohn(distance, model.radius)
        np.testing.assert_allclose(
            (now - before)[:, wet].mean(axis=0), expected, atol=0.01 * abs(expected).max()
        )
        np.testing.assert_array_equal(now[:, ~wet], before[:, ~wet])


@pytest.mark.parametrize("name", ["letkf", "eakf"])
def test_a_vertical_radius_tapers_by_each_columns_own_depths(tmp_path, name):
    model = models.roms()
    h, row = predicted(model), observation(model)
    options = {"name": name, "radius": 400, "vertical_radius": 150, "inflation": 1}
    analyse_in(tmp_path, save(tmp_path, model), [row], **options)
    after = load(tmp_path / "out", model)
    for variable, (lat, lon, wet) in model.truth.items():
        before = model.members[variable].values
        depth = 100 * (before[0] - 20 - smooth(lat, lon)[0])
        distance, rho = (
            great_circle(lat, lon, row["lat"], row["lon"]),
            gaspari_cohn(depth - 60, 150),
        )
        if name == "letkf":
            expected = expected_increment(before, h, h.std(), h.std(), distance, 400, rho)
        else:
            expected = expected_increment(before, h, h.std(), h.std(), 0 * distance, 1)
            expected *= rho * gaspari_cohn(distance, 400)
        increment = (after[variable].values - before).mean(axis=0)
        np.testing.assert_allclose(increment, expected * wet, atol=0.005 * abs(expected).max())


@pytest.mark.parametrize("name", NO_MODEL)
def test_every_filter_draws_towards_the_observations_on_any_grid(tmp_path, name):
    for make in (models.nemo_restart, models.ugrid):
        model, folder = make(), tmp_path / make.__name__
        folder.mkdir()
        options = {"name": name} | (
            {"radius": model.radius} if hasattr(FILTERS[name], "radius") else {}
        )
        options |= {"vertical_radius": 80} if "radius" in options and "depth" in model.seen else {}
        options |= {"unit": 3.0} if name == "score" else {}
        summary = analyse_in(folder, save(folder, model), many(model, 12), **options).summary
        left = 0.95 if name == "score" else 0.8
        assert (abs(summary["residual_mean"]) < left * summary["innovation_mean"]) == (
            name != "none"
        )
        after = load(folder / "out", model)
        for variable, (_, _, wet) in model.truth.items():
            assert ((after[variable].values == 0) == ~np.asarray(wet)).all()


@pytest.mark.parametrize("make", [models.nemo_restart, models.tripolar, models.cubed_sphere])
def test_blocks_come_close_to_an_analysis_at_every_point(tmp_path, make):
    model = make()
    prior, name = save(tmp_path, model), next(iter(model.truth))
    increments = []
    for block in (1, 2):
        analyse_in(tmp_path, prior, many(model), radius=2 * model.radius, block=block)
        increments.append(load(tmp_path / "out", model)[name].values - model.members[name].values)
    error = np.nanmean((increments[1] - increments[0]) ** 2) / np.nanmean(increments[0] ** 2)
    assert 0 < np.sqrt(error) < 0.15


@pytest.mark.parametrize("make", [models.roms, models.mom, models.ugrid, models.cubed_sphere])
def test_unknown_places_are_refused_or_doubted(tmp_path, make):
    model = make()
    prior = save(tmp_path, model)
    del prior["grid_files"]
    if make is models.mom:  # its nominal axes put the observation off the grid
        words = "1 off grid"
    else:
        words = r"cannot find where.*prior\.grid_files.*variables\.\w+\.coordinates"
    with pytest.raises(InputError, match=words):
        analyse_in(tmp_path, prior, [observation(model)])


def test_a_rotated_grid_also_takes_observations_in_its_own_coordinates(tmp_path):
    model = models.rotated_pole()
    model.members.rlat.attrs = model.members.rlon.attrs = {"units": "degrees"}
    row = {"rlat": 2, "rlon": -3, "value": 0, "error_std": 1}
    summary = analyse_in(tmp_path, save(tmp_path, model), [row], radius=5).summary
    assert summary["innovation_mean"] == pytest.approx(-model.members.t.sel(rlat=2, rlon=-3).mean())


def test_staggered_axes_in_metres(tmp_path):
    x, y, rng = 100.0 * np.arange(12), 50.0 * np.arange(9), np.random.default_rng(0)
    members = xr.Dataset(
        {
            "h": (("realization", "y", "x"), rng.normal(size=(6, 9, 12))),
            "u": (("realization", "x_u", "y"), rng.normal(size=(6, 12, 9))),
        },
        {"x": x, "y": y, "x_u": x + 50},
    )
    save_members(tmp_path, members)
    prior = {"files": "mem*/state.nc", "variables": ["h", "u"], "periodic": "x"}
    h = members.h.values[:, 4, 0]
    row = {"x": 0, "y": 200, "variable": "h", "value": h.mean() + 1, "error_std": 1}
    analyse_in(tmp_path, prior, [row], radius=300)
    distance = np.hypot(np.minimum(x + 50, 1150 - x)[:, None], y - 200)
    increment = (load_members(tmp_path / "out").u - members.u).mean("realization")
    expected = expected_increment(members.u.values, h, 1, 1, distance, 300)
    np.testing.assert_allclose(increment, expected, atol=1e-9)


@pytest.mark.mpi(min_size=3)
@pytest.mark.parametrize("make", models.MODELS)
def test_the_same_bits_on_any_ranks(groups, folder, make):
    model = make()
    levels = {"vertical_radius": 200} if len(model.seen) > 2 else {}
    first = next(iter(model.truth))
    methods = {
        "a": ({"name": "letkf", "block": 2, **levels}, {}),
        "b": ({"name": "eakf", **levels}, {first: {"transform": "log"}}),
        "c": ({"name": "lpf-block"}, {first: {"transform": "quantile", "maximum": 22.0}}),
    }
    for comm in groups(1, 2, 3):
        if comm.size == 1:
            save(folder, model)
        for key, (options, variables) in methods.items():
            out = f"{key}{comm.size}"
            analyse_in(
                folder,
                keys(model),
                many(model),
                variables,
                comm=comm,
                out=out,
                radius=model.radius,
                **options,
            )
            for path in (folder / f"{key}1").glob("*/*.nc"):
                other = folder / out / path.relative_to(folder / f"{key}1")
                assert path.read_bytes() == other.read_bytes(), (key, comm.size)

"""A tile's levels taken at once, and the update at sites that see few observations."""

import numpy as np
import pytest
import xarray as xr

from hpcpf.filters import views
from hpcpf.filters.kalman.etkf import LETKF
from hpcpf.filters.local import tasks
from hpcpf.filters.tuning.inflation import TaperedSums
from hpcpf.numerics.few import among_few
from hpcpf.numerics.tapered import Tapers
from tests.states import analyse_in, load_members, save_members


@pytest.mark.parametrize("size", [0.01, 1.0, 20.0])
def test_the_update_among_few_is_that_of_dense_algebra(size):
    rng, count = np.random.default_rng(0), 7
    a, d, rows = (
        size * rng.normal(size=(12, count)),
        rng.normal(size=(12, 1)),
        rng.random((40, 3, 7)),
    )
    dense = rng.random((40, 12)) * (rng.random((40, 12)) < np.linspace(0, 1, 40)[:, None])
    rooted, gains, fitted = among_few(Tapers.of(dense), rows, a, d)
    values, vectors = np.linalg.eigh(np.eye(count) + (a.T * dense[:, None]) @ a)
    root, inverse = ((vectors * values[:, None] ** power) @ vectors.mT for power in (-0.5, -1))
    np.testing.assert_allclose(rooted, rows @ root, atol=1e-10)
    np.testing.assert_allclose(
        gains, (rows @ inverse @ (a.T * dense[:, None]) @ d)[..., 0], atol=1e-10
    )
    np.testing.assert_allclose(fitted, count - (1 / values).sum(axis=1), atol=1e-10)


@pytest.mark.parametrize("name", ["letkf", "auto"])
def test_a_stack_is_analysed_as_its_levels_are(tmp_path, monkeypatch, name):
    """The two deep variables have unlike sea floors, and the third has no levels."""
    rng, depth = np.random.default_rng(0), 10.0 * np.arange(1, 13)
    axes = {
        "depth": ("depth", depth, {"units": "m"}),
        "lat": np.arange(14.0),
        "lon": np.arange(15.0),
    }
    t, s = 10 + rng.normal(size=(2, 8, 12, 14, 15))
    for values in (t, s):
        values[:, depth[:, None, None] > rng.uniform(0, 400, (14, 15))] = np.nan
    deep = "realization", "depth", "lat", "lon"
    fields = {"t": (deep, t), "h": (("realization", "lat", "lon"), rng.normal(size=(8, 14, 15)))}
    save_members(tmp_path, xr.Dataset(fields | {"s": (deep, s)}, axes))
    places = rng.uniform([0, 0, 10], [13, 14, 70], (90, 3))
    rows = [dict(zip(("lat", "lon", "depth"), at, strict=True)) for at in places]
    rows = [row | {"variable": "t", "value": rng.normal(10, 4), "error_std": 0.5} for row in rows]
    prior = {"members": "mem*", "files": "state.nc", "variables": ["t", "h", "s"]}
    keys = {"name": name, "radius": 200, "vertical_radius": 15, "observations": {"error_scale": 1}}

    calls = []
    monkeypatch.setattr(tasks, "_MOST_SITES", 500)
    monkeypatch.setattr(views, "_LEVEL_SITES", 100)
    monkeypatch.setattr(views, "among_few", lambda *a: calls.append(1) or among_few(*a))
    analyse_in(tmp_path, prior, rows, out="stacked", **keys)
    assert calls
    for kind in (LETKF, TaperedSums):
        monkeypatch.setattr(kind, "_stacks", False)
    analyse_in(tmp_path, prior, rows, out="plain", **keys)
    found = (load_members(tmp_path / each) for each in ("stacked", "plain"))
    xr.testing.assert_allclose(*found, rtol=0, atol=1e-10)

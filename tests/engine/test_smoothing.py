"""The fixed-lag smoother."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from hpcpf.filters.features import Feature, takes
from hpcpf.filters.registry import FILTERS
from tests.filters.cases import PLAIN, options_of
from tests.support import choosing, contents, experiment, run

SMOOTHERS = [name for name, cls in FILTERS.items() if takes(cls(), Feature.LAG)]
WALK = """
import hpcpf, numpy as np

class Walk:
    dt = 1.0
    grid = hpcpf.Grid(2, periodic=True)
    def initial_state(self, rng):
        return np.zeros(2)
    def step(self, states, time):
        return 0.9 * states[:, ::-1]
"""
VALUES, LAG = np.array([0.3, -1.0, 1.6, -0.2, 1.4]), 2


def exact_smoother():
    """For each cycle, the mean and the spread given the observations up to `LAG` cycles later.

    The two variables change places at each step, and only the first is observed.
    """
    step, count = 0.9 * np.eye(2)[::-1], len(VALUES)
    paths = np.zeros((count + 1, 2, 2 * count + 2))  # each state from the first and all noise
    paths[0, :, :2] = np.eye(2)
    for k in range(1, count + 1):
        paths[k] = step @ paths[k - 1]
        paths[k, :, 2 * k : 2 * k + 2] = 0.3 * np.eye(2)
    means, spreads = [], []
    for k in range(1, count + 1):
        h = paths[1 : k + LAG + 1, 0]
        gain = paths[k] @ h.T @ np.linalg.inv(h @ h.T + np.eye(len(h)))
        means.append(gain @ VALUES[: len(h)])
        spreads.append(np.sqrt(np.diag((paths[k] - gain @ h) @ paths[k].T)))
    return np.array(means), np.array(spreads)


@pytest.mark.parametrize(
    "method",
    [
        ["etkf", "rotate=true"],
        ["letkf", "rotate=true"],
        ["eakf"],
        ["lnetf", "rotate=true"],
        ["lpf-block"],
        ["letpf-letkf", "particle_share=0.5"],
        ["esmda"],
        ["bootstrap"],
        ["bootstrap", "resample_below=0"],
        ["optimal"],
        ["auxiliary"],
    ],
    ids=" ".join,
)
def test_the_exact_smoother_of_a_linear_model(tmp_path, method):
    (tmp_path / "walk.py").write_text(WALK)
    table = {"time": 1 + np.arange(len(VALUES)), "x": 0, "value": VALUES, "error_std": 1}
    pd.DataFrame(table).to_csv(tmp_path / "obs.csv", index=False)
    (tmp_path / "e.toml").write_text(
        '[model]\nname = "walk.py:Walk"\n[model_error]\nkind = "white"\nstd = 0.3\n'
        '[ensemble]\ninitial_spread = 1\n[observations]\nfile = "obs.csv"\n'
    )
    name, own = method[0], options_of(method[0])
    options = [f"{k}={str(v).lower()}" for k, v in (PLAIN | {"radius": 1e6}).items() if k in own]
    settings = [
        f"filter.{option}" for option in (f"name={name}", f"lag={LAG}", *options, *method[1:])
    ]
    count = 500 if "rotate" in own else 3000
    run(tmp_path / "r", *settings, f"ensemble.size={count}", preset=str(tmp_path / "e.toml"))
    fields, (mean, spread) = hpcpf.open_run(tmp_path / "r").fields, exact_smoother()
    assert abs(fields.u_mean - mean).max() > 0.4
    np.testing.assert_allclose(fields.u_smoothed_mean, mean, atol=3 / np.sqrt(count))
    np.testing.assert_allclose(fields.u_smoothed_spread, spread, atol=2.5 / np.sqrt(count))


@pytest.mark.parametrize("name", SMOOTHERS)
def test_a_lag_changes_no_bit_of_the_filter(tmp_path, name):
    settings = *choosing(name), "ensemble.size=6", "model.size=16", "run.cycles=3", "run.burn_in=0"
    settings += ("observations.error_std=0.5",)  # collapsed weights would leave nothing to smooth
    settings += ("observations.operator=abs",) * (name in ("auto", "adaptive", "flow"))
    alone, lagged = (run(tmp_path / k, *settings, f"filter.lag={k}") for k in "02")
    assert (tmp_path / "0/ensemble.nc").read_bytes() == (tmp_path / "2/ensemble.nc").read_bytes()
    assert (lagged["rmse"], "smoothed_rmse" in alone) == (alone["rmse"], False)
    series = hpcpf.open_run(tmp_path / "2").diagnostics
    assert series.smoothed_rmse[-1] == series.rmse[-1]
    unmoved = name in ("ewpf", "iewpf", "wenkf")  # their weights are even here, or collapse
    assert unmoved or (series.smoothed_rmse != series.rmse)[:-1].all()


@pytest.mark.parametrize(
    "settings",
    [
        ["filter.name=lnetf"],
        ["filter.name=auto", "observations.operator=arctan", "observations.error_std=0.1"],
        ["filter.name=etkf", "parameters.forcing.mean=7", "parameters.forcing.std=1"],
        ["variables.u.transform=log", "variables.u.minimum=-30"],
    ],
    ids=" ".join,
)
def test_a_lag_of_five_gains_a_tenth_on_lorenz96(tmp_path, settings):
    size = "ensemble.size=40", "run.cycles=160", "run.burn_in=60", "output.fields_every=0"
    found = run(tmp_path, *settings, *size, "filter.lag=5", preset="lorenz96-letkf")
    assert found["smoothed_rmse"] < 0.9 * found["rmse"]
    assert 0.7 < found["smoothed_spread"] / found["smoothed_rmse"] < 1.6


def test_smoothed_values_keep_their_bounds(tmp_path):
    settings = "variables.u.maximum=6", "run.cycles=12", "run.burn_in=0", "filter.lag=3"
    run(tmp_path, *settings, "ensemble.initial_spread=2", preset="lorenz96-letkf")
    assert 5.9 < hpcpf.open_run(tmp_path).fields.u_smoothed_mean.max() <= 6 + 1e-12


def test_each_saved_field_gets_smoothed_though_fields_every_changes(tmp_path):
    run(tmp_path, "filter.name=etkf", "filter.lag=2", "run.cycles=4")
    run(
        tmp_path,
        "filter.name=etkf",
        "filter.lag=2",
        "run.cycles=7",
        "output.fields_every=3",
        resume=True,
    )
    fields = hpcpf.open_run(tmp_path).fields
    assert (list(fields.cycle), fields.vorticity_smoothed_mean.notnull().all()) == (
        [1, 2, 3, 4, 6],
        True,
    )


@pytest.mark.parametrize("name", ["pfvar", "varps", "kalman"])
def test_other_filters_refuse_a_lag(name):
    with pytest.raises(InputError, match=r"filter\.lag"):
        experiment(*choosing(name), "filter.lag=2")


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["bootstrap", "etkf", "lnetf", "lpf-shen"])
def test_it_resumes_on_other_ranks(groups, folder, name):
    """The first parts end before the lag is full, and with smoothed fields that must be redone."""
    settings = f"filter.name={name}", "filter.lag=3", "ensemble.size=4", "observations.error_std=1"
    for ranks, cycles in [(3, 2), (5, 5), (2, 5), (4, 7)]:
        for comm in groups(ranks):
            run(folder / "parts", *settings, f"run.cycles={cycles}", comm=comm, resume=True)
    for comm in groups(1):
        run(folder / "whole", *settings, "run.cycles=7", comm=comm)
        assert contents(folder / "parts") == contents(folder / "whole")
        xr.testing.assert_identical(
            *(hpcpf.open_run(folder / k).fields for k in ("parts", "whole"))
        )

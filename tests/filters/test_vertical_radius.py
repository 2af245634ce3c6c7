"""An estimated vertical radius, on Gaussian fields whose correlations are known."""

import json

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.cli.report import print_summary
from hpcpf.errors import InputError
from tests.states import analyse_in
from tests.support import choosing, contents, experiment, run, torus

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
LEVELS, POINTS, MEMBERS, STD = 8, 96, 12, 0.5
DEPTHS = 50.0 * np.arange(LEVELS)
METRES = {"units": "m", "positive": "down"}
SQG = "model.size=24", "model.spin_up=0", "ensemble.size=8", "run.burn_in=0", "filter.name=auto"
SQG += "observations.count=60", "observations.every=1"


def correlations(count, length):
    return np.exp(-0.5 * ((np.arange(count)[:, None] - np.arange(count)) / length) ** 2)


class Twin:
    """The fields are correlated over `depth` levels. Every other point is observed at `levels`."""

    def __init__(self, depth, levels, depths=DEPTHS):
        rng = np.random.default_rng(0)
        self.up, self.across = correlations(LEVELS, depth), correlations(POINTS, 2)
        up, across = (np.linalg.cholesky(c + 1e-9 * np.eye(len(c))) for c in (self.up, self.across))
        fields = up @ rng.standard_normal((1 + MEMBERS, LEVELS, POINTS)) @ across.T
        self.truth, self.mean = fields[0], fields[1:].mean(axis=0)
        axes = {"z": ("z", depths, METRES), "x": np.arange(float(POINTS))}
        self.prior = xr.Dataset({"t": (("realization", "z", "x"), fields[1:])}, axes)
        self.k, self.i = np.repeat(levels, POINTS // 2), np.tile(np.r_[:POINTS:2], len(levels))
        values = self.truth[self.k, self.i] + STD * rng.standard_normal(len(self.k))
        self.table = {"x": self.i, "depth": depths[self.k], "value": values, "error_std": STD}

    def analysis(self, table=None, estimates=None, **keys):
        method = {"name": "auto"} | keys
        return hpcpf.analyse(self.prior, None, table or self.table, method, estimates=estimates)

    def error(self, analysis):
        return np.linalg.norm(analysis.states.t.mean("realization").values - self.truth)

    @property
    def exact_error(self):
        """That of the Kalman analysis of the members' mean, with the true covariance."""
        k, i = self.k, self.i
        observed = self.up[np.ix_(k, k)] * self.across[np.ix_(i, i)] + STD**2 * np.eye(len(k))
        pulls = np.linalg.solve(observed, self.table["value"] - self.mean[k, i])
        return np.linalg.norm(self.mean + (self.up[:, k] * pulls) @ self.across[i] - self.truth)


@pytest.mark.parametrize(("levels", "most"), [([0], 1.05), ([0, 3, 6], 1.15)])
def test_it_comes_near_the_exact_posterior_and_no_taper_does_not(levels, most):
    twin = Twin(1, levels)
    errors = [twin.error(twin.analysis(vertical_radius=r)) for r in ("auto", np.inf)]
    assert errors[0] < most * twin.exact_error < errors[1]


def test_it_grows_with_the_correlations_until_there_is_no_taper():
    short, long, none = (Twin(d, [0]).analysis().summary["vertical_radius"] for d in (0.5, 1.5, 50))
    assert 50 <= short < long / 2
    assert none is None


def test_it_is_in_the_units_of_the_levels():
    twin = Twin(1, [0, 3, 6])
    in_metres, depths = twin.analysis().summary["vertical_radius"], twin.table.pop("depth")
    twin.prior = twin.prior.assign_coords(z=("z", 1e4 * np.exp(DEPTHS / 200), {"units": "Pa"}))
    in_ln_p = twin.analysis(twin.table | {"pressure": 1e4 * np.exp(depths / 200)}).summary
    twin.prior = twin.prior.drop_vars("z")
    in_levels = twin.analysis(twin.table | {"level": twin.k})
    assert 200 * in_ln_p["vertical_radius"] == pytest.approx(in_metres, rel=0.2)
    assert 50 * in_levels.summary["vertical_radius"] == pytest.approx(in_metres, rel=0.2)
    # An estimate in other units is of no use.
    again = Twin(1, [0, 3, 6]).analysis(estimates=in_levels.estimates)
    assert again.summary["vertical_radius"] == pytest.approx(in_metres, rel=0.3)


def test_observations_between_thick_layers_still_reach_them():
    twin = Twin(0.1, [0, 1, 2, 6], np.array([0.0, 1, 2, 3, 4, 5, 1000, 2000]))
    twin.table["depth"][twin.k == 6] = 1400
    assert twin.analysis().summary["vertical_radius"] > 700


def test_supplied_predictions_and_a_field_without_levels_change_little():
    twin = Twin(1, [0])
    plain, members = twin.analysis(inflation=1), twin.prior.t.values[:, twin.k, twin.i]
    twin.prior["top"] = twin.prior.t.isel(z=0, drop=True)
    table = twin.table | {f"predicted_{n}": row for n, row in enumerate(members, 1)}
    carried = twin.analysis(table | {"variable": ["t"] * len(twin.k)}, inflation=1)
    assert twin.error(carried) == pytest.approx(twin.error(plain), rel=0.02)
    np.testing.assert_allclose(carried.states.top, carried.states.t[:, 0], atol=1e-9)


def analysis_of_files(folder, twin, prior=None, **keys):
    twin.prior.to_netcdf(folder / "prior.nc")
    columns = np.transpose(np.broadcast_arrays(*twin.table.values()))
    rows = [dict(zip(twin.table, row, strict=True)) for row in columns]
    prior = {"files": "prior.nc", "variables": ["t"]} | (prior or {})
    analyse_in(folder, prior, rows, name="auto", **keys)
    return json.loads((folder / "out/summary.json").read_text(), parse_constant=pytest.fail)


def test_files_hand_it_on_and_the_summary_says_it(tmp_path, capsys):
    print_summary(analysis_of_files(tmp_path, Twin(50, [0])), tmp_path)
    assert "no vertical taper" in capsys.readouterr().out
    first = analysis_of_files(tmp_path, Twin(0.5, [0]))
    print_summary(first, tmp_path)
    assert f"vertical radius {first['vertical_radius']:g}" in capsys.readouterr().out
    second = analysis_of_files(tmp_path, Twin(2, [0]), {"estimates": "out/estimates.nc"})
    alone = analysis_of_files(tmp_path, Twin(2, [0]))
    assert first["vertical_radius"] < second["vertical_radius"] < alone["vertical_radius"]


def test_a_sets_own_vertical_radius_holds():
    twin = Twin(50, [0])
    settings = {"observations.vertical_radius": 60}
    after = hpcpf.analyse(twin.prior, None, twin.table, "auto", settings)
    change = abs(after.states.t - twin.prior.t).max(["realization", "x"]).values
    assert change[0] > 0.5
    assert change[2:].max() < 1e-12


def test_without_levels_it_has_no_effect():
    prior = np.random.default_rng(0).standard_normal((8, 20))
    table, method = {"x": [3], "value": [1], "error_std": 1}, {"name": "letkf"}
    plain = hpcpf.analyse(prior, torus(20), table, method)
    asked = hpcpf.analyse(prior, torus(20), table, method | {"vertical_radius": "auto"})
    assert np.array_equal(plain.states, asked.states)
    assert "vertical_radius" not in asked.summary


@pytest.mark.parametrize("name", ["eakf", "lnetf", "enkf"])
def test_other_filters_take_it(name):
    twin = Twin(1, [0])
    errors = [twin.error(twin.analysis(name=name, vertical_radius=r)) for r in ("auto", np.inf)]
    assert errors[0] < errors[1]


def test_4d_var_cannot_estimate_it():
    with pytest.raises(InputError, match='vertical_radius = "auto"'):
        experiment(*choosing("varps"), "filter.vertical_radius=auto")


def test_a_run_from_when_the_default_was_inf_resumes(tmp_path):
    def go(cycles, *more):
        keys = "filter.name=auto", "run.burn_in=0", f"run.cycles={cycles}", *more
        return run(tmp_path, *keys, preset="lorenz96-letkf", resume=cycles > 1)

    go(1, "filter.vertical_radius=inf")
    assert go(2)["cycles"] == 2
    with pytest.raises(InputError, match="vertical_radius was"):
        go(3, "filter.vertical_radius=inf")


@pytest.mark.mpi
def test_it_has_the_same_bits_on_any_ranks_and_resumed(groups, folder):
    for comm in groups(1):
        summary = run(folder / "whole", *SQG, "run.cycles=7", preset="sqg-noisy", comm=comm)
        assert summary["vertical_radius"] < 4
    for comm in groups(5, 2):
        keys = *SQG, f"run.cycles={3 if comm.size == 5 else 7}"
        run(folder / "cut", *keys, preset="sqg-noisy", comm=comm, resume=comm.size == 2)
    assert contents(folder / "cut") == contents(folder / "whole")

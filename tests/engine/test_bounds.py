"""Bounds, transforms, and state that is not analysed."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import hpcpf
from hpcpf.errors import InputError
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from tests.formats.states import models
from tests.formats.states.test_grids import NO_MODEL
from tests.states import expected_increment
from tests.support import choosing, contents, run

LINE = hpcpf.Grid(12)
NORMAL = np.random.default_rng(0).standard_normal((20, 1)) + 0.3 * np.random.default_rng(
    1
).standard_normal((20, 12))
FRACTIONS = special.expit(2 * NORMAL)
LOW = {"x": [5], "value": [-0.2], "error_std": 0.1}


@pytest.mark.parametrize("transform", ["none", "log", "logit", "quantile"])
@pytest.mark.parametrize("name", NO_MODEL)
@pytest.mark.filterwarnings("ignore:hpcpf")
def test_bounds_hold_for_every_filter(name, transform):
    prior = np.clip(1.2 * FRACTIONS - 0.1, -0.01, 1)
    options = {key: 1.5 for key in ("inflation", "jitter") if hasattr(FILTERS[name], key)}
    options |= {"unit": 0.5} if name == "score" else {}
    keys = {"variables.u": {"minimum": 0, "maximum": 1, "transform": transform}}
    analysis = hpcpf.analyse(prior, LINE, LOW, {"name": name, **options}, keys)
    assert 0 <= analysis.states.min() <= analysis.states.max() <= 1
    assert (analysis.states[:, 5].mean() < 0.7 * prior[:, 5].mean()) == (name != "none")


def test_what_is_clipped_is_counted():
    free = hpcpf.analyse(FRACTIONS, LINE, LOW, "etkf")
    bound = hpcpf.analyse(FRACTIONS, LINE, LOW, "etkf", {"variables.u.minimum": 0})
    assert bound.summary["clipped_values"] == (free.states < 0).sum() > 0
    np.testing.assert_array_equal(bound.states, np.maximum(free.states, 0))


@pytest.mark.parametrize("name", ["letkf", "eakf"])
@pytest.mark.parametrize(("transform", "function"), [("log", np.log), ("logit", special.logit)])
def test_the_transformed_values_get_the_kalman_increment(name, transform, function):
    row = {"x": [5.5], "value": [0.2], "error_std": 0.3}
    method = {"name": name, "radius": 3, "taper": "boxcar", "inflation": 1}
    after = hpcpf.analyse(FRACTIONS, LINE, row, method, {"variables.u.transform": transform}).states
    h, near = FRACTIONS[:, 5:7].mean(axis=1), abs(np.arange(12) - 5.5) < 3
    expected = expected_increment(
        function(FRACTIONS), h, 0.2 - h.mean(), 0.3, np.zeros(12), 1, near
    )
    np.testing.assert_allclose(
        (function(after) - function(FRACTIONS)).mean(axis=0), expected, atol=1e-9
    )
    np.testing.assert_array_equal(after[:, ~near], FRACTIONS[:, ~near])


def test_quantiles_carry_an_observation_to_a_skewed_variable():
    normal = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    prior, row = (
        np.column_stack([normal, np.exp(2 * normal)]),
        {"x": [0], "value": [-1.0], "error_std": 0.5},
    )
    after = hpcpf.analyse(
        prior,
        hpcpf.Grid(2),
        row,
        {"name": "etkf", "inflation": 1},
        {"variables.u.transform": "quantile"},
    ).states
    np.testing.assert_allclose(np.log(after[:, 1]) / 2, after[:, 0], atol=0.02)
    np.testing.assert_allclose([after[:, 0].mean(), after[:, 0].var()], [-0.8, 0.2], atol=0.005)


@pytest.mark.parametrize(
    ("name", "attributes", "bounds"),
    [
        ("QVAPOR", {}, (0, None)),
        ("q", {"standard_name": "specific_humidity"}, (0, None)),
        ("c", {"standard_name": "sea_ice_area_fraction", "units": "1"}, (0, 1)),
        ("c", {"standard_name": "sea_ice_area_fraction", "units": "%"}, (0, None)),
        ("c", {"valid_max": 1.0}, (None, 1)),
        ("q", {"standard_name": "tendency_of_specific_humidity"}, (None, None)),
        ("q", {}, (None, None)),
    ],
)
def test_bounds_are_guessed(name, attributes, bounds):
    dataset = xr.Dataset({name: (("realization", "x"), FRACTIONS, attributes)})
    rows, method = (
        {"x": [1, 10], "value": [-1, 2], "error_std": 0.1},
        {"name": "letkf", "radius": 3},
    )
    free = hpcpf.analyse(FRACTIONS, LINE, rows, method).states
    after = hpcpf.analyse(dataset, None, rows, method).states[name]
    np.testing.assert_allclose(after, np.clip(free, *bounds) if bounds != (None, None) else free)


def test_anomalies_under_a_bounded_name_are_left_free():
    dataset = xr.Dataset(
        {
            "q": (
                ("realization", "x"),
                NORMAL - NORMAL.mean(axis=1, keepdims=True),
                {"standard_name": "specific_humidity"},
            )
        }
    )
    with pytest.warns(UserWarning, match="should be at least 0.*gets no such bounds"):
        assert hpcpf.analyse(dataset, None, LOW, "etkf").summary["clipped_values"] == 0
    with pytest.raises(InputError, match=r"variables\.r\] names no analysed variable"):
        hpcpf.analyse(dataset, None, LOW, "etkf", {"variables.r.minimum": 0})


@dataclass
class Sea:
    """Drifts on NEMO's grid. `start` remembers one value of the first state, and `steps` counts."""

    def __post_init__(self):
        model = models.nemo_restart()
        state = model.members.isel(realization=0, time_counter=0)
        masks = model.grid.isel(t=0).rename(z="nav_lev")
        self.state = state.merge(masks).assign(start=0.0, steps=("two", [0.0, 0.0]))
        self.state["tn"] = self.state.tn.where(self.state.tmask > 0, -5)
        self.grid = hpcpf.describe(self.state, ["tn", "un"], auxiliary=["start", "steps"])

    def initial_state(self, rng):
        return self.state

    def step(self, states, time):
        fields = self.grid.fields(states)
        if time == 0:
            fields["start"][:] = fields["tn"][:, 0, 0, 0]
        fields["steps"] += 1


def sea(name, *more):
    model = f"model.name={__file__}:Sea"
    return (
        model,
        "model_error.kind=white",
        "observations.every=2",
        "observations.stride=6",
        "run.cycles=2",
        "ensemble.size=6",
        f"filter.name={name}",
        *more,
    )


@pytest.mark.parametrize("name", FILTERS)
def test_land_and_auxiliary_state_are_left_alone(tmp_path, name):
    if {Need.ADJOINT, Need.LINEAR_MODEL} & set(FILTERS[name]().all_needs):
        with pytest.raises(InputError, match=f"filter '{name}' needs"):
            run(tmp_path, *sea(name))
        return
    radius = ["filter.radius=300"] * hasattr(FILTERS[name], "radius")
    summary = run(tmp_path, *sea(name, *radius, "variables.un.maximum=21"))
    last, first = hpcpf.open_run(tmp_path).ensemble, Sea().state
    assert (last.steps == 4).all()
    assert (last.tn.values[:, first.tmask.values == 0] == -5).all()
    assert last.un.max() <= 21
    assert summary["rmse"] < 0.2


def test_auxiliary_state_follows_its_particle(tmp_path):
    run(tmp_path, *sea("bootstrap", "model_error.kind=none", "observations.error_std=0.5"))
    last = hpcpf.open_run(tmp_path).ensemble
    assert 1 < len(np.unique(last.start)) < 6
    np.testing.assert_array_equal(last.start, last.tn[:, 0, 0, 0])


def test_a_run_goes_on_from_its_own_ensemble_and_observations(tmp_path):
    settings = sea("letkf", "filter.radius=300", "filter.vertical_radius=30")
    twin = run(tmp_path / "a", *settings, "output.observations=true")
    given = run(tmp_path / "b", *settings, f"observations.file={tmp_path}/a/observations.csv")
    assert given["spread"] == pytest.approx(twin["spread"], rel=1e-6)
    run(tmp_path / "c", *settings, f"ensemble.file={tmp_path}/a/ensemble.nc", "run.start_time=4")
    assert (hpcpf.open_run(tmp_path / "c").ensemble.steps == 8).all()


@pytest.mark.mpi(min_size=3)
@pytest.mark.parametrize("name", ["lapf", "bootstrap"])
def test_a_described_model_resumes_on_other_ranks(groups, folder, name):
    settings = sea(name, "output.checkpoint_every=1", "variables.tn.transform=log")
    for comm in groups(1, 2, 3):
        if comm.size == 1:
            run(folder / "whole", *settings, comm=comm)
        elif comm.size == 2:
            run(folder / "parts", *settings, "run.cycles=1", comm=comm)
        else:
            run(folder / "parts", *settings, comm=comm, resume=True)
            assert contents(folder / "parts") == contents(folder / "whole")


def test_bounds_in_a_twin(tmp_path):
    summary = run(tmp_path, *choosing("ewpf"), "variables.vorticity.minimum=-0.5")
    assert summary["clipped_values"] > 0
    assert hpcpf.open_run(tmp_path).ensemble.vorticity.min() == -0.5

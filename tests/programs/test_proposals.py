"""Filters that act on the model error, or run a window again, with a program as the model."""

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.filters.features import Feature
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.weights import normalise
from tests.crossings import cases, linear
from tests.crossings.cases import Case
from tests.programs.cases import outcome, prepare
from tests.programs.test_runs import run
from tests.support import launch, sets

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")

STD, STEPS = 0.2, 5
ERROR = {"model_error.kind": "white", "model_error.std": STD}
H = np.eye(12)[linear.PLACES]
SEEN = cases.table([STEPS], False).drop(columns="time")
Y = SEEN.value.to_numpy()


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    cases.write_inputs(folder)
    return folder


@pytest.fixture
def runs(monkeypatch):
    """The steps of each run of the linear program, which is spared the start of a process."""
    counts = []

    def call(keeper, words, folder, log, timeout, pause, streams):
        path = folder / words[3]
        data = path.read_bytes()
        state = free(np.frombuffer(data[-96:], ">f8")[None], int(words[4]))
        path.write_bytes(data[:-96] + state.astype(">f8").tobytes())
        counts.append(int(words[4]))
        return ""

    monkeypatch.setattr("hpcpf.programs.process.Keeper.run", call)
    return counts


def free(states, steps):
    for _ in range(steps):
        states = linear.advance(states, 1.0)
    return states


def cycled(inputs, method, program=True, cycles=1, **more):
    """The states and the logarithms of their weights."""
    settings = Case("none", (Feature.PROGRAM,) * program).settings(inputs) | ERROR | more
    settings |= {f"filter.{key}": value for key, value in method.items()}
    with hpcpf.Assimilator({}, settings, workspace=inputs) as job:
        for _ in range(cycles):
            job.cycle(STEPS, SEEN)
        return job.states, job.log_weights


@pytest.mark.parametrize(
    ("steps", "length", "expected"),
    [
        (range(3, 10), 3, [1, 3, 3]),
        (range(3, 10), 0, [7]),
        (range(3, 5), 9, [2]),
        (range(0), 0, []),
    ],
)
def test_only_the_first_piece_is_short(steps, length, expected):
    pieces = Dynamics(None, None, None, piece=length).pieces(steps)
    assert [len(piece) for piece in pieces] == expected
    assert [step for piece in pieces for step in piece] == list(steps)


NEAR = {"radius": 4, "iterations": 2}
METHODS = [
    {"name": "ewpf", "relaxation": 2},
    {"name": "auxiliary", "probe": True, "relaxation": 1},
    {"name": "guided", "relaxation": 1, "guidance": 1},
    {"name": "ienks", "window": 2, **NEAR},
    *(
        pytest.param(method, marks=pytest.mark.slow)
        for method in [
            *({"name": name} for name in ("optimal", "auxiliary", "iewpf", "implicit", "wenkf")),
            *({"name": name} for name in ("tempering", "relaxation", "space-time")),
            {"name": "ienks", **NEAR},
        ]
    ),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method["name"])
def test_restarted_at_each_step_a_program_is_the_model_in_process(inputs, runs, method):
    ours = cycled(inputs, method, **{"model.restart_every": 1})
    for found, expected in zip(ours, cycled(inputs, method, program=False), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("name", ["optimal", "implicit"])
def test_the_last_move_acts_on_the_error_of_the_whole_run(inputs, runs, name):
    method = {"name": name, "resample_below": 0}
    states, log_weights = cycled(inputs, method)
    s = STEPS * STD**2 + linear.ERROR**2
    misses = Y - free(linear.FIRST, STEPS) @ H.T
    np.testing.assert_allclose(log_weights, normalise(-0.5 * (misses**2).sum(axis=1) / s)[0])
    assert runs == [STEPS] * linear.MEMBERS
    with hpcpf.Assimilator({}, in_one_step(inputs, method), workspace=inputs) as job:
        job.states = free(linear.FIRST, STEPS - 1)
        job.cycle(1, SEEN)
        np.testing.assert_allclose(states, job.states, atol=1e-9)


def in_one_step(inputs, method):
    """The model in process, with a whole run's error in each step."""
    settings = Case("none", ()).settings(inputs) | ERROR | {"model_error.std": STD * STEPS**0.5}
    return settings | {f"filter.{key}": value for key, value in method.items()}


def noise_of(inputs, piece, step):
    """A piece's model error, from the model in process, which draws the same numbers."""
    settings = in_one_step(inputs, {"name": "none"}) | {"model_error.std": STD * piece**0.5}
    with hpcpf.Assimilator({}, settings, workspace=inputs) as job:
        job.forecast(step - 1)
        before = job.states
        job.forecast(1)
        return job.states - free(before, 1)


def test_a_relaxation_nudges_each_piece_by_the_sum_of_its_steps(inputs, runs):
    """Five steps make pieces of 2 and 3. The weight is p(y | x) times the ratios of densities."""
    method, r = {"name": "relaxation", "relaxation": 0.7, "resample_below": 0}, linear.ERROR**2
    states, log_weights = cycled(inputs, method, **{"model.restart_every": 3})
    x, expected = linear.FIRST, 0
    for piece in (np.array([1, 2]), np.array([3, 4, 5])):
        f, noise = free(x, len(piece)), noise_of(inputs, len(piece), piece[-1])
        x = f + 0.7 * (piece / STEPS).sum() * STD**2 * (Y - f @ H.T) @ H / r + noise
        expected -= 0.5 * ((x - f) ** 2 - noise**2).sum(axis=1) / (len(piece) * STD**2)
    expected -= 0.5 * ((Y - x @ H.T) ** 2).sum(axis=1) / r
    np.testing.assert_allclose(states, x, atol=1e-12)
    np.testing.assert_allclose(log_weights, normalise(expected)[0], atol=1e-10)


def test_a_relaxation_that_is_stable_in_steps_is_lowered_for_long_pieces(inputs, runs):
    method = {"name": "relaxation", "relaxation": 7}
    with pytest.warns(UserWarning, match="would overshoot.*lowered to about 0.8"):
        states, _ = cycled(inputs, method)
    assert abs(states @ H.T - Y).max() < 2


@pytest.mark.parametrize(
    "method", [{"name": "ewpf"}, {"name": "guided"}, {"name": "iewpf", "relaxation": 1}]
)
def test_a_filter_that_needs_stops_says_so(inputs, runs, method):
    with pytest.warns(UserWarning, match="model.restart_every"):
        cycled(inputs, method)


def test_ienks_gives_the_kalman_answer(inputs, runs):
    method = {"name": "ienks", "radius": np.inf, "inflation": 1, "window": 3}
    states, _ = cycled(inputs, method, **{"model_error.kind": "none"})
    prior = free(linear.FIRST, STEPS)
    mean, covariance = linear.kalman(prior, Y - prior @ H.T, linear.ERROR**2 * np.eye(len(Y)))
    np.testing.assert_allclose(states.mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(states.T), covariance, atol=1e-9)


NOISY = ("model_error.kind=white", "model_error.std=1", "model.restart_every=1", "run.cycles=2")


def test_folders_follow_members_that_are_resampled_within_a_forecast(tmp_path):
    """The program notes in a file each member that it has run as. The truth is stopped too."""
    file = prepare(tmp_path)
    sharp = "filter.name=guided", "observations.error_std=0.01", "run.cycles=1"
    run(file, "run", *NOISY, *sharp, "filter.resample_below=0")
    members = sorted(tmp_path.glob("run/members/*/history"))
    *histories, truth = (path.read_text().split() for path in members)
    assert truth == ["0", "0"]
    assert histories == [[histories[0][0], str(k)] for k in range(1, 6)]


@pytest.mark.slow
def test_a_member_lost_in_a_piece_changes_no_bit_on_other_ranks_or_after_a_resume(tmp_path):
    file = prepare(tmp_path)
    settings = *NOISY, "filter.name=ewpf", "model.min_members=4"
    (tmp_path / "4.2").write_text("crash " * 2)
    assert run(file, "1", *settings)["failed_particles"] == 1
    (tmp_path / "4.2").write_text("crash " * 2)
    run(file, "3", *settings, "run.cycles=1")
    result = launch("run", file, "-o", tmp_path / "3", "--resume", *sets(*settings), ranks=3)
    assert result.returncode == 0, result.stderr
    assert outcome(tmp_path / "3") == outcome(tmp_path / "1")
    assert np.isfinite(xr.load_dataset(tmp_path / "1/ensemble.nc").u).all()

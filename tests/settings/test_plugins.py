"""Users' own models, operators and filters, and the Python interface."""

import json
import shutil

import numpy as np
import pytest

import hpcpf
from tests.support import ROOT, assert_one_message, launch, results, sets

EXAMPLE = ROOT / "drivers/own_model"
SHORT = {"run.cycles": 40, "run.burn_in": 20}


class Drift:
    def __init__(self, speed: float = 1.0):
        self.speed, self.grid = speed, hpcpf.Grid((4, 5), variables=["a", "b"])

    def initial_state(self, rng):
        return rng.standard_normal((2, 4, 5))

    def step(self, states, time):
        states += self.speed * (1 + time)


def test_the_example_from_another_folder_on_any_ranks(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path / "mine [1]")
    settings = sets(
        "run.cycles=40", "run.burn_in=20", "filter.name=mine [1]/my_filter.py:LocalDEnKF"
    )
    assert "passes" in launch("check", "mine [1]/experiment.toml", cwd=tmp_path).stdout
    done = launch("run", "mine [1]/experiment.toml", "-o", "a", *settings, ranks=3, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    again = hpcpf.run(tmp_path / "a/config.toml", tmp_path / "b")
    assert results(tmp_path / "a") == results(tmp_path / "b")
    free = hpcpf.run(EXAMPLE / "experiment.toml", tmp_path / "c", SHORT | {"filter.name": "none"})
    assert again.summary["rmse"] < 0.06 < free.summary["rmse"]
    assert again.fields.imaginary_mean.shape == (40, 128)


def test_the_examples_filter_has_the_kalman_mean():
    prior, grid = np.random.default_rng(0).standard_normal((8, 10)), hpcpf.Grid(10)
    observations = {"x": [2, 6.5], "value": [1, -1], "error_std": 0.5}
    own = hpcpf.analyse(prior, grid, observations, f"{EXAMPLE}/my_filter.py:LocalDEnKF")
    known = hpcpf.analyse(prior, grid, observations, {"name": "letkf", "inflation": 1})
    np.testing.assert_allclose(own.states.mean(axis=0), known.states.mean(axis=0))


def test_a_plain_class_with_coordinates(tmp_path):
    class Placed(Drift):
        def __init__(self, speed: float = 1.0):
            axes = {"lat": [0, 1, 2, 4], "lon": [10, 11, 12, 13, 14]}
            self.speed, self.grid = (
                speed,
                hpcpf.Grid((4, 5), variables=["a", "b"], coordinates=axes),
            )

    experiment = {"model": {"name": Placed, "speed": 2}, "filter": {"name": "none"}}
    done = hpcpf.run(experiment, tmp_path, {"observations.every": 1, "run.cycles": 3})
    np.testing.assert_allclose(done.fields.b_truth.diff("time").mean(["y", "x"]), [4, 6])
    assert list(done.ensemble.a.lat) == [0, 1, 2, 4]


def test_modules_and_entry_points(tmp_path):
    shutil.copy(EXAMPLE / "my_model.py", tmp_path / "ring.py")
    (info := tmp_path / "ring-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: ring\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[hpcpf.models]\ncgl = ring:GinzburgLandau\n")
    env = {"PYTHONPATH": f"{ROOT}:{tmp_path}"}
    assert "cgl" in json.loads(launch("list", "--json", env=env).stdout)["models"]
    for name in ("cgl", "ring:GinzburgLandau"):
        checked = launch("check", "lorenz96-letkf", *sets(f"model.name={name}"), env=env)
        assert "256 variables" in checked.stdout


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model.sise": 3}, "Did you mean 'size'"),
        ({"model.size": 4}, "model.size must be at least 8"),
        ({"model.b": "two"}, "model.b must be a number"),
        ({"model.dt": 0}, "dt must be"),
        ({"operator.limt": 1}, "Did you mean 'limit'"),
        ({"model.name": f"{EXAMPLE}/my_model.py:Other"}, "It has: GinzburgLandau"),
        ({"model.name": "my_model.py"}, "must name a class"),
        ({"model.name": "absent.py:A"}, "no file"),
        ({"model.name": "absent:A"}, "no module"),
        ({"model.name": f"{EXAMPLE}/my_operator.py:Saturating"}, "has no `grid`"),
        ({"filter.name": Drift}, "subclass of hpcpf.Filter"),
        ({"filter.name": "ewpf"}, "linear observation operator"),
    ],
)
def test_refusals(tmp_path, settings, words):
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.run(EXAMPLE / "experiment.toml", tmp_path, settings)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [("1 / (time < 0.3)", 1, "line 6: ZeroDivisionError"), ("1 +", 2, "SyntaxError")],
)
def test_a_failure_in_the_users_file_is_named_once(tmp_path, line, status, words):
    (tmp_path / "m.py").write_text(
        "import hpcpf\nclass M:\n    grid = hpcpf.Grid(8)\n"
        "    def initial_state(s, rng): return rng.random(8)\n"
        f"    def step(self, states, time):\n        states += {line}\n"
    )
    result = launch("run", "lorenz96-letkf", *sets("model.name=m.py:M"), ranks=3, cwd=tmp_path)
    assert_one_message(result, status, "m.py", words)


def remembering(self, states, time):
    self.speed += 1
    states += self.speed


@pytest.mark.parametrize(
    ("method", "fault", "words"),
    [
        ("initial_state", lambda s, rng: np.zeros(20), "shape (20,)"),
        ("initial_state", lambda s, rng: np.random.default_rng().random(40), "unseeded"),
        ("step", lambda s, x, t: x[0] + 1, "returned (40,)"),
        ("step", lambda s, x, t: x + np.random.default_rng().random(), "unseeded"),
        ("step", lambda s, x, t: np.roll(x, 1), "mixes particles"),
        ("step", remembering, "hidden state"),
        ("step", lambda s, x, t: None, "changed nothing"),
        ("step", lambda s, x, t: x * np.inf, "NaN"),
        ("step", lambda s, x, t: x + 1 + 1e-14 * len(x), "rounds"),
    ],
)
def test_the_checker(method, fault, words):
    (found,) = hpcpf.check_model(type("Faulty", (Drift,), {method: fault}))
    assert words in found


@pytest.mark.parametrize(
    ("tangent", "adjoint", "words"),
    [(1.0, 1.0, []), (1.001, 1.001, ["Taylor"]), (1.0, 1 + 1e-8, ["dot-product"])],
)
def test_the_checker_tries_derivatives(tangent, adjoint, words):
    methods = {"tangent": lambda s, x, v, t: tangent * v, "adjoint": lambda s, x, v, t: adjoint * v}
    found = hpcpf.check_model(type("Linearised", (Drift,), methods))
    assert [word for word in ("Taylor", "dot-product") if word in str(found)] == words


def test_sound_models_pass():
    for name, options in [
        ("lorenz96", {}),
        ("lorenz96", {"size": 4}),
        ("lorenz63", {}),
        ("diagonal", {"beta": 0.05}),
    ]:
        assert hpcpf.check_model(name, **options) == []
    assert hpcpf.check_model(Drift, speed=3) == hpcpf.check_model("vorticity", size=16) == []


def test_an_operator_of_several_variables():
    class Speed(hpcpf.ObservationOperator):
        def predict(self, states, points):
            return (
                np.hypot(points.sample(states, "a"), points.sample(states, "b"))
                + points.coordinates["x"]
            )

    prior = np.random.default_rng(0).standard_normal((9, 2, 4, 5))
    arguments = prior, Drift().grid, {"y": [1], "x": [3], "a": [4], "error_std": 1}
    done = hpcpf.analyse(
        *arguments,
        "bootstrap",
        {"observations.operator": Speed, "filter.resample_below": 0},
        log_weights=np.zeros(9),
    )
    weights = np.exp(-0.5 * (1 - np.hypot(*prior[:, :, 1, 3].T)) ** 2)
    np.testing.assert_allclose(np.exp(done.log_weights), weights / weights.sum())
    plain = {"observations.operator": Speed, "filter.inflation": 1}
    serial = hpcpf.analyse(*arguments, "eakf", plain | {"filter.radius": np.inf}).states
    np.testing.assert_allclose(serial, hpcpf.analyse(*arguments, "etkf", plain).states, atol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["letkf", "bootstrap"])
def test_an_analysis_inside_the_callers_program(groups, name):
    prior, grid = np.random.default_rng(0).standard_normal((9, 20, 20)), hpcpf.Grid((20, 20))
    prior[:, 0, 0] = np.nan
    observations = {"x": [2, 16.5], "y": [3, 9], "value": [1, -1], "error_std": 0.5}
    alone = hpcpf.analyse(prior, grid, observations, name)
    for comm in groups(3):
        mine = [slice(0, 0), slice(0, 7), slice(7, 9)][comm.rank]
        theirs = comm.mpi.Irecv(note := np.zeros(1), (comm.rank - 1) % 3, 0)
        shared = hpcpf.analyse(prior[mine], grid, observations, name, comm=comm.mpi)
        np.testing.assert_array_equal(shared.states, alone.states[mine])
        assert shared.summary == alone.summary
        with pytest.raises(hpcpf.InputError, match="shape"):
            hpcpf.analyse(prior[mine, comm.rank == 1 :], grid, observations, name, comm=comm.mpi)
        comm.mpi.Send(np.ones(1), (comm.rank + 1) % 3, 0)
        theirs.Wait()
        assert note == 1


def test_a_failure_on_one_rank_ends_the_callers_job(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import hpcpf\nclass Bad(hpcpf.Filter):\n    def analyse(self, ensemble, cycle):\n"
        "        assert 0 in ensemble.mine\nhpcpf.run('smoke', 'out', {'filter.name': Bad})\n"
    )
    assert_one_message(launch(program=["mine.py"], ranks=3, cwd=tmp_path), 1, "mine.py, line 4")

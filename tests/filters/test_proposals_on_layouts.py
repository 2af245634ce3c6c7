"""The proposals with land, levels, meshes and variables of all sizes, against dense matrices."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import Delaunay

import hpcpf
from hpcpf.models.error import ModelError
from hpcpf.numerics.preconditioning import preconditioner
from hpcpf.numerics.solvers import conjugate_gradients
from hpcpf.numerics.weights import normalise

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")


@dataclass
class Problem:
    layout: object
    #: the keys of [model_error]
    error: dict
    table: pd.DataFrame
    h: np.ndarray
    #: of each element
    size: np.ndarray

    @property
    def q(self):
        error = ModelError(**self.error).covariance(Still(), self.layout)
        root = error.root(np.eye(self.layout.state_size))
        return root.T @ root


def sizes(layout, **each):
    return np.concatenate([each[field.name] * field.water for field in layout])


@cache
def basin(width=6):
    """An island, a staggered stream function of 10⁶, dye of 10⁻⁹, and salt that has no error."""
    x, y, depth = np.arange(float(width)), np.arange(4.0), [0.0, 10.0]
    wet = (abs(x - 3) + abs(y[:, None] - 2) > 0) & (x < 6)
    state = xr.Dataset(
        {
            "temp": (("depth", "y", "x"), np.where([wet, wet & (x > 0)], 1.0, np.nan)),
            "psi": (("y", "xu"), np.ones((4, 5))),
            **{name: (("y", "x"), np.where(wet, 1.0, np.nan)) for name in ("dye", "s", "age")},
        },
        {
            "x": ("x", x, {"axis": "X", "units": "m"}),
            "y": ("y", y, {"axis": "Y", "units": "m"}),
            "xu": ("xu", x[:5] + 0.5, {"axis": "X", "units": "m"}),
            "depth": ("depth", depth, {"positive": "down", "units": "m"}),
        },
    )
    layout = hpcpf.describe(state, ["temp", "psi", "dye", "s"], ["age"])
    reads = [  # the variable, its size, the place, and the flat indices that share it equally
        ("temp", 1, (1.5, 0, 5), [1, 2, 4 * width + 1, 4 * width + 2]),
        ("temp", 1, (4, 1.5, 0), [width + 4, 2 * width + 4]),
        ("temp", 1, (2, 3, 10), [7 * width + 2]),
        ("psi", 1e6, (1, 1, 0), [5, 6]),
        ("dye", 1e-9, (4.5, 0, 0), [4, 5]),
        ("s", 1, (1, 1, 0), [width + 1]),
    ]
    h = np.zeros((len(reads), layout.state_size))
    for row, (name, _, _, elements) in zip(h, reads, strict=True):
        row[layout.slices[name]][elements] = 1 / len(elements)
    rows = [(name, 0.9 * size, 0.4 * size, *place) for name, size, place, _ in reads]
    table = pd.DataFrame(rows, columns=["variable", "value", "error_std", "x", "y", "depth"])
    error = {
        "std": {"temp": 0.7, "psi": 5e5, "dye": 1e-9},
        "distance": 1.5,
        "vertical_distance": {"temp": 20},
    }
    return Problem(layout, error, table, h, sizes(layout, temp=1, psi=1e6, dye=1e-9, s=1, age=1))


@cache
def mesh():
    lat, lon = np.random.default_rng(1).random((2, 30)) * 0.01
    faces = Delaunay(np.column_stack([lat, lon])).simplices
    topology = {"node_coordinates": "x y", "face_node_connectivity": "tri"}
    state = xr.Dataset(
        {
            "surge": ("node", np.ones(30), {"mesh": "mesh", "location": "node"}),
            "mesh": ((), 0, {"cf_role": "mesh_topology", **topology}),
            "x": ("node", lon, {"units": "degrees_east"}),
            "y": ("node", lat, {"units": "degrees_north"}),
            "tri": (("face", "three"), faces),
        }
    )
    seen, h = faces[::8], np.zeros((len(faces[::8]), 30))
    np.put_along_axis(h, seen, 1 / 3, axis=1)
    table = pd.DataFrame({"lat": h @ lat, "lon": h @ lon, "value": 0.9, "error_std": 0.4})
    layout = hpcpf.describe(state, ["surge"])
    return Problem(layout, {"std": 0.7, "distance": 0.4}, table, h, np.ones(30))


@dataclass
class Still:
    dt = 1.0

    def initial_state(self, rng):
        return np.zeros(self.grid.state_size)

    def step(self, states, time):
        pass


def analysed(layout, error, table, first, method, steps=1):
    model = dataclass(type("Model", (Still,), {"grid": layout, "__module__": __name__}))
    settings = {"model": {"name": model}, "model_error": error, "filter": method}
    settings |= {"ensemble": {"size": len(first), "initial_spread": 0}}
    with hpcpf.Assimilator(settings | {"output": {"scores": "none"}}) as job:
        job.states = first
        job.cycle(steps, table)
        return job.states, job.log_weights


def posterior(problem, first, steps=1):
    """The means of a mixture, their common covariance, and the logarithms of their weights."""
    q, h, table = steps * problem.q, problem.h, problem.table
    std = table.error_std.to_numpy()
    a, misses = h / std[:, None], (table.value.to_numpy() - first @ h.T) / std
    inverse = np.linalg.inv(a @ q @ a.T + np.eye(len(a)))
    log_weights = normalise(-0.5 * ((misses @ inverse) * misses).sum(axis=1))[0]
    return first + misses @ inverse @ a @ q, q - q @ a.T @ inverse @ a @ q, log_weights


def members(problem, count, spread=0.3):
    noise = np.random.default_rng(0).normal(size=(count, len(problem.size)))
    return spread * problem.size * noise


@pytest.mark.parametrize("make", [basin, mesh])
@pytest.mark.parametrize("name", ["optimal", pytest.param("implicit", marks=pytest.mark.slow)])
def test_the_optimal_proposal_is_the_exact_posterior(make, name):
    """Its noise is the same from any start, so two analyses differ exactly as their means do."""
    problem, method = make(), {"name": name, "resample_below": 0}
    unit, noises = np.where(problem.size, problem.size, 1), []
    for spread in (0.3, 0):
        first = members(problem, 600, spread)
        states, log_weights = analysed(problem.layout, problem.error, problem.table, first, method)
        means, covariance, expected = posterior(problem, first)
        np.testing.assert_allclose(log_weights, expected, atol=1e-5)
        noises.append((states - means) / unit)
    np.testing.assert_allclose(*noises, atol=1e-5)
    covariance /= np.outer(unit, unit)
    std = np.sqrt(covariance.diagonal().clip(0))
    bound = 5 * (2 / 600) ** 0.5 * np.outer(std, std) + 1e-10
    assert (abs(noises[0].T @ noises[0] / 600 - covariance) <= bound).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        {"name": "auxiliary", "relaxation": 0.1},
        {"name": "auxiliary", "probe": True},
        *({"name": name} for name in ("tempering", "guided", "relaxation", "wenkf")),
    ],
    ids=str,
)
def test_other_proposals_reach_that_mean(method):
    problem = basin()
    problem = Problem(**vars(problem) | {"table": problem.table.eval("error_std = 3 * error_std")})
    first = members(problem, 1500, 0.1)
    states, log_weights = analysed(problem.layout, problem.error, problem.table, first, method, 2)
    means, _, expected = posterior(problem, first, 2)
    miss = np.exp(log_weights) @ states - np.exp(expected) @ means
    assert (abs(miss) <= 0.2 * problem.size).all()


@pytest.mark.parametrize("name", ["ewpf", "iewpf"])
def test_equal_weights_move_only_what_has_error(name):
    problem = basin()
    first, method = members(problem, 10), {"name": name} | {"ewpf": {"keep": 1}}.get(name, {})
    states, _ = analysed(problem.layout, problem.error, problem.table, first, method, 3)
    still = problem.q.diagonal() == 0
    np.testing.assert_array_equal(states[:, still], first[:, still])
    assert (states != first)[:, ~still].all()


@pytest.mark.slow
def test_the_noise_of_iewpf_does_not_depend_on_how_much_land_there_is():
    """The members that fit best get far more noise than the optimal proposal would give."""
    found = []
    for problem in (basin(), basin(60)):
        first = np.zeros((200, len(problem.size)))
        first[0, problem.layout.slices["s"]] = -10
        method = {"name": "iewpf", "branch": "large"}
        states, _ = analysed(problem.layout, problem.error, problem.table, first, method)
        found.append(states[1:, problem.layout.slices["psi"]].std(axis=0).mean())
    assert found[1] == pytest.approx(found[0], rel=0.15)


def test_observations_of_nothing_but_a_variable_without_error_are_warned_of():
    problem = basin()
    with pytest.warns(UserWarning, match="model error is zero wherever 's' is observed"):
        analysed(
            problem.layout, problem.error, problem.table[-1:], members(problem, 4), {"name": "ewpf"}
        )


def test_equal_weights_are_said_to_ignore_such_observations_among_others():
    problem = basin()
    with pytest.warns(UserWarning, match="wherever 's' is observed.* all but ignores those"):
        analysed(
            problem.layout, problem.error, problem.table, members(problem, 4), {"name": "iewpf"}
        )


def test_directions_are_moved_the_short_way():
    state = xr.Dataset({"d": ("x", np.ones(3), {"standard_name": "wind_from_direction"})})
    state.d.attrs["units"] = "degree"
    layout = hpcpf.describe(state.assign_coords(x=np.arange(3.0)), ["d"])
    table = pd.DataFrame({"x": [1.0], "value": 2.0, "error_std": 1.0})
    first, method = np.repeat([[357.0], [4.0]], 3, axis=1), {"name": "optimal", "resample_below": 0}
    states, _ = analysed(layout, {"kind": "white", "std": 1.0}, table, first, method)
    assert (abs((states[:, 1] + 180) % 360 - 182) < 6).all()


@pytest.mark.slow
def test_wenkf_weighs_the_noise_that_comes_from_land():
    """On a periodic plane every wave of the model error has its own element, wet or not."""
    wet = np.arange(8) > 3
    state = xr.Dataset({"u": ("x", np.where(wet, 1.0, np.nan))}, {"x": np.arange(8.0)})
    layout = hpcpf.describe(state, ["u"], settings={"prior.periodic": ["x"]})
    table = pd.DataFrame({"x": [5.0], "value": 2.0, "error_std": 0.7})
    problem = Problem(layout, {"std": 1.0, "length": 1.0}, table, np.eye(8)[5:6], 1.0 * wet)
    first = members(problem, 20_000, 0.5)
    states, log_weights = analysed(layout, problem.error, table, first, {"name": "wenkf"})
    means, _, expected = posterior(problem, first)
    np.testing.assert_allclose(np.exp(log_weights) @ states, np.exp(expected) @ means, atol=0.06)


@pytest.mark.parametrize("count", [100, pytest.param(1200, marks=pytest.mark.slow)])
def test_many_precise_observations_take_few_iterations(count):
    places = np.random.default_rng(0).random((count, 2)) * 10
    r = np.linalg.norm(places[:, None] - places, axis=2)
    b, calls = 400 * (1 + r) * np.exp(-r), []

    def apply(rows):
        calls.append(1)
        return rows + rows @ b

    right = np.random.default_rng(1).normal(size=(1, count))
    precondition = preconditioner(lambda rows: rows @ b, b.diagonal(), 1e-9)
    solution, _ = conjugate_gradients(apply, right, 1e-9, 1000, precondition)
    np.testing.assert_allclose(solution[0], np.linalg.solve(np.eye(count) + b, right[0]), atol=1e-7)
    assert len(calls) < 40

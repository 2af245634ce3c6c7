"""Twins whose observations are not as stated. Truth and errors are drawn here."""

from dataclasses import dataclass

import numpy as np

import hpcpf
from tests.support import torus

SIZE = 32
POINTS = np.arange(SIZE)
#: The root of the model error's covariance, whose correlation is (1 + r/2) exp(−r/2).
_GAPS = np.minimum(abs(POINTS[:, None] - POINTS), SIZE - abs(POINTS[:, None] - POINTS)) / 2
_ROOT = np.linalg.cholesky((1 + _GAPS) * np.exp(-_GAPS) + 1e-3 * np.eye(SIZE))


@dataclass
class Fading:
    """A ring whose values fade, and pass a part on to the east."""

    memory: float = 0.9
    dt = 1.0
    grid = torus(SIZE)

    def initial_state(self, rng):
        return np.zeros(SIZE)

    def step(self, states, time):
        states[:] = self.memory * (0.8 * states + 0.2 * np.roll(states, 1, axis=-1))


def truth_of(cycles, noise=0.3, source=0.0, seed=0):
    """A row for each cycle. The filter's model lacks the `source`."""
    rng, state, states = np.random.default_rng(seed), np.zeros(SIZE), []
    for _ in range(cycles):
        Fading().step(state, 0)
        state += source + noise * _ROOT @ rng.standard_normal(SIZE)
        states.append(state.copy())
    return np.array(states)


def write(path, truth, errors, points=POINTS):
    """`errors` has a row for each cycle and a column for each of the `points`."""
    values = truth[:, points] + errors
    rows = [
        f"{t + 1},{points[k]},{value!r}" for (t, k), value in np.ndenumerate(values.astype(object))
    ]
    path.write_text("\n".join(["time,x,value", *rows]))
    return str(path)


def normal(cycles, count=SIZE, seed=1):
    return np.random.default_rng(seed).standard_normal((cycles, count))


def tables(observations, method="auto", noise=0.3):
    return {
        "model": {"name": Fading},
        "model_error": {"kind": "soar", "std": noise, "length": 2},
        "ensemble": {"size": 16, "initial_spread": 0.5},
        "filter": {"name": method} if isinstance(method, str) else method,
        "observations": {"error_std": 1.0} | observations,
        "output": {"fields_every": 1},
    }


def assimilate(folder, truth, observations, method="auto", noise=0.3):
    """The summary, with the analyses' `errors` in the second half of the run, and their `rms`."""
    run = hpcpf.run(tables(observations, method, noise), folder / "out", overwrite=True)
    errors = (run.fields.u_mean.values - truth)[len(truth) // 2 :]
    return run.summary | {"errors": errors, "rms": np.sqrt(np.mean(errors**2))}


def kalman_rms(noise=0.3, std=1.0):
    """That of the exact Kalman filter in the long run, with every point observed."""
    model = np.eye(SIZE)
    Fading().step(model, 0)
    covariance = np.zeros((SIZE, SIZE))
    for _ in range(100):
        covariance = model.T @ covariance @ model + noise**2 * _ROOT @ _ROOT.T
        covariance = np.linalg.inv(np.linalg.inv(covariance) + np.eye(SIZE) / std**2)
    return np.sqrt(np.trace(covariance) / SIZE)

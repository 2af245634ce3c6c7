"""A problem that is linear in the state, or in its logarithm, and its exact answers."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import hpcpf

MEMBERS, CYCLES, STEPS, ERROR, LENGTH = 7, 3, 2, 0.4, 1.5
SHAPE, PLACES = (2, 6), np.array([0, 2, 3, 5])
FIRST = np.random.default_rng(0).normal(2, 0.3, (MEMBERS, 12))
#: for each step from the first, and each place in the grid's first row
VALUES = np.random.default_rng(1).normal(2, 0.3, (CYCLES * STEPS, len(PLACES)))


def dataset(values, layered):
    """One state, whose first axis is either horizontal or vertical."""
    rows = "depth" if layered else "y"
    attributes = {"positive": "down", "units": "m"} if layered else {}
    return xr.Dataset(coords={rows: (rows, [0.0, 1.0], attributes), "x": np.arange(6.0)}).assign(
        u=((rows, "x"), np.reshape(values, SHAPE))
    )


def advance(states, source):
    return 0.6 * states + 0.3 * np.roll(states, 1, axis=1) + 0.2 * source


@dataclass
class Model:
    source: float = 1.0
    logarithmic: bool = False
    layered: bool = False

    def __post_init__(self):
        self.grid = hpcpf.Grid(SHAPE)
        if self.layered:
            self.grid = hpcpf.describe(dataset(FIRST[0], True), ["u"])

    def initial_state(self, rng):
        return FIRST[0]

    def step(self, states, time):
        if self.logarithmic:
            return np.exp(advance(np.log(abs(states)), self.source))
        return advance(states, self.source)

    def tangent(self, states, vectors, time):
        if self.logarithmic:
            return self.step(states, time) * advance(vectors / states, 0)
        return advance(vectors, 0)

    def adjoint(self, states, vectors, time):
        if self.logarithmic:
            vectors = vectors * self.step(states, time)
        result = 0.6 * vectors + 0.3 * np.roll(vectors, -1, axis=1)
        return result / states if self.logarithmic else result


@dataclass
class Simulating:
    """The same with no noise, so that the answers stay exact."""

    source: float = 1.0
    logarithmic: bool = False
    layered: bool = False

    __post_init__, initial_state = Model.__post_init__, Model.initial_state

    def simulate(self, states, at):
        source = np.reshape(at.parameters["source"], (-1, 1))
        if self.logarithmic:
            return np.exp(advance(np.log(abs(states)), source))
        return advance(states, source)


def observe(states, logarithmic=False, remote=False, curved=False):
    """What the operators below, or the built-in ones, make of rows of states."""
    values = np.log(abs(states)) if logarithmic else states
    seen = values[:, PLACES]
    if remote:
        seen = 0.8 * seen + 0.2 * values[:, -1:]
    return 2 * np.arctan(seen) if curved else seen


@dataclass
class Remote(hpcpf.ObservationOperator):
    """Each observation also sees the grid's far corner."""

    logarithmic: bool = False
    curved: bool = False

    def predict(self, states, points):
        places = np.searchsorted(PLACES, points.coordinates["x"])
        return observe(states, self.logarithmic, True, self.curved)[:, places]


@dataclass
class Curved(hpcpf.ObservationOperator):
    logarithmic: bool = False

    def apply(self, values):
        return 2 * np.arctan(np.log(abs(values)) if self.logarithmic else values)


def free_run(sources):
    """The members after each step, with no assimilation."""
    states = [FIRST]
    for _ in VALUES:
        states.append(advance(states[-1], sources[:, None]))
    return states[1:]


def evidence(sources, used, remote, correlated):
    """Each member's misses of the `used` observations, and the covariance of their errors."""
    predicted = np.hstack([observe(states, remote=remote) for states in free_run(sources)])
    correlation = np.eye(len(PLACES))
    if correlated:
        correlation = np.exp(-abs(PLACES[:, None] - PLACES) / LENGTH)
    errors, used = ERROR**2 * np.kron(np.eye(len(VALUES)), correlation), used.ravel()
    return (VALUES.ravel() - predicted)[:, used], errors[np.ix_(used, used)]


def kalman(members, misses, errors):
    """The posterior mean and covariance of anything that is linear in the first members.

    The prior has the members' own moments, and all observations are taken at once.
    """
    x, y = members - members.mean(axis=0), misses.mean(axis=0) - misses
    cross = x.T @ y / (MEMBERS - 1)
    gain = cross @ np.linalg.inv(y.T @ y / (MEMBERS - 1) + errors)
    return members.mean(axis=0) + gain @ misses.mean(axis=0), np.cov(x.T) - gain @ cross.T


def weights(misses, errors):
    """Those of importance sampling from the first members."""
    likelihoods = np.exp(-0.5 * np.sum(misses @ np.linalg.inv(errors) * misses, axis=1))
    return likelihoods / likelihoods.sum()

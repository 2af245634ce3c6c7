"""A user's model, operator and filters, written for the second release from its manual alone."""

from dataclasses import dataclass

import numpy as np

import hpcpf


@dataclass
class Tracer:
    """Two positive fields that drift round a ring, and a third that only follows its particle."""

    source: float = 1.0
    dt = 0.5
    grid = hpcpf.Grid(32, periodic=True, variables=("a", "b", "age"), auxiliary=("age",))

    def initial_state(self, rng):
        return 4 + np.sin(np.arange(96) * np.pi / 8) + 0.1 * rng.standard_normal(96)

    def step(self, states, time):
        a, b, age = np.split(states, 3, axis=1)
        new_a = 0.4 * (a + np.roll(a, 1, axis=1)) + 0.6 * self.source + 0.05 * np.sin(b)
        return np.hstack([new_a, 0.9 * b + 0.1 * a, age + a])


class Smoothed(hpcpf.ObservationOperator):
    def predict(self, states, points):
        return 0.9 * points.sample(states) + 0.1 * states[:, :32].mean(axis=1, keepdims=True)


@dataclass(frozen=True)
class Nudged(hpcpf.Filter):
    """Moves each particle a little, by its mean innovation."""

    mixes_particles = True

    def analyse(self, ensemble, cycle):
        pull = cycle.observations.innovations(ensemble.states).mean(axis=1, keepdims=True)
        ensemble.states += 0.1 * pull + 0.01 * cycle.normal("nudge", ensemble.mine, 1)


@dataclass(frozen=True)
class Flattened(hpcpf.ResamplingFilter):
    def analyse(self, ensemble, cycle):
        fits = ensemble.gather(cycle.observations.log_likelihood(ensemble.states))
        ensemble.reweight(0.3 * fits)
        cycle.scores["stages"] = ensemble.size
        self.resample(ensemble, cycle)


def _moments(evidence, values):
    weights = evidence.weights(0.5)[:, None, :]
    mean = (weights * values).sum(axis=2, keepdims=True)
    variance = (weights * (values - mean) ** 2).sum(axis=2, keepdims=True)
    anomalies = values - values.mean(axis=2, keepdims=True)
    before = (anomalies**2).mean(axis=2, keepdims=True)
    return mean + anomalies * np.sqrt(variance / np.maximum(before, 1e-300))


@dataclass(frozen=True)
class Moments(hpcpf.Transform):
    def transform(self, evidence, values):
        return _moments(evidence, values)


@dataclass(frozen=True)
class LocalMoments(hpcpf.Localized):
    #: names that built-in filters use for options of their own
    jitter: float = 3.0
    rotate: bool = True

    def transform(self, evidence, values):
        return _moments(evidence, values)


@dataclass(frozen=True)
class Wrapped(Moments):
    """Reads the states before its base class's analysis, and changes them after it."""

    def analyse(self, ensemble, cycle):
        before = ensemble.states.copy()
        super().analyse(ensemble, cycle)
        for row in range(len(ensemble.mine)):
            ensemble.states[row] += 0.1 * (before[row] - ensemble.states[row])

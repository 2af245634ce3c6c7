"""A twin whose observations and model may be other than the filter is told."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcpf.cycling.feed import Feed
from hpcpf.engine.batch import Batch
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.network import Network, Stencils
from hpcpf.settings.experiment import Experiment

#: So large a part of the errors of an instrument with outliers is so many times larger.
OUTLIER_CHANCE, OUTLIER_SIZE = 0.05, 10.0
#: The fewest whole degrees of freedom with which Student's t has a variance.
STUDENT_DEGREES = 3


@dataclass(frozen=True)
class Instrument:
    """Stations on a line that observe one variable. Instruments of one `name` form a set."""

    #: the errors' true standard deviation; with outliers, that of the rest
    std: float
    #: the true standard deviation over the stated one
    scale: float = 1.0
    name: str = "stations"
    variable: str = "u"
    levels: tuple[int, ...] = (0,)
    stride: int = 1
    offset: int = 0
    #: in true standard deviations: of all stations, and of some by their number
    bias: float = 0.0
    station_biases: tuple[tuple[int, float], ...] = ()
    #: `gaussian`, `outliers` or `student`
    tails: str = "gaussian"
    #: a cycle sees only so many grid points, which then move on by the second number
    swath: tuple[int, int] | None = None

    @property
    def has_plain_errors(self) -> bool:
        """Whether `scale` is all that is wrong with them."""
        return self.tails == "gaussian" and not (self.bias or self.station_biases)

    def stencils(self, layout: Layout, number: int) -> Stencils:
        """Level after level, for the set of that `number`."""
        points = np.arange(self.offset, layout[self.variable].points.size, self.stride, dtype=float)
        layers = layout.first_layer(self.variable) + np.repeat(self.levels, len(points))
        made = Network.at(layout, np.tile(points, len(self.levels))[:, None], layers).stencils
        return replace(made, sets=np.full(len(layers), number))

    def sees(self, points: Array, size: int, cycle: int) -> Mask:
        width, speed = self.swath or (size, 0)
        return np.asarray((points - speed * cycle) % size < width)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        if self.tails == "student":
            errors = rng.standard_t(STUDENT_DEGREES, count) * np.sqrt(1 - 2 / STUDENT_DEGREES)
        else:
            errors = rng.standard_normal(count)
        if self.tails == "outliers":
            errors[rng.random(count) < OUTLIER_CHANCE] *= OUTLIER_SIZE
        for station, bias in self.station_biases:
            errors[station] += bias
        return np.asarray(self.std * (errors + self.bias))


def set_names(instruments: Sequence[Instrument]) -> list[str]:
    return list(dict.fromkeys(each.name for each in instruments))


def with_sets(experiment: Experiment, instruments: Sequence[Instrument]) -> Experiment:
    """A set must name a file, which nothing here opens."""
    names = set_names(instruments)
    if len(names) == 1:
        return experiment
    sets = tuple({"name": name, "file": "unread"} for name in names)
    return replace(experiment, observations=replace(experiment.observations, sets=sets))


def true_states(experiment: Experiment, model: Any) -> Array:
    """At the start and after each cycle. A larger `model` has the forecast's variables first."""
    error = experiment.model_error.covariance(experiment.model, experiment.layout)
    dynamics = Dynamics(model, error, Stream(experiment.seed, "truth"))
    steps = round(experiment.observations.every * experiment.model.dt / model.dt)
    state = model.initial_state(Stream(experiment.seed, "initial state").generator())[None]
    states = [state[0].copy()]
    for done in range(0, experiment.run.cycles * steps, steps):
        dynamics.advance(state, range(1), range(done + 1, done + steps + 1), measured=False)
        states.append(state[0].copy())
    if not np.isfinite(states).all():
        raise ValueError("the truth is not finite")
    return np.array(states)[:, : experiment.layout.state_size].copy()


class FlawedTwin(Feed):
    """For one rank. What is drawn does not depend on what is stated."""

    def __init__(
        self, experiment: Experiment, instruments: Sequence[Instrument], truths: Array
    ) -> None:
        self.experiment, self.instruments, self.truths = experiment, instruments, truths
        layout, names = experiment.layout, set_names(instruments)
        self._parts = [each.stencils(layout, names.index(each.name)) for each in instruments]
        self._network = Network(layout, Stencils.joined(self._parts))
        self._counts = [len(part.sets) for part in self._parts]
        self._stated = np.repeat([each.std / each.scale for each in instruments], self._counts)
        self._errors = Stream(experiment.seed, "observation errors")
        self._observers: dict[bytes, Observer] = {}

    def end(self, cycle: int) -> int:
        return cycle * self.experiment.observations.every

    def batch(self, cycle: int) -> Batch:
        truth, rng = self.truths[cycle], self._errors.generator(cycle)
        errors, seen = [], []
        for each, part in zip(self.instruments, self._parts, strict=True):
            errors.append(each.errors(len(part.sets), rng))
            size = self.experiment.layout[each.variable].points.size
            seen.append(each.sees(part.positions[:, 0], size, cycle))
        kept = np.concatenate(seen)
        observer = self._observer(kept)
        values = observer.predict(truth[None])[0] + np.concatenate(errors)[kept]
        return Batch(Observations(observer, values), np.zeros(len(values), bool), truth=truth)

    def _observer(self, kept: Mask) -> Observer:
        if (key := kept.tobytes()) not in self._observers:
            self._observers[key] = self.experiment.observations.observer(
                self._network.subset(kept), self.experiment.operator, self._stated[kept]
            )
        return self._observers[key]

"""A run's observations as series. A *station* observes one variable at one place."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcpf.cycling.dating import dating_of
from hpcpf.cycling.feed import Feed, FileFeed
from hpcpf.cycling.twin import Twin
from hpcpf.engine.batch import Batch
from hpcpf.intake.feedback import in_model_time
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.batch import Observations
from hpcpf.observations.network import Network
from hpcpf.settings.experiment import Experiment


@dataclass(frozen=True)
class Stations:
    #: the names of all that is observed
    variables: list[str]
    #: each station's index among those, and what it is called
    kinds: Indices
    labels: list[str]
    #: what has been added to its times, by observations.time_offset
    offsets: Array
    #: for each observation up to some cycle: its station and its step
    numbers: Indices
    steps: Indices
    #: each station's last observation among those
    last: Indices

    @classmethod
    def of(cls, feed: Feed, experiment: Experiment, cycles: int) -> Self:
        """They are ordered by what they observe, so later observations change no result."""
        sets = experiment.observations.each
        offsets = np.zeros(len(sets))
        if isinstance(feed, Twin):
            network, ends = feed.observer.network, list(map(feed.end, range(1, cycles + 1)))
            numbers, steps = np.tile(np.arange(network.size), cycles), np.repeat(ends, network.size)
            last, names = len(numbers) - network.size + np.arange(network.size), _read_by(network)
        else:
            assert isinstance(feed, FileFeed)
            given, part = feed.timetable.given, slice(feed.timetable.part(cycles).stop)
            network, steps = given.network(experiment.layout, part), given.steps[part]
            kinds, stencils = given.table.kinds[given.rows[part]], network.stencils
            keys = np.column_stack(
                [kinds, stencils.sets, given.layers[part], stencils.places, given.shares[part]]
            )
            _, firsts, numbers = np.unique(np.nan_to_num(keys[::-1]), True, True, axis=0)
            numbers, last = numbers.ravel()[::-1], len(keys) - 1 - firsts
            network = given.network(experiment.layout, last)
            names = [given.table.names[kind] for kind in kinds[last]]
            if dating := dating_of(experiment, feed.timetable):
                offsets = np.array([in_model_time(each.time_offset, dating) for each in sets])
        variables = list(dict.fromkeys(names))
        kinds = np.array(list(map(variables.index, names)), np.int64)
        labels = _labels(network, names, experiment)
        return cls(variables, kinds, labels, offsets[network.stencils.sets], numbers, steps, last)

    def lasting(self) -> Indices:
        """Those that will report again: all but moving ones, of which the latest stand in."""
        counts = np.bincount(self.numbers, minlength=len(self.labels))
        latest = self.steps[self.last] == self.steps.max(initial=0)
        return np.flatnonzero((counts > 1) | latest)

    def batch(self, feed: Feed, experiment: Experiment, chosen: Indices) -> Batch:
        """An observation of each `chosen` station, with the errors of its last one."""
        if isinstance(feed, Twin):
            size = feed.observer.network.size
            return Batch(Observations(feed.observer, np.full(size, np.nan)), np.zeros(size, bool))
        assert isinstance(feed, FileFeed)
        given, rows = feed.timetable.given, self.last[chosen]
        network = given.network(experiment.layout, rows)
        observer = experiment.observations.observer(network, experiment.operator, given.std[rows])
        return Batch.of(given, rows, observer)


def variables_of(batch: Batch) -> list[str]:
    return batch.variables if batch.origin else _read_by(batch.observations.observer.network)


def _read_by(network: Network) -> list[str]:
    layout = network.layout
    return [layout.variables[k] for k in layout.layer_fields[network.stencils.layers]]


def _labels(network: Network, names: list[str], experiment: Experiment) -> list[str]:
    layout, sets, coordinates = network.layout, experiment.observations.each, network.coordinates
    layers = [name for field in layout for name in field.layer_names]
    labels = []
    for k, (name, read) in enumerate(zip(names, _read_by(network), strict=True)):
        what = layers[network.stencils.layers[k]] if name == read else name
        where = ", ".join(f"{axis} = {values[k]:g}" for axis, values in coordinates.items())
        if layout.place_names:
            where = layout.place_names[round(network.stencils.positions[k, 0])]
        label = f"{what} at {where}" if where else what
        labels.append(f"{label} ({sets[network.stencils.sets[k]].name})" if sets[1:] else label)
    return labels

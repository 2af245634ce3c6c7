"""All of an experiment's observations, kept for the many filters of a fit."""

import hashlib
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from hpcpf.cycling.feed import Feed, FileFeed
from hpcpf.engine.batch import Batch
from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.design import ObservationDesign
from hpcpf.settings.experiment import Experiment


class Record(Feed):
    """A twin's truth is run once, and then forgotten."""

    def __init__(self, feed: Feed, experiment: Experiment) -> None:
        self.source, self._design = feed, experiment.observations
        cycles = range(1, experiment.run.cycles + 1)
        self._ends = [0, *map(feed.end, cycles)]
        self._batches = [replace(feed.batch(cycle), truth=None) for cycle in cycles]
        #: the errors as they were stated
        self._stated = [self._stated_in(cycle, experiment) for cycle in cycles]
        self._errors: ObservationDesign | None = None
        self._observers: dict[Observer, Observer] = {}

    @property
    def is_plain(self) -> bool:
        """Whether all are to be assimilated as they stand, at their cycle's end."""
        return not any(
            batch.withheld.any()
            or batch.has_codes
            or batch.steps is not None
            or batch.supplied is not None
            for batch in self._batches
        )

    @property
    def count(self) -> int:
        """Of those that their files do not withhold."""
        return sum(int((~batch.withheld).sum()) for batch in self._batches)

    def end(self, cycle: int) -> int:
        return self._ends[cycle]

    def reports(self, cycle: int) -> Sequence[int]:
        return self._batches[cycle - 1].reports

    def batch(self, cycle: int) -> Batch:
        batch = self._batches[cycle - 1]
        if self._errors is None:
            return batch
        observations = batch.observations
        if (old := observations.observer) not in self._observers:
            std = self._restated(cycle, self._errors)
            self._observers[old] = old.with_errors(self._errors.errors(old.network, std))
        return batch.with_observations(Observations(self._observers[old], observations.values))

    def for_state(self, experiment: Experiment) -> Self:
        """With no plans yet, for an ensemble of another size or with further fields."""
        other, observers = copy(self), dict[Observer, Observer]()
        other._batches = []
        for batch, std in zip(self._batches, self._stated, strict=True):
            if (old := batch.observations.observer) not in observers:
                network = replace(old.network, layout=experiment.layout)
                observers[old] = self._design.observer(network, experiment.operator, std)
            observations = Observations(observers[old], batch.observations.values)
            other._batches.append(batch.with_observations(observations))
        return other

    def with_errors(self, design: ObservationDesign) -> Self:
        """With the errors that these keys give."""
        if design is self._design:
            return self
        other = copy(self)
        other._errors, other._observers = design, {}
        return other

    def require_errors_by_keys(self, key: str) -> None:
        for cycle, stated in enumerate(self._stated, 1):
            if not np.allclose(stated, self._by_keys(cycle, self._design), 1e-9, 0):
                raise InputError(
                    f"{key} cannot be estimated, since the observations have errors of their own "
                    'or are averaged. Estimate a factor on those: [parameters."observations.'
                    'error_scale"].'
                )

    def digest(self, cycles: int) -> str:
        digest = hashlib.sha256(repr(self._ends[: cycles + 1]).encode())
        for batch, std in zip(self._batches[:cycles], self._stated, strict=False):
            network = batch.observations.observer.network
            for values in (batch.observations.values, std, network.places, network.stencils.layers):
                digest.update(values.tobytes())
        return digest.hexdigest()

    def _stated_in(self, cycle: int, experiment: Experiment) -> Array:
        if isinstance(self.source, FileFeed):
            timetable = self.source.timetable
            return timetable.given.std[timetable.part(cycle)]
        return np.full(len(self._batches[cycle - 1].withheld), self._design.error_std or 0.0)

    def _restated(self, cycle: int, design: ObservationDesign) -> Array:
        sizes = ([(s.error_std, s.relative_error) for s in d.each] for d in (self._design, design))
        return (
            self._stated[cycle - 1] if next(sizes) == next(sizes) else self._by_keys(cycle, design)
        )

    def _by_keys(self, cycle: int, design: ObservationDesign) -> Array:
        observations = self._batches[cycle - 1].observations
        sets, std = observations.observer.network.stencils.sets, np.zeros(len(observations))
        for number, each in enumerate(design.each):
            if (law := each.law).takes_errors:
                sizes = np.fmax(observations.values[sets == number], law.limit)
                relative = 0.0 if law.is_positive else each.relative_error
                std[sets == number] = np.hypot(each.error_std or 0.0, relative * sizes)
        return std

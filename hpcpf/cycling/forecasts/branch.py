"""A copy of an ensemble that runs on with no observations."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.command import slots_in_use
from hpcpf.engine.batch import Batch
from hpcpf.engine.predictions import CarriedPredictions
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.base import propagate
from hpcpf.filters.cycle import Cycle
from hpcpf.numerics.random import Stream
from hpcpf.storage.files import writing
from hpcpf.storage.trees import copy_tree, link_file, remove_tree

#: The open loop's step of issue. It starts from the first ensemble, with the run's own seed.
OPEN_LOOP = -1


@dataclass
class Branch:
    """Its noise is keyed by the step of issue, so it is the same whenever it is run.

    A program's folders lie on a *shelf* of the workspace. All ranks call every method.
    """

    job: Assimilation
    issued: int
    #: the step at which the ensemble stands
    step: int
    ensemble: Ensemble
    #: what was known at the issue of errors that are estimated: by the set's name and the
    #: variable, the factor on the stated ones and the bias
    errors: list[tuple[str, str, float, float]] = field(default_factory=list)

    @classmethod
    def of(cls, job: Assimilation, issued: int) -> Self:
        """From the job's ensemble as it is now."""
        ensemble = job.state.ensemble.copy()
        ensemble.past = ensemble.ancestors = None
        branch = cls(job, issued, job.state.step, ensemble)
        setup = job.engine.setup
        if any(setup.estimated_sets):
            pairs = zip(setup.observations.each, setup.estimated_sets, strict=True)
            sets = [each.name for each, is_estimated in pairs if is_estimated]
            branch.errors = [
                (own["set"], own["variable"], own["scale"], own["bias_removed"])
                for own in job.timers.comm.on_root(job.error_estimates)
                if own["set"] in sets
            ]
        if job.program:
            workspace = job.program.workspace
            with writing(workspace.forecasts):
                for slot, target in branch._folders().items():
                    remove_tree(target)
                    copy_tree(workspace.forecast(slot, branch.step), target, link_file)
            job.timers.wait()
        return branch

    @property
    def seed(self) -> int:
        return self.job.experiment.seed + ((self.issued + 1) << 96)

    @property
    def folders(self) -> dict[str, Path]:
        """This rank's share of a program's, by their paths among its forecasts."""
        if not self.job.program:
            return {}
        home = self.job.program.workspace.forecasts
        return {str(path.relative_to(home)): path for path in self._folders().values()}

    def copy(self) -> Self:
        return replace(self, ensemble=self.ensemble.copy())

    def advance(
        self,
        number: int,
        steps: range,
        resets: Sequence[int] | None = None,
        carried: CarriedPredictions | None = None,
    ) -> Cycle:
        """Take those of the `steps` that are left, during the run's cycle of this `number`.

        A program keeps the folders from before all of them. Accumulators start anew after the
        `resets`, by default the run's times of observation. Any `carried` predictions are appended
        to the states.
        """
        job, forecaster = self.job, self.job.engine.setup.forecaster
        assert forecaster is not None
        none = job.domain.derived("no observations", lambda: Batch.empty(job.experiment.layout))
        cycle = Cycle(number, steps, none.observations, job.domain, self.seed, job.timers)
        cycle.forecaster = forecaster
        cycle.resets = self._reports(steps.start - 1, number) if resets is None else resets
        dynamics = replace(forecaster.dynamics, stream=Stream(self.seed, "model error"))
        with job.timers("forecast"), self._on_shelf():
            if carried:
                carried.forecast(self.ensemble, cycle, dynamics)
            else:
                propagate(self.ensemble, cycle, dynamics, range(self.step + 1, steps.stop))
        self.ensemble.companions.clear()
        self.step = steps.stop - 1
        return cycle

    @contextmanager
    def through(self, number: int, batch: Batch) -> Iterator[tuple[Batch, Cycle]]:
        """Take the steps of the run's cycle. Yields its observations, as they then read the states.

        Those may go on with predictions from within the cycle, until the context ends.
        """
        last, size = self.job.feed.end(number), self.ensemble.state_size
        earlier = batch.steps is not None and bool((batch.steps < last).any())
        carried = CarriedPredictions.for_batch(batch, last) if earlier else None
        cycle = self.advance(number, range(self.step + 1, last + 1), carried=carried)
        yield batch.with_observations(carried.observations) if carried else batch, cycle
        self.ensemble.states = np.ascontiguousarray(self.ensemble.states[:, :size])

    def _reports(self, step: int, number: int) -> list[int]:
        """The times of observation from that step to the end of that cycle, and some before."""
        feed = self.job.feed
        first = bisect_left(range(1, number + 1), step, key=feed.end) + 1
        return [0, *(step for cycle in range(first, number + 1) for step in feed.reports(cycle))]

    def discard(self) -> None:
        if program := self.job.program:
            self.job.timers.wait()
            program.on_root(lambda: remove_tree(program.workspace.forecasts / self._shelf))

    @property
    def _shelf(self) -> str:
        return "open_loop" if self.issued == OPEN_LOOP else f"issued_{self.issued}"

    @contextmanager
    def _on_shelf(self) -> Iterator[None]:
        if not self.job.program:
            yield
            return
        self.job.program.workspace.shelf = self._shelf
        try:
            yield
        finally:
            self.job.program.workspace.shelf = ""

    def _folders(self) -> dict[int, Path]:
        """By slot. Before the first step the members have those that the user gave."""
        program, ensemble = self.job.program, self.ensemble
        if not (program and program.program.keeps_folders and self.step):
            return {}
        slots = slots_in_use(ensemble)
        with self._on_shelf():
            return {slot: program.workspace.forecast(slot, self.step) for slot in slots}

"""An experiment under way: its engine, its forecaster, and the feed of its observations."""

from bisect import bisect_left
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

from hpcpf.cycling.command import ProgramForecaster
from hpcpf.cycling.command_twin import CommandTwin
from hpcpf.cycling.feed import Feed, FileFeed
from hpcpf.cycling.inputs import Inputs
from hpcpf.cycling.twin import Twin
from hpcpf.diagnostics.alarm import is_suspicious
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine import start
from hpcpf.engine.engine import Engine
from hpcpf.engine.factoring import set_up_together
from hpcpf.engine.setup import Setup
from hpcpf.engine.state import State
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.forecaster import Forecaster, InitialLaw, ModelForecaster
from hpcpf.filters.memory import Memory
from hpcpf.kernels.arrays import Array
from hpcpf.models.adapter import UserModel
from hpcpf.models.context import Contexts
from hpcpf.models.parameters import Parameters
from hpcpf.observations.estimates.report import summary_of
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.folder import RunFolder

_NO_PARAMETERS = Parameters({})


class Assimilation:
    """All ranks call every method. Only a model that is a program needs a `folder`, to run in."""

    def __init__(
        self,
        inputs: Inputs,
        timers: Timers,
        folder: RunFolder | None = None,
        feed: Feed | None = None,
    ) -> None:
        self.inputs, self.experiment, self.timers = inputs, inputs.experiment, timers
        experiment, layout = self.experiment, self.experiment.layout
        #: present if the model is a program
        self.program: ProgramForecaster | None = None
        forecaster = self._forecaster(partial(start.initial_law, experiment), folder)
        set_up_together(forecaster.dynamics.error, timers.comm)
        self.feed: Feed
        if feed:
            self.feed = feed
        elif inputs.timetable:
            self.feed = FileFeed(experiment, inputs.timetable, timers.comm)
        elif self.program:
            self.feed = CommandTwin(self.program, inputs)
        else:
            self.feed = Twin(experiment, timers, experiment.first_state)
        size = experiment.ensemble.size
        ensemble = Ensemble(timers.comm, size, layout.state_size, experiment.block)
        self.domain = Domain(timers.comm, ensemble.partition, layout)
        setup = Setup(
            experiment.choices["filter"],
            self.domain,
            experiment.observations,
            seed=experiment.seed,
            withholding_seed=experiment.seed,
            forecaster=forecaster,
            parameters=experiment.parameters,
            scores=experiment.output.scores == "all",
            own_likelihood=_own_likelihood(experiment),
        )
        memory = Memory(experiment.filter.carry(self.domain.length))
        self.engine = Engine(setup, State(ensemble, memory), timers)

    @property
    def state(self) -> State:
        return self.engine.state

    def start(self) -> None:
        """Draw or read the first ensemble."""
        state = self.state
        state.warnings = self.inputs.fill(state.ensemble)
        if not self.program:
            state.warnings += start.keep_bounds(state.ensemble, self.domain)
        state.ensemble.log_mass = 0.0
        state.log_evidence = 0.0 if self.engine.setup.evidence else None

    def restart(self, experiment: Experiment, feed: Feed, parameters: Array | None) -> None:
        """From the first ensemble of an experiment that differs only in its numbers and its seed.

        Each particle keeps its row of `parameters` unanalysed. With none, the caller fills the
        ensemble.
        """
        self.experiment, self.feed = experiment, feed
        self.inputs = replace(self.inputs, experiment=experiment)
        forecaster: Forecaster
        if self.program:
            forecaster = self.program
            self.program.restart(experiment, start.dynamics_of(experiment))
        else:
            forecaster = self._forecaster(partial(start.initial_law, experiment), None)
        set_up_together(forecaster.dynamics.error, self.timers.comm)
        setup = replace(
            self.engine.setup,
            method=experiment.choices["filter"],
            observations=experiment.observations,
            seed=experiment.seed,
            forecaster=forecaster,
            parameters=_NO_PARAMETERS,
            own_likelihood=_own_likelihood(experiment),
        )
        size, values = experiment.ensemble.size, experiment.layout.state_size
        ensemble = Ensemble(self.timers.comm, size, values, experiment.block)
        memory = Memory(experiment.filter.carry(self.domain.length))
        self.engine = Engine(setup, State(ensemble, memory), self.timers)
        if parameters is not None:
            ensemble.parameters = parameters
            self.start()
            ensemble.parameters = parameters  # a program's have been drawn

    def next_cycle(self) -> int | None:
        """The experiment's first cycle whose end has been neither passed nor analysed."""
        state, cycles = self.state, range(1, self.experiment.run.cycles + 1)
        earliest = state.step + 1 if state.analysed_step == state.step else state.step
        number = state.cycles + 1  # unless there have been cycles by hand
        if number in cycles and self.feed.end(number - 1) < earliest <= self.feed.end(number):
            return number
        number = bisect_left(cycles, earliest, key=self.feed.end) + 1
        return number if number in cycles else None

    def step(self, number: int, ahead: bool = False) -> Cycle:
        """Run the `next_cycle`. A twin's truth may be taken through the one `ahead` meanwhile."""
        with self.timers("truth"):
            batch = self.feed.batch(number)
        done = self.state.step
        if batch.steps is not None and done > self.feed.end(number - 1):
            raise InputError(
                f"cycle {number} has observations within its window, and the forecast has already "
                "begun. Use no forecast() before such a cycle, or forecast on a copy()."
            )
        if done == self.feed.end(number) and done:
            return self.engine.assimilate(batch)
        background = None
        if ahead and number < self.experiment.run.cycles:
            background = self.feed.prepare(number + 1)
        return self.engine.cycle(self.feed.end(number) - done, batch, background)

    def branch(self, experiment: Experiment, folder: RunFolder | None) -> Self:
        """One that goes on from here with the seed and the model of `experiment`.

        It has the same truth and observations.
        """
        other, setup = copy(self), self.engine.setup
        assert setup.forecaster is not None
        other.experiment = experiment
        forecaster = other._forecaster(setup.forecaster.initial_law, folder)
        forecaster.holds_more = setup.forecaster.holds_more
        other.feed = copy(self.feed)
        if self.program and other.program:
            other.program.take_forecasts(self.program)
            if isinstance(other.feed, CommandTwin):
                other.feed.run_beside(other.program)
        own = _own_likelihood(experiment)
        setup = replace(setup, seed=experiment.seed, forecaster=forecaster, own_likelihood=own)
        other.engine = Engine(setup, self.state.copy(), self.timers)
        return other

    def error_estimates(self) -> list[dict[str, Any]]:
        """The root's last ones. Those for the alarm count only if they have silenced it."""
        memory, applied = self.state.memory, any(self.engine.setup.estimated_sets)
        heeded = memory.doubts_errors is not None and memory.doubts_errors[0]
        if applied or (heeded and not is_suspicious(memory.alarm)):
            return summary_of(memory.errors, self.experiment.layout, applied)
        return []

    def close(self) -> None:
        """End this rank's programs."""
        if self.program:
            self.program.program.close()

    def _forecaster(self, law: InitialLaw, folder: RunFolder | None) -> Forecaster:
        experiment, dynamics = self.experiment, start.dynamics_of(self.experiment)
        if not self.inputs.program:
            return ModelForecaster(dynamics, law, norms=experiment.output.scores == "all")
        assert folder is not None
        self.program = ProgramForecaster(
            experiment, self.inputs.program, dynamics, folder, self.timers, self.inputs.forcing_file
        )
        return self.program


def _own_likelihood(experiment: Experiment) -> tuple[UserModel, Contexts] | None:
    if not experiment.observations.by_model:
        return None
    return cast(UserModel, experiment.model), experiment.contexts

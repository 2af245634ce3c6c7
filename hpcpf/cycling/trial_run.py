"""A few steps of a user's model before the run, to refuse or warn while nothing is lost."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import numpy as np

from hpcpf.cycling.feed import Timetable
from hpcpf.errors import ForcingGap, HpcpfError, InputError, RunError
from hpcpf.filters.traits import Trait
from hpcpf.kernels.arrays import Array
from hpcpf.models.adapter import UserModel
from hpcpf.models.context import Members
from hpcpf.models.simulation import Simulator
from hpcpf.observations.laws import OfModel
from hpcpf.observations.points import Points, Reports
from hpcpf.settings.experiment import Experiment

#: It has so many rows, or one more if the state's size would hide a wrong broadcast.
_ROWS = 3
#: It takes the steps to the first observations, but no more than update so many values.
_MOST_STEPS, _MOST_VALUES = 200, 10**5
_OWN_RANDOMNESS = (
    "{} draws random numbers of its own, or has hidden state: the same states went to different "
    "ones. The results then depend on the ranks and on any resume, and members may share their "
    "noise. {}"
)

#: A parameter's column and another value than its mean, if any.
_Change = tuple[int, float] | None


class TrialRun:
    """It leaves the run's own model, and the global generators, as they were."""

    def __init__(
        self, experiment: Experiment, timetable: Timetable | None, first: Array | None
    ) -> None:
        """`first` is a state to start from, unless the model is to make them."""
        self.experiment, self.timetable, self._first = experiment, timetable, first
        self.choice, self.contexts = experiment.choices["model"], experiment.contexts
        sizes = {experiment.layout.state_size, experiment.observations_per_cycle}
        sizes |= {length for field in experiment.layout for length in field.sizes.values()}
        self.rows = range(next(n for n in range(_ROWS, _ROWS + 99) if n not in sizes))

    def warnings(self) -> list[str]:
        with _global_generators_kept(), np.errstate(all="ignore"):
            if not self.experiment.has_blocks:
                with suppress(HpcpfError):  # the run will say so, if it meets that too
                    return self._of_step()
                return []
            try:
                return self._of_blocks()
            except ForcingGap:  # which is told later, if the run is to go so far
                return []
            except RunError as error:
                raise InputError(str(error)) from error

    def _of_step(self) -> list[str]:
        model, time = self.choice.remade({}), self.experiment.run.start_time
        one, other = (self._start(model)[:1] for _ in range(2))
        model.step(one, time)
        model.step(other, time)
        cure = "Leave noise to [model_error], or define simulate(states, at) and draw from at.rng"
        return [] if _same([one], [other]) else [_OWN_RANDOMNESS.format(f"{model.name}.step", cure)]

    def _of_blocks(self) -> list[str]:
        model = self.choice.remade({})
        traced = self._trace(model)
        if not model.is_random and (warnings := self._of_step()):
            return warnings
        if not _same(traced, self._trace(model)):
            return [_OWN_RANDOMNESS.format(model.name, "Draw from at.rng alone")]
        for name, parameter in self.experiment.parameters.each.items():
            one, other = (self.choice.remade({name: value}) for value in parameter.two_values)
            if not _same(self._trace(one), self._trace(other)):
                option = self.choice.option_names[name]
                raise InputError(
                    f"parameters.{name} is estimated, but {model.name} reads self.{option}, which "
                    f"all particles share. Read at.parameters['{option}'], which has a value for "
                    "each row."
                )
        return self._unlearnt(model)

    def _unlearnt(self, model: UserModel) -> list[str]:
        """A filter that goes by the mean of `observe` is blind to what sets only its scatter."""
        experiment, warnings = self.experiment, []
        weighs = experiment.filter.traits & (Trait.RESAMPLES | Trait.FREE_RUN)
        if weighs or not experiment.observations.by_model:
            return []
        for k, (name, parameter) in enumerate(experiment.parameters.each.items()):
            one, other = (self._trace(model, (k, value)) for value in parameter.two_values)
            if _same(one[:2], other[:2]) and not _same(one, other):
                warnings.append(
                    f"parameters.{name} acts on the observations alone, and filter "
                    f"'{experiment.filter_name}' learns of it only if it moves their mean. For one "
                    "that sets their scatter, use bootstrap"
                )
        return warnings

    def _start(self, model: UserModel, change: _Change = None) -> Array:
        experiment = self.experiment
        states = np.zeros((len(self.rows), experiment.layout.state_size))
        if self._first is None and model.has("initialise"):
            simulator = Simulator(model, self.contexts)
            simulator.initialise(
                states, self._members(change), experiment.seed, experiment.model_with
            )
        else:
            states[:] = experiment.first_state if self._first is None else self._first
        return states

    def _members(self, change: _Change) -> Members:
        experiment, table = self.experiment, None
        if experiment.parameters:
            table = np.tile(experiment.parameters.column("mean"), (len(self.rows), 1))
            if change:
                table[:, change[0]] = change[1]
        return Members(self.rows, table, self.contexts.first_noise(self.rows, experiment.seed))

    def _trace(self, model: UserModel, change: _Change = None) -> list[Array]:
        """What its methods that take an `at` give."""
        states, members, seed = (
            self._start(model, change),
            self._members(change),
            self.experiment.seed,
        )
        found, (step, reports) = [states.copy()], self._first_reports()
        if model.is_random:
            simulate = Simulator(model, self.contexts).stepper(members, seed, (0,))
            most = min(_MOST_STEPS, _MOST_VALUES // states.size)
            for number in range(1, max(1, min(step, most)) + 1):
                simulate(states, number)
        found.append(states)
        if self.experiment.observations.by_model and len(reports) and np.isfinite(states).all():
            for rows, at in self.contexts.blocks(members, step, seed, "observations"):
                own = reports
                if model.has("observe"):
                    found.append(model.of_observations("observe", states[rows], reports, at))
                    own = reports if self.timetable else Reports(reports, found[-1][0])
                if model.has("log_likelihood"):
                    found.append(model.of_observations("log_likelihood", states[rows], own, at))
        return found

    def _first_reports(self) -> tuple[int, Reports]:
        """Their step, and those of the first observations whose likelihood is the model's."""
        experiment, design = self.experiment, self.experiment.observations
        if not self.timetable:
            network = design.twin_observer(
                experiment.layout, experiment.operator, experiment.seed
            ).network
            return design.every, Reports(Points(network), np.full(network.size, np.nan))
        given = self.timetable.given
        part = given.at(step := int(given.steps[0]) if len(given.steps) else 0)
        network = given.network(experiment.layout, part)
        own = np.array([isinstance(each.law, OfModel) for each in design.each])[
            network.stencils.sets
        ]
        names = [given.table.names[kind] for kind in given.table.kinds[given.rows[part][own]]]
        return step, Reports(Points(network.subset(own)), given.values[part][own], lambda: names)


def _same(one: list[Array], other: list[Array]) -> bool:
    return len(one) == len(other) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(one, other, strict=True)
    )


@contextmanager
def _global_generators_kept() -> Iterator[None]:
    numpys, pythons = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(cast(Any, numpys))  # noqa: NPY002
        random.setstate(pythons)

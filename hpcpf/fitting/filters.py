"""A filter that is started again and again, each time with other parameters and another seed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.errors import DivergenceError, InputError, RunError
from hpcpf.fitting import keys
from hpcpf.fitting.record import Record
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.priors import Unknowns
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.plugins import Choice


class Restartable:
    """The engine runs it, on one group of ranks. All of those call every method.

    Some parameters are *carried*: each particle has a row of them in the ensemble's table.
    """

    def __init__(self, job: Assimilation, record: Record, unknowns: Unknowns) -> None:
        self.job, self.unknowns = job, unknowns
        self.base, self.record = job.experiment, record.for_state(job.experiment)
        is_program = bool(self.base.prior)
        #: whether any has failed since the last start
        self.has_lost_particles = False
        #: those that cannot reach the model as its options
        self.always_carried = [
            name
            for name, prior in unknowns.priors.items()
            if prior.per_place or (is_program and "." not in name)
        ]

    def experiment_at(
        self, free: Array, seed: int, carried: list[str], choices: dict[str, Choice] | None = None
    ) -> Experiment:
        """The model may be given, among other `choices`."""
        base, named = self.base, self.unknowns.named(self.unknowns.values(free))
        options = {name: float(value) for name, value in named.items() if name not in carried}
        try:
            experiment = keys.with_keys(base, options)
        except InputError as error:  # the model's own check of its options
            raise RunError(str(error)) from error
        if choices:
            experiment = keys.changed(experiment, choices=choices)
        made: dict[str, object] = {}
        if base.draws_noise and not (base.prior or base.ensemble.file):
            made["first_state"] = self._first_state(experiment)
        if carried and not base.prior:
            spelt, priors = base.choices["model"].option_names, self.unknowns.priors
            made["contexts"] = replace(
                experiment.contexts,
                estimated=tuple(spelt[name] for name in self.unknowns.names if name in carried),
                per_place=frozenset(spelt[name] for name in carried if priors[name].per_place),
            )
        return keys.changed(experiment, seed=seed, **made)

    def start(self, experiment: Experiment, table: Array) -> None:
        """`table` has a row of the carried parameters for each particle."""
        self.has_lost_particles = False
        self.job.restart(experiment, self.record.with_errors(experiment.observations), table)

    def start_at(self, free: Array, seed: int) -> None:
        carried = self.always_carried
        row = self.unknowns.values(free)[np.isin(self.unknowns.names, carried)] if carried else ()
        table = np.tile(row, (self.base.ensemble.size, 1))
        self.start(self.experiment_at(free, seed, carried), table)

    def run(self, free: Array, seed: int, out: Array) -> None:
        """Fill `out` with the log-likelihood of no cycle, of the first, of two, and so on."""
        self.start_at(free, seed)
        out[0] = total = 0.0
        with self.stepping():
            for number in range(1, len(out)):
                total += self.step(number)
                out[number] = total

    def step(self, number: int) -> float:
        """Returns that cycle's part of the log-likelihood."""
        scores = self.job.step(number).scores
        self.has_lost_particles |= scores["failed_particles"] > 0
        if (part := scores.get("log_evidence")) is None:
            raise InputError(
                f"filter '{self.base.filter_name}' has no estimate of log_evidence with these "
                "observations' errors, and a fit needs one. Give observations.error_scale a "
                "number, or use errors that are independent."
            )
        if not math.isfinite(part):
            raise DivergenceError(f"the log-likelihood of cycle {number} is not finite.")
        return part

    def step_with(self, number: int, table: Array) -> tuple[float, Indices]:
        """The same with new carried parameters. Also returns each particle's ancestor."""
        ensemble = self.job.state.ensemble
        ensemble.parameters, ensemble.ancestors = np.ascontiguousarray(table), np.arange(len(table))
        return self.step(number), ensemble.ancestors

    @property
    def weights(self) -> Array:
        return self.job.state.ensemble.weights

    @contextmanager
    def stepping(self, walking: bool = False) -> Iterator[None]:
        """The context of a started filter's steps.

        While each particle is `walking` with parameters of its own, a program may fail for all but
        one.
        """
        program = self.job.program
        if not (program and walking):
            yield
            return
        needed, program.needed = program.needed, 1
        try:
            yield
        finally:
            program.needed = needed

    def _first_state(self, experiment: Experiment) -> Array:
        """A twin's members start round its truth, unless a parameter is to set their start."""
        sets_it = any(prior.initial_only for prior in self.unknowns.each)
        is_same = experiment.model is self.base.model
        if is_same or not (self.base.observations.given or sets_it):
            return self.base.first_state
        return experiment.first_state

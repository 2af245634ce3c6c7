"""Observations that the caller of an `Assimilator` hands over for one cycle."""

import os
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.engine.batch import Batch
from hpcpf.engine.distribution import may_divide_in_run
from hpcpf.errors import InputError
from hpcpf.filters.features import Feature, require
from hpcpf.formats.observations.formats import read_sets
from hpcpf.formats.observations.request import Request, unmet_columns
from hpcpf.formats.observations.table import Table
from hpcpf.intake.placed import PlacedObservations, read_on_root
from hpcpf.intake.windows import other_times
from hpcpf.kernels.arrays import Array
from hpcpf.observations.batch import Observer
from hpcpf.observations.general import GeneralErrors
from hpcpf.observations.network import Network
from hpcpf.observations.operators import Operator
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings import validation
from hpcpf.settings.experiment import Experiment


class HandFeed:
    """The keys of [observations] itself apply to them, and not those of any set."""

    def __init__(self, experiment: Experiment, comm: Communicator) -> None:
        self.experiment, self.comm = experiment, comm
        self._last: Observer | None = None

    def batch(self, source: Any, step: int) -> Batch:
        """The root's `source`, as observations at this step. All ranks call this together."""
        experiment, comm = self.experiment, self.comm
        if not comm.anyone(comm.is_root and not _is_nothing(source)):
            return Batch.empty(experiment.layout)
        kept = may_divide_in_run(experiment, comm) and not self._operator.sample
        given = read_on_root(comm, lambda: self._read(source, step), kept)
        network = given.network(experiment.layout, slice(None))
        last = self._last
        if last is None or comm.anyone(
            not _is_of(last, network, given.std, given.holding.is_divided)
        ):
            observer = self._options.observer(network, self._operator, given.std)
            last = self._last = observer.held(given.holding_of(slice(None)))
        return replace(
            Batch.of(given, slice(None), last, None, (step,)), warnings=given.table.warnings
        )

    @cached_property
    def _options(self) -> ObservationOptions:
        design = self.experiment.observations
        keys = {field.name: getattr(design, field.name) for field in fields(ObservationOptions)}
        if self.experiment.has_default_error:
            keys["error_std"] = None
        keys.update(file="-", sets=())
        options = ObservationOptions(**keys)
        if design.sets and (options.are_general, options.by_model) != (
            design.are_general,
            design.by_model,
        ):
            raise InputError(
                "observations that are handed over have the error_kind of [observations] itself. "
                "Set one there that is like those of the sets."
            )
        return options

    @cached_property
    def _request(self) -> Request:
        """It lasts, since it has worked out what the state's columns may be called."""
        return Request(self.experiment.layout, self._options.each[0], cycling=False)

    @cached_property
    def _operator(self) -> Operator:
        experiment = self.experiment
        if not experiment.observations.sets:
            return experiment.operator
        tables = {
            "observations": {"operator": experiment.observations.operator},
            "operator": experiment.choices["operator"].options,
        }
        operator: Operator = validation.operator_of(tables).instance
        if not operator.linear:
            feature = Feature.PREDICT if operator.sample else Feature.NONLINEAR
            require(experiment.filter, experiment.filter_name, feature)
        return operator

    def _read(self, source: Any, step: int) -> PlacedObservations:
        options, layout, request = self._options, self.experiment.layout, self._request
        if isinstance(source, str | os.PathLike):
            options, source = replace(options, file=os.fspath(source)), None
            request = replace(request, options=options.each[0])
        elif not hasattr(source, "keys"):
            raise InputError(
                "observations must be a file, or a dict or data frame with the columns of a "
                f"table, not {type(source).__name__}."
            )
        table, times = read_sets([request], source), None
        table.warn(*unmet_columns([request]))
        if "time" in table.columns and not request.places_in_time:
            times = table.columns.pop("time")
            table.warn(*self._other_times(table, times, step))
        if np.isin(table.status, (Status.MISSING, Status.QUALITY_FLAG)).all():  # a gap in a series
            table = table.emptied()
        steps = np.zeros(len(table), np.int64)
        return PlacedObservations(table, layout, steps, options.each, options, times)

    def _other_times(self, table: Table, times: Array, step: int) -> list[str]:
        if table.clock:
            return other_times(table, times, None, np.zeros(len(table)))
        now, used = self.experiment.time_at(step), table.status == Status.USED
        if (abs(times[used] - now) > self.experiment.model.dt / 2).any():
            return [
                "the column `time` is not the time of the analysis, at which all observations "
                "that are handed over count. Hand over those of one time in each cycle"
            ]
        return []


def _is_nothing(source: Any) -> bool:
    return source is None or (hasattr(source, "keys") and not len(source.keys()))


def _is_of(observer: Observer, network: Network, std: Array, at_root: bool) -> bool:
    """Whether the observer, and the plans made for it, serve these observations too."""
    old = observer.network
    if old.by_pressure != network.by_pressure or observer.holding.is_divided != at_root:
        return False
    pairs = zip(vars(old.stencils).values(), vars(network.stencils).values(), strict=True)
    errors = observer.errors
    stated = errors.stated if isinstance(errors, GeneralErrors) else errors.std
    return all(np.array_equal(a, b, equal_nan=True) for a, b in (*pairs, (stated, std)))

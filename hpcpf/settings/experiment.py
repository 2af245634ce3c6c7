"""An experiment's settings, checked."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from hpcpf.errors import InputError
from hpcpf.filters.base import Filter
from hpcpf.filters.features import Feature, require
from hpcpf.filters.needs import LARGEST_LINEAR, Need
from hpcpf.formats.states.bounds import with_variable_keys
from hpcpf.formats.states.settings import Variables, variable_settings
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.adapter import UserModel
from hpcpf.models.base import Differentiable, Model
from hpcpf.models.error import ModelError, model_error_of
from hpcpf.models.parameters import Parameters
from hpcpf.models.registry import MODELS
from hpcpf.numerics.random import Stream
from hpcpf.observations.design import ObservationDesign
from hpcpf.observations.operators import Operator
from hpcpf.options import build, option, storable
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.watchdog import PATIENCE_SECONDS
from hpcpf.programs.settings import Command, FirstMembers
from hpcpf.settings import validation
from hpcpf.settings.ensemble import SPREAD, EnsembleSettings, ensemble_of
from hpcpf.settings.loading import Overrides, Tables, read_text
from hpcpf.settings.parameters import check_parameters, parameters_of
from hpcpf.settings.plugins import Choice


@dataclass(frozen=True)
class RunSettings:
    cycles: int = option(
        23,
        "number of cycles; with a file of observations the default is 0, which runs to their end",
        minimum=0,
        maximum=10**9 - 1,
    )
    start_time: float = option(0.0, "model time of the initial ensemble")
    burn_in: int = option(
        0, "the first cycles, left out of the summary and rank histogram", minimum=0
    )
    walltime: float = option(
        0.0,
        "stop with a checkpoint before this many seconds, or H:MM:SS, have passed; 0 for never",
        minimum=0,
        duration=True,
    )
    watchdog: float = option(
        PATIENCE_SECONDS,
        "end the job if a host is out of reach for this many seconds, or H:MM:SS; 0 for never",
        minimum=0,
        duration=True,
    )

    def __post_init__(self) -> None:
        if 0 < self.cycles <= self.burn_in:
            raise InputError(
                f"run.burn_in ({self.burn_in}) must be less than run.cycles ({self.cycles})."
            )


@dataclass(frozen=True)
class OutputSettings:
    fields_every: int = option(1, "cycles between saved fields; 0 for none", minimum=0)
    points: tuple[tuple[int, ...], ...] = option(
        (), "grid points, as [[y, x], …], at which every particle's value is saved", minimum=0
    )
    observations: bool = option(False, "write a twin's observations to observations.csv")
    checkpoint_every: int = option(
        0, "cycles between checkpoints; 0 to go by time alone", minimum=0
    )
    checkpoint_seconds: float = option(
        1800.0,
        "also write a checkpoint this many seconds after the last one; 0 for never",
        minimum=0,
        duration=True,
    )
    scores: str = option(
        "all",
        "`none` skips the scores and the alarm, which are most of a small model's time",
        choices=("all", "none"),
    )

    def flat_points(self, layout: Layout) -> Indices:
        grid = layout.grid
        if not self.points:
            return np.empty(0, np.int64)
        if grid is None or grid.variables != layout.variables:
            raise InputError("output.points needs all variables on one grid, with no levels.")
        if not self.fields_every:
            raise InputError("output.points are saved with the fields. Set output.fields_every.")
        if {"point", "weight"} & {*grid.dimensions, *grid.coordinates}:
            raise InputError("output.points needs a grid with no axis named point or weight.")
        for point in self.points:
            if len(point) != len(grid.shape) or np.greater_equal(point, grid.shape).any():
                raise InputError(
                    f"output.points cannot hold {list(point)}. Write "
                    f"[[{', '.join(grid.dimensions)}], …] with indices below {list(grid.shape)}."
                )
        flat = [np.ravel_multi_index(point, grid.shape) for point in self.points]
        return np.unique(np.array(flat, np.int64))


#: The tables whose keys are fixed; those of [model] and [filter] depend on their `name`.
SECTIONS: dict[str, type] = {
    "model_error": ModelError,
    "truth_model_error": ModelError,
    "observations": ObservationDesign,
    "ensemble": EnsembleSettings,
    "run": RunSettings,
    "output": OutputSettings,
    "prior": FirstMembers,
}
MODEL_CHOICES: dict[str, type] = {**MODELS, "command": Command}


@dataclass(frozen=True)
class Experiment:
    """`ensemble.size` and `run.cycles` are zero while they wait to be read from a file."""

    seed: int
    #: the model, the filter and the operator
    choices: dict[str, Choice]
    model_error: ModelError
    #: absent if the truth has the ensemble's model error
    truth_model_error: ModelError | None
    observations: ObservationDesign
    ensemble: EnsembleSettings
    run: RunSettings
    output: OutputSettings
    variables: Variables
    parameters: Parameters
    #: present if the model is a program
    prior: FirstMembers | None
    #: the model's state, with the keys of `variables`; a program's is empty until it is read
    layout: Layout = dataclasses.field(compare=False)
    #: the most observations in one cycle, of those given in a file
    largest_batch: int = dataclasses.field(default=0, compare=False)
    #: whether observations.error_std is a twin's default, which nobody has stated
    has_default_error: bool = dataclasses.field(default=False, compare=False)

    def __post_init__(self) -> None:
        layout, method = self.layout, self.choices["filter"]
        if not (self.run.cycles or self.observations.given):
            raise InputError("run.cycles must be at least 1, unless observations.file is given.")
        met = self.needs_met | validation.ANY_STATE
        if layout.state_size:
            for error in self.errors:
                error.check(self.model, layout)
            if self.draws_noise:
                self.model_error.check_std(layout, self.ensemble.initial_spread, SPREAD)
            self.observations.check(layout)
            self.output.flat_points(layout)
            validation.check_transforms(method, self.operator, layout)
            met = self.needs_met | validation.needs_met_by_state(layout)
        if self.prior:
            require(self.filter, method.label, Feature.PROGRAM)
        validation.require_suitable(method, met | self._needs_met_by_model)
        if layout.state_size:
            validation.check_scopes(method, self.observations, layout)
            if not any(each.withhold for each in self.observations.each):
                self.filter.check_count(self.observations_per_cycle)
        own_noise = self.model_error.kind == "model"
        check_parameters(
            self.parameters, self.choices["model"], method, self.ensemble.size, own_noise
        )
        if self.observations.asynchronous:
            require(self.filter, method.label, Feature.WINDOW)

    @property
    def _needs_met_by_model(self) -> set[Need]:
        kind, linear = self.model_error.kind, getattr(self.model, "linear", False)
        met = {
            Need.MODEL: True,
            Need.NO_MODEL_ERROR: kind == "none",
            Need.MODEL_ERROR: kind != "none",
            Need.WHITE_ERROR: kind == "white",
            Need.ADJOINT: isinstance(self.model, Differentiable),
            Need.LINEAR_MODEL: linear and self.layout.state_size <= LARGEST_LINEAR,
        }
        return {need for need in met if met[need]}

    @property
    def draws_noise(self) -> bool:
        """Whether ensemble.initial_spread is heeded."""
        settings = self.ensemble
        return settings.is_careful if settings.file else settings.initial != "climatology"

    @property
    def errors(self) -> list[ModelError]:
        """The model error, and the truth's if that has its own."""
        return [error for error in (self.model_error, self.truth_model_error) if error]

    @property
    def true_parameters(self) -> dict[str, float | None]:
        """Those of a twin's truth."""
        each = self.parameters.each
        if self.observations.given:
            return dict.fromkeys(each)
        if self.prior:
            return {name: p.mean if p.truth is None else p.truth for name, p in each.items()}
        model = self.choices["model"]
        options = model.by_option(model.options, "model")
        return {name: options.get(name) for name in each}

    def model_with(self, parameters: Array) -> Model:
        """The model of a particle that has this row of parameters."""
        if not self.parameters:
            return self.model
        return cast(Model, self.choices["model"].remade(self.parameters.named(parameters)))

    @cached_property
    def first_state(self) -> Array:
        """Where a twin's truth starts. It may take a long spin-up."""
        return self.model.initial_state(Stream(self.seed, "initial state").generator())

    @property
    def needs_met(self) -> set[Need]:
        own = validation.needs_met(self.operator, self.observations, self.ensemble.size)
        return own | {Need.RERUN, Need.CYCLES}

    @property
    def model(self) -> Model:
        return self.choices["model"].instance

    @property
    def filter(self) -> Filter:
        return self.choices["filter"].instance

    @property
    def operator(self) -> Operator:
        return self.choices["operator"].instance

    @property
    def model_name(self) -> str:
        return self.choices["model"].label

    @property
    def filter_name(self) -> str:
        return self.choices["filter"].label

    @property
    def observations_per_cycle(self) -> int:
        design = self.observations
        return self.largest_batch if design.given else design.size(self.layout)

    def time_at(self, steps: Any) -> Any:
        return self.run.start_time + steps * self.model.dt

    def tables(self) -> Tables:
        sections = {name: getattr(self, name) for name in SECTIONS}
        tables = validation.as_tables(self.seed, self.choices, sections, self.variables)
        each = {n: storable(dataclasses.asdict(p)) for n, p in self.parameters.each.items()}
        return tables | ({"parameters": each} if each else {})

    def to_toml(self) -> str:
        return validation.as_toml(self.tables())


def load(source: str | Mapping[str, Any], origin: str, overrides: Overrides = ()) -> Experiment:
    """Check TOML text or tables, which came from `origin`."""
    return validation.read(_from_tables, source, origin, overrides)


def load_on_all(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides, comm: Communicator
) -> Experiment:
    """A preset, a file, which the root reads, or tables. All ranks call this together."""
    if isinstance(source, Mapping):
        return comm.together(lambda: load(source, "the experiment", overrides))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"the experiment must be a preset, a file or a dict, not {type(source).__name__}."
        )
    origin = os.fspath(source)
    text = comm.on_root(lambda: read_text(origin))
    return comm.together(lambda: load(text, origin, overrides))


def model_of(tables: Tables) -> Choice:
    choice = validation.named(tables, "model", MODEL_CHOICES)
    if not choice.file:
        return choice
    return dataclasses.replace(choice, instance=UserModel(choice.instance, choice.file))


def _from_tables(tables: Tables) -> Experiment:
    validation.check_outline(tables, SECTIONS, ("model", "filter", "operator", "parameters"))
    choices = {"model": model_of(tables), "filter": validation.filter_of(tables)}
    choices["operator"] = validation.operator_of(tables)
    given = bool(tables["observations"].get("file") or tables["observations"].get("sets"))
    design = ({"every": 0} if given else {"error_std": 0.05}) | tables["observations"]
    run = ({"cycles": 0} if given else {}) | tables.get("run", {})
    prior = _prior_of(tables, choices["model"])
    own = {"kind": "model" if hasattr(type(choices["model"].instance), "noise") else "none"}
    model_error = model_error_of(tables.get("model_error", own), "model_error")
    truth_error = None
    if "truth_model_error" in tables:
        truth_error = model_error_of(
            tables["truth_model_error"], "truth_model_error", tables.get("model_error")
        )
    variables = variable_settings(tables.get("variables", {}))
    parameters = parameters_of(tables.get("parameters", {}), choices["model"])
    parted = bool(parameters) or model_error.kind != "none"
    return Experiment(
        seed=validation.seed_of(tables),
        choices=choices,
        model_error=model_error,
        truth_model_error=truth_error,
        observations=build(ObservationDesign, design, "observations"),
        ensemble=ensemble_of(tables.get("ensemble", {}), model_error, prior is not None, parted),
        run=build(RunSettings, run, "run"),
        output=build(OutputSettings, tables.get("output", {}), "output"),
        variables=variables,
        parameters=parameters,
        prior=prior,
        has_default_error=not given and "error_std" not in tables["observations"],
        layout=Layout([])
        if prior
        else with_variable_keys(Layout.of(choices["model"].instance.grid), variables),
    )


def _prior_of(tables: Tables, model: Choice) -> FirstMembers | None:
    if not isinstance(model.instance, Command):
        if "prior" in tables:
            raise InputError(
                "a [prior] table belongs to 'hpcpf analyse', or to model.name = \"command\". Use "
                "one of those, or give this model its first members in ensemble.file."
            )
        return None
    return build(FirstMembers, tables.get("prior", {}), "prior")

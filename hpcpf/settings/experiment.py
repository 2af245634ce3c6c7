"""An experiment's settings, checked."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.errors import InputError
from hpcpf.filters.base import Filter
from hpcpf.filters.features import Feature, require
from hpcpf.filters.needs import LARGEST_LINEAR, Need
from hpcpf.formats.states.bounds import with_variable_keys
from hpcpf.formats.states.settings import Variables, variable_settings
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.models.adapter import UserModel
from hpcpf.models.base import Differentiable, Model
from hpcpf.models.checker import find_faults
from hpcpf.models.context import Contexts, Members, usual_block
from hpcpf.models.error import ModelError, model_error_of
from hpcpf.models.forcing import Forcing, ForcingSettings, Series
from hpcpf.models.parameters import Parameters
from hpcpf.models.registry import MODELS
from hpcpf.models.simulation import Simulator, TrueForcingNoise
from hpcpf.numerics.random import Stream
from hpcpf.observations.design import ObservationDesign
from hpcpf.observations.operators import Operator
from hpcpf.options import build, storable
from hpcpf.parallel.communicator import Communicator
from hpcpf.programs.bmi import Bmi
from hpcpf.programs.settings import Command, Coupled, FirstMembers
from hpcpf.settings import random_models, validation
from hpcpf.settings.ensemble import SPREAD, EnsembleSettings, ensemble_of
from hpcpf.settings.fit import FitSettings
from hpcpf.settings.forecast import ForecastSettings
from hpcpf.settings.loading import Overrides, Tables, read_text
from hpcpf.settings.parameters import check_parameters, parameters_of
from hpcpf.settings.plugins import Choice
from hpcpf.settings.random_models import SmootherSettings
from hpcpf.settings.run import OutputSettings, RunSettings

T = TypeVar("T")

#: The tables whose keys are fixed; those of [model] and [filter] depend on their `name`.
SECTIONS: dict[str, type] = {
    "model_error": ModelError,
    "truth_model_error": ModelError,
    "observations": ObservationDesign,
    "ensemble": EnsembleSettings,
    "run": RunSettings,
    "output": OutputSettings,
    "prior": FirstMembers,
    "forcing": ForcingSettings,
    "smoother": SmootherSettings,
    "forecast": ForecastSettings,
    "fit": FitSettings,
}
MODEL_CHOICES: dict[str, type] = {**MODELS, "command": Command, "coupled": Coupled, "bmi": Bmi}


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
    forcing: ForcingSettings | None = None
    smoother: SmootherSettings | None = None
    forecast: ForecastSettings | None = None
    fit: FitSettings | None = None
    #: what the file of the forcing holds, once that is read
    forcing_series: Series | None = dataclasses.field(default=None, compare=False)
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
        random_models.check(self)
        validation.require_suitable(method, met | self._needs_met_by_model)
        if layout.state_size:
            validation.check_scopes(method, self.observations, layout)
            if not any(each.withhold for each in self.observations.each):
                self.filter.check_count(self.observations_per_cycle)
        own_noise = self.model_error.kind == "model"
        if not self.fit:  # in which no filter analyses them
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
        if settings.file:
            return settings.is_careful
        return settings.initial != "climatology" and not random_models.has(self.model, "initialise")

    @property
    def leads(self) -> tuple[int, ...]:
        return self.forecast.leads if self.forecast else ()

    @property
    def has_blocks(self) -> bool:
        """Whether the model is handed its particles in blocks, with an `at`."""
        return random_models.is_random(self.model) or self.observations.by_model

    @property
    def block(self) -> int:
        if not self.has_blocks:
            return 1
        return self.ensemble.block or usual_block(self.ensemble.size, self.layout.state_size)

    @cached_property
    def contexts(self) -> Contexts:
        model, start, forcing = self.choices["model"], self.run.start_time, None
        if self.forcing and self.forcing_series:
            forcing = Forcing(self.forcing, self.forcing_series, self.model.dt, start)
        estimated = () if self.prior else tuple(model.option_names[n] for n in self.parameters.each)
        return Contexts(self.model.dt, model.numbers, start, estimated, forcing, self.block)

    def simulator(self, role: str = "members") -> Simulator | None:
        if not random_models.is_random(self.model):
            return None
        return Simulator(cast(UserModel, self.model), self.contexts, role)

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
        if simulator := self.simulator("truth"):
            states = np.zeros((1, self.layout.state_size))
            truth = Members(range(1), None, TrueForcingNoise(self.contexts, self.seed).after(0))
            simulator.initialise(states, truth, self.seed, self.model_with)
            return states[0]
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
    """Check TOML text or tables, which came from `origin`. A run passes over any [fit] table."""

    def for_run(tables: Tables) -> Experiment:
        return from_tables({name: table for name, table in tables.items() if name != "fit"})

    return validation.read(for_run, source, origin, overrides)


def load_on_all(
    source: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Overrides,
    comm: Communicator,
    load: Callable[[Any, str, Overrides], T],
) -> T:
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


def faults_of_model(tables: Tables) -> list[str]:
    """Of a model outside any experiment. Whatever forcing it asks for is 1."""
    choice = model_of(tables)
    contexts = Contexts(getattr(choice.instance, "dt", 1.0), choice.numbers, invents_forcing=True)
    return find_faults(lambda: model_of(tables).instance, contexts)


def from_tables(tables: Tables) -> Experiment:
    validation.check_outline(tables, SECTIONS, ("model", "filter", "operator", "parameters"))
    choices, method = {"model": model_of(tables)}, tables.get("filter", {})
    model = choices["model"].instance
    method = random_models.filter_defaults(model, method) | method
    choices["filter"] = validation.filter_of({"filter": method})
    choices["operator"] = validation.operator_of(tables)
    given = bool(tables["observations"].get("file") or tables["observations"].get("sets"))
    defaults = random_models.observation_defaults(model, tables["observations"], given)
    design = defaults | tables["observations"]
    ensemble = tables.get("ensemble", {})
    ensemble = random_models.ensemble_defaults(model, ensemble) | ensemble
    extras = {
        name: build(SECTIONS[name], tables[name], name) if name in tables else None
        for name in ("forcing", "smoother", "forecast", "fit")
    }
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
    is_perturbed = bool(extras["forcing"] and extras["forcing"].perturb)
    parted = bool(parameters) or model_error.kind != "none" or is_perturbed
    return Experiment(
        seed=validation.seed_of(tables),
        choices=choices,
        model_error=model_error,
        truth_model_error=truth_error,
        observations=build(ObservationDesign, design, "observations"),
        ensemble=ensemble_of(ensemble, model_error, prior is not None, parted),
        run=build(RunSettings, run, "run"),
        output=build(OutputSettings, tables.get("output", {}), "output"),
        variables=variables,
        parameters=parameters,
        prior=prior,
        forcing=extras["forcing"],
        smoother=extras["smoother"],
        forecast=extras["forecast"],
        fit=extras["fit"],
        has_default_error="error_std" in defaults,
        layout=Layout([])
        if prior
        else with_variable_keys(Layout.of(choices["model"].instance.grid), variables),
    )


def _prior_of(tables: Tables, model: Choice) -> FirstMembers | None:
    if not isinstance(model.instance, Command):
        if "prior" in tables:
            raise InputError(
                "a [prior] table belongs to 'hpcpf analyse', or to model.name = \"command\" or "
                '"coupled". Use one of those, or give this model its first members in '
                "ensemble.file."
            )
        return None
    prior = build(FirstMembers, tables.get("prior", {}), "prior")
    if prior.auxiliary and not isinstance(model.instance, Coupled):
        raise InputError(
            "prior.auxiliary is for a coupled program. A command's files keep all of their "
            "variables anyway, so remove it."
        )
    return prior

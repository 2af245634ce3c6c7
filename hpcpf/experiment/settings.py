"""An experiment's settings, checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import tomli_w

from hpcpf.errors import InputError
from hpcpf.experiment.source import Tables, apply_overrides, parse
from hpcpf.filters.base import Filter, Need
from hpcpf.filters.registry import FILTERS
from hpcpf.models.base import Model
from hpcpf.models.error import ModelError
from hpcpf.models.registry import MODELS
from hpcpf.observations.design import ObservationDesign
from hpcpf.observations.operators import OPERATORS
from hpcpf.options import Rule, build, checked, option, shown, suggest
from hpcpf.storage.files import FORMAT_VERSION

T = TypeVar("T")


@dataclass(frozen=True)
class EnsembleSettings:
    size: int = option(32, "number of particles", minimum=1)
    initial: str = option(
        "perturbed",
        "the truth plus noise, or independent initial states of the model",
        choices=("perturbed", "climatology"),
    )
    initial_spread: float = option(
        0.025,
        "standard deviation of that noise, correlated like the model error",
        minimum=0,
        maximum=1e150,
    )


@dataclass(frozen=True)
class RunSettings:
    cycles: int = option(23, "number of analyses", minimum=1, maximum=10**9 - 1)
    burn_in: int = option(0, "cycles left out of the summary and the rank histogram", minimum=0)
    walltime: float = option(
        0.0,
        "stop with a checkpoint before this many seconds, or H:MM:SS, have passed; 0 for never",
        minimum=0,
        duration=True,
    )

    def __post_init__(self) -> None:
        if self.burn_in >= self.cycles:
            raise InputError(
                f"run.burn_in ({self.burn_in}) must be less than run.cycles ({self.cycles})."
            )


@dataclass(frozen=True)
class OutputSettings:
    fields_every: int = option(1, "cycles between saved fields; 0 for none", minimum=0)
    checkpoint_every: int = option(0, "cycles between checkpoints; 0 for none by count", minimum=0)
    checkpoint_seconds: float = option(
        1800.0, "also write one after this long without; 0 for never", minimum=0, duration=True
    )


#: The tables whose keys are fixed; those of [model] and [filter] depend on their `name`.
SECTIONS: dict[str, type] = {
    "model_error": ModelError,
    "truth_model_error": ModelError,
    "observations": ObservationDesign,
    "ensemble": EnsembleSettings,
    "run": RunSettings,
    "output": OutputSettings,
}


@dataclass(frozen=True)
class Experiment:
    seed: int
    model_name: str
    model: Model
    model_error: ModelError
    #: absent if the truth has the ensemble's model error
    truth_model_error: ModelError | None
    observations: ObservationDesign
    ensemble: EnsembleSettings
    filter_name: str
    filter: Filter
    run: RunSettings
    output: OutputSettings

    def __post_init__(self) -> None:
        grid = self.model.grid
        self.model_error.check(grid, "model_error")
        if self.truth_model_error:
            self.truth_model_error.check(grid, "truth_model_error")
        self.observations.check(grid)
        if unmet := self._unmet(self.filter.needs):
            others = [name for name, cls in FILTERS.items() if not self._unmet(cls.needs)]
            raise InputError(
                f"filter '{self.filter_name}' needs {' and '.join(need.value for need in unmet)}. "
                f"Filters that suit this experiment: {', '.join(others)}."
            )

    def tables(self) -> Tables:
        """Every setting, with defaults filled in."""

        def table(options: Any) -> Tables:
            return dataclasses.asdict(options)

        sections = {name: getattr(self, name) for name in SECTIONS}
        return {
            "seed": self.seed,
            "model": {"name": self.model_name, **table(self.model)},
            "filter": {"name": self.filter_name, **table(self.filter)},
            **{name: table(options) for name, options in sections.items() if options},
        }

    def to_toml(self) -> str:
        return tomli_w.dumps({"format_version": FORMAT_VERSION, **self.tables()})

    def _unmet(self, needs: Sequence[Need]) -> list[Need]:
        met = {
            Need.MODEL_ERROR: self.model_error.kind != "none",
            Need.LINEAR_OPERATOR: OPERATORS[self.observations.operator].linear,
            Need.GAUSSIAN_ERRORS: self.observations.error_kind == "gaussian",
            Need.TWO_PARTICLES: self.ensemble.size > 1,
        }
        return [need for need in needs if not met[need]]


def load(text: str, origin: str, overrides: Sequence[str] = ()) -> Experiment:
    """Check the TOML `text`, which came from `origin`, with KEY=VALUE `overrides`."""
    tables = parse(text, origin)
    apply_overrides(tables, overrides)
    try:
        return _from_tables(tables)
    except InputError as error:
        raise InputError(f"{origin}{' with --set' if overrides else ''}: {error}") from error


def _from_tables(tables: Tables) -> Experiment:
    _check_outline(tables)
    model_name, model = _named(MODELS, tables, "model")
    filter_name, filter_ = _named(FILTERS, tables, "filter")
    model_error = build(ModelError, tables.get("model_error", {"kind": "none"}), "model_error")
    truth_error = None
    if "truth_model_error" in tables:
        merged = tables.get("model_error", {}) | tables["truth_model_error"]
        truth_error = build(ModelError, merged, "truth_model_error")
    return Experiment(
        seed=checked("seed", tables.get("seed", 1), int, Rule("", minimum=0)),
        model_name=model_name,
        model=model,
        model_error=model_error,
        truth_model_error=truth_error,
        observations=build(ObservationDesign, tables.get("observations", {}), "observations"),
        ensemble=build(EnsembleSettings, tables.get("ensemble", {}), "ensemble"),
        filter_name=filter_name,
        filter=filter_,
        run=build(RunSettings, tables.get("run", {}), "run"),
        output=build(OutputSettings, tables.get("output", {}), "output"),
    )


def _check_outline(tables: Tables) -> None:
    sections = ["model", "filter", *SECTIONS]
    for key, value in tables.items():
        if key == "format_version":
            if value != FORMAT_VERSION:
                raise InputError(f"format_version {shown(value)} needs a newer hpcpf.")
        elif key in sections:
            if not isinstance(value, dict):
                example = f"{key}.name = {shown(value)}" if key in sections[:2] else f"[{key}]"
                raise InputError(f"'{key}' must be a table, not {shown(value)}. Write {example}.")
        elif key != "seed":
            homes = [s for s, cls in SECTIONS.items() if key in cls.__annotations__]
            cure = suggest(key, ["seed", *sections], "The top level takes")
            hint = f"Did you mean '{homes[0]}.{key}'? " if homes else ""
            raise InputError(f"unknown key '{key}'. {hint or cure}".rstrip())


def _named(registry: Mapping[str, type[T]], tables: Tables, section: str) -> tuple[str, T]:
    table = dict(tables.get(section, {}))
    if "name" not in table:
        raise InputError(f"{section}.name is missing. Choose from: {', '.join(registry)}.")
    name = checked(f"{section}.name", table.pop("name"), str, Rule("", choices=registry))
    return name, build(registry[name], table, section, f"The {section} '{name}'")

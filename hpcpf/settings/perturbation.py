"""The settings of ``hpcpf perturb`` for files with no model, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hpcpf.errors import InputError
from hpcpf.formats.states.settings import PriorSettings, Variables, variable_settings
from hpcpf.geometry.layout import Layout
from hpcpf.models.error import ModelError, model_error_of
from hpcpf.observations.options import ObservationOptions, SetOptions
from hpcpf.options import build
from hpcpf.settings import validation
from hpcpf.settings.ensemble import SPREAD, EnsembleSettings, ensemble_of
from hpcpf.settings.loading import Overrides, Tables

SECTIONS: dict[str, type] = {
    "prior": PriorSettings,
    "ensemble": EnsembleSettings,
    "model_error": ModelError,
    "observations": ObservationOptions,
}


@dataclass(frozen=True)
class PerturbationSettings:
    """Its attributes mean what those of an `Experiment` do."""

    seed: int
    prior: PriorSettings
    variables: Variables
    ensemble: EnsembleSettings
    #: only its correlation is used
    model_error: ModelError
    #: an analysis's observations, which say whether a projected grid's distances are on the Earth
    sets: tuple[SetOptions, ...]
    #: empty until the files are read
    layout: Layout = field(default_factory=lambda: Layout([]))

    truth_model_error = None
    draws_noise = True

    @property
    def errors(self) -> list[ModelError]:
        return [self.model_error]

    def __post_init__(self) -> None:
        if self.layout.state_size:
            self.model_error.check(None, self.layout)
            self.model_error.check_std(self.layout, self.ensemble.initial_spread, SPREAD)


def load_perturbation(
    source: str | Mapping[str, Any], origin: str, overrides: Overrides
) -> PerturbationSettings:
    """The tables that only an analysis needs are passed over."""

    def make(tables: Tables) -> PerturbationSettings:
        validation.check_outline(tables, SECTIONS, ("filter", "operator"))
        prior = build(PriorSettings, tables.get("prior", {}), "prior")
        error = _correlation_of(tables.get("model_error", {}))
        table = {"expand": True} | tables.get("ensemble", {})
        if table["expand"] is False or "size" not in table:
            raise InputError(
                "'hpcpf perturb' expands [prior] to ensemble.size members. Write size = 20 under "
                "[ensemble], and leave ensemble.expand out."
            )
        return PerturbationSettings(
            validation.seed_of(tables),
            prior,
            variable_settings(tables.get("variables", {})),
            ensemble_of(table, error, of_prior=True, parted=False),
            error,
            _sets_of(tables),
        )

    return validation.read(make, source, origin, overrides)


def _correlation_of(table: Mapping[str, Any]) -> ModelError:
    """With no model there is no model error, so a sample needs no size there."""
    sampled = table.get("kind") == "sample" and table.get("sample")
    return model_error_of(
        {**table, "kind": "none"} if sampled else {"kind": "none", **table}, "model_error"
    )


def _sets_of(tables: Tables) -> tuple[SetOptions, ...]:
    if not tables.get("observations"):
        return ()
    options = build(ObservationOptions, tables["observations"], "observations")
    return tuple(options.each) if options.given else ()

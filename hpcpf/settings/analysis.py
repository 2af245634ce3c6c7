"""The settings of one analysis with no model, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hpcpf.errors import InputError
from hpcpf.filters.needs import Need
from hpcpf.formats.states.settings import PriorSettings, Reading, Variables, variable_settings
from hpcpf.geometry.layout import Layout
from hpcpf.observations.options import ObservationOptions
from hpcpf.options import build
from hpcpf.settings import validation
from hpcpf.settings.loading import Overrides, Tables
from hpcpf.settings.plugins import Choice

SECTIONS: dict[str, type] = {"prior": PriorSettings, "observations": ObservationOptions}


@dataclass(frozen=True)
class AnalysisSettings:
    seed: int
    #: the filter and the operator
    choices: dict[str, Choice]
    observations: ObservationOptions
    #: `PriorSettings`, unless the ensemble is in memory
    prior: Reading
    variables: Variables

    def needs_met(self, particles: int) -> set[Need]:
        return validation.needs_met(self.choices["operator"].instance, self.observations, particles)

    def require_suitable(self, particles: int, layout: Layout | None = None) -> None:
        operator = self.choices["operator"].instance
        method, met = self.choices["filter"], self.needs_met(particles)
        met |= validation.needs_met_by_state(layout) if layout else validation.ANY_STATE
        validation.require_suitable(method, met)
        if layout:
            validation.check_transforms(method, operator, layout)
            validation.check_scopes(method, self.observations, layout)

    def to_toml(self) -> str:
        sections = {name: getattr(self, name) for name in SECTIONS}
        return validation.as_toml(
            validation.as_tables(self.seed, self.choices, sections, self.variables)
        )


def load_analysis(
    source: str | Mapping[str, Any], origin: str, overrides: Overrides, in_files: bool = True
) -> AnalysisSettings:
    def make(tables: Tables) -> AnalysisSettings:
        validation.check_outline(tables, SECTIONS, ("filter", "operator"))
        prior = build(PriorSettings if in_files else Reading, tables.get("prior", {}), "prior")
        choices = {
            "filter": validation.filter_of(tables),
            "operator": validation.operator_of(tables),
        }
        options = build(ObservationOptions, tables["observations"], "observations")
        if not options.given:
            raise InputError(
                'observations.file is missing. Write file = "obs.csv" under [observations].'
            )
        if options.by_model:
            raise InputError(
                'observations.error_kind = "model" needs a model, which a single analysis lacks. '
                "Choose another kind."
            )
        settings = AnalysisSettings(
            validation.seed_of(tables),
            choices,
            options,
            prior,
            variable_settings(tables.get("variables", {})),
        )
        settings.require_suitable(particles=0)
        return settings

    return validation.read(make, source, origin, overrides)

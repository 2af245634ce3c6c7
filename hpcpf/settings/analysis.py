"""The settings of one analysis with no model, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hpcpf.errors import InputError
from hpcpf.formats.states.members import PriorSettings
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
    #: absent if the ensemble is in memory
    prior: PriorSettings | None

    def require_suitable(self, particles: int) -> None:
        offered = validation.offers(self.choices["operator"].made, self.observations, particles)
        validation.require_suitable(self.choices["filter"], offered)

    def to_toml(self) -> str:
        sections = {name: getattr(self, name) for name in SECTIONS}
        return validation.as_toml(validation.as_tables(self.seed, self.choices, sections))


def load_analysis(
    source: str | Mapping[str, Any], origin: str, overrides: Overrides, in_files: bool = True
) -> AnalysisSettings:
    def make(tables: Tables) -> AnalysisSettings:
        validation.check_outline(tables, SECTIONS, ("filter", "operator"))
        prior = build(PriorSettings, tables.get("prior", {}), "prior") if in_files else None
        choices = {
            "filter": validation.filter_of(tables),
            "operator": validation.operator_of(tables),
        }
        options = build(ObservationOptions, tables["observations"], "observations")
        if not options.file:
            raise InputError(
                'observations.file is missing. Write file = "obs.csv" under [observations].'
            )
        settings = AnalysisSettings(validation.seed_of(tables), choices, options, prior)
        settings.require_suitable(particles=0)
        return settings

    return validation.read(make, source, origin, overrides)

"""What the settings of a run and of one analysis have in common."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import tomli_w

from hpcpf.errors import InputError
from hpcpf.filters.base import Filter
from hpcpf.filters.features import Feature, require, strict_needs, takes
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.filters.resampling import ResamplingFilter
from hpcpf.filters.shared_options import LAG
from hpcpf.filters.traits import Trait
from hpcpf.formats.states.settings import Variables
from hpcpf.geometry.layout import Layout
from hpcpf.observations.adapter import adapt_operator
from hpcpf.observations.operators import OPERATORS, MixedOperator, Operator
from hpcpf.observations.options import ObservationOptions
from hpcpf.options import Rule, checked, declared, meant, shown, stored, suggest
from hpcpf.settings.loading import Overrides, Tables, combine
from hpcpf.settings.plugins import Choice, choose
from hpcpf.storage.files import FORMAT_VERSION

T = TypeVar("T")


def read(
    make: Callable[[Tables], T], source: str | Mapping[str, Any], origin: str, overrides: Overrides
) -> T:
    """Make settings from TOML text or tables, which came from `origin`."""
    tables = combine(source, origin, overrides)
    try:
        return make(tables)
    except InputError as error:
        changed = " with --set" if overrides and not isinstance(overrides, Mapping) else ""
        raise InputError(f"{origin}{changed}: {error}") from error


def check_outline(tables: Tables, sections: Mapping[str, type], named: tuple[str, ...]) -> None:
    """`sections` have fixed keys. Those of the `named` tables depend on what is chosen."""
    known = [*named, *sections, "variables"]
    for key, value in tables.items():
        if key == "format_version":
            if value != FORMAT_VERSION:
                raise InputError(f"format_version {shown(value)} needs a newer hpcpf.")
        elif key in known:
            require_table(key, value)
        elif key in ("model", "parameters"):
            raise InputError(f"a [{key}] table belongs to 'hpcpf run'. Use that, or remove it.")
        elif key in ("ensemble", "model_error"):
            raise InputError(
                f"[{key}] belongs to 'hpcpf run' and 'hpcpf perturb'. Remove it for an analysis."
            )
        elif key != "seed":
            homes = [name for name, cls in sections.items() if key in declared(cls)]
            cure = suggest(key, ["seed", *known], "The top level takes")
            hint = f"Did you mean '{homes[0]}.{key}'? " if homes else ""
            raise InputError(f"unknown key '{key}'. {hint or cure}".rstrip())


def require_table(key: str, value: Any) -> None:
    if not isinstance(value, dict):
        example = f"{key}.name = {shown(value)}" if key in ("model", "filter") else f"[{key}]"
        raise InputError(f"'{key}' must be a table, not {shown(value)}. Write {example}.")


def seed_of(tables: Tables) -> int:
    return int(checked("seed", tables.get("seed", 1), int, Rule("", minimum=0)))


def named(tables: Tables, kind: str, built_in: Mapping[str, Any]) -> Choice:
    table = dict(tables.get(kind, {}))
    if "name" not in table:
        raise InputError(f"{kind}.name is missing. Choose from: {', '.join(built_in)}.")
    return choose(kind, f"{kind}.name", table.pop("name"), table, built_in)


def filter_of(tables: Tables) -> Choice:
    choice = named(tables, "filter", FILTERS)
    if not isinstance(choice.instance, Filter):
        raise InputError(f"the filter {choice.label} must be a subclass of hpcpf.Filter.")
    for feature in _asked_of(choice.instance):
        require(choice.instance, choice.label, feature)
    return choice


def _asked_of(method: Filter) -> Iterator[Feature]:
    """The features that a filter's own options ask for."""
    if LAG.of(method):
        yield Feature.LAG
    if "radius" in method.estimated:
        yield Feature.AUTO_RADIUS
    if "inflation" in method.estimated:
        yield Feature.AUTO_INFLATION
    if isinstance(method, Tapered) and method.vertical_radius < math.inf:
        yield Feature.VERTICAL
    if "vertical_radius" in method.estimated:
        yield Feature.VERTICAL
    if isinstance(method, ResamplingFilter) and (method.jitter or method.resample_below != 1):
        yield Feature.JITTER


def operator_of(tables: Tables) -> Choice:
    """That of all observation sets. Also leaves each operator's full name in `tables`.

    The table [operator] has the options of the one that [observations] names.
    """
    table = tables.setdefault("observations", {})
    choice = _operator(table, tables.get("operator", {}))
    sets = table.get("sets", [])
    parts = []
    for own in sets if isinstance(sets, list) else [sets]:
        named = isinstance(own, dict) and ("operator" in own or "predicted" in own)
        same = not named or own.get("operator", "identity") == choice.name
        parts.append(choice.instance if same else _operator(own, {}).instance)
    if all(part is choice.instance for part in parts):
        return choice
    return dataclasses.replace(choice, instance=MixedOperator.mixing(tuple(parts)))


def _operator(table: dict[str, Any], options: Mapping[str, Any]) -> Choice:
    choice = choose(
        "operator", "observations.operator", table.get("operator", "identity"), options, OPERATORS
    )
    table["operator"] = choice.name
    if not choice.file:
        return choice
    return dataclasses.replace(choice, instance=adapt_operator(choice.instance, choice.file))


def check_scopes(method: Choice, observations: ObservationOptions, layout: Layout) -> None:
    """Refuse the keys of observation sets that the filter or the state cannot heed."""
    names = [field.name for field in layout.analysed]
    for each in observations.each:
        for name in each.updates:
            if name.lower() not in map(str.lower, names):
                cure = suggest(name, names, "The state has")
                raise InputError(
                    f"observations.updates has '{name}', which is not analysed. {cure}"
                )
        known = {*map(str.lower, names), *each.types}
        if isinstance(each.units, dict) and not (each.predicted or each.error_kind == "model"):
            for name in sorted(set(each.units) - known):
                cure = suggest(name, known, "The variables are")
                raise InputError(f"observations.units has '{name}'. {cure}")
        if each.variable and each.error_kind != "model" and not meant(each.variable, names, ""):
            cure = suggest(each.variable, names, "The state has")
            raise InputError(f"observations.variable is '{each.variable}'. {cure}")
        if (each.vertical_radius or math.inf) < math.inf and not layout.has_levels:
            raise InputError(
                "observations.vertical_radius needs a variable with levels. Remove it."
            )
    if observations.scopes:
        require(method.instance, method.label, Feature.SCOPES)


def needs_met(operator: Operator, observations: ObservationOptions, particles: int) -> set[Need]:
    """The needs that are met with no model. Zero `particles` stands for a number not yet known."""
    met = {
        Need.LINEAR_OPERATOR: operator.linear and not observations.by_model,
        Need.POINTWISE_OPERATOR: operator.sample is None and not observations.by_model,
        Need.GAUSSIAN_ERRORS: observations.are_gaussian,
        Need.INDEPENDENT_ERRORS: not observations.error_length,
        Need.TWO_PARTICLES: particles != 1,
    }
    return {need for need in met if met[need]}


#: The needs that a state may meet, and is taken to until it has been read.
ANY_STATE = {Need.RECTANGLE, Need.WHOLE_STATE, Need.LEVELS}


def needs_met_by_state(layout: Layout) -> set[Need]:
    met = {
        Need.RECTANGLE: layout.grid is not None,
        Need.WHOLE_STATE: all(field.wet is None and not field.auxiliary for field in layout),
        Need.LEVELS: layout.has_levels,
    }
    return {need for need in met if met[need]}


def check_transforms(method: Choice, operator: Operator, layout: Layout) -> None:
    """A filter that works on rows would need all members of the whole state to undo this one."""
    filter_ = method.instance
    on_rows = not filter_.traits & (Trait.ON_TILES | Trait.FREE_RUN)
    if operator.sample and on_rows and takes(filter_, Feature.TRANSFORM):
        for field in layout.analysed:
            if field.bounds.transform == "quantile":
                raise InputError(
                    f"filter '{method.label}' has its own `analyse`, so variables.{field.name}."
                    "transform cannot be quantile with an operator that has `predict`: every rank "
                    "would need the whole ensemble to undo it. Use log or logit."
                )


def state_warnings(method: Choice, layout: Layout) -> list[str]:
    if takes(method.instance, Feature.TRANSFORM):
        return layout.account.warnings
    return layout.account.warnings + [
        f"filter '{method.label}' works on the model's own values, so variables.{field.name}."
        "transform has no effect but to bound them"
        for field in layout.analysed
        if field.bounds.transform
    ]


def require_suitable(method: Choice, met: set[Need]) -> None:
    if unmet := [need.value for need in strict_needs(method.instance) if need not in met]:
        names = [name for name, cls in FILTERS.items() if met >= set(strict_needs(cls()))]
        raise InputError(
            f"filter '{method.label}' needs {' and '.join(unmet)}. Filters that suit this "
            f"experiment: {', '.join(names)}."
        )


def as_tables(
    seed: int, choices: Mapping[str, Choice], sections: Mapping[str, Any], variables: Variables
) -> Tables:
    """Every setting, with defaults filled in."""
    tables: Tables = {"seed": seed}
    for kind, choice in choices.items():
        tables[kind] = (
            choice.options if kind == "operator" else {"name": choice.name, **choice.options}
        )
    tables |= {name: stored(s) for name, s in sections.items() if s}
    tables["variables"] = {n: stored(keys) for n, keys in variables.items()}
    return {name: table for name, table in tables.items() if table != {}}


def as_toml(tables: Tables) -> str:
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **tables})

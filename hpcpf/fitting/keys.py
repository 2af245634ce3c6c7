"""An experiment's own keys that a fit may estimate, such as model_error.std."""

import dataclasses
from collections.abc import Mapping
from copy import copy
from typing import Any

from hpcpf.errors import InputError
from hpcpf.models.error import ModelError
from hpcpf.models.forcing import Perturbation
from hpcpf.observations.design import ObservationDesign
from hpcpf.options import Rule, declared, meant, suggest
from hpcpf.settings.ensemble import EnsembleSettings
from hpcpf.settings.experiment import Experiment

_OF_ERRORS = ("error_std", "relative_error", "error_scale", "degrees_of_freedom", "dispersion")
#: By table: its class, and its keys. Those of [model_error] and [ensemble] may go on with a
#: variable.
_KEYS: dict[str, tuple[type, tuple[str, ...]]] = {
    "model_error": (
        ModelError,
        ("std", "length", "distance", "vertical_distance", "sample_factor"),
    ),
    "ensemble": (EnsembleSettings, ("initial_spread", "sample_factor")),
    "observations": (ObservationDesign, (*_OF_ERRORS, "error_length")),
    "observations.sets.NAME": (ObservationDesign, _OF_ERRORS),
    "forcing.perturb.NAME": (Perturbation, ("std", "relative_std", "time_scale")),
}


def rule_of(key: str, method: type) -> Rule:
    """Its limits. `method` is the filter's class."""
    parts = key.split(".")
    if parts[0] in ("model_error", "ensemble") and len(parts) == 3:
        parts.pop()
    if len(parts) == 4:
        parts[2] = "NAME"
    real = tuple(name for name, own in declared(method).items() if own.kind is float)
    keys = _KEYS | {"filter": (method, real)}
    cls, names = keys.get(".".join(parts[:-1]), (object, ()))
    if parts[-1] not in names:
        known = [f"{table}.{name}" for table, (_, own) in keys.items() for name in own]
        raise InputError(
            f'[parameters."{key}"] names no key that a fit can estimate. '
            f"{suggest(key, known, 'Those are')}"
        )
    return declared(cls)[parts[-1]].rule


def changed(experiment: Experiment, **fields: Any) -> Experiment:
    """`dataclasses.replace` without the checks, which would take longer than a small filter."""
    other = copy(experiment)
    for made in ("contexts", "first_state"):
        vars(other).pop(made, None)
    vars(other).update(fields)
    return other


def with_keys(experiment: Experiment, values: Mapping[str, float]) -> Experiment:
    """A name with no dot is an option of the model."""
    fields: dict[str, Any] = {"choices": dict(experiment.choices)}
    if options := {name: value for name, value in values.items() if "." not in name}:
        model = experiment.choices["model"]
        spelt = {model.option_names[name]: value for name, value in options.items()}
        fields["choices"]["model"] = dataclasses.replace(
            model, options=model.options | spelt, instance=model.remade(options)
        )
    for key in (key for key in values if "." in key):
        table, *path = key.split(".")
        if table == "filter":
            method, own = fields["choices"]["filter"], {path[0]: values[key]}
            instance = dataclasses.replace(method.instance, **own)
            fields["choices"]["filter"] = dataclasses.replace(
                method, options=method.options | own, instance=instance
            )
        else:
            section = fields.get(table, getattr(experiment, table))
            fields[table] = _with(section, path, values[key], key)
    return changed(experiment, **fields)


def _with(part: Any, path: list[str], value: float, key: str) -> Any:
    """A copy of settings, of a table, or of the sets of observations."""
    if not path:
        if isinstance(part, dict):
            raise InputError(f"{key} is a table here. Estimate its entries, as {key}.NAME.")
        return value
    name, *rest = path
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        return dataclasses.replace(part, **{name: _with(getattr(part, name), rest, value, key)})
    if isinstance(part, dict) and (name in part or not rest):
        return part | {name: _with(part.get(name), rest, value, key)}
    if isinstance(part, list | tuple):
        names = [str(table.get("name", number)) for number, table in enumerate(part, 1)]
        if found := meant(name, names, key):
            pairs = zip(names, part, strict=True)
            return tuple(_with(own, rest, value, key) if n == found else own for n, own in pairs)
    raise InputError(f"the experiment has no '{name}' for the key {key}. Give that key a value.")

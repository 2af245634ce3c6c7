"""Checking ``[parameters]`` against the model and the filter."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hpcpf.errors import InputError
from hpcpf.filters.features import Feature, require
from hpcpf.filters.traits import Trait
from hpcpf.geometry.layout import Layout
from hpcpf.models.parameters import Parameter, Parameters
from hpcpf.models.priors import Prior
from hpcpf.options import Rule, build, declared, shown, suggest
from hpcpf.programs.placeholders import NAMES
from hpcpf.programs.settings import Command
from hpcpf.settings.plugins import Choice

P = TypeVar("P", bound=Parameter)


def parameters_of(tables: Mapping[str, Any], model: Choice) -> Parameters:
    each = {}
    for name, table in model.by_option(tables, "parameters").items():
        key = f"parameters.{name}"
        require_table(key, table)
        if is_for_fit(name, table):
            raise InputError(
                f"[{key}] is written for 'hpcpf fit'. Use that. A run estimates the model's own "
                "options alone, from a mean and a std."
            )
        parameter = build(Parameter, table, key)
        for needed in ("mean", "std"):
            if needed not in table:
                raise InputError(f"{key}.{needed} is missing. Give its first mean and std.")
        if not isinstance(model.instance, Command):
            parameter = of_an_option(name, parameter, model)
        elif name in NAMES or not re.fullmatch(r"[a-z_][a-z0-9_]*", name):
            raise InputError(
                f"[{key}] needs another name: one of letters, digits and underscores, and none of "
                f"{', '.join(NAMES)}."
            )
        each[name] = _with_sound_bounds(key, parameter)
    return Parameters(each)


def is_nested(table: Any) -> bool:
    return isinstance(table, dict) and any(isinstance(inner, dict) for inner in table.values())


def is_for_fit(name: str, table: Mapping[str, Any]) -> bool:
    """Whether it has keys that only a fit knows, or names one of the experiment's own keys."""
    return (
        "." in name
        or is_nested(table)
        or bool(table.keys() & (declared(Prior).keys() - declared(Parameter).keys()))
    )


def require_table(key: str, table: Any) -> None:
    if not isinstance(table, dict):
        raise InputError(
            f"{key} must be a table, not {shown(table)}. Write [{key}], with its mean and std "
            "below it."
        )


def check_parameters(
    parameters: Parameters, model: Choice, method: Choice, particles: int, own_noise: bool
) -> None:
    """Zero `particles` stands for a number not yet known."""
    if parameters and Trait.FREE_RUN not in method.instance.traits:
        require(method.instance, method.label, Feature.PARAMETERS)
        if 0 < particles < len(parameters) + 2:
            raise InputError(
                f"[parameters] needs at least {len(parameters) + 2} particles: two more than there "
                "are parameters. Raise their number."
            )
    if isinstance(model.instance, Command):
        return
    for name, parameter in parameters.each.items():
        one, other = (model.remade({name: value}) for value in parameter.two_values)
        if changed := shared_difference(one, other, own_noise):
            raise InputError(
                f"parameters.{name} changes the model's {changed}, which all particles must "
                "share. Remove it."
            )


def shared_difference(one: Any, other: Any, own_noise: bool) -> str:
    """What differs between two models, of that which all particles must share."""
    if Layout.of(one.grid).state_size != Layout.of(other.grid).state_size:
        return "grid"
    if own_noise:
        probe = np.eye(1, one.grid.state_size)
        if not np.array_equal(one.noise.root(probe), other.noise.root(probe)):
            return 'own noise (model_error.kind = "model")'
    return "time step" if one.dt != other.dt else ""


def of_an_option(name: str, parameter: P, model: Choice) -> P:
    """The option's own limits are the default bounds."""
    own = declared(model.cls)
    options = {key: own[spelling] for key, spelling in model.option_names.items()}
    numbers = [key for key, known in options.items() if known.kind in (float, float | None)]
    if name in options and name not in numbers:
        raise InputError(
            f"[parameters.{name}] needs an option of type float, and model.{name} is "
            "not one. In your own model, annotate it as float, or give it a default such as 8.0."
        )
    if name not in options:
        cure = suggest(name, numbers, "Those that take any number") if numbers else "It has none."
        raise InputError(f"[parameters.{name}] names no option of the model. {cure}")
    if parameter.truth is not None:
        raise InputError(f"the twin's true value is model.{name}. Remove parameters.{name}.truth.")
    return within(parameter, options[name].rule)


def within(parameter: P, rule: Rule) -> P:
    lows = [limit for limit in (rule.minimum, rule.above) if limit is not None]
    highs = [] if rule.maximum is None else [rule.maximum]
    low, high = max([parameter.minimum, *lows]), min([parameter.maximum, *highs])
    return replace(parameter, minimum=float(low), maximum=float(high))


def _with_sound_bounds(key: str, parameter: Parameter) -> Parameter:
    low, high, mean = parameter.minimum, parameter.maximum, parameter.mean
    if parameter.transform == "log" and low == -math.inf:
        low = 0.0
    if parameter.transform == "logit" and (low, high) == (-math.inf, math.inf):
        low, high = 0.0, 1.0
    if parameter.transform == "logit" and high - low == math.inf:
        raise InputError(
            f"{key}.transform is logit, which needs a minimum and a maximum. Set both."
        )
    if not low < mean < high:
        raise InputError(
            f"{key}.mean is {mean:g}, and must lie between the bounds {low:g} and {high:g}."
        )
    if parameter.std >= (widest := 0.95 * math.sqrt((mean - low) * (high - mean))):
        raise InputError(
            f"{key}.std is too wide for the bounds {low:g} and {high:g}. Make it less than "
            f"{widest:.3g}."
        )
    if parameter.std < 1e-12 * abs(mean):
        raise InputError(f"{key}.std is lost in rounding beside the mean. Make it wider.")
    return replace(parameter, minimum=low, maximum=high)

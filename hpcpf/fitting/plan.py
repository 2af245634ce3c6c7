"""The settings of a fit: an experiment, and the priors of what it estimates."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcpf.engine.evidence import Estimate
from hpcpf.errors import InputError
from hpcpf.filters.traits import Trait
from hpcpf.fitting import keys
from hpcpf.models.priors import Prior
from hpcpf.options import build, meant, storable, suggest
from hpcpf.programs.settings import Command
from hpcpf.settings import validation
from hpcpf.settings.experiment import Experiment, from_tables, model_of
from hpcpf.settings.fit import FitSettings
from hpcpf.settings.loading import Overrides, Tables, apply_overrides
from hpcpf.settings.parameters import (
    is_for_fit,
    is_nested,
    of_an_option,
    require_table,
    shared_difference,
    within,
)
from hpcpf.settings.plugins import Choice
from hpcpf.settings.random_models import is_random

#: The particles of a particle filter whose ensemble.size is not given.
_PARTICLES = {"pmmh": 200, "smc2": 200, "if2": 2000}


@dataclass(frozen=True)
class FitPlan:
    #: it has `parameters` only if the model is a program, which knows them by those names
    experiment: Experiment
    settings: FitSettings
    priors: dict[str, Prior]
    warnings: list[str]

    def tables(self) -> Tables:
        """Every setting, with defaults filled in."""
        each = {name: storable(dataclasses.asdict(prior)) for name, prior in self.priors.items()}
        known = {n: {k: v for k, v in own.items() if v == v} for n, own in each.items()}  # no NaN
        return self.experiment.tables() | {"parameters": known}

    def to_toml(self) -> str:
        return validation.as_toml(self.tables())


def asks_for_fit(tables: Tables) -> bool:
    """Whether an experiment has a [fit] table, or [parameters] that only a fit can take."""
    named = tables.get("parameters")
    pairs = named.items() if isinstance(named, dict) else ()
    return "fit" in tables or any(
        isinstance(own, dict) and is_for_fit(name, own) for name, own in pairs
    )


def load_fit(source: str | Mapping[str, Any], origin: str, overrides: Overrides = ()) -> FitPlan:
    return validation.read(_from_tables, source, origin, overrides)


def _from_tables(tables: Tables) -> FitPlan:
    for name in ("model", "filter", "fit", "parameters", "ensemble", "observations"):
        validation.require_table(name, tables.get(name, {}))
    model, method = model_of(tables), validation.filter_of(tables)
    priors = {
        name: _prior(name, table, model, method)
        for name, table in _by_name(tables.pop("parameters", {}), model).items()
    }
    if not priors:
        raise InputError(
            "a fit needs something to estimate. Add a table such as [parameters.beta], with its "
            "prior."
        )
    medians = {name: float(prior.quantile(np.array(0.5))) for name, prior in priors.items()}
    _complete(tables, priors, medians, model, method)
    experiment, warnings = _without_tricks(from_tables(tables), priors)
    if "jitter" not in map(str.lower, tables["filter"]):  # a default is not worth a warning
        warnings = [text for text in warnings if not text.startswith("filter.jitter")]
    assert experiment.fit is not None
    _check(experiment, priors, medians)
    profiles = tuple(_profiled(name, priors) for name in experiment.fit.profiles)
    settings = replace(experiment.fit, profiles=tuple(dict.fromkeys(profiles)))
    return FitPlan(replace(experiment, fit=settings), settings, priors, warnings)


def _by_name(tables: Mapping[str, Any], model: Choice) -> dict[str, Any]:
    """A key may stand in quotes, or as nested tables. What comes later adds to the earlier."""
    options: dict[str, Any] = {}
    found: dict[str, Any] = {}

    def add(name: str, table: Any) -> None:
        if is_nested(table):
            for key, inner in table.items():
                add(f"{name}.{key}", inner)
        else:
            require_table(f'parameters."{name}"', table)
            found[name.lower()] = found.get(name.lower(), {}) | table

    for name, table in tables.items():
        if "." in name or is_nested(table):
            add(name, table)
        else:
            options[name] = table
    for name in [name for name in found if name.startswith("model.")]:
        options[name.removeprefix("model.")] = found.pop(name)
    return dict(sorted((model.by_option(options, "parameters") | found).items()))


def _prior(name: str, table: Any, model: Choice, method: Choice) -> Prior:
    key = f'parameters."{name}"' if "." in name else f"parameters.{name}"
    require_table(key, table)
    prior = build(Prior, table, key)
    if "." in name:
        prior = within(prior, keys.rule_of(name, method.cls))
    elif not isinstance(model.instance, Command):
        prior = of_an_option(name, prior, model)
    low, high = prior.minimum, prior.maximum
    if prior.transform == "logit" and (low, high) == (-math.inf, math.inf):
        low, high = 0.0, 1.0
    if prior.distribution.startswith("log") or (prior.transform == "log" and low == -math.inf):
        low = max(low, 0.0)
    # An option's limit that only guards against overflow would make a poor scale for the fit.
    if "maximum" not in table and not prior.is_flat and high > prior.mean + 40 * prior.std:
        high = math.inf if high >= 1e6 else high
    start = prior.start
    if prior.is_flat and not start and not math.isnan(prior.mean):
        start = (prior.mean,)
    prior = replace(prior, minimum=low, maximum=high, start=start)
    _require_mass(key, prior, table)
    return prior


def _require_mass(key: str, prior: Prior, table: Mapping[str, Any]) -> None:
    low, high = prior.minimum, prior.maximum
    bounds = f"the bounds {low:g} and {high:g}"
    if not low < high:
        raise InputError(f"{key} has no mass between {bounds}. Put the minimum below the maximum.")
    if prior.is_flat:
        stated = "maximum" in table or high < 1e6
        if not (stated and math.isfinite(high - low)):
            raise InputError(f"{key} is {prior.distribution}. Give it a minimum and a maximum.")
        if prior.distribution == "log-uniform" and low <= 1e-100:
            raise InputError(f"{key} is log-uniform. Give it a minimum above 0.")
    else:
        for needed in ("mean", "std"):
            if math.isnan(getattr(prior, needed)):
                raise InputError(
                    f"{key}.{needed} is missing. Give its prior a mean and a std, or set "
                    'distribution = "uniform" with a minimum and a maximum.'
                )
        is_within = low <= prior.mean <= high
        if prior.distribution == "lognormal":  # whose median may lie far below its mean
            median = prior.mean / math.hypot(1, prior.std / (prior.mean or 1))
            is_within = prior.mean > 0 and (is_within or low < median < high)
        if not is_within:
            raise InputError(
                f"{key}.mean is {prior.mean:g}, outside {bounds}, where the prior may have no mass "
                "left. Put the mean within them."
            )
    if not np.diff(prior.quantile(np.array([0.4, 0.5, 0.6]))).min() > 1e-13 * abs(
        prior.quantile(np.array(0.5))
    ):
        raise InputError(f"{key} has a prior so narrow that it is lost in rounding. Widen it.")
    for value in (value for value in prior.start if not low < value < high):
        raise InputError(f"{key} starts at {value:g}, and must start between {bounds}.")


def _complete(
    tables: Tables,
    priors: Mapping[str, Prior],
    medians: Mapping[str, float],
    model: Choice,
    method: Choice,
) -> None:
    """Give the tables what a fit leaves unsaid. A twin's keys are its truth, and stay."""
    fit, ensemble = tables.setdefault("fit", {}), tables.setdefault("ensemble", {})
    is_program = isinstance(model.instance, Command)
    is_free = not ("size" in ensemble or ensemble.get("file") or is_program)
    weighs = Trait.WEIGHS in method.instance.traits
    settings = build(FitSettings, fit, "fit")
    if settings.choose_size and (ensemble.get("file") or is_program):
        raise InputError("fit.choose_size needs particles that are drawn, and not read. Remove it.")
    fit.setdefault("choose_size", is_free and weighs)
    if is_free and weighs:
        ensemble["size"] = _PARTICLES[settings.method]
    design = tables.get("observations", {})
    for name in priors if design.get("file") or design.get("sets") else ():
        if "." in name and not _is_stated(tables, name.split(".")):
            apply_overrides(tables, {name: medians[name]})
    if is_program:
        tables["parameters"] = {
            name: {"mean": medians[name], "std": 1e-6 * abs(medians[name]) or 1e-6}
            | ({} if prior.truth is None else {"truth": prior.truth})
            for name, prior in priors.items()
            if "." not in name
        }


def _is_stated(table: Any, path: list[str]) -> bool:
    if not path:
        return True
    return isinstance(table, dict) and path[0] in table and _is_stated(table[path[0]], path[1:])


def _without_tricks(
    experiment: Experiment, priors: Mapping[str, Prior]
) -> tuple[Experiment, list[str]]:
    """Without what helps a filter, but changes what a fit converges to. Returns warnings too."""
    design, off = experiment.observations, dict[str, float]()
    if getattr(experiment.filter, "jitter", 0):
        off["filter.jitter"] = 0.0
    if design.gross_error:
        off["observations.gross_error"] = 0.0
    for number, table in enumerate(design.sets, 1):
        if table.get("gross_error"):
            off[f"observations.sets.{table.get('name', number)}.gross_error"] = 0.0
    names = [*off, *(f"parameters.{name}.drift" for name in priors if priors[name].drift)]
    for name in off.keys() & priors.keys():
        raise InputError(f"{name} would change what a fit converges to. Do not estimate it.")
    warnings = [f"{name} is turned off, since it would change what is fitted" for name in names]
    return replace(keys.with_keys(experiment, off), smoother=None, forecast=None), warnings


def _check(
    experiment: Experiment, priors: Mapping[str, Prior], medians: Mapping[str, float]
) -> None:
    model, method = experiment.choices["model"], experiment.filter
    if not Estimate.of(method, experiment.observations):
        raise InputError(
            f"filter '{experiment.filter_name}' has no estimate of log_evidence, which a fit "
            "needs. Use another, such as bootstrap, lpf-block or letkf."
        )
    for name, prior in priors.items():
        if prior.per_place and ("." in name or not is_random(model.instance)):
            raise InputError(
                f"parameters.{name}.per_place needs an option of a model with `simulate`, which "
                "gets its values in at.parameters. Remove it."
            )
        if "." in name:
            replace(keys.with_keys(experiment, {name: medians[name]}))  # which checks it
        elif not experiment.prior:
            values = prior.quantile(np.array([0.45, 0.55])).tolist()
            one, other = (model.remade({name: value}) for value in values)
            if changed := shared_difference(one, other, own_noise=False):
                raise InputError(f"parameters.{name} changes the model's {changed}. Remove it.")


def _profiled(word: str, priors: Mapping[str, Prior]) -> str:
    if (name := meant(word, priors, "fit.profiles")) is None:
        raise InputError(f"fit.profiles has '{word}'. {suggest(word, priors, 'The fit has')}")
    if priors[name].per_place:
        raise InputError(f"fit.profiles has '{word}', which has a value at each place. Remove it.")
    return name

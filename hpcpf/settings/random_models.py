"""Defaults and checks for models that simulate, their likelihoods, forcing and the smoother."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hpcpf.errors import InputError
from hpcpf.filters.features import Feature, require
from hpcpf.filters.resampling import ResamplingFilter
from hpcpf.filters.traits import Trait
from hpcpf.models.adapter import UserModel
from hpcpf.observations.options import ObservationOptions
from hpcpf.options import option
from hpcpf.settings.plugins import Choice

if TYPE_CHECKING:
    from hpcpf.settings.experiment import Experiment

#: By default the smoother's paths have at most so many values at each time.
_PATH_VALUES, _MOST_PATHS = 2**20, 1000


@dataclass(frozen=True)
class SmootherSettings:
    method: str = option(
        "ancestral",
        "follow the last particles' ancestors, or draw each path's past anew by the model's "
        "transition density",
        choices=("ancestral", "backward"),
    )
    paths: int = option(
        0,
        "how many are drawn; 0 for up to 1,000, or fewer of a large state",
        minimum=0,
        maximum=10**7,
    )

    def count(self, particles: int, state_size: int) -> int:
        return max(2, self.paths or min(particles, _MOST_PATHS, _PATH_VALUES // state_size))


def is_random(model: Any) -> bool:
    return isinstance(model, UserModel) and model.is_random


def has(model: Any, method: str) -> bool:
    return isinstance(model, UserModel) and model.has(method)


def observation_defaults(model: Any, table: Mapping[str, Any], given: bool) -> dict[str, Any]:
    """A twin's errors have a size unless their law needs none, or one has been stated."""
    defaults: dict[str, Any] = {"every": 0} if given else {}
    stated = bool({"error_std", "relative_error"} & table.keys())
    observes = has(model, "observe") and not stated
    if is_random(model) and (has(model, "log_likelihood") or observes):
        defaults["error_kind"] = "model"
    kind = str((defaults | dict(table)).get("error_kind")).strip().lower()
    if not given and kind not in ("model", "poisson", "negative-binomial") and not stated:
        defaults["error_std"] = 0.05
    return defaults


def filter_defaults(model: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    """A random model parts its copies itself, and may need them whole. So these only copy."""
    if not is_random(model) or str(table.get("name")).strip().lower() not in (
        "lpf-block",
        "lpf-penny",
    ):
        return {}
    keys = ("jitter", "rtps", "smoothing", "min_ess")
    return {key: 0 for key in keys if key not in map(str.lower, table)}


def ensemble_defaults(model: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    """Noise would take a random model's counts off the whole numbers."""
    asked = {"initial", "initial_spread", "sample_factor", "expand"} & table.keys()
    if not is_random(model) or (asked and not has(model, "initialise")):
        return {}
    return {"initial_spread": 0} if asked else {"initial": "climatology", "initial_spread": 0}


def check(experiment: "Experiment") -> None:
    model, method, forcing = experiment.model, experiment.choices["filter"], experiment.forcing
    if forcing and not (is_random(model) or experiment.prior):
        raise InputError(
            f"[forcing] is for programs and models with `simulate`, and {experiment.model_name} "
            "has `step`, which gets none. Make that simulate(states, at), or remove the table."
        )
    if forcing and experiment.prior and "forcing" in experiment.parameters.each:
        raise InputError("[parameters.forcing] needs another name, since {forcing} is the file.")
    if is_random(model) or (forcing and forcing.perturb):
        require(method.instance, method.label, Feature.RANDOM_MODEL)
    if experiment.ensemble.block and not experiment.has_blocks:
        raise InputError("ensemble.block is for a model with `simulate`. Remove it.")
    if experiment.observations.by_model:
        _check_own_likelihood(experiment)
    if experiment.smoother:
        _check_smoother(experiment, experiment.smoother)


def _check_own_likelihood(experiment: "Experiment") -> None:
    model, design, name = experiment.model, experiment.observations, experiment.model_name
    weighs, label = Trait.WEIGHS in experiment.filter.traits, experiment.filter_name
    if not (has(model, "log_likelihood") or has(model, "observe")):
        raise InputError(
            f'observations.error_kind = "model" needs a model with `log_likelihood`, and {name} '
            "has none. Add that method, or choose another kind."
        )
    if weighs and not has(model, "log_likelihood"):
        raise InputError(
            f"filter '{label}' needs the likelihood, and {name} has `observe` but no "
            "`log_likelihood`. Add that method, set observations.error_kind, or use etkf."
        )
    needs = {
        f"filter '{label}' needs the observations' mean and variance": not weighs
        and Trait.FREE_RUN not in experiment.filter.traits,
        "a twin needs random observations": not design.given,
        "observations.gross_error needs their mean and variance": any(
            each.gross_error for each in design.each
        ),
    }
    for need in (need for need in needs if needs[need] and not has(model, "observe")):
        raise InputError(
            f"{need}, and {name} has no `observe` to draw them with. Add that method, or set "
            "another observations.error_kind. Filters that only weigh, such as bootstrap and "
            "lpf-block, need none."
        )
    if design.asynchronous:
        raise InputError(
            "the model's own likelihood needs the state at each observation's time. Remove "
            "observations.asynchronous."
        )
    for each in design.each:
        if each.error_kind == "model" and each.operator != "identity":
            raise InputError(
                "the model's own likelihood replaces observations.operator. Remove that, or set "
                "another observations.error_kind."
            )


def _check_smoother(experiment: "Experiment", smoother: SmootherSettings) -> None:
    method = experiment.choices["filter"]
    require(method.instance, method.label, Feature.PATHS)
    if smoother.method == "ancestral":
        return
    model, forcing = experiment.model, experiment.forcing
    has_error = experiment.model_error.kind != "none"
    if is_random(model):
        known = has(model, "log_transition") and not has_error
    else:
        known = has_error and not experiment.prior
    if not known:
        raise InputError(
            'smoother.method = "backward" needs a transition density: a Python model with `step` '
            "and a [model_error], or one with `simulate` and `log_transition` and none. Use "
            '"ancestral".'
        )
    jitters = isinstance(method.instance, ResamplingFilter) and method.instance.jitter > 0
    if experiment.parameters or (forcing and forcing.perturb) or jitters:
        raise InputError(
            'smoother.method = "backward" has no density for what changes with [parameters], '
            'perturbed forcing or filter.jitter. Remove those, or use "ancestral".'
        )


def setting_warnings(experiment: "Experiment") -> list[str]:
    warnings = likelihood_warnings(experiment.choices["filter"], experiment.observations)
    settings = experiment.ensemble
    if has(experiment.model, "initialise") and settings.has_noise and not settings.file:
        warnings.append(
            f"{settings.spread_key} has no effect, since the model's `initialise` draws each member"
        )
    return warnings + _not_resampled(experiment)


def _not_resampled(experiment: "Experiment") -> list[str]:
    """Of what a particle carries beside its state, which only a global resampling takes along."""
    traits, label, warnings = experiment.filter.traits, experiment.filter_name, []
    if traits & (Trait.RESAMPLES | Trait.FREE_RUN):
        return []
    perturbations = experiment.forcing.perturbations if experiment.forcing else {}
    cycle = max(1, experiment.observations.every) * experiment.model.dt
    for name in (name for name, each in perturbations.items() if each.time_scale > cycle / 2):
        warnings.append(
            f"the noise on the forcing '{name}' lasts from one analysis to the next, and filter "
            f"'{label}' does not update it, which biases the state and the evidence. Use "
            "bootstrap, or make that noise a variable of the state or a parameter"
        )
    weighs_locally = Trait.WEIGHS in traits and Trait.ONE_TRANSFORM not in traits
    if experiment.parameters and is_random(experiment.model) and weighs_locally:
        warnings.append(
            f"filter '{label}' does not resample [parameters] with the particles, and gives them a "
            "cautious linear update. So theirs is no posterior. Use bootstrap, or rank fixed "
            "values in a sweep by log_evidence"
        )
    return warnings


def likelihood_warnings(method: Choice, options: ObservationOptions) -> list[str]:
    """Of a filter that takes the errors for Gaussian."""
    traits = method.instance.traits
    by_draws = options.by_model and not traits & (Trait.WEIGHS | Trait.FREE_RUN)
    if not (by_draws or (options.are_general and Trait.KALMAN in traits)):
        return []
    kinds = " and ".join(dict.fromkeys(f"`{each.error_kind}`" for each in options.each))
    source = ", from the model's `observe`" if by_draws else ""
    return [
        f"filter '{method.label}' uses only the mean and variance of the {kinds} errors{source}. "
        "A particle filter, such as bootstrap or lpf-block, would use their whole likelihood"
    ]

"""What `Assimilator.copy` may change: the seed, and the model's parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.models.parameters import Parameter
from hpcpf.options import filled, storable, suggest
from hpcpf.settings import validation
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.parameters import shared_difference


def varied(
    experiment: Experiment, ensemble: Ensemble, seed: Any, parameters: Mapping[str, Any]
) -> tuple[Experiment, Array]:
    """The experiment that a copy follows, and all its particles' estimated parameters."""
    if not isinstance(parameters, Mapping):
        raise InputError('parameters must be a dict, as in parameters={"forcing": 9}.')
    table, estimated, options = ensemble.parameters.copy(), experiment.parameters.each, {}
    for name, value in experiment.choices["model"].by_option(parameters, "parameters").items():
        if name in estimated:
            values = _for_all_particles(name, value, estimated[name], ensemble)
            table[:, list(estimated).index(name)] = values
        else:
            options[name] = _plain(value)
    if options:
        experiment = _with_options(experiment, options)
    if seed is not None:
        experiment = replace(experiment, seed=validation.seed_of({"seed": _plain(seed)}))
    return experiment, table


def _for_all_particles(name: str, value: Any, parameter: Parameter, ensemble: Ensemble) -> Array:
    """From one number, or one for each of this rank's particles."""
    count = len(ensemble.mine)
    try:
        values = np.broadcast_to(np.asarray(value, float), count)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"parameters['{name}'] must be a number, or one for each of this rank's {count} "
            "particles."
        ) from error
    if not ((parameter.minimum < values) & (values < parameter.maximum)).all():
        raise InputError(
            f"parameters['{name}'] must lie between its bounds, {parameter.minimum:g} and "
            f"{parameter.maximum:g}."
        )
    return ensemble.gather(values.copy())


def _with_options(experiment: Experiment, options: Mapping[str, Any]) -> Experiment:
    model = experiment.choices["model"]
    if experiment.prior:
        name, known = min(options), experiment.parameters.each
        cure = suggest(name, known, "It has") if known else "It has none."
        raise InputError(f"'{name}' is not among the program's [parameters]. {cure}")
    spelt = {model.option_names.get(name, name): value for name, value in options.items()}
    checked = filled(model.cls, model.options | spelt, "model", f"The model '{model.label}'")
    changes = {name: checked[model.option_names[name]] for name in options}
    instance = model.remade(changes)
    own_noise = experiment.model_error.kind == "model"
    if changed := shared_difference(model.instance, instance, own_noise):
        raise InputError(
            f"parameters {', '.join(options)} would change the model's {changed}, which a copy "
            "shares with its original. Start another Assimilator."
        )
    model = replace(model, options=storable(checked), instance=instance)
    return replace(experiment, choices=experiment.choices | {"model": model})


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value

"""Trying a model for the faults that would spoil a parallel filter."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from hpcpf.errors import HpcpfError
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.models.adapter import UserModel
from hpcpf.models.base import Differentiable, Model, cleared
from hpcpf.models.context import Contexts
from hpcpf.models.random_checker import random_faults

_PARTICLES, _STEPS = 3, 3
#: Derivatives are followed for so many steps, to meet what the first left in auxiliary variables.
_DERIVED_STEPS = 2


def find_faults(
    make: Callable[[], Model], contexts: Contexts | None = None, has_error: bool = False
) -> list[str]:
    """A sentence for each fault. `make` returns a new model each time.

    One that is random needs `contexts`. One that `has_error` added may stand still by itself.
    """
    try:
        with np.errstate(all="ignore"):
            if isinstance(model := make(), UserModel) and model.is_random:
                assert contexts is not None
                return list(random_faults(model, cast(UserModel, make()), contexts))
            return list(_faults(model, make, has_error))
    except HpcpfError as error:
        return [str(error)]


def _faults(model: Model, make: Callable[[], Model], has_error: bool) -> Iterator[str]:
    def initial(model: Model) -> Array:
        return model.initial_state(np.random.default_rng(0))

    centre = initial(model)
    if not all(np.array_equal(centre, initial(other)) for other in (model, make())):
        yield (
            "initial_state has unseeded randomness or hidden state: one seed gave two states. Draw "
            "from its argument `rng` alone."
        )
    noise = np.random.default_rng(1).standard_normal((_PARTICLES, centre.size))
    layout = Layout.of(model.grid)
    start = centre + 0.01 * _sizes(layout, centre[None], _spread) * noise
    together = _advance(model, start)
    if not np.isfinite(together).all():
        yield f"step gave NaN or infinity within {_STEPS} steps. Try a smaller dt."
    elif np.array_equal(together, start) and not has_error:
        yield (
            "step changed nothing. Assign to `states[:]`, or return the new states. If it is a "
            "random walk, check an experiment that gives it a [model_error]."
        )
    elif not np.array_equal(together, _advance(make(), start)):
        yield (
            "step has unseeded randomness, or hidden state outside the model: two new models took "
            "the same states to different ones. Leave noise to [model_error], or define simulate."
        )
    elif not np.array_equal(together, _advance(model, start)):
        yield (
            "step has hidden state: a second call with the same states gave another result. Keep "
            "all that evolves in the state's variables, and leave noise to [model_error]."
        )
    else:
        yield from _mixing(model, start, together)
        yield from _derivatives(model, layout, start)


def _sizes(layout: Layout, states: Array, measure: Callable[[Array], float]) -> Array:
    """For each element, the `measure` of its variable's values. Zero if it is not analysed."""
    sizes = np.zeros(layout.state_size)
    for field in (field for field in layout.analysed if field.water.any()):
        own = layout.slices[field.name]
        sizes[own] = (measure(states[:, own][:, field.water]) or 1.0) * field.water
    return sizes


def _spread(values: Array) -> float:
    return float(values.std()) if np.ptp(values) else _largest(values)


def _largest(values: Array) -> float:
    return float(abs(values).max())


def _derivatives(model: Model, layout: Layout, states: Array) -> Iterator[str]:
    """Of what is analysed, as 4D-Var uses them. Each variable is measured by its own size."""
    if not isinstance(model, Differentiable):
        return
    path = [_advance(model, states, steps) for steps in range(_DERIVED_STEPS + 1)]
    units = _sizes(layout, np.vstack(path), _largest)
    analysed = units > 0
    v, w = np.random.default_rng(2).standard_normal((2, *states.shape)) * analysed
    image, back = v * units, w / np.where(analysed, units, 1.0)
    for step in range(_DERIVED_STEPS):
        image = cleared(layout, model.tangent(path[step], image, step * model.dt))
    for step in reversed(range(_DERIVED_STEPS)):
        back = cleared(layout, model.adjoint(path[step], back, step * model.dt))
    image, misses = image[:, analysed] / units[analysed], []
    for size in np.logspace(-2, -7, 6):
        ahead, behind = (
            _advance(model, states + shift * v * units, _DERIVED_STEPS) for shift in (size, -size)
        )
        slopes = (ahead - behind)[:, analysed] / units[analysed] / (2 * size)
        misses.append(np.linalg.norm(slopes - image))
    if not (miss := np.fmin.reduce(misses)) <= 1e-6 * np.linalg.norm(image):
        land = any(field.wet is not None for field in layout)
        yield (
            f"tangent fails the Taylor test: it differs from small differences of step by "
            f"{miss / np.linalg.norm(image):.1g} of its size. Differentiate step itself"
            + (", and let it hand nothing to the next step on land." if land else ".")
        )
    forward, backward = (image * w[:, analysed]).sum(axis=1), (v * units * back).sum(axis=1)
    if not abs(forward - backward).max() <= 1e-11 * np.linalg.norm(image) * np.linalg.norm(w):
        yield (
            f"adjoint fails the dot-product test: (M v)·w is {forward[0]:.12g} and v·(Mᵀ w) is "
            f"{backward[0]:.12g}. Make it the transpose of tangent."
        )


def _mixing(model: Model, start: Array, together: Array) -> Iterator[str]:
    alone = np.concatenate([_advance(model, state[None]) for state in start[::-1]])[::-1]
    if np.array_equal(alone, together):
        return
    if abs(alone - together).max() <= 1e-11 * abs(together).max():
        yield (
            "step rounds a particle differently according to the others in its batch, as a matrix "
            "product does, so the last bits would depend on the ranks. Loop over the rows."
        )
    else:
        yield (
            "step mixes particles, or has hidden state between them: one alone went elsewhere than "
            "in a batch. Each row is a particle; check the `axis` of every sum and roll."
        )


def _advance(model: Model, start: Array, steps: int = _STEPS) -> Array:
    states = start.copy()
    for step in range(steps):
        model.step(states, step * model.dt)
    return states

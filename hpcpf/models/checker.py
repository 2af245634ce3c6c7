"""Trying a model for the faults that would spoil a parallel filter."""

from collections.abc import Callable, Iterator

import numpy as np

from hpcpf.errors import HpcpfError
from hpcpf.kernels.arrays import Array
from hpcpf.models.base import Differentiable, Model

_PARTICLES, _STEPS = 3, 3


def find_faults(make: Callable[[], Model]) -> list[str]:
    """A sentence for each fault. `make` returns a new model each time."""
    try:
        with np.errstate(all="ignore"):
            return list(_faults(make))
    except HpcpfError as error:
        return [str(error)]


def _faults(make: Callable[[], Model]) -> Iterator[str]:
    def initial(model: Model) -> Array:
        return model.initial_state(np.random.default_rng(0))

    model = make()
    centre = initial(model)
    if not all(np.array_equal(centre, initial(other)) for other in (model, make())):
        yield (
            "initial_state has unseeded randomness or hidden state: one seed gave two states. Draw "
            "from its argument `rng` alone."
        )
    noise = np.random.default_rng(1).standard_normal((_PARTICLES, centre.size))
    start = centre + 0.01 * (centre.std() or 1.0) * noise
    together = _advance(model, start)
    if not np.isfinite(together).all():
        yield f"step gave NaN or infinity within {_STEPS} steps. Try a smaller dt."
    elif np.array_equal(together, start):
        yield "step changed nothing. Assign to `states[:]`, or return the new states."
    elif not np.array_equal(together, _advance(make(), start)):
        yield (
            "step has unseeded randomness, or hidden state outside the model: two new models took "
            "the same states to different ones. Leave noise to [model_error]."
        )
    elif not np.array_equal(together, _advance(model, start)):
        yield (
            "step has hidden state: a second call with the same states gave another result. Keep "
            "all that evolves in the state's variables, and leave noise to [model_error]."
        )
    else:
        yield from _mixing(model, start, together)
        yield from _derivatives(model, start)


def _derivatives(model: Model, states: Array) -> Iterator[str]:
    if not isinstance(model, Differentiable):
        return
    v, w = np.random.default_rng(2).standard_normal((2, *states.shape))
    image, scale = model.tangent(states, v, 0.0), abs(states).max() or 1.0
    misses = []
    for size in scale * np.logspace(-2, -7, 6):
        ahead, behind = states + size * v, states - size * v
        model.step(ahead, 0.0)
        model.step(behind, 0.0)
        misses.append(np.linalg.norm((ahead - behind) / (2 * size) - image))
    if not min(misses) <= 1e-6 * np.linalg.norm(image):
        yield (
            f"tangent fails the Taylor test: it differs from small differences of step by "
            f"{min(misses) / np.linalg.norm(image):.1g} of its size. Differentiate step itself."
        )
    forward, backward = (image * w).sum(axis=1), (v * model.adjoint(states, w, 0.0)).sum(axis=1)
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


def _advance(model: Model, start: Array) -> Array:
    states = start.copy()
    for step in range(_STEPS):
        model.step(states, step * model.dt)
    return states

"""Trying a model that is random in its own way for faults."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.adapter import UserModel
from hpcpf.models.context import Contexts, Members
from hpcpf.models.simulation import Simulator
from hpcpf.observations.network import Network, Stencils
from hpcpf.observations.points import Points, Reports

_STEPS = 3
#: The rows are a prime number, which few grids' lengths are. A large state gets fewer.
_MANY_ROWS, _FEW_ROWS, _MOST_VALUES = 211, 3, 10**6


def random_faults(model: UserModel, twin: UserModel, contexts: Contexts) -> Iterator[str]:
    """`twin` is another made alike."""
    layout = Layout.of(model.grid)
    rows = _MANY_ROWS if _MANY_ROWS * layout.state_size <= _MOST_VALUES else _FEW_ROWS
    trial = _Trial(layout, replace(contexts, block=rows, estimated=()))
    first = "initialise" if model.has("initialise") else "initial_state"
    start = trial.start(model)
    if not all(np.array_equal(start, trial.start(each)) for each in (model, twin)):
        yield _unseeded(first)
        return
    end = trial.advance(model, start)
    if not np.isfinite(end).all():
        yield f"simulate gave NaN or infinity within {_STEPS} steps."
    elif np.array_equal(end, start):
        yield "simulate changed nothing. Assign to `states[:]`, or return the new states."
    elif not all(np.array_equal(end, trial.advance(each, start)) for each in (twin, model)):
        yield _unseeded("simulate")
    else:
        yield from _shared_noise(model, trial, start)
        yield from _of_observations(model, trial, end)


def _unseeded(method: str) -> str:
    return (
        f"{method} has a generator of its own, or hidden state: the same seed gave other results. "
        "Draw from at.rng alone, and keep all that evolves in the state."
    )


class _Trial:
    def __init__(self, layout: Layout, contexts: Contexts) -> None:
        self.layout, self.contexts, self.rows = layout, contexts, range(contexts.block)

    def members(self) -> Members:
        return Members(self.rows, None, self.contexts.first_noise(self.rows, 0))

    def start(self, model: UserModel) -> Array:
        states = np.zeros((len(self.rows), self.layout.state_size))
        Simulator(model, self.contexts).initialise(states, self.members(), 0, lambda _: model)
        return states

    def advance(self, model: UserModel, start: Array, seed: int = 0) -> Array:
        states, step = (
            start.copy(),
            Simulator(model, self.contexts).stepper(self.members(), seed, ()),
        )
        for number in range(1, _STEPS + 1):
            step(states, number)
        return states

    def call(self, model: UserModel, method: str, states: Array, reports: Reports) -> Array:
        members = self.members().rows(slice(len(states)))
        _, at = next(self.contexts.blocks(members, _STEPS, 0, "observations"))
        return model.of_observations(method, states, reports, at).copy()


def _shared_noise(model: UserModel, trial: _Trial, start: Array) -> Iterator[str]:
    """Copies of one state must part wherever the seed matters."""
    copies = np.tile(start[0], (len(start), 1))
    ends = np.array([trial.advance(model, copies, seed) for seed in range(3)])
    shared: Mask = (ends == ends[:, :1]).all(axis=(0, 1)) & (ends[:, 0] != ends[0, 0]).any(axis=0)
    if shared.any() and len(start) == _MANY_ROWS:
        name = trial.layout.variables[
            trial.layout.layer_fields[trial.layout.split(shared.nonzero()[0])[0][0]]
        ]
        yield (
            f"simulate gives all rows the same random numbers in '{name}'. Draw one for each row, "
            "as with size=len(states)."
        )


def _of_observations(model: UserModel, trial: _Trial, states: Array) -> Iterator[str]:
    """One observation of the last variable, whose value the model draws if it can."""
    layout = trial.layout
    field = layout.analysed[-1]
    layer, point = divmod(int(field.water.argmax()), field.points.size)
    at = field.points.at(field.points.grid.positions(np.array([point])))
    layers = np.array([[layout.first_layer(field.name) + layer]])
    points = Points(Network(layout, Stencils.of(layout, at, layers)))
    values = np.rint(abs(points.sample(states[:1])[0])) + 1
    if model.has("observe"):
        blank = Reports(points, np.full(1, np.nan))
        drawn = trial.call(model, "observe", states, blank)
        if not np.isfinite(drawn).all():
            yield "observe gave NaN or infinity. It cannot count on points.values."
            return
        if not np.array_equal(drawn, trial.call(model, "observe", states, blank)):
            yield _unseeded("observe")
        values = drawn[0]
    if model.has("log_likelihood"):
        yield from _of_likelihood(model, trial, states, Reports(points, values))


def _of_likelihood(
    model: UserModel, trial: _Trial, states: Array, reports: Reports
) -> Iterator[str]:
    terms = trial.call(model, "log_likelihood", states, reports)
    if not (terms < np.inf).all():
        yield "log_likelihood gave NaN or +inf. Return -inf for what is impossible."
    elif not np.allclose(
        terms[:1], trial.call(model, "log_likelihood", states[:1], reports), 1e-9, 0
    ):
        yield (
            "log_likelihood mixes the rows, or is random: one state alone got another value. Give "
            "each its own log density, with its constants, and leave the normalising to hpcpf."
        )
    elif model.has("observe") and terms[0, 0] == -np.inf:
        yield "log_likelihood calls impossible what observe has drawn. Give them the same law."

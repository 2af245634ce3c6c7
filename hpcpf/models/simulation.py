"""Starting and stepping a model that is random in its own way."""

from collections.abc import Callable, Container
from dataclasses import dataclass

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.models.adapter import UserModel
from hpcpf.models.base import Model
from hpcpf.models.context import Contexts, Members
from hpcpf.models.forcing import forcing_stream

#: Takes some particles' states through the step of this number, in place.
Stepper = Callable[[Array, int], None]


@dataclass(frozen=True)
class Simulator:
    """A twin's truth has one of another `role`, and so other random numbers."""

    model: UserModel
    contexts: Contexts
    role: str = "members"

    def initialise(
        self, states: Array, members: Members, seed: int, model_with: Callable[[Array], Model]
    ) -> None:
        """Each row is a draw of its own. `model_with` has a row's parameters as its options."""
        for rows, at in self.contexts.blocks(members, 0, seed, f"first {self.role}"):
            if self.model.has("initialise"):
                self.model.initialise(states[rows], at)
                continue
            table = members.rows(rows).parameters if self.contexts.estimated else None
            for k, state in enumerate(states[rows]):
                model = self.model if table is None else model_with(table[k])
                state[:] = model.initial_state(at.rng)

    def stepper(self, members: Members, seed: int, resets: Container[int]) -> Stepper:
        """It advances the noise on their forcing too. Accumulators are reset after the `resets`."""
        model, contexts, noise = self.model, self.contexts, members.forcing_noise

        def step(states: Array, number: int) -> None:
            if contexts.forcing and noise is not None:
                contexts.forcing.advance_noise(
                    noise, forcing_stream(seed, self.role), members.numbers, number
                )
            if model.accumulators and number - 1 in resets:
                model.reset_accumulators(states)
            with model.labelled:
                for rows, at in contexts.blocks(members, number - 1, seed, self.role):
                    model.simulate(states[rows], at)

        return step


class TrueForcingNoise:
    """That of a twin's truth. It is never resampled, so any rank can work it out for any step."""

    def __init__(self, contexts: Contexts, seed: int) -> None:
        self.forcing, self.stream = contexts.forcing, forcing_stream(seed, "truth")
        self._step, self._noise = -1, np.empty((1, 0))

    def after(self, step: int) -> Array:
        if self.forcing and self.forcing.perturbations:
            if not 0 <= self._step <= step:
                self._step, self._noise = 0, self.forcing.first_noise(self.stream, range(1))
            while self._step < step:
                self._step += 1
                self.forcing.advance_noise(self._noise, self.stream, range(1), self._step)
        return self._noise.copy()

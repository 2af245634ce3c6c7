"""The truth of a twin whose model is a program."""

from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np

from hpcpf.cycling.command import ProgramForecaster
from hpcpf.cycling.inputs import Inputs
from hpcpf.cycling.twin import Twin
from hpcpf.errors import InputError, MemberError
from hpcpf.kernels.arrays import Array
from hpcpf.programs.invocation import Task


class CommandTwin(Twin):
    """The last rank runs the program for the truth, whose files are kept as a member's are."""

    def __init__(self, members: ProgramForecaster, inputs: Inputs) -> None:
        assert inputs.program is not None
        origin, self._invocation = inputs.program.truth, inputs.program.invocation
        assert origin is not None

        def read() -> Array:
            try:
                state = np.zeros(members.experiment.layout.state_size)
                return members.program.restart.read(origin.files, state)
            except InputError as error:
                raise InputError(f"the truth, {origin.path}: {error}") from error

        super().__init__(members.experiment, members.timers, members.comm.from_root(read))
        self.dynamics = replace(self.dynamics, piece=members.dynamics.piece)
        self.run_beside(members)

    def run_beside(self, members: ProgramForecaster) -> None:
        """In their workspace, but with the seeds that the twin began with."""
        self.members, self._account = members, ""
        self._program = copy(members.program)
        self._program.invocation = self._invocation

    @property
    def leaps(self) -> bool:
        return True

    def advance(self, state: Array, cycle: int, steps: range) -> int:
        parameters = cast(dict[str, float], self.experiment.true_parameters)
        ends = [self.end(cycle - back) for back in range(3)]
        for piece in self.dynamics.pieces(steps):
            noise, stream = (
                self._forcing_noise.after(piece.start - 1)[0],
                self._forcing_noise.stream,
            )
            task = Task(
                0, 0, cycle, piece, parameters, self.members.forcing_for(noise, piece, stream, 0)
            )
            good, faults = self._program.advance(task, state.copy(), state)
            self._account = "" if good else self.members.account(task, faults)[1]
            self.members.workspace.forget(0, [*ends, piece[-1]])
            if not good:
                break
            self.dynamics.end_piece(state[None], range(1), piece)
        return 0

    def _check(self) -> None:
        self.members.stop_if_asked()
        if account := "".join(self.comm.all_texts(self._account)):
            raise MemberError(account)

"""Trying a coupled program before any run, for ``hpcpf check --run``."""

import tempfile
from pathlib import Path

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.inputs import Inputs
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import InputError, MemberError
from hpcpf.parallel.communicator import Communicator
from hpcpf.programs.process import end_of
from hpcpf.storage.folder import RunFolder


def try_coupled(inputs: Inputs) -> None:
    """With the steps of the first forecast, in a scratch folder. Raises if it has a fault."""
    with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=".") as folder:
        job = Assimilation(inputs, Timers(Communicator()), RunFolder(Path(folder)))
        forecaster, ensemble = job.program, job.state.ensemble
        assert forecaster is not None
        ends = map(job.feed.end, range(1, min(2, inputs.experiment.run.cycles) + 1))
        steps = forecaster.dynamics.pieces(range(1, next(filter(None, ends), 1) + 1))[0]
        try:
            job.start()
            forecaster.begin()
            verdict = forecaster.hidden_state(ensemble, ensemble.states, steps, 1, afresh=True)
        finally:
            job.close()
        if verdict is None:
            log = end_of(forecaster.program.place(1)[1])
            ending = f" Its log ends:{log}" if log else ""
            raise MemberError(f"{forecaster.program.last_fault}.{ending}")
    if verdict:
        raise InputError(verdict)

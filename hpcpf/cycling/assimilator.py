"""The public face of the engine: an experiment that the caller's own program cycles."""

import numbers
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.branching import varied
from hpcpf.cycling.by_hand import HandFeed
from hpcpf.cycling.inputs import read_for_job, try_model
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.state import State
from hpcpf.errors import InputError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.features import Feature, require, takes
from hpcpf.kernels.arrays import Array
from hpcpf.observations.estimates.report import warnings_of
from hpcpf.parallel.exits import NoEarlyExit
from hpcpf.parallel.world import Guard, checked_copy, launched_ranks
from hpcpf.settings.experiment import load, load_on_all
from hpcpf.storage.files import writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.sharing import require_shared

T = TypeVar("T")
PathLike = str | os.PathLike[str]

#: More steps than these in one call are a mistake.
_MOST_STEPS = 10**9


class Assimilator:
    """An experiment whose cycles your program calls, one by one. It has the bits of `run`.

    All ranks must call every method together. If a cycle raises an exception on any rank, it
    does on all, and the Assimilator is as it was before that cycle.

    :param experiment: a preset's name, a TOML file, or the same tables as nested dicts.
    :param settings: changes to the experiment, as with `--set`: `{"ensemble.size": 64}`.
    :param comm: an mpi4py communicator. By default, all the ranks that were launched.
    :param workspace: if the model is a program, the folder in which its members get a temporary
        one. All ranks must see it. By default it is the current folder.
    """

    def __init__(
        self,
        experiment: PathLike | Mapping[str, Any],
        settings: Mapping[str, Any] | None = None,
        *,
        comm: Any = None,
        workspace: PathLike = ".",
    ) -> None:
        self._comm = checked_copy(launched_ranks() if comm is None else comm)
        self._guard = None if self._comm.mpi is None else Guard(self._comm.mpi)
        self._exit_guard, self._workspace = NoEarlyExit(self._comm.rank), Path(workspace).absolute()
        #: how many share the communicator: this one and its copies
        self._open_copies = [1]
        self._closed, self._remove_folder = False, lambda: None
        try:
            self._together(lambda: self._begin(experiment, settings or {}))
        except BaseException:
            self._release()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._guard and not self._closed:
            self._guard.leave_block(error)
        self.close()

    def __iter__(self) -> Iterator[dict[str, float]]:
        """Run the experiment's remaining cycles, and yield the scores of each."""
        while number := self._job.next_cycle():
            yield self._cycle(partial(self._job.step, number))

    def step(self) -> dict[str, float]:
        """Run the experiment's next cycle, and return its scores, named as in diagnostics.nc."""
        if not (number := self._job.next_cycle()):
            raise InputError(
                f"all of the experiment's {self._job.experiment.run.cycles:,} cycles are done. "
                "Raise run.cycles, or go on with cycle(steps, observations)."
            )
        return self._cycle(partial(self._job.step, number))

    def cycle(self, steps: int, observations: Any = None) -> dict[str, float]:
        """Take so many model steps, assimilate these observations, and return the scores.

        :param observations: as for `analyse`: a file, or a dict or data frame with the columns of
            a table. Only the first rank's are used. They count as made at the last step.
        """

        def run() -> Cycle:
            count = self._checked_steps(steps)
            if not count:
                return self._assimilate(observations)
            batch = self._hand.batch(observations, self._job.state.step + count)
            return self._job.engine.cycle(count, batch)

        return self._cycle(run)

    def forecast(self, steps: int) -> None:
        """Take so many model steps, with no observations."""
        self._cycle(lambda: self._job.engine.forecast(self._checked_steps(steps)))

    def assimilate(self, observations: Any) -> dict[str, float]:
        """Assimilate observations of the present time, and return the scores.

        A filter that needs them before it forecasts is refused. It takes `cycle`.
        """
        return self._cycle(partial(self._assimilate, observations))

    def copy(
        self, seed: int | None = None, parameters: Mapping[str, ArrayLike] | None = None
    ) -> "Assimilator":
        """One that goes on from here by itself, with the same truth and observations.

        :param seed: for fresh noise from here on. Without one, the copy repeats its original.
        :param parameters: new values for options of the particles' model. One that is estimated
            may be given a value for each particle.
        """
        other = copy(self)

        def branch() -> None:
            state = self._job.state
            experiment, table = varied(self._job.experiment, state.ensemble, seed, parameters or {})
            self._comm.require_same(experiment.to_toml(), "seeds or parameters")
            other._job = self._job.branch(experiment, other._new_folder(bool(experiment.prior)))
            other._job.state.ensemble.parameters = table

        other._remove_folder = lambda: None
        self._together(branch)
        self._open_copies[0] += 1
        return other

    def close(self) -> None:
        """Free the communicator, and remove a program's folders. The results can still be read.

        It warns of observations whose errors have proved other than stated.
        """
        if not self._closed:
            self._job.close()
            self._release()
            entries = self._job.error_estimates()
            self._warn((text for entry in entries for text in warnings_of(entry)), depth=4)

    @property
    def states(self) -> Array:
        """A row for each of this rank's particles. You may change or replace it between cycles.

        No later cycle changes the array that you got.
        """
        states = self._job.state.ensemble.states
        return states if takes(self._job.engine.method, Feature.EDITS) else _read_only(states)

    @states.setter
    def states(self, states: ArrayLike) -> None:
        require(self._job.engine.method, self._job.experiment.filter_name, Feature.EDITS)
        try:
            values = np.array(states, float, order="C")
        except (TypeError, ValueError) as error:
            raise InputError("states must be an array of numbers.") from error
        if values.shape != self.states.shape or not np.isfinite(values).all():
            raise InputError(
                f"states must be finite, and have the shape {self.states.shape}: a row for each of "
                f"this rank's particles. These have the shape {values.shape}."
            )
        self._job.state.ensemble.states = values

    @property
    def log_weights(self) -> Array:
        """Those of this rank's particles. The weights of all ranks add up to 1."""
        return _read_only(self._job.state.ensemble.log_weights[self._mine])

    @property
    def particles(self) -> range:
        """The numbers of this rank's particles within the whole ensemble."""
        return self._job.state.ensemble.mine

    @property
    def parameters(self) -> dict[str, Array]:
        """Each estimated parameter's values, for this rank's particles."""
        names, table = self._job.experiment.parameters.each, self._job.state.ensemble.parameters
        return dict(zip(names, _read_only(table[self._mine]).T, strict=True))

    @property
    def time(self) -> float:
        """The model time of the `states`."""
        return float(self._job.experiment.time_at(self._job.state.step))

    @property
    def log_evidence(self) -> float | None:
        """ln of the density of all observations so far, or None if the filter has no estimate."""
        return self._job.state.log_evidence

    @property
    def truth(self) -> Array | None:
        """A twin's true state, after one of its own cycles. Else None."""
        truth = self._job.feed.truth_at(self._job.state.step)
        return None if truth is None else _read_only(truth)

    def past_states(self) -> Array:
        """With a `filter.lag`, the smoothed `states` of the last analyses, the oldest first."""
        ensemble, domain = self._job.state.ensemble, self._job.domain
        return self._together(lambda: ensemble.past_rows(domain))

    @property
    def _mine(self) -> slice:
        return slice(self.particles.start, self.particles.stop)

    def _begin(self, source: PathLike | Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        settings = {"run.burn_in": 0, **settings}  # a preset's would refuse fewer cycles
        experiment = load_on_all(source, settings, self._comm, load)
        self._comm.require_same(experiment.to_toml(), "experiments or settings")
        inputs = read_for_job(experiment, self._comm)
        try_model(inputs, self._comm, by_hand=True)
        self._job = Assimilation(inputs, Timers(self._comm), self._new_folder(bool(inputs.program)))
        self._hand = HandFeed(inputs.experiment, self._comm)
        if self._job.program:
            self._job.program.begin()
        self._job.start()
        self._warn(inputs.warnings + self._job.state.warnings)

    def _new_folder(self, needed: bool) -> RunFolder | None:
        """For a program's members. It goes when this Assimilator does, even if left open."""
        if not needed:
            return None
        path = Path(self._comm.on_root(partial(_temporary_folder, self._workspace)))
        if self._comm.is_root:
            self._remove_folder = weakref.finalize(self, shutil.rmtree, path, True)
        require_shared(path, self._comm)
        return RunFolder(path)

    def _release(self) -> None:
        self._closed = True
        self._remove_folder()
        self._open_copies[0] -= 1
        if self._guard and not self._open_copies[0]:
            self._guard.comm.mpi.Free()
            self._comm.mpi.Free()

    def _assimilate(self, observations: Any) -> Cycle:
        return self._job.engine.assimilate(self._hand.batch(observations, self._job.state.step))

    def _checked_steps(self, steps: Any) -> int:
        whole = isinstance(steps, numbers.Integral) and not isinstance(steps, bool)
        if not whole or not 0 <= steps <= _MOST_STEPS:
            raise InputError(f"steps must be a whole number from 0 to 10⁹, not {steps!r:.40}.")
        self._comm.require_same(int(steps), "numbers of steps")
        return int(steps)

    def _cycle(self, run: Callable[[], Cycle]) -> dict[str, float]:
        """It works on a copy of the state, which takes the old one's place if all goes well."""
        engine = self._job.engine
        before: State = engine.state
        engine.state = before.copy()

        def run_and_warn() -> Cycle:  # the caller may have made warnings exceptions
            cycle = run()
            self._warn(cycle.warnings)
            return cycle

        try:
            cycle = self._together(run_and_warn)
        except BaseException:
            engine.state = before
            raise
        return {name: float(value) for name, value in cycle.scores.items()}

    def _together(self, action: Callable[[], T]) -> T:
        if self._closed:
            raise InputError("this Assimilator is closed. Use it within its `with` block.")
        with self._exit_guard:
            return self._comm.all_or_none(action)

    def _warn(self, messages: Iterable[str], depth: int = 7) -> None:
        """They name the caller's line, which is at that `depth` of the stack."""
        if self._comm.is_root:
            for message in messages:
                warnings.warn(f"hpcpf: {message}", stacklevel=depth)


def _temporary_folder(parent: Path) -> str:
    if not parent.is_dir():
        raise InputError(f"workspace must be a folder that exists, and {parent} is none.")
    with writing(parent):
        return tempfile.mkdtemp(prefix="hpcpf-members-", dir=parent)


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view

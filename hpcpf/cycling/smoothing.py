"""The fixed-lag smoother: the last few analyses, which later observations go on correcting.

They lie in `Ensemble.past`, where each resampling or transform is applied to them too. Here they
are taken in, and scored and saved when they leave.
"""

import numpy as np

from hpcpf.cycling.resume import RunState
from hpcpf.diagnostics.scores import score_columns
from hpcpf.engine.bounds import clip_columns
from hpcpf.filters.base import lag_of
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.output import Output

#: The name under which a twin's past truths are carried, with a column for each.
_TRUTHS = "past truths"
#: And that under which it is kept whether each one's fields were saved.
_SAVED = "past fields"


class Smoothing:
    """All ranks call every method. Without a filter.lag they do nothing."""

    def __init__(self, experiment: Experiment, state: RunState, output: Output) -> None:
        self.experiment, self.state, self.output = experiment, state, output
        self.lag = lag_of(experiment.filter)

    def take_in(self, cycle: int) -> None:
        """After the analysis of `cycle`, which has been the last to correct the oldest."""
        if not self.lag:
            return
        state, ensemble, truth = self.state, self.state.ensemble, self.state.feed.truth
        pasts, truths = [ensemble.columns(state.domain)[:, None]], []
        if truth is not None:
            truths = [truth[state.domain.items, None]]
        if ensemble.past is not None:
            clip_columns(ensemble.past, state.domain.items, self.experiment.layout)
            if done := int(ensemble.past.shape[1] == self.lag):
                self._record(cycle - self.lag, 0)
            pasts.insert(0, ensemble.past[:, done:])
            truths[:0] = [state.carried[_TRUTHS][:, done:]] if truths else []
        every = self.experiment.output.fields_every
        saved = np.append(state.kept.get(_SAVED, []), bool(every) and cycle % every == 0)
        ensemble.past, state.kept[_SAVED] = np.hstack(pasts), saved[-self.lag :]
        state.carried |= {_TRUTHS: np.hstack(truths)} if truths else {}

    def finish(self) -> None:
        """The last analyses have met fewer observations. A run that goes on replaces them."""
        if (past := self.state.ensemble.past) is not None:
            self.flush()
            for slot in range(past.shape[1]):
                self._record(self.state.history.cycles - past.shape[1] + 1 + slot, slot)
            self.flush()

    def flush(self) -> None:
        if self.lag:
            self.state.domain.comm.on_root(self.output.flush_fields)

    def _record(self, cycle: int, slot: int) -> None:
        state, ensemble = self.state, self.state.ensemble
        assert ensemble.past is not None
        columns = np.ascontiguousarray(ensemble.past[:, slot])
        truth = state.carried[_TRUTHS][:, slot].copy() if _TRUTHS in state.carried else None
        found = score_columns(columns, ensemble.weights, state.domain, truth)
        state.history.add(cycle, {f"smoothed_{name}": value for name, value in found.means.items()})
        if state.kept[_SAVED][slot] and (table := state.domain.collect(found.moments)) is not None:
            fields = {"smoothed_mean": table[:, 0], "smoothed_spread": np.sqrt(table[:, 1])}
            self.output.add_fields(cycle, self.experiment.time_at(state.feed.end(cycle)), fields)

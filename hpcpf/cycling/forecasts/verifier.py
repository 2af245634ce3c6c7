"""Issuing a forecast after each analysis, and comparing it with the observations that it meets.

A forecast is run on only when the filter has reached its time. So it needs no forcing and no
observation that the run does not, and a run that grows day by day has the bits of one long run.
"""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.forecasts import predicting
from hpcpf.cycling.forecasts.branch import OPEN_LOOP, Branch
from hpcpf.cycling.forecasts.stations import Stations, variables_of
from hpcpf.diagnostics.predictive import Predictive
from hpcpf.diagnostics.scores import score_columns
from hpcpf.diagnostics.verification import CHANCES, LEVELS
from hpcpf.engine.batch import Batch
from hpcpf.engine.stage import Analysis
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import DivergenceError, InputError, MemberError
from hpcpf.filters.cycle import Cycle
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.status import Status
from hpcpf.settings.forecast import ForecastSettings
from hpcpf.storage.checkpoints import Checkpoint

#: The columns of `Verifier.fields` after the cycle and the lead's index.
FIELD_SCORES = ("mse", "variance", "crps")
#: What a branch's ensemble has on every rank.
_SHARED = ("log_weights", "weights", "parameters", "lineage")


class Verifier:
    """A listener of the engine. Every method is called on all ranks; the root keeps the record."""

    def __init__(self, job: Assimilation, settings: ForecastSettings) -> None:
        self.job, self.experiment, self.settings = job, job.experiment, settings
        self.comm, self.leads = job.timers.comm, settings.leads
        self.stations = Stations.of(job.feed, self.experiment, self.experiment.run.cycles)
        self.thresholds = settings.thresholds_of(
            self.stations.variables, self.experiment.layout.variables
        )
        self._require_predictions()
        self.width = CHANCES.start + len(next(iter(self.thresholds.values())))
        self.branches: list[Branch] = []
        #: for some cycles in each: every observation's value and its direction's period
        self.observed = [np.empty((0, 2))]
        #: and what was forecast of it at each lead, and then by the open loop
        self.forecasts = [np.empty((0, len(self.leads) + 1, self.width))]
        #: in a twin, a row for each forecast of the whole state
        self.fields = [np.empty((0, 2 + len(FIELD_SCORES)))]

    def begin(self) -> None:
        """Once the ensemble has been drawn or restored."""
        if self.settings.open_loop and not self.job.state.cycles:
            self.branches = [Branch.of(self.job, OPEN_LOOP)]

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None:
        pass

    def analysis_made(self, analysis: Analysis) -> None:
        """If a signal ends a program meanwhile, nothing has changed."""
        cycle, job = analysis.cycle, self.job
        with job.timers("scores"):
            batch = job.feed.batch(cycle.number)
            if batch.steps is None:
                batch = replace(batch, steps=np.full(len(batch.observations), cycle.last_step))
            meeting = _Meeting(self, cycle, batch)
            moved = [meeting.follow(branch) for branch in self.branches]
            for old, new in zip(self.branches, moved, strict=True):
                if new is None:
                    old.discard()
            self.branches = [*filter(None, moved), Branch.of(job, cycle.last_step)]
            if self.comm.is_root:
                assert analysis.findings.screened is not None
                missing = analysis.findings.screened.status == Status.MISSING
                periods = predicting.periods_of(batch, self.experiment.layout)
                values = np.where(missing, np.nan, self.values_of(batch))
                self.observed.append(np.column_stack([values, periods]))
                self.forecasts.append(meeting.forecasts)
                self.fields += meeting.fields

    def values_of(self, batch: Batch) -> Array:
        laws = [each.law for each in self.experiment.observations.each]
        return np.maximum(batch.observations.values, predicting.limits_of(batch, laws))

    def rows(self) -> dict[str, Array]:
        """For a checkpoint: arrays with a row for each of this rank's particles."""
        return {
            f"branch.{k}": np.hstack([branch.ensemble.states, branch.ensemble.forcing_noise])
            for k, branch in enumerate(self.branches)
        }

    def shared(self) -> dict[str, np.ndarray]:
        """The rest of it, on the root."""
        saved = {name: np.concatenate(getattr(self, name)) for name in _RECORDS}
        saved["steps"] = np.array([(branch.issued, branch.step) for branch in self.branches])
        saved["errors"] = np.array([json.dumps(branch.errors) for branch in self.branches])
        for name in _SHARED:
            saved[name] = np.array([getattr(branch.ensemble, name) for branch in self.branches])
        return saved

    def restore(self, checkpoint: Checkpoint, saved: Mapping[str, np.ndarray]) -> None:
        like, self.branches = self.job.state.ensemble, []
        for k, (issued, step) in enumerate(saved["steps"].tolist()):
            ensemble = Ensemble(self.comm, like.size, like.state_size, like.partition.block)
            mine, shape = np.array(like.mine, np.int64), checkpoint.shapes[f"branch.{k}"]
            parts = np.hsplit(checkpoint.rows(f"branch.{k}", mine, shape), [like.state_size])
            ensemble.states, ensemble.forcing_noise = (part.copy() for part in parts)
            for name in _SHARED:
                setattr(ensemble, name, saved[name][k].copy())
            self.branches.append(
                Branch(self.job, issued, step, ensemble, json.loads(saved["errors"][k]))
            )
        for name in _RECORDS if self.comm.is_root else ():
            setattr(self, name, [saved[name]])

    def _require_predictions(self) -> None:
        own, layout = self.job.engine.setup.own_likelihood, self.experiment.layout
        if not own or own[0].has("observe"):
            return
        problem = f"forecast.leads needs predicted observations, and {own[0].name} has no `observe`"
        if others := [name for name in self.stations.variables if name not in layout.variables]:
            raise InputError(f"{problem} to draw '{others[0]}' with. Add that method.")
        if self.settings.with_error:
            raise InputError(
                f"{problem} to draw their errors with. Add that method, or set "
                "forecast.with_error = false."
            )


_RECORDS = ("observed", "forecasts", "fields")


class _Meeting:
    """The forecasts that are under way, and one cycle's observations."""

    def __init__(self, verifier: Verifier, cycle: Cycle, batch: Batch) -> None:
        assert batch.steps is not None
        self.verifier, self.job, self.cycle = verifier, verifier.job, cycle
        self.batch, self.steps, self.leads = batch, batch.steps, verifier.leads
        count = len(self.steps) if verifier.comm.is_root else 0
        self.forecasts = np.full((count, len(self.leads) + 1, verifier.width), np.nan)
        self.fields: list[Array] = []
        self._truths: dict[int, Array | None] = {cycle.last_step: batch.truth}

    def follow(self, branch: Branch) -> Branch | None:
        """Returns it as it is after this cycle, unless it has ended."""
        try:
            if branch.issued == OPEN_LOOP:
                latest = self.verifier.branches[-1].errors
                return self._follow_open_loop(replace(branch.copy(), errors=latest))
            return self._follow_forecast(branch)
        except (DivergenceError, MemberError) as error:
            what = "the open loop" if branch.issued == OPEN_LOOP else "a forecast"
            self.cycle.warnings.append(
                f"{what} has failed, and the forecasts' scores lack the rest of it: {error}"
            )
            return None

    def _follow_forecast(self, old: Branch) -> Branch | None:
        branch = old
        for index, lead in enumerate(self.leads):
            if (step := old.issued + lead) not in self.cycle.steps:
                continue
            due, truth = np.flatnonzero(self.steps == step), self._truth(step)
            if len(due) or truth is not None:
                branch = old.copy() if branch is old else branch
                self._note_failures(
                    branch.advance(self.cycle.number, range(old.step + 1, step + 1))
                )
                self._verify(branch, self.batch.subset(due), due, index)
                self._verify_fields(branch, truth, index)
        return branch if old.issued + self.leads[-1] > self.cycle.last_step else None

    def _follow_open_loop(self, branch: Branch) -> Branch:
        with branch.through(self.cycle.number, self.batch) as (batch, cycle):
            self._note_failures(cycle)
            self._verify(branch, batch, np.arange(len(self.steps)), len(self.leads))
        self._verify_fields(branch, batch.truth, len(self.leads))
        return branch

    def _note_failures(self, own: Cycle) -> None:
        if own.scores.get("failed_particles"):
            self.cycle.warnings.append(
                "some particles have failed in forecasts or in the open loop, and the others "
                "stand for them there"
            )

    def _truth(self, step: int) -> Array | None:
        if step not in self._truths:
            self._truths[step] = self.job.feed.truth_within(self.cycle.number, step)
        return self._truths[step]

    def _verify(self, branch: Branch, batch: Batch, rows: Indices, index: int) -> None:
        if not len(rows):
            return
        verifier, values = self.verifier, self.verifier.values_of(batch)
        thresholds = np.array([verifier.thresholds[name] for name in variables_of(batch)])

        def summary(items: Indices, of: Predictive, mean: Array, rng: np.random.Generator) -> Array:
            scores = of.crps(values[items]), of.ranks(values[items], rng.random(len(items)))
            return np.column_stack(
                [mean, *scores, of.quantiles(LEVELS), of.chances(thresholds[items])]
            )

        with_error = verifier.settings.with_error
        found = predicting.of_observations(branch, batch, with_error, summary, verifier.width)
        if found is not None:
            self.forecasts[rows, index] = found

    def _verify_fields(self, branch: Branch, truth: Array | None, index: int) -> None:
        if truth is None:
            return
        domain, weights, layout = self.job.domain, branch.ensemble.weights, self.job.domain.layout
        columns, own = domain.to_columns(branch.ensemble.states), truth[domain.items]
        if layout.has_directions:
            periods = predicting.periods_of_state(layout)[domain.items]
            columns = predicting.unwrapped(columns.copy(), weights, periods, own)
        means = score_columns(columns, weights, domain, own).means
        self.fields.append(np.array([[self.cycle.number, index, *map(means.get, FIELD_SCORES)]]))

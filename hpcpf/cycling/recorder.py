"""Keeping each cycle's scores and fields, and writing the run's folder."""

import json
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.dating import dating_of
from hpcpf.cycling.forecasts.scoring import Verification
from hpcpf.cycling.forecasts.verifier import Verifier
from hpcpf.cycling.ledger import ledger_of
from hpcpf.cycling.paths import Paths
from hpcpf.diagnostics import performance
from hpcpf.diagnostics.history import (
    DESCRIPTIONS,
    PARAMETER_SERIES,
    VARIABLE_SERIES,
    History,
    closing_warnings,
    collapsed,
    flatness,
    series_of,
    series_of_variable,
)
from hpcpf.diagnostics.scores import score_columns, score_state
from hpcpf.engine.parameters import estimates
from hpcpf.engine.smoothing import smoothed
from hpcpf.engine.stage import Analysis, Smoothed
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError, RunError
from hpcpf.filters.cycle import Cycle
from hpcpf.formats.states.findings import account_of
from hpcpf.kernels.arrays import Array
from hpcpf.models.registry import MODELS
from hpcpf.parallel.muster import Gathering
from hpcpf.storage.arrays import write_arrays
from hpcpf.storage.background import Writer
from hpcpf.storage.checkpoints import Checkpoint, DamageError
from hpcpf.storage.files import FORMAT_VERSION, write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.output import Output, Particles, timeless
from hpcpf.storage.parts import PIECE_BYTES
from hpcpf.storage.results import write_summary
from hpcpf.version import __version__


class Recorder:
    """A listener of the engine. Every method is called on all ranks; the root writes."""

    def __init__(self, job: Assimilation, folder: RunFolder) -> None:
        experiment = self.experiment = job.experiment
        self.job, self.folder, self.timers, self.comm = job, folder, job.timers, job.timers.comm
        self.history = History(experiment.run.cycles, experiment.ensemble.size)
        self.ledger = ledger_of(job.feed, folder)
        self.paths = Paths(job, experiment.smoother) if experiment.smoother else None
        self.verifier = None
        if experiment.forecast and experiment.leads:
            self.verifier = Verifier(job, experiment.forecast)
        self._forecasts: dict[str, Any] = {}
        layout, points = experiment.layout, experiment.output.flat_points(experiment.layout)
        built_in = type(experiment.model) in MODELS.values()
        alone = built_in and not any(choice.file for choice in experiment.choices.values())
        self.output = Output(
            folder,
            layout.changed(timeless) if experiment.prior else layout,
            built_in,
            points,
            Writer(alone),
            dating_of(experiment, job.inputs.timetable),
        )
        #: the elements of the state at which every particle is recorded
        self._watched = np.concatenate([own.start + points for own in layout.slices.values()])
        self._smoothed_output = self.output.for_smoothed_fields()
        #: the last fields, while they travel to the root, and what it then does with their rows
        self._coming: tuple[Gathering, Callable[[Array], None]] | None = None
        #: the variable and the score of each of its series, if there are several variables
        self._variable_series = {
            series_of_variable(field.name, score): (field.name, score)
            for field in layout.analysed
            for score in VARIABLE_SERIES
            if len(layout.analysed) > 1
        }

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None:
        if len(self._watched) and self._fields_are_due(cycle.number):
            self._forecast = self._at_points(ensemble)

    def analysis_made(self, analysis: Analysis) -> None:
        """Keep the cycle's scores, and its fields if they are due."""
        cycle, findings = analysis.cycle, analysis.findings
        assert findings.screened is not None
        with self.timers("output"):
            self.history.append(cycle.scores)
            if findings.scores and cycle.number > self.experiment.run.burn_in:
                self.history.rank_counts += findings.scores.rank_counts
            self.receive_fields()
            due = self._fields_are_due(cycle.number)
            if due:
                self._save_fields(analysis)
            self.ledger.note(cycle.number, analysis.batch.observations.values, findings.screened)
        if analysis.ensemble.past is not None:
            saved = cycle.memory.past_saved
            saved = np.empty(0) if saved is None else saved
            if findings.smoothed:
                self._record_smoothed(findings.smoothed, bool(saved[0]))
            cycle.memory.past_saved = np.append(saved, due)[-analysis.ensemble.past.shape[1] :]

    def receive_fields(self) -> None:
        """Wait for any that are still on their way to the root."""
        if self._coming:
            (gathering, keep), self._coming = self._coming, None
            rows = gathering.finish()
            if self.comm.is_root:
                keep(rows)

    def send_fields(self) -> "Future[None] | None":
        """End their files here. Returns what the root's writer has yet to do for that."""
        with self.timers("output"):
            self.receive_fields()
            self.comm.on_root(self.output.send_fields)
            if self.job.state.ensemble.past is not None:
                self.comm.on_root(self._smoothed_output.send_fields)
        return self.output.writer.job

    def write_diagnostics(self) -> None:
        history = self.history
        with self.timers("output"):
            times = np.array([self._time(number + 1) for number in range(history.cycles)])
            counts = self.comm.sum_counts(history.rank_counts)
            series, meanings = history.series, dict(DESCRIPTIONS)
            for key, (name, score) in self._variable_series.items():
                meanings[key] = f"{DESCRIPTIONS[score]} of {name}"
            for key in (key for key in series if key.startswith("error_scale_")):
                meanings[key] = "error_scale of one variable in one set"
            for name, truth in self.experiment.true_parameters.items():
                if truth is not None:
                    series[series_of(name, "truth")] = np.full(len(times), truth)
                for part, meaning in PARAMETER_SERIES.items():
                    meanings[series_of(name, part)] = meaning.format(name)
            self.comm.on_root(
                lambda: self.output.write_diagnostics(times, series, meanings, counts)
            )

    def finish(self, warnings: list[str]) -> dict[str, Any]:
        """Write what remains once the last checkpoint is complete, and return the summary.

        That is written last.
        """
        folder, writer = self.folder, self.output.writer
        with self.timers("output"):
            if self.comm.is_root:
                writer.submit(self._write_ensemble)
            self.comm.rest_until_all_arrive()  # for a writer without a thread
            try:
                self.comm.together(self.ledger.finish)
            except InputError:
                self._wait_for_writer()
                raise
            self._wait_for_writer()
        summary = self._summary()
        summary["warnings"] = warnings + closing_warnings(summary)
        spent = {"format_version": FORMAT_VERSION, "ranks": performance.by_rank(self.timers)}
        self.comm.on_root(lambda: write_text(folder.performance, json.dumps(spent) + "\n"))
        self.comm.on_root(lambda: write_summary(folder, summary))
        return summary

    def finish_smoothing(self) -> None:
        """The last analyses have met fewer observations. A run that goes on replaces them."""
        state = self.job.state
        if state.memory.past_saved is not None:
            self.send_fields()
            last = smoothed(state.ensemble, state.memory, state.cycles)
            for each, saved in zip(last, state.memory.past_saved, strict=True):
                self._record_smoothed(each, bool(saved))
            self.send_fields()

    def write_paths(self) -> list[str]:
        """Those of the smoother, if there is one. Returns warnings."""
        if not self.paths:
            return []
        with self.timers("analysis"):
            paths, distinct = self.paths.draw()
        # An analysis at the start takes the place of the first ensemble.
        first = int(self.job.feed.end(1) == 0)
        cycles = np.arange(first, len(distinct))
        times = np.array(list(map(self._time, cycles.tolist())))
        with self.timers("output"):
            self.comm.on_root(
                lambda: self.output.write_paths(
                    cycles, times, self._shown(paths[first:]), distinct[first:]
                )
            )
        return self.paths.warnings(distinct)

    def write_verification(self) -> list[str]:
        """That of any forecasts. Returns warnings."""
        if not (verifier := self.verifier):
            return []

        def write() -> tuple[dict[str, Any], list[str]]:
            found = Verification(verifier)
            path, dating = self.folder.verification, self.output.dating
            self.output.writer.wait()
            write_arrays(path, "Verified forecasts", found.arrays(), dating)
            return found.summary(), found.warnings()

        with self.timers("scores"):
            self._forecasts, warnings = self.comm.on_root(write)
        return warnings

    def _write_ensemble(self) -> None:
        ensemble, time = self.job.state.ensemble, self._time(self.history.cycles)
        named = dict(zip(self.experiment.parameters.each, ensemble.parameters.T, strict=True))
        batches = ((first, self._shown(states)) for first, states in self._last_states())
        self.output.write_ensemble(time, ensemble.log_weights, batches, named)

    def _last_states(self) -> Iterator[tuple[int, Array]]:
        """The root reads the others' from the checkpoint, so they need not wait their turn."""
        ensemble = self.job.state.ensemble
        for particles, rows in ensemble.batches(PIECE_BYTES // 8):
            yield particles.start, ensemble.states[rows]
        if others := range(ensemble.mine.stop, ensemble.size):
            try:
                checkpoint = Checkpoint.open(self.folder.checkpoint(self.history.cycles))
                for rows, states in checkpoint.particles(others):
                    yield others[rows.start], states[:, : ensemble.state_size]
            except DamageError as error:
                raise RunError(
                    f"cannot write {self.folder.ensemble}: {error}. Run the same command with "
                    "--resume."
                ) from error

    def _wait_for_writer(self) -> None:
        """The other ranks sleep meanwhile."""
        if job := self.output.writer.job:
            job.exception()
        self.comm.rest_until_all_arrive()
        self.comm.on_root(self.output.writer.wait)

    def _fields_are_due(self, cycle: int) -> bool:
        every = self.experiment.output.fields_every
        return every > 0 and cycle % every == 0

    def _save_fields(self, analysis: Analysis) -> None:
        """They travel to the root during the next forecast."""
        ensemble, cycle, truth = analysis.ensemble, analysis.cycle, analysis.batch.truth
        moments = (analysis.findings.scores or score_state(ensemble, cycle.domain, None)).moments
        own = np.column_stack([moments, *cycle.maps.values()]) if cycle.maps else moments
        number, maps, domain, particles = cycle.number, list(cycle.maps), cycle.domain, None
        if len(self._watched):
            particles = Particles(self._forecast, self._at_points(ensemble), ensemble.weights)

        def keep(rows: Array) -> None:
            table = domain.in_order(rows)
            fields = {"mean": table[:, 0], "spread": np.sqrt(table[:, 1], out=table[:, 1])}
            fields |= {} if truth is None else {"truth": self._shown(truth)}
            fields |= zip(maps, table.T[2:], strict=True)
            self.output.add_fields(number, self._time(number), fields, particles)

        if self.comm.size == 1:
            return keep(np.ascontiguousarray(own, float))
        self._coming = Gathering(self.comm, own, domain.counts), keep
        if self.job.program:  # whose next cycle may take hours
            self.receive_fields()

    def _record_smoothed(self, left: Smoothed, with_fields: bool) -> None:
        scored, domain = self.experiment.output.scores == "all", self.job.domain
        if not (scored or with_fields):
            return
        with self.timers("scores"):
            columns, weights = np.ascontiguousarray(left.columns), self.job.state.ensemble.weights
            truth = None if left.truth is None else left.truth.copy()
            found = score_columns(columns, weights, domain, truth)
            if scored:
                self.history.add(left.cycle, {f"smoothed_{n}": v for n, v in found.means.items()})
            if with_fields and (table := domain.collect(found.moments)) is not None:
                fields = {"smoothed_mean": table[:, 0], "smoothed_spread": np.sqrt(table[:, 1])}
                self._smoothed_output.add_fields(left.cycle, self._time(left.cycle), fields)

    def _shown(self, states: Array) -> Array:
        """A program's states have zeros on land, which are not the model's."""
        layout = self.experiment.layout
        if not self.experiment.prior or layout.active is None:
            return states
        return np.where(layout.water, states, np.nan)

    def _at_points(self, ensemble: Ensemble) -> Array:
        return ensemble.gather(ensemble.evaluate(lambda states: states[:, self._watched]))

    def _time(self, cycle: int) -> float:
        return float(self.experiment.time_at(self.job.feed.end(cycle)))

    def _summary(self) -> dict[str, Any]:
        experiment, series, ensemble = self.experiment, self.history.series, self.job.state.ensemble
        ranks = self.comm.sum_counts(self.history.rank_counts)
        means = self.history.means(experiment.run.burn_in)
        for name in experiment.parameters.each:  # the summary has their last values instead
            del means[series_of(name, "mean")], means[series_of(name, "spread")]
        means = {name: mean for name, mean in means.items() if not name.startswith("error_scale_")}
        errors, estimate = (
            self.comm.on_root(self.job.error_estimates),
            self.job.engine.setup.evidence,
        )
        variables: dict[str, dict[str, float | None]] = {}
        for key, (name, score) in self._variable_series.items():
            variables.setdefault(name, {})[score] = means.pop(key, None)
        return {
            "format_version": FORMAT_VERSION,
            "hpcpf_version": __version__,
            "model": experiment.model_name,
            "filter": experiment.filter_name,
            "particles": ensemble.size,
            "cycles": self.history.cycles,
            "burn_in": experiment.run.burn_in,
            **self._dates(),
            **dict.fromkeys(("rmse", "mse", "crps")),
            **means,
            "log_evidence": self.job.state.log_evidence,
            **({"evidence_from": estimate.value} if estimate else {}),
            **({"variables": variables} if variables and "spread" in series else {}),
            **self._forecasts,
            "rank_flatness": flatness(ranks) if "rmse" in series else None,
            "observations": self.ledger.counts(),
            "failed_particles": int(series["failed_particles"].sum()),
            "clipped_values": int(np.nansum(series.get("clipped_values", 0))),
            **({"outliers": int(np.nansum(series["outliers"]))} if "outliers" in series else {}),
            **({"observation_errors": errors} if errors else {}),
            "unconverged": int(np.nansum(series.get("unconverged", 0))),
            "collapsed_cycles": collapsed(series["ess"], ensemble.size),
            "lost_cycles": int(np.nansum(series.get("lost", 0))) if "spread" in series else None,
            **(
                {"parameters": estimates(experiment.parameters, ensemble)}
                if experiment.parameters
                else {}
            ),
            **experiment.filter.choices(experiment.needs_met),
            **({"account": account} if (account := self._account()) else {}),
            "ranks": self.comm.size,
            "timers": self.timers.means(),
            "wall_seconds": self.timers.elapsed + sum(self.timers.earlier.values()),
        }

    def _dates(self) -> dict[str, dict[str, str]]:
        if not (dating := self.output.dating):
            return {}
        start, end = dating.texts([self._time(0), self._time(self.history.cycles)])
        return {"dates": {"start": start, "end": end}}

    def _account(self) -> list[dict[str, str]]:
        """Of the state and the observations, where those come from files."""
        layout, timetable = self.experiment.layout, self.job.inputs.timetable
        records = account_of(layout).records() if layout.analysed[0].sources else []
        return records + (timetable.given.table.account.records() if timetable else [])

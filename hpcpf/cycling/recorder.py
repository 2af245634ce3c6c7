"""Scoring each cycle, and writing the run's folder."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcpf.cycling.resume import RunState
from hpcpf.diagnostics import performance
from hpcpf.diagnostics.alarm import Innovations
from hpcpf.diagnostics.history import (
    DESCRIPTIONS,
    PARAMETER_SERIES,
    VARIABLE_SERIES,
    closing_warnings,
    collapsed,
    flatness,
    series_of,
    series_of_variable,
)
from hpcpf.diagnostics.scores import StateScores, VariableScores, score_departures, score_state
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import DivergenceError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.parameters import moments
from hpcpf.geometry.layout import Field
from hpcpf.kernels.arrays import Array
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.background import Writer
from hpcpf.storage.files import FORMAT_VERSION, write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.output import Output, Particles
from hpcpf.version import __version__


class Recorder:
    """Every method is called on all ranks; the root writes."""

    def __init__(
        self, experiment: Experiment, state: RunState, folder: RunFolder, timers: Timers
    ) -> None:
        self.experiment, self.folder = experiment, folder
        self.timers, self.comm = timers, timers.comm
        self.ensemble, self.history, self.feed = state.ensemble, state.history, state.feed
        layout, points = experiment.layout, experiment.output.flat_points(experiment.layout)
        built_in = not (experiment.choices["model"].file or experiment.prior)
        alone = built_in and not any(choice.file for choice in experiment.choices.values())
        self.output = Output(
            folder,
            layout.changed(_timeless) if experiment.prior else layout,
            built_in,
            points,
            Writer(alone),
        )
        #: the elements of the state at which every particle is recorded
        self._watched = np.concatenate([own.start + points for own in layout.slices.values()])
        several = len(layout.analysed) > 1
        self._by_variable = VariableScores(layout, state.domain) if several else None
        #: the variable and the score of each of its series
        self._variable_series = {
            series_of_variable(field.name, score): (field.name, score)
            for field in layout.analysed
            for score in VARIABLE_SERIES * several
        }

    def score_forecast(self, cycle: Cycle) -> Innovations | None:
        state = score_state(self.ensemble, cycle.domain, self.feed.truth)
        cycle.scores |= {f"forecast_{name}": value for name, value in state.means.items()}
        self._score_variables(cycle, state, "forecast_")
        self._forecast = self._particles()
        cycle.scores["forecast_ess"] = self.ensemble.ess
        if not len(cycle.observations):
            return None
        scores, found = score_departures(self.ensemble, cycle.domain, state, cycle.observations)
        names = ("innovation_mean", "innovation_rms", "innovation_ratio")
        cycle.scores |= zip(names, scores, strict=True)
        return found

    def score_analysis(self, cycle: Cycle) -> None:
        with np.errstate(all="ignore"):
            state = self._analysis = score_state(self.ensemble, cycle.domain, self.feed.truth)
        if not math.isfinite(sum(state.means.values())):
            raise DivergenceError(
                f"the analysis at step {cycle.last_step} (cycle {cycle.number}) is not finite. "
                "Check the filter's options and observations.error_std."
            )
        cycle.scores |= state.means
        self._score_variables(cycle, state, "")
        cycle.scores.setdefault("ess", self.ensemble.ess)
        cycle.scores.setdefault("failed_particles", 0)
        if len(cycle.observations):
            mean, rms, _ = score_departures(self.ensemble, cycle.domain, state, cycle.observations)[
                0
            ]
            cycle.scores |= {"residual_mean": mean, "residual_rms": rms}

    def record(self, cycle: Cycle) -> None:
        """Keep the scores of a cycle whose analysis has been scored, and its fields if due."""
        state = self._analysis
        estimates = {
            series_of(name, part): value
            for name, parts in self._parameters().items()
            for part, value in parts.items()
        }
        self.history.append(cycle.scores | estimates)
        if cycle.number > self.experiment.run.burn_in:
            self.history.rank_counts += state.rank_counts
        every = self.experiment.output.fields_every
        if every and cycle.number % every == 0:
            self._save_fields(cycle, state)

    def flush_fields(self) -> None:
        with self.timers("output"):
            self.comm.on_root(self.output.flush_fields)

    def write_diagnostics(self) -> None:
        history = self.history
        with self.timers("output"):
            times = np.array([self._time(number + 1) for number in range(history.cycles)])
            counts = self.comm.sum_counts(history.rank_counts)
            series, meanings = history.series, dict(DESCRIPTIONS)
            for key, (name, score) in self._variable_series.items():
                meanings[key] = f"{DESCRIPTIONS[score]} of {name}"
            for name, truth in self.experiment.true_parameters.items():
                if truth is not None:
                    series[series_of(name, "truth")] = np.full(len(times), truth)
                for part, meaning in PARAMETER_SERIES.items():
                    meanings[series_of(name, part)] = meaning.format(name)
            self.comm.on_root(
                lambda: self.output.write_diagnostics(times, series, meanings, counts)
            )

    def finish(self, warnings: list[str]) -> dict[str, Any]:
        """Write what remains, the summary last, and return that."""
        ensemble, folder = self.ensemble, self.folder
        self.write_diagnostics()
        with self.timers("output"):
            batches = ((first, self._shown(part)) for first, part in ensemble.stream_to_root())
            if self.comm.is_root:
                named = dict(
                    zip(self.experiment.parameters.each, ensemble.parameters.T, strict=True)
                )
                self.output.write_ensemble(
                    self._time(self.history.cycles), ensemble.log_weights, batches, named
                )
            else:
                list(batches)
            self.comm.together(lambda: self.feed.finish(folder))
        summary = self._summary()
        summary["warnings"] = warnings + closing_warnings(summary)
        spent = {"format_version": FORMAT_VERSION, "ranks": performance.by_rank(self.timers)}
        self.comm.on_root(lambda: write_text(folder.performance, json.dumps(spent) + "\n"))
        self.comm.on_root(lambda: write_text(folder.summary, json.dumps(summary, indent=2) + "\n"))
        return summary

    def _score_variables(self, cycle: Cycle, state: StateScores, stage: str) -> None:
        if self._by_variable:
            for (name, score), value in self._by_variable(state, self.feed.truth).items():
                cycle.scores[series_of_variable(name, stage + score)] = value

    def _save_fields(self, cycle: Cycle, state: StateScores) -> None:
        table = cycle.domain.collect(
            np.column_stack([state.moments, *cycle.maps.values()]) if cycle.maps else state.moments
        )
        particles = Particles(self._forecast, self._particles(), self.ensemble.weights)
        if table is not None:
            fields = {"mean": table[:, 0], "spread": np.sqrt(table[:, 1], out=table[:, 1])}
            fields |= {} if self.feed.truth is None else {"truth": self._shown(self.feed.truth)}
            fields |= zip(cycle.maps, table.T[2:], strict=True)
            self.output.add_fields(cycle.number, self._time(cycle.number), fields, particles)

    def _parameters(self) -> dict[str, dict[str, float]]:
        """Each one's mean and spread as they are now."""
        if not self.experiment.parameters:
            return {}
        both = zip(*moments(self.ensemble.parameters, self.ensemble.weights), strict=True)
        return {
            name: {"mean": float(mean), "spread": float(spread)}
            for name, (mean, spread) in zip(self.experiment.parameters.each, both, strict=True)
        }

    def _shown(self, states: Array) -> Array:
        """A program's states have zeros on land, which are not the model's."""
        active = self.experiment.layout.active if self.experiment.prior else None
        return states if active is None else np.where(active, states, np.nan)

    def _particles(self) -> Array:
        return self.ensemble.gather(self.ensemble.evaluate(lambda states: states[:, self._watched]))

    def _time(self, cycle: int) -> float:
        return float(self.experiment.time_at(self.feed.end(cycle)))

    def _summary(self) -> dict[str, Any]:
        experiment, series = self.experiment, self.history.series
        ranks = self.comm.sum_counts(self.history.rank_counts)
        means = self.history.means(experiment.run.burn_in)
        for name in experiment.parameters.each:  # the summary has their last values instead
            del means[series_of(name, "mean")], means[series_of(name, "spread")]
        variables: dict[str, dict[str, float | None]] = {}
        for key, (name, score) in self._variable_series.items():
            variables.setdefault(name, {})[score] = means.pop(key, None)
        return {
            "format_version": FORMAT_VERSION,
            "hpcpf_version": __version__,
            "model": experiment.model_name,
            "filter": experiment.filter_name,
            "particles": self.ensemble.size,
            "cycles": self.history.cycles,
            "burn_in": experiment.run.burn_in,
            **dict.fromkeys(("rmse", "mse", "crps")),
            **means,
            **({"variables": variables} if variables else {}),
            "rank_flatness": flatness(ranks) if "rmse" in series else None,
            "observations": self.feed.counts(),
            "failed_particles": int(series["failed_particles"].sum()),
            "clipped_values": int(np.nansum(series.get("clipped_values", 0))),
            "unconverged": int(np.nansum(series.get("unconverged", 0))),
            "collapsed_cycles": collapsed(series["ess"], self.ensemble.size),
            "lost_cycles": int(np.nansum(series.get("lost", 0))),
            **({"parameters": self._parameters()} if experiment.parameters else {}),
            **experiment.filter.choices(experiment.offers),
            "ranks": self.comm.size,
            "timers": self.timers.means(),
            "wall_seconds": self.timers.elapsed + sum(self.timers.earlier.values()),
        }


def _timeless(field: Field) -> Field:
    """Without dimensions of length 1, such as the time of a program's first restart file."""
    kept = (*field.axes, *field.points.dimensions)
    return replace(field, sizes={name: n for name, n in field.sizes.items() if name in kept})

"""One analysis with no model, of an ensemble that has been read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hpcpf.diagnostics.history import closing_warnings, collapsed
from hpcpf.diagnostics.scores import score_state
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.distribution import root_keeps
from hpcpf.engine.plausibility import other_times, stray_departures
from hpcpf.engine.predictions import Augmentation
from hpcpf.engine.screening import Feedback, Screening
from hpcpf.engine.step import AnalysisStep
from hpcpf.engine.streaming import StreamedStep
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.stored import StoredEnsemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError, RunError
from hpcpf.filters.cycle import Cycle
from hpcpf.formats.clock import Clock
from hpcpf.formats.observations.formats import read_sets
from hpcpf.formats.observations.request import Request
from hpcpf.geometry.layout import Layout
from hpcpf.intake.placed import PlacedObservations, read_on_root
from hpcpf.kernels.arrays import Array
from hpcpf.observations.batch import Observations
from hpcpf.observations.status import Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.analysis import AnalysisSettings
from hpcpf.settings.validation import state_warnings
from hpcpf.storage.estimates import require_fitting
from hpcpf.storage.files import FORMAT_VERSION
from hpcpf.version import __version__


@dataclass
class Outcome:
    summary: dict[str, Any]
    feedback: Feedback
    #: all of the summary's but those that close it
    warnings: list[str] = field(default_factory=list)
    #: what `radius = "auto"` and `inflation = "auto"` hand to the next analysis
    estimates: dict[str, Array] = field(default_factory=dict)

    def warn(self, more: Sequence[str]) -> None:
        self.summary["warnings"][len(self.warnings) : len(self.warnings)] = more
        self.warnings += more


@dataclass(frozen=True)
class _Spread:
    """The scores of a state with no truth."""

    ensemble: Ensemble

    def score_forecast(self, cycle: Cycle) -> None:
        self._note("forecast_spread", cycle)

    def score_analysis(self, cycle: Cycle) -> None:
        cycle.scores.setdefault("ess", self.ensemble.ess)
        self._note("spread", cycle)
        if not math.isfinite(cycle.scores["spread"]):
            raise RunError("the analysis is not finite. Check the filter's options and the errors.")

    def _note(self, name: str, cycle: Cycle) -> None:
        if not isinstance(self.ensemble, StoredEnsemble):  # whose one pass finds both
            with np.errstate(all="ignore"):
                cycle.scores[name] = score_state(self.ensemble, cycle.domain, None).means["spread"]


def place(
    settings: AnalysisSettings,
    layout: Layout,
    clock: Clock | None,
    comm: Communicator,
    columns: Any = None,
    for_all: bool = True,
) -> PlacedObservations:
    """The root reads the observations, from `columns` if there are any and else from the files.

    `clock` is the state's, if it has one. Unless they are `for_all` ranks, the root may keep them.
    """
    sets = settings.observations.each

    def read() -> PlacedObservations:
        requests = [Request(layout, each, False, clock) for each in sets]
        table = read_sets(requests, columns)
        windows = np.array([each.window for each in sets])[table.sets]
        times = None
        if not requests[0].places_in_time:
            if windows.any() and not (clock and table.clock):
                lacking = (
                    "the observations have no dates"
                    if clock
                    else "the prior's files do not give its date"
                )
                raise InputError(
                    f"observations.window cannot be applied, since {lacking}. Remove it."
                )
            if "time" in table.columns:
                times = table.columns.pop("time")
                table.warnings += other_times(table, times, clock, windows)
        steps = np.zeros(len(table), np.int64)
        return PlacedObservations(table, layout, steps, sets, settings.observations, times)

    method, operator = (settings.choices[name].instance for name in ("filter", "operator"))
    keep = not for_all and root_keeps(method, operator, settings.observations, comm)
    return read_on_root(comm, read, keep)


def _with_predictions(
    ensemble: Ensemble, observations: Observations, given: PlacedObservations
) -> Observations:
    """Lengthen the states by the predictions that the user has supplied, if there are any."""
    table = given.table
    if table.predicted is None or np.isnan(supplied := table.predicted[given.rows]).all():
        return observations
    if supplied.shape[1] != ensemble.size:
        raise InputError(
            f"{table.origin} has predictions of {supplied.shape[1]} members, and the prior has "
            f"{ensemble.size}. Check observations.predicted, or the columns predicted_1 and on."
        )
    longer = Augmentation.of(observations, ~np.isnan(supplied[:, 0]), given.variables(slice(None)))
    columns = supplied[longer.items, ensemble.mine.start : ensemble.mine.stop].T.copy()
    longer.sample(ensemble, np.isnan(supplied[longer.items, 0]), columns)
    ensemble.states = np.hstack([ensemble.states, columns])
    return longer.observations


def analyse(
    settings: AnalysisSettings,
    ensemble: Ensemble,
    layout: Layout,
    given: PlacedObservations,
    timers: Timers,
    weighted: bool,
    estimates: Mapping[str, Array],
) -> Outcome:
    """Update `ensemble`, which ends with equal weights unless it may be `weighted`."""
    settings.require_suitable(ensemble.size, layout)
    everything, chosen = slice(None), settings.choices["filter"]
    observer = settings.observations.observer(
        given.network(layout, everything), settings.choices["operator"].instance, given.std
    ).kept_by_root(ensemble.comm if given.at_root else None)
    domain = Domain(ensemble.comm, ensemble.size, layout)
    digest = observer.from_all(lambda: given.digest(everything))
    # A script that cycles would otherwise get the same random numbers at every analysis.
    seed = settings.seed + int.from_bytes(digest[:8], "little")
    observations = _with_predictions(ensemble, Observations(observer, given.values), given)
    settings.require_suitable(ensemble.size, observations.observer.network.layout)
    carried = chosen.instance.carry(domain.counts[domain.comm.rank])
    cycle = Cycle(1, range(1, 1), observations, None, domain, seed, timers, carried)
    some = np.linspace(0, layout.state_size - 1, 37).astype(np.int64)
    places = (
        np.nan_to_num(layout.places(some)).ravel() if chosen.instance.estimated else np.zeros(1)
    )
    estimates = estimates if chosen.instance.estimated else {}
    require_fitting(estimates, layout.state_size, places)
    for name, values in estimates.items():
        if name == "log_inflation":
            carried[name] = np.array(values, float)[domain.items]
        else:
            cycle.kept[name] = np.array(values, float)
    screening = Screening(cycle, given.withheld, settings.observations, (given.table, given.rows))
    feedback = Feedback(given, settings.observations)
    step = StreamedStep if isinstance(ensemble, StoredEnsemble) else AnalysisStep
    step(chosen, _Spread(ensemble), not weighted)(ensemble, cycle, screening)
    feedback.note(everything, screening)
    observer.from_all(feedback.require_some)
    cycle.scores |= observer.from_all(lambda: _departure_scores(screening))
    if observer.is_linear_gaussian:
        used = screening.status == Status.USED
        means, variances = screening.moments[used, :2].T
        strays = partial(stray_departures, given.table, given.rows[used], means, variances)
        cycle.warnings += observer.from_all(strays)
    summary = {
        "format_version": FORMAT_VERSION,
        "hpcpf_version": __version__,
        "filter": chosen.label,
        "particles": ensemble.size,
        "cycles": 1,
        **dict.fromkeys(("rmse", "mse", "crps")),
        "clipped_values": 0,
        **cycle.scores,
        "observations": observer.from_all(feedback.counts),
        "collapsed_cycles": collapsed(cycle.scores["ess"], ensemble.size),
        "lost_cycles": int(cycle.scores.get("lost", 0)),
        **chosen.instance.choices(settings.offers(ensemble.size)),
    }
    if not any(summary["observations"].values()):
        cycle.warnings.append(f"{given.table.origin} has no observations: the prior stays as it is")
    outcome = Outcome(summary | {"warnings": closing_warnings(summary)}, feedback)
    outcome.estimates = {
        key: cycle.kept[key] for key in ("radius", "inflation") if key in cycle.kept
    }
    if "log_inflation" in carried:
        outcome.estimates["places"] = places
        outcome.estimates["log_inflation"] = domain.share(carried["log_inflation"])
    outcome.warn(state_warnings(chosen, layout) + given.table.warnings + cycle.warnings)
    return outcome


def _departure_scores(screening: Screening) -> dict[str, float]:
    scores, used = {}, screening.status == Status.USED
    for name, column in (("innovation", 0), ("residual", 2)) if used.any() else ():
        departures = (screening.offered.values - screening.moments[:, column])[used]
        scores[f"{name}_mean"] = float(departures.mean())
        scores[f"{name}_rms"] = float(np.sqrt(np.mean(departures**2)))
    return scores

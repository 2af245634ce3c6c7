"""One analysis with no model, of an ensemble that has been read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.diagnostics.history import closing_warnings, collapsed
from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.batch import Batch
from hpcpf.engine.distribution import may_divide
from hpcpf.engine.engine import Engine
from hpcpf.engine.plausibility import stray_departures
from hpcpf.engine.setup import Setup
from hpcpf.engine.stage import Analysis
from hpcpf.engine.state import State
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError
from hpcpf.filters.cycle import Cycle
from hpcpf.formats.clock import Clock
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table
from hpcpf.formats.states.findings import account_of
from hpcpf.geometry.layout import Layout
from hpcpf.intake.feedback import Feedback
from hpcpf.intake.placed import PlacedObservations, read_and_place
from hpcpf.intake.windows import apply_windows, other_times
from hpcpf.kernels.arrays import Array
from hpcpf.observations.estimates.report import summary_of
from hpcpf.observations.status import Status
from hpcpf.offline.estimates import estimates_of, recalled
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.holding import Holding
from hpcpf.settings.analysis import AnalysisSettings
from hpcpf.settings.random_models import likelihood_warnings
from hpcpf.settings.validation import state_warnings
from hpcpf.storage.files import FORMAT_VERSION
from hpcpf.version import __version__


@dataclass
class Outcome:
    summary: dict[str, Any]
    feedback: Feedback
    #: all of the summary's but those that close it
    warnings: list[str] = field(default_factory=list)
    #: what the options that are "auto" hand to the next analysis
    estimates: dict[str, Array] = field(default_factory=dict)

    def warn(self, more: Sequence[str]) -> None:
        self.summary["warnings"][len(self.warnings) : len(self.warnings)] = more
        self.warnings += more


def place(
    settings: AnalysisSettings,
    layout: Layout,
    clock: Clock | None,
    comm: Communicator,
    columns: Any = None,
    for_all: bool = True,
) -> PlacedObservations:
    """Read the observations, from `columns` if there are any and else from the files.

    `clock` is the state's, if it has one. Unless they are `for_all` ranks, they may be divided.
    """
    sets = settings.observations.each
    requests = [Request(layout, each, False, clock) for each in sets]

    def placed(table: Table) -> PlacedObservations:
        windows = np.array([each.window for each in sets])[table.sets]
        times = None
        if not requests[0].places_in_time:
            if table.holding.anywhere(windows > 0) and not (clock and table.clock):
                problem = (
                    "the observations have no dates. Say what gives them in observations.columns, "
                    "or remove it"
                    if clock
                    else "the prior's files do not give its date. Set prior.date, or remove it"
                )
                raise InputError(f"observations.window cannot be applied, since {problem}.")
            if "time" in table.columns:
                times = table.columns.pop("time")
                apply_windows(table, times, sets)
                table.warn(*other_times(table, times, clock, windows))
        steps = np.zeros(len(table), np.int64)
        return PlacedObservations(table, layout, steps, sets, settings.observations, times)

    method, operator = (settings.choices[name].instance for name in ("filter", "operator"))
    divide = not for_all and may_divide(method, operator, settings.observations, comm)
    return read_and_place(requests, placed, comm, divide, columns)


def analyse(
    settings: AnalysisSettings,
    ensemble: Ensemble,
    layout: Layout,
    given: PlacedObservations,
    timers: Timers,
    weighted: bool,
    estimates: dict[str, Array],
) -> Outcome:
    """Update `ensemble`, which ends with equal weights unless it may be `weighted`.

    The earlier `estimates` are emptied once they have been read, since one is as large as a state.
    """
    settings.require_suitable(ensemble.size, layout)
    everything, chosen = slice(None), settings.choices["filter"]
    observer = settings.observations.observer(
        given.network(layout, everything), settings.choices["operator"].instance, given.std
    ).held(given.holding_of(everything))
    domain = Domain(ensemble.comm, ensemble.size, layout)
    digest = given.digest(everything)
    digest = given.holding.comm.from_root(lambda: digest)
    # A script that cycles would otherwise get the same random numbers at every analysis.
    seed = settings.seed + int.from_bytes(digest[:8], "little")
    setup = Setup(chosen, domain, settings.observations, seed, seed, equal_weights=not weighted)
    memory = recalled(chosen.instance, estimates, domain, any(setup.estimated_sets))
    estimates.clear()
    engine, account = Engine(setup, State(ensemble, memory), timers), _Account(given, settings)
    engine.listeners.append(account)
    cycle, feedback = engine.assimilate(Batch.of(given, everything, observer)), account.feedback
    summary = {
        "format_version": FORMAT_VERSION,
        "hpcpf_version": __version__,
        "filter": chosen.label,
        "particles": ensemble.size,
        "cycles": 1,
        **dict.fromkeys(("rmse", "mse", "crps")),
        "clipped_values": 0,
        **{name: v for name, v in cycle.scores.items() if not name.startswith("error_scale_")},
        "observations": feedback.counts(ensemble.comm),
        "collapsed_cycles": collapsed(cycle.scores["ess"], ensemble.size),
        "lost_cycles": int(cycle.scores.get("lost", 0)),
        **chosen.instance.choices(settings.needs_met(ensemble.size)),
        "account": account_of(layout).records() + given.table.account.records(),
    }
    if summary.get("vertical_radius") == np.inf:  # which JSON cannot hold
        summary["vertical_radius"] = None
    if errors := ensemble.comm.on_root(lambda: summary_of(memory.errors, layout, True)):
        summary |= {"observation_errors": errors, "outliers": int(summary.get("outliers", 0))}
    if not any(summary["observations"].values()):
        cycle.warnings.append(f"{given.table.origin} has no observations: the prior stays as it is")
    outcome = Outcome(summary | {"warnings": closing_warnings(summary)}, feedback)
    outcome.estimates = estimates_of(memory, domain, errors, ensemble.comm)
    outcome.warn(likelihood_warnings(chosen, settings.observations))
    outcome.warn(state_warnings(chosen, layout) + given.table.warnings + cycle.warnings)
    return outcome


class _Account:
    """The engine's listener: it fills the feedback, and scores the departures."""

    def __init__(self, given: PlacedObservations, settings: AnalysisSettings) -> None:
        self.given, self.options = given, settings.observations

    @cached_property
    def feedback(self) -> Feedback:
        """It takes no memory until the filter has freed its own."""
        return Feedback(self.given, self.options)

    def forecast_made(self, ensemble: Ensemble, cycle: Cycle) -> None:
        pass

    def analysis_made(self, analysis: Analysis) -> None:
        screened, observer = analysis.findings.screened, analysis.batch.observations.observer
        assert screened is not None
        self.feedback.note(slice(None), screened.status, screened.moments)
        self.feedback.require_some(analysis.ensemble.comm)
        analysis.cycle.scores |= observer.holding.jointly(self._departure_scores)
        if observer.is_linear_gaussian and not analysis.findings.errors:
            analysis.cycle.warnings += observer.holding.jointly(self._strays)

    def _departure_scores(self, holding: Holding) -> dict[str, float]:
        scores: dict[str, float] = {}
        if holding.anywhere(used := self.feedback.status == Status.USED):
            of = holding.among(used).from_all
            for name, column in (("innovation", 0), ("residual", 2)):
                departures = (self.given.values - self.feedback.moments[:, column])[used]
                scores[f"{name}_mean"] = float(of(np.mean, departures))
                scores[f"{name}_rms"] = float(np.sqrt(of(np.mean, departures**2)))
        return scores

    def _strays(self, holding: Holding) -> list[str]:
        used = self.feedback.status == Status.USED
        means, variances = self.feedback.moments[used, :2].T
        return stray_departures(
            self.given.table, self.given.rows[used], means, variances, holding.among(used)
        )

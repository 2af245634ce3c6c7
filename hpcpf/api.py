"""The functions that Python programs call."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcpf.cycling.forecasts.outlook import Request, issue
from hpcpf.cycling.run import Run
from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.redistribution import regroup
from hpcpf.errors import InputError
from hpcpf.fitting.fit import Fit
from hpcpf.fitting.plan import load_fit
from hpcpf.formats.states.datasets import is_dataset, layout_of
from hpcpf.formats.states.settings import Reading, variable_settings
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.offline import analysis as offline
from hpcpf.offline.coordinates import suited_dataset
from hpcpf.offline.in_memory import ArrayMembers, DatasetMembers
from hpcpf.options import build
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.exits import NoEarlyExit
from hpcpf.parallel.watchdog import PATIENCE_SECONDS, watchdog
from hpcpf.parallel.world import borrowed, launched_ranks
from hpcpf.settings.analysis import load_analysis
from hpcpf.settings.experiment import faults_of_model, load, load_on_all
from hpcpf.settings.loading import combine
from hpcpf.storage.estimates import read_estimates
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import Results

PathLike = str | os.PathLike[str]


def run(
    experiment: PathLike | Mapping[str, Any],
    output: PathLike,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Results:
    """Run an experiment, write it to the folder `output`, and return its `Results`.

    :param experiment: a preset's name, a TOML file, or the same tables as nested dicts. A class
        may stand wherever the name of a model, an operator or a filter may.
    :param settings: changes to the experiment, as with `--set`: `{"ensemble.size": 64}`.
    :param comm: an mpi4py communicator, all of whose ranks must make this call. By default, these
        are all the ranks that were launched.
    :param resume: go on from the folder's checkpoint, or start if it has none.
    :param overwrite: replace a run that the folder holds.
    """
    with borrowed(launched_ranks() if comm is None else comm) as ranks, NoEarlyExit(ranks.rank):
        chosen = load_on_all(experiment, settings or {}, ranks, load)
        ranks.require_same(chosen.seed, "seeds")
        with (
            watchdog(ranks, chosen.run.watchdog, "go on with resume=True") as notes,
            Run(chosen, ranks, RunFolder(Path(output)), overwrite, resume) as run,
        ):
            _warn(notes + run.warnings + run.job.state.warnings, ranks)
            summary = run.complete(lambda cycle: _warn(cycle.warnings, ranks))
            _warn(run.closing, ranks)
        return Results(Path(output).absolute(), summary)


def fit(
    experiment: PathLike | Mapping[str, Any],
    output: PathLike,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Results:
    """Fit an experiment's `[parameters]`, as `hpcpf fit` does. The arguments are those of `run`.

    The `Results` have the `summary`, the `posterior` and the `simulations`.
    """
    with borrowed(launched_ranks() if comm is None else comm) as ranks, NoEarlyExit(ranks.rank):
        plan = load_on_all(experiment, settings or {}, ranks, load_fit)
        ranks.require_same(plan.experiment.seed, "seeds")
        with (
            watchdog(ranks, plan.experiment.run.watchdog, "go on with resume=True") as notes,
            Fit(plan, ranks, RunFolder(Path(output)), overwrite, resume) as job,
        ):
            _warn(notes + job.warnings, ranks)
            summary = job.complete()
            _warn(summary["warnings"][len(job.warnings) :], ranks)
        return Results(Path(output).absolute(), summary)


def forecast(
    run: PathLike,
    output: PathLike,
    steps: int,
    settings: Mapping[str, Any] | None = None,
    *,
    every: int = 0,
    at: Sequence[int] = (),
    comm: Any = None,
    overwrite: bool = False,
) -> Results:
    """Go on from the finished run in the folder `run`, as `hpcpf forecast` does.

    The `Results` have the `forecast`, which is written to the folder `output`.

    :param steps: how many model steps ahead.
    :param settings: changes to keys of `[forecast]` and `[forcing]`, such as `forcing.file`.
    :param every: the steps between the times that are written; 0 for the command's default.
    :param at: or else the steps ahead at which observations are expected.
    :param comm: as for `run`.
    :param overwrite: replace what the folder `output` holds.
    """
    folders = RunFolder(Path(run)), RunFolder(Path(output))
    with (
        borrowed(launched_ranks() if comm is None else comm) as ranks,
        NoEarlyExit(ranks.rank),
        watchdog(ranks, PATIENCE_SECONDS, "run it again") as notes,
    ):
        summary = issue(Request(*folders, steps, every, at, settings or {}, overwrite), ranks)
        _warn(notes + summary["warnings"], ranks)
        return Results(Path(output).absolute(), summary)


@dataclass(frozen=True)
class Analysis:
    """What `analyse` returns."""

    #: this rank's analysed members, in the form in which they came: an array, or a Dataset
    states: Any
    #: the logarithms of their weights, which add up to 1 over all ranks
    log_weights: Array
    #: what became of each observation: the columns of feedback.csv
    feedback: dict[str, np.ndarray]
    #: the scores and the warnings
    summary: dict[str, Any]
    #: what an "auto" inflation or radius has learnt, to pass to the next analysis
    estimates: dict[str, Array] = field(default_factory=dict)


def analyse(
    states: Any,
    grid: Grid | Layout | Sequence[str] | None = None,
    observations: PathLike | Mapping[str, Any] | None = None,
    filter: str | type | Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Any = None,
    log_weights: ArrayLike | None = None,
    estimates: PathLike | Mapping[str, Array] | None = None,
) -> Analysis:
    """Assimilate observations into an ensemble in memory, once, and return an `Analysis`.

    :param states: this rank's members, any number of them. They lie along the first axis of an
        array, with NaN on land, or along the dimension `realization` of an xarray Dataset.
    :param grid: for an array, a `Grid` or what `describe` returns. For a Dataset, the names of the
        variables to analyse, or None for all that have members.
    :param observations: a file, or a dict or data frame with the columns of a table of
        observations. Only the first rank's are used.
    :param filter: a filter's name or class, or a `[filter]` table as a dict.
    :param settings: `seed`, and keys that start with `observations.`, `variables.` or, for a
        Dataset, `prior.`.
    :param comm: an mpi4py communicator, all of whose ranks must make this call. Without it, this
        process works alone.
    :param log_weights: the logarithm of the weight of each of this rank's members. Without them,
        the members of the analysis have equal weights.
    :param estimates: the `estimates` of the analysis before, or their file.
    """
    with borrowed(comm) as ranks:
        if observations is None or filter is None:
            raise InputError('analyse needs observations and a filter, such as filter="letkf".')
        if isinstance(file := estimates, str | os.PathLike):
            estimates = ranks.from_root(lambda: read_estimates(Path(file)))
        if not isinstance(earlier := estimates or {}, Mapping):
            raise InputError("estimates must be an analysis's `estimates`, or their file.")
        columns = None if isinstance(observations, str | os.PathLike) else observations
        tables = {
            "filter": filter if isinstance(filter, Mapping) else {"name": filter},
            "observations": {
                "file": observations if isinstance(observations, str | os.PathLike) else "-"
            },
        }
        chosen = ranks.together(lambda: load_analysis(tables, "analyse", settings or {}, False))
        ranks.require_same(chosen.seed, "seeds")
        chosen = suited_dataset(chosen, states, grid, ranks, columns)
        kind: Any = DatasetMembers if is_dataset(states) else ArrayMembers
        source = ranks.together(lambda: kind(states, grid, chosen))
        logs = ranks.together(lambda: _logs(log_weights, len(source.rows)))
        held: Indices = np.append(0, ranks.allgather(np.array([len(logs)])).cumsum())
        if not held[-1]:
            raise InputError("states has no members. Put them along its first axis.")
        ensemble = Ensemble(ranks, int(held[-1]), source.rows.shape[1])

        def dealt(rows: Array) -> Array:
            return regroup(ranks, rows, held, ensemble.partition.bounds)

        ensemble.states = dealt(source.rows)
        ensemble.reweight(ranks.allgather(logs))
        layout = source.settle(ensemble, dealt)
        given = offline.place(chosen, layout, source.clock, ranks, columns)
        weighted = ranks.anyone(log_weights is not None)
        land = _land(layout)
        ensemble.states[:, land] = 0.0
        outcome = offline.analyse(
            chosen, ensemble, layout, given, Timers(ranks), weighted, dict(earlier)
        )
        _warn(outcome.warnings, ranks)
        ensemble.states[:, land] = np.nan
        mine = regroup(ranks, ensemble.states, ensemble.partition.bounds, held)
        weights = ensemble.log_weights[held[ranks.rank] : held[ranks.rank + 1]]
        return Analysis(
            source.like(mine),
            weights,
            outcome.feedback.columns(),
            outcome.summary,
            outcome.estimates,
        )


def describe(
    dataset: Any,
    variables: Sequence[str],
    auxiliary: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> Layout:
    """Describe a model's state by an xarray Dataset. The result serves as the model's `grid`.

    Each variable's points, levels, mask and bounds are found as `hpcpf analyse` finds them.

    :param variables: the names of the variables to analyse.
    :param auxiliary: those of further variables, which stay with their particle unanalysed.
    :param settings: keys that start with `prior.` or `variables.`, to correct what is found.
    """
    if not is_dataset(dataset):
        raise InputError(f"describe needs an xarray Dataset, not {type(dataset).__name__}.")
    tables = combine({}, "describe", settings or {})
    if unknown := set(tables) - {"prior", "variables"}:
        raise InputError(
            f"describe takes `prior.` and `variables.` settings, not '{min(unknown)}'."
        )
    reading = build(Reading, tables.get("prior", {}), "prior")
    keys = variable_settings(tables.get("variables", {}))
    return layout_of(dataset, variables, auxiliary, reading, keys)


def check_model(model: type | str, **options: Any) -> list[str]:
    """Test a model, and return a sentence for each fault found.

    :param model: its class, or its name as in an experiment.
    :param options: its options, as in the table `[model]`.
    """
    tables = combine({"model": {"name": model, **options}}, "check_model", ())
    return faults_of_model(tables)


def _land(layout: Layout) -> Indices:
    parts = [
        layout.slices[f.name].start + np.flatnonzero(~f.wet)
        for f in layout.analysed
        if f.wet is not None
    ]
    return np.concatenate([np.empty(0, np.int64), *parts])


def _logs(log_weights: ArrayLike | None, count: int) -> Array:
    logs = np.zeros(count) if log_weights is None else np.array(log_weights, float)
    if logs.shape != (count,) or not (logs < np.inf).all():
        raise InputError(f"log_weights needs a number for each of this rank's {count} members.")
    return logs


def _warn(messages: Iterable[str], ranks: Communicator) -> None:
    if ranks.is_root:
        for message in messages:
            warnings.warn(f"hpcpf: {message}", stacklevel=3)

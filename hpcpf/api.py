"""The functions that Python programs call."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import InputError
from hpcpf.experiment import offline
from hpcpf.experiment.in_memory import ArrayMembers, DatasetMembers
from hpcpf.experiment.loop import Run
from hpcpf.formats.states.datasets import is_dataset, layout_of
from hpcpf.formats.states.settings import Reading, variable_settings
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.checker import find_faults
from hpcpf.options import build
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.exits import no_early_exit
from hpcpf.parallel.redistribution import regroup
from hpcpf.parallel.watchdog import watchdog
from hpcpf.parallel.world import borrowed, launched_ranks
from hpcpf.settings.analysis import load_analysis
from hpcpf.settings.experiment import load, model_of
from hpcpf.settings.loading import combine, read_text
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
    """Run a preset, a TOML file or the same tables as nested dicts, into the folder `output`.

    `settings` has dotted keys, like --set. A class may stand wherever a name of one may. All ranks
    of the mpi4py communicator `comm` call this together; by default, all that were launched.
    """
    with borrowed(launched_ranks() if comm is None else comm) as ranks, no_early_exit(ranks.rank):
        origin = "the experiment" if isinstance(experiment, Mapping) else os.fspath(experiment)
        source = (
            experiment
            if isinstance(experiment, Mapping)
            else ranks.on_root(lambda: read_text(origin))
        )
        chosen = ranks.together(lambda: load(source, origin, settings or {}))
        with (
            watchdog(ranks, chosen.run.watchdog, "go on with resume=True") as doubts,
            Run(chosen, ranks, RunFolder(Path(output)), overwrite, resume) as job,
        ):
            _warn(doubts + job.warnings + job.state.warnings, ranks)
            summary = job.complete(lambda cycle: _warn(cycle.warnings, ranks))
            _warn(job.closing, ranks)
        return Results(Path(output).absolute(), summary)


@dataclass(frozen=True)
class Analysis:
    #: this rank's members, as they came: an array of the same shape, or a Dataset
    states: Any
    #: theirs, normalised over all ranks
    log_weights: Array
    #: the columns of feedback.csv
    feedback: dict[str, np.ndarray]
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
    """One analysis of `states`, which has a member along its first axis and NaN on land.

    `states` may also be an xarray Dataset with members along `realization`. In place of a `grid`
    it takes the names of the variables to analyse, or None for all that have members.

    Each rank of `comm` passes its own members, any number of them; without `comm` this process
    works alone. The first rank's `observations` count: a file, or columns named as in a table.
    `filter` is a name, or a [filter] table. `settings` may hold `seed`, and keys of
    `observations.`, `variables.` and, for a Dataset, `prior.`.
    The analysis has equal weights unless `log_weights` are passed. `estimates` are those of the
    analysis before.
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
        weighted = bool(ranks.sum_counts(np.array([int(log_weights is not None)]))[0])
        land = _land(layout)
        ensemble.states[:, land] = 0.0
        outcome = offline.analyse(chosen, ensemble, layout, given, Timers(ranks), weighted, earlier)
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
    """The state made of these `variables` of an xarray Dataset, to serve as a model's `grid`.

    Their points, levels, masks and bounds are found as in a prior's files. The `auxiliary` ones
    follow their particle, but are not analysed. `settings` may hold `prior.` and `variables.` keys.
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
    """Try a model's class, or its name, and return a sentence for each fault found."""
    tables = combine({"model": {"name": model, **options}}, "check_model", ())
    return find_faults(lambda: model_of(tables).made)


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
    for message in messages if ranks.is_root else ():
        warnings.warn(f"hpcpf: {message}", stacklevel=3)

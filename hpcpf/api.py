"""The functions that Python programs call."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import InputError
from hpcpf.experiment import offline
from hpcpf.experiment.loop import Run
from hpcpf.formats.states.members import take_land
from hpcpf.geometry.grid import Grid, Region, state_shapes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.checker import find_faults
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.redistribution import regroup
from hpcpf.parallel.world import borrowed, launched_ranks
from hpcpf.settings.analysis import load_analysis
from hpcpf.settings.experiment import load, model_of
from hpcpf.settings.loading import combine, read_text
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
    with borrowed(launched_ranks() if comm is None else comm) as ranks:
        origin = "the experiment" if isinstance(experiment, Mapping) else os.fspath(experiment)
        source = (
            experiment
            if isinstance(experiment, Mapping)
            else ranks.on_root(lambda: read_text(origin))
        )
        chosen = ranks.together(lambda: load(source, origin, settings or {}))
        with Run(chosen, ranks, RunFolder(Path(output)), overwrite, resume) as job:
            _warn(job.warnings, ranks)
            summary = job.complete(lambda cycle: _warn(cycle.warnings, ranks))
        return Results(Path(output).absolute(), summary)


@dataclass(frozen=True)
class Analysis:
    #: this rank's members, in the shape in which they came
    states: Array
    #: theirs, normalised over all ranks
    log_weights: Array
    #: the columns of feedback.csv
    feedback: dict[str, np.ndarray]
    summary: dict[str, Any]


def analyse(
    states: ArrayLike,
    grid: Grid,
    observations: PathLike | Mapping[str, Any],
    filter: str | type | Mapping[str, Any],
    settings: Mapping[str, Any] | None = None,
    *,
    comm: Any = None,
    log_weights: ArrayLike | None = None,
) -> Analysis:
    """One analysis of `states`, which has a member along its first axis and NaN on land.

    Each rank of `comm` passes its own members, any number of them; without `comm` this process
    works alone. The first rank's `observations` count: a file, or columns named as in a table.
    `filter` is a name, or a [filter] table. `settings` may hold `seed` and `observations.` keys.
    The analysis has equal weights unless `log_weights` are passed.
    """
    with borrowed(comm) as ranks:
        columns = None if isinstance(observations, str | os.PathLike) else observations
        tables = {
            "filter": filter if isinstance(filter, Mapping) else {"name": filter},
            "observations": {
                "file": observations if isinstance(observations, str | os.PathLike) else "-"
            },
        }
        chosen = ranks.together(lambda: load_analysis(tables, "analyse", settings or {}, False))
        rows, logs = ranks.together(lambda: _rows(states, grid, log_weights))
        held: Indices = np.append(0, ranks.allgather(np.array([len(rows)])).cumsum())
        if not held[-1]:
            raise InputError("states has no members. Put them along its first axis.")
        ensemble = Ensemble(ranks, int(held[-1]), grid.state_size)
        ensemble.states = regroup(ranks, rows, held, ensemble.partition.bounds)
        ensemble.reweight(ranks.allgather(logs))
        land = take_land(ensemble, Region.of(grid), lambda member: "states")
        given = offline.place(chosen, Region.of(grid, land), ranks, columns)
        weighted = bool(ranks.sum_counts(np.array([int(log_weights is not None)]))[0])
        outcome = offline.analyse(chosen, ensemble, given, Timers(ranks), weighted)
        _warn(outcome.warnings, ranks)
        ensemble.states[:, land] = np.nan
        mine = regroup(ranks, ensemble.states, ensemble.partition.bounds, held)
        weights = ensemble.log_weights[held[ranks.rank] : held[ranks.rank + 1]]
        return Analysis(
            mine.reshape(np.shape(states)), weights, outcome.feedback.columns(), outcome.summary
        )


def check_model(model: type | str, **options: Any) -> list[str]:
    """Try a model's class, or its name, and return a sentence for each fault found."""
    tables = combine({"model": {"name": model, **options}}, "check_model", ())
    return find_faults(lambda: model_of(tables).made)


def _rows(states: ArrayLike, grid: Grid, log_weights: ArrayLike | None) -> tuple[Array, Array]:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be an hpcpf.Grid, not {type(grid).__name__}.")
    try:
        values: Array = np.ma.filled(np.ma.asarray(states, float), np.nan)
    except (ValueError, TypeError) as error:
        raise InputError(
            "states must be an array of numbers, with members of one shape."
        ) from error
    shapes = state_shapes(grid)
    if values.shape[1:] not in shapes and values.shape != (0,):
        raise InputError(
            f"states has the shape {values.shape}. After the members, this grid needs "
            f"{' or '.join(map(str, shapes))}."
        )
    logs = np.zeros(len(values)) if log_weights is None else np.array(log_weights, float)
    if logs.shape != (len(values),) or not (logs < np.inf).all():
        raise InputError(
            f"log_weights needs a number for each of this rank's {len(values)} members."
        )
    return values.reshape(len(values), grid.state_size), logs


def _warn(messages: Iterable[str], ranks: Communicator) -> None:
    for message in messages if ranks.is_root else ():
        warnings.warn(f"hpcpf: {message}", stacklevel=3)

"""One run of a case of the stress table, in this process and without a folder."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import common
import numpy as np
from stress_cases import CASES, INSTRUMENTS, TRUE_MODEL, Case
from stress_twin import FlawedTwin, true_states, with_sets

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.inputs import read_inputs
from hpcpf.diagnostics.crps import verify
from hpcpf.diagnostics.history import History, series_of_variable
from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import DivergenceError
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.parallel.communicator import Communicator

PRESET = "lorenz96-letkf"
#: Truths are kept, since a search or a comparison runs each many times.
_TRUTHS: dict[str, Array] = {}


def settings(case: Case, name: str, options: Mapping[str, Any], seed: int) -> Case:
    """`options` are keys of the filter, or whole keys if they have a dot."""
    chosen = {k if "." in k else f"filter.{k}": str(v).lower() for k, v in options.items()}
    own = {key: value for key, value in case.items() if key not in (INSTRUMENTS, TRUE_MODEL)}
    return own | {"filter.name": name, "seed": seed} | chosen


def is_misstated(case: Case) -> bool:
    return any(each.scale != 1 for each in case.get(INSTRUMENTS, ()))


def truthful(case: Case) -> Case:
    """With the errors' standard deviations stated as they are. Other flaws stay."""
    if not is_misstated(case):
        return case
    return case | {INSTRUMENTS: tuple(replace(each, scale=1.0) for each in case[INSTRUMENTS])}


def run_case(
    case: str | Case,
    filter_name: str,
    options: Mapping[str, Any],
    seed: int,
    told_truth: bool = False,
    series: bool = False,
) -> dict[str, Any]:
    """The time mean of every score after the burn-in, `lost_cycles`, `warnings` and `diverged`.

    In a case of several variables, `crps`, `rmse` and `spread` count each in units of the standard
    deviation of its truth. A run that diverges scores infinity in those three. With `series`, the
    scores of every cycle are added under that name.
    """
    case = CASES[case] if isinstance(case, str) else case
    job = _started(truthful(case) if told_truth else case, filter_name, options, seed)
    run, layout = job.experiment.run, job.experiment.layout
    history, diverged = History(run.cycles, job.state.ensemble.size), False
    twin = job.feed if isinstance(job.feed, FlawedTwin) and len(layout.analysed) > 1 else None
    units = {n: float(x.std()) for n, x in layout.fields(twin.truths).items()} if twin else {}
    try:
        for number in range(1, run.cycles + 1):
            scores = job.step(number).scores
            if twin:
                scores = scores | _without_units(job, scores, twin.truths[number], units)
            history.append(scores)
    except DivergenceError:
        diverged = True
    found: dict[str, Any] = {k: v for k, v in history.means(run.burn_in).items() if v is not None}
    if diverged:
        found |= dict.fromkeys(("crps", "rmse", "spread"), math.inf)
    found["lost_cycles"] = int(np.nansum(history.series.get("lost", 0)))
    found |= {"warnings": job.inputs.warnings + job.state.warnings, "diverged": diverged}
    return found | ({"series": history.series} if series else {})


def _started(case: Case, name: str, options: Mapping[str, Any], seed: int) -> Assimilation:
    comm = Communicator()
    inputs = read_inputs(common.load_preset(PRESET, settings(case, name, options, seed)), comm)
    if INSTRUMENTS in case:
        inputs.experiment = with_sets(inputs.experiment, case[INSTRUMENTS])
    job, experiment = Assimilation(inputs, Timers(comm)), inputs.experiment
    job.start()
    if INSTRUMENTS in case:
        if (key := repr((case, seed))) not in _TRUTHS:
            _TRUTHS[key] = true_states(experiment, case.get(TRUE_MODEL, experiment.model))
        job.feed = FlawedTwin(experiment, case[INSTRUMENTS], _TRUTHS[key])
        if TRUE_MODEL in case and experiment.ensemble.initial not in ("climatology", "noise"):
            job.state.ensemble.states += _TRUTHS[key][0] - experiment.first_state
    return job


def _without_units(
    job: Assimilation, scores: Mapping[str, float], truth: Array, units: Mapping[str, float]
) -> dict[str, float]:
    layout: Layout = job.experiment.layout
    columns, weights = job.state.ensemble.states.T.copy(), job.state.ensemble.weights
    crps = layout.fields(verify(columns, weights, weighted_moments(columns, weights), truth)[0])
    found = {series_of_variable(name, "crps"): float(crps[name].mean()) for name in units}
    known = {**scores, **found}
    for score, power in (("crps", 1), ("rmse", 2), ("spread", 2)):
        each = [known[series_of_variable(name, score)] / unit for name, unit in units.items()]
        found[score] = (sum(value**power for value in each) / len(each)) ** (1 / power)
    return found

"""Every pair of features, crossed with a filter of each family.

    python -m tests.crossings.cases FOLDER SAMPLE    prints a digest of each case's results

It runs on any number of ranks, with the inputs that `write_inputs` has put in FOLDER. SAMPLE is
quick, slow or all.
"""

import hashlib
import itertools
import json
import math
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

import hpcpf
from hpcpf.filters.features import Feature, takes
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.filters.traits import Trait
from hpcpf.options import build
from tests.crossings import linear
from tests.crossings.linear import CYCLES, ERROR, FIRST, PLACES, STEPS, VALUES
from tests.release import own

HERE = Path(__file__).parent
EVERYWHERE = {"radius": math.inf, "inflation": 1}
NEAR = {"radius": 4}

#: These give the Kalman filter's answer to a linear problem.
EXACT = {
    "etkf": {"inflation": 1, "rotate": True},
    "letkf": EVERYWHERE,
    "eakf": EVERYWHERE,
    "esmda": EVERYWHERE | {"stages": 2},
    "rerun": EVERYWHERE | {"name": "esmda", "stages": 2, "rerun": True},
    "ienks": EVERYWHERE | {"iterations": 2},
}
FAMILIES = EXACT | {
    "importance": {"name": "bootstrap", "resample_below": 0},
    "none": {},
    "auto": {},
    "enkf": NEAR,
    "bootstrap": {},
    "optimal": {},
    "ewpf": {},
    "tempering": {"stages": 3},
    "location": {},
    "etpf": {},
    "lnetf": NEAR,
    "lpf-block": NEAR,
    "lpf-poterjoy": NEAR,
    "rank-histogram": NEAR,
    "letpf-letkf": NEAR,
    "flow": NEAR | {"steps": 3},
    "score": {"steps": 10},
    "e4dvar": NEAR,
    "pfvar": NEAR,
    "own-filter": {"name": own.Nudged},
    "own-resampling": {"name": own.Flattened},
    "own-transform": {"name": own.Moments},
    "own-local": NEAR | {"name": own.LocalMoments},
    "own-analyse": {"name": own.Wrapped},
}

#: A program takes 20 times as long, so only these run one.
ON_PROGRAMS = ("letkf", "rerun", "auto", "bootstrap", "optimal", "own-analyse")

#: What asks for each feature of the table. Those with no keys are made in `Case.settings`.
KEYS = {
    Feature.LAG: {"filter.lag": 2},
    Feature.PARAMETERS: {
        "parameters.source.mean": 1,
        "parameters.source.std": 0.3,
        "parameters.source.min_spread": 0,
    },
    Feature.WINDOW: {"observations.asynchronous": True},
    Feature.SUPPLIED: {},
    Feature.SCOPES: {"observations.radius": 1e9, "observations.updates": ["u"]},
    Feature.VERTICAL: {"filter.vertical_radius": 1e9},
    Feature.AUTO_RADIUS: {"filter.radius": "auto"},
    Feature.AUTO_INFLATION: {"filter.inflation": "auto"},
    Feature.JITTER: {"filter.jitter": 0.3},
    Feature.TRANSFORM: {"variables.u.minimum": 0, "variables.u.transform": "log"},
    Feature.PROGRAM: {},
    Feature.HALVES: {},
    Feature.EDITS: {},
    Feature.NONLINEAR: {},
    Feature.PREDICT: {},
    Feature.CORRELATED: {
        "observations.error_kind": "exponential",
        "observations.error_length": linear.LENGTH,
    },
    Feature.NOT_GAUSSIAN: {"observations.error_kind": "laplace"},
    Feature.RANDOM_MODEL: {},
    Feature.PATHS: {"smoother.method": "ancestral"},
    # No trait stands in the way of these.
    "withhold": {"observations.withhold": 0.3},
    "gross_error": {"observations.gross_error": 1},
    "error scale": {"observations.error_scale": "auto"},
    "bounds": {"variables.u.minimum": 1},
    "quantile": {"variables.u.transform": "quantile"},
    "no scores": {"output.scores": "none"},
}
#: With these, the problem or the analysis is no longer linear.
INEXACT = {
    *(Feature.AUTO_RADIUS, Feature.AUTO_INFLATION, Feature.JITTER),
    *(Feature.NONLINEAR, Feature.NOT_GAUSSIAN, "gross_error", "error scale", "quantile"),
}


@dataclass(frozen=True)
class Case:
    family: str
    features: tuple

    def __str__(self):
        return " ".join([self.family, *(getattr(f, "name", f).lower() for f in self.features)])

    def __contains__(self, feature):
        return feature in self.features

    @property
    def filter_class(self):
        name = FAMILIES[self.family].get("name", self.family)
        return FILTERS.get(name, name)

    @property
    def filter_options(self):
        asked = {key: value for f in self.features for key, value in KEYS[f].items()}
        options = FAMILIES[self.family] | {
            key.removeprefix("filter."): asked[key] for key in asked if key.startswith("filter.")
        }
        return {key: options[key] for key in options if key != "name"}

    @cached_property
    def method(self):
        """None if the filter lacks a key that the features set."""
        with suppress(hpcpf.InputError):
            return build(self.filter_class, self.filter_options, "filter")

    @property
    def by_hand(self):
        return bool({Feature.HALVES, Feature.SUPPLIED, Feature.EDITS} & set(self.features))

    @property
    def is_refused(self):
        """According to the table, and to the few pairs that clash whatever the filter."""
        method, asked = self.method, {f for f in self.features if isinstance(f, Feature)}
        if Feature.TRANSFORM in asked:  # those that cannot take one warn, and only bound
            asked = asked - {Feature.TRANSFORM} | {Feature.NONLINEAR}
        if Feature.SUPPLIED in asked:  # the caller forecasts, and takes care of the window
            asked = asked - {Feature.WINDOW} | {Feature.HALVES}
        on_rows = not method.traits & (Trait.ON_TILES | Trait.FREE_RUN)
        transforms_rows = on_rows and takes(method, Feature.TRANSFORM)
        return (
            not all(takes(method, feature) for feature in asked)
            or (Feature.RANDOM_MODEL in asked and Need.ADJOINT in method.all_needs)
            or {Feature.HALVES, Feature.WINDOW} <= asked
            or ("quantile" in self and Feature.PREDICT in self and transforms_rows)
        )

    @property
    def steps(self):
        """Those that have observations."""
        return range(1, len(VALUES) + 1) if Feature.WINDOW in self else range(STEPS, 7, STEPS)

    def settings(self, inputs):
        logarithmic, layered = Feature.TRANSFORM in self, Feature.VERTICAL in self
        first = inputs / f"first-{logarithmic}-{layered}"
        settings = {
            "filter.name": FAMILIES[self.family].get("name", self.family),
            **{f"filter.{key}": value for key, value in self.filter_options.items()},
            "observations.file": inputs / f"observations-{len(self.steps)}-{layered}.csv",
            "observations.every": STEPS,
            "observations.error_std": ERROR,
            "run.cycles": CYCLES,
            "output.fields_every": 0,
        }
        if Feature.PROGRAM in self:
            program = [sys.executable, "-IS", str(HERE / "program.py"), "{file}", "{steps}"]
            source = "{source}" if Feature.PARAMETERS in self else "1"
            settings |= {
                "model.name": "command",
                "model.command": [*program, source, str(logarithmic)],
                "prior.files": str(first / "*.nc"),
                "prior.variables": ["u"],
            }
        else:
            settings |= {
                "model.name": linear.Simulating if Feature.RANDOM_MODEL in self else linear.Model,
                "model.logarithmic": logarithmic,
                "model.layered": layered,
                "ensemble.file": str(first / "*.nc"),
            }
        if Need.MODEL_ERROR in self.filter_class.needs:
            settings |= {"model_error.kind": "white", "model_error.std": 0.1}
        for feature in self.features:
            settings |= KEYS[feature]
        return settings | self._operator()

    def _operator(self):
        options = {"operator.logarithmic": Feature.TRANSFORM in self}
        if Feature.PREDICT in self:
            curved = {"operator.curved": Feature.NONLINEAR in self}
            return {"observations.operator": linear.Remote} | options | curved
        if Feature.NONLINEAR in self:
            return {"observations.operator": linear.Curved} | options
        return {"observations.operator": "log-abs"} if Feature.TRANSFORM in self else {}


def all_cases():
    """Two values of one key are no pair, nor are two kinds of model."""
    pairs = [
        (a, b) for a, b in itertools.combinations(KEYS, 2) if not KEYS[a].keys() & KEYS[b].keys()
    ]
    pairs.remove((Feature.PROGRAM, Feature.RANDOM_MODEL))
    cases = [Case(family, pair) for pair in pairs for family in FAMILIES]
    return [
        case
        for case in cases
        if case.method
        and (Feature.PROGRAM not in case or case.family in ON_PROGRAMS or case.is_refused)
    ]


def sample(cases, every):
    """One in `every` of each pair's cases, and at least one. The filters take turns."""
    chosen = []
    for turn, (_, group) in enumerate(itertools.groupby(cases, lambda case: case.features)):
        group = list(group)
        chosen += group[turn % min(every, len(group)) :: every]
    return chosen


def quick_sample(cases, every):
    return sample([case for case in cases if Feature.PROGRAM not in case], every)


def named_sample(name):
    """Of the cases that are not refused."""
    cases = [case for case in all_cases() if not case.is_refused]
    return {"quick": quick_sample(cases, 30), "slow": sample(cases, 5), "all": cases}[name]


def table(steps, layered):
    rows = pd.MultiIndex.from_product([steps, PLACES], names=["time", "x"]).to_frame(index=False)
    values = VALUES[np.array(steps) - 1].ravel()
    return rows.assign(**{"depth" if layered else "y": 0, "value": values})


def write_inputs(folder):
    for logarithmic, layered in itertools.product((False, True), repeat=2):
        (first := folder / f"first-{logarithmic}-{layered}").mkdir()
        for number, state in enumerate(np.exp(FIRST) if logarithmic else FIRST):
            member = linear.dataset(state, layered)
            member.to_netcdf(first / f"{number}.nc", format="NETCDF3_CLASSIC")
        for steps in (range(1, len(VALUES) + 1), range(STEPS, len(VALUES) + 1, STEPS)):
            name = f"observations-{len(steps)}-{layered}.csv"
            table(steps, layered).to_csv(folder / name, index=False, float_format="%.17g")


def cycle(case, job, number, whole=lambda rows: rows):
    """`whole` joins the rows of all ranks."""
    if Feature.EDITS in case:
        job.states = np.asfortranarray(job.states)
    if Feature.SUPPLIED not in case:
        if Feature.HALVES in case:
            job.forecast(STEPS)
        return job.step()
    steps, predicted = range((number - 1) * STEPS + 1, number * STEPS + 1), []
    for step in steps:
        job.forecast(1)
        if step in case.steps:
            kinds = (f in case for f in (Feature.TRANSFORM, Feature.PREDICT, Feature.NONLINEAR))
            predicted.append(whole(linear.observe(job.states, *kinds)))
    rows = table([step for step in steps if step in case.steps], Feature.VERTICAL in case)
    columns = {f"predicted_{k + 1}": row for k, row in enumerate(np.hstack(predicted))}
    return job.assimilate(rows.drop(columns="time").assign(**columns))


def outcome(job, whole=lambda rows: rows):
    return {
        "states": whole(job.states),
        "log_weights": whole(job.log_weights),
        **{name: whole(values) for name, values in job.parameters.items()},
        **{f"past {k}": whole(states) for k, states in enumerate(job.past_states())},
    }


def digests(inputs, cases):
    from mpi4py import MPI

    def whole(rows):
        return np.concatenate(MPI.COMM_WORLD.allgather(rows))

    found = {}
    for case in cases:
        with hpcpf.Assimilator({}, case.settings(inputs), workspace=inputs) as job:
            scores = [cycle(case, job, number + 1, whole) for number in range(CYCLES)]
            arrays = b"".join(values.tobytes() for values in outcome(job, whole).values())
        found[str(case)] = hashlib.sha1(
            arrays + json.dumps(scores, sort_keys=True).encode()
        ).hexdigest()
    if not MPI.COMM_WORLD.rank:
        print(json.dumps(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    digests(Path(sys.argv[1]), named_sample(sys.argv[2]))

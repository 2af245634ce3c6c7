"""A user's program for the second release: its features, crossed with filters of each family.

python features.py FOLDER [PATTERN]   fills FOLDER with small runs, a folder each

It runs under either version, and on any number of ranks. What a version refuses is left out.
"""

import contextlib
import fnmatch
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from mpi4py import MPI

import hpcpf

OWN = Path(__file__).with_name("own.py")
WORLD = MPI.COMM_WORLD

LOCAL = {"radius": 6}
FILTERS = {
    "none": {},
    "auto": {},
    "etkf": {"rotate": True, "rtps": 0.2},
    "enkf": {},
    "letkf": LOCAL | {"block": 2, "rtpp": 0.1},
    "eakf": LOCAL,
    "esmda": {"stages": 2},
    "esmda-rerun": {"name": "esmda", "stages": 2, "rerun": True, "rotate": True},
    "esmda-local-rerun": LOCAL | {"name": "esmda", "stages": 2, "rerun": True},
    "ienks": LOCAL | {"iterations": 2},
    "bootstrap": {"resample_below": 0.2},
    "jittered": {"name": "bootstrap", "jitter": 0.5},
    "location": {},
    "optimal": {},
    "ewpf": {},
    "guided": {"jitter": 0.3},
    "etpf": {"min_ess": 0.4},
    "letpf": LOCAL | {"cost_fraction": 0.3},
    "lnetf": LOCAL,
    "lapf": LOCAL,
    "lpf-block": LOCAL,
    "lpf-poterjoy": LOCAL,
    "rank-histogram": LOCAL,
    "adaptive": LOCAL,
    "letpf-letkf": LOCAL,
    "flow": LOCAL | {"steps": 3},
    "pfvar": LOCAL,
    "score": {"steps": 20},
    **{name: {"name": f"{OWN}:{name}"} for name in ("Nudged", "Flattened", "Moments", "Wrapped")},
    "LocalMoments": LOCAL | {"name": f"{OWN}:LocalMoments"},
}

WINDOW = {"observations.file": "obs.csv", "observations.asynchronous": True}
PARAMETER = {"parameters.source.mean": 1.3, "parameters.source.std": 0.3}
LOG = {"variables.a.minimum": 0, "variables.a.transform": "log"}
QUANTILE = {"variables.a.transform": "quantile"}
PREDICT = {"observations.operator": f"{OWN}:Smoothed"}
SETS = [{"file": "obs.csv", "radius": 3, "updates": ["a"]}, {"file": "more.csv"}]
FEATURES = {
    "plain": {},
    "parameter": PARAMETER,
    "lag": {"filter.lag": 2},
    "bounds": {"variables.a.minimum": 3.5},
    "bounds+inside": {"variables.a.minimum": 2.7, "ensemble.initial_spread": 0.02},
    "log": LOG,
    "quantile": QUANTILE,
    "given": {"observations.file": "obs.csv"},
    "window": WINDOW,
    "sets": {"observations.sets": SETS},
    "predict": PREDICT,
    "square": {"observations.operator": "square", "observations.error_std": 4},
    "laplace": {"observations.error_kind": "laplace"},
    "correlated": {"observations.error_kind": "exponential", "observations.error_length": 3},
    "withhold": {"observations.withhold": 0.3},
    "gross": {"observations.gross_error": 1.5},
    "tuned": {"filter.inflation": "auto"},
    "tuned+radius": {"filter.radius": "auto"},
    "log+predict+lag": LOG | PREDICT | {"filter.lag": 1},
    "tuned+predict+parameter": PREDICT | PARAMETER | {"filter.inflation": "auto"},
    "tuned+window+parameter": WINDOW | PARAMETER | {"filter.inflation": "auto"},
    "quantile+window+lag+parameter": QUANTILE | WINDOW | PARAMETER | {"filter.lag": 2},
}
#: The runs that are also stored half way, for a later version to resume.
RESUMED = (
    "auto,quantile+window+lag+parameter",
    "lapf,lag",
    "bootstrap,parameter",
    "etkf,withhold",
    "letkf,program",
)

PROGRAM = """
import netCDF4, sys
with netCDF4.Dataset(sys.argv[1], "a") as file:
    file["a"][:] = 0.8 * file["a"][:] + 0.6 * float(sys.argv[2])
"""


def write_inputs(folder):
    rng = np.random.default_rng(0)
    for name, count in (("obs.csv", 48), ("more.csv", 12)):
        times, places = rng.integers(1, 9, count) / 2, rng.uniform(0, 31, count)
        values = rng.normal(4, 0.5, count)
        rows = (f"{t},{x},a,{y}\n" for t, x, y in zip(times, places, values, strict=True))
        (folder / name).write_text("time,x,variable,value\n" + "".join(rows))
    for k in range(4):
        member = xr.Dataset({"a": ("x", rng.normal(4, 0.5, 32))}, {"x": np.arange(32.0)})
        member.to_netcdf(folder / f"member_{k}.nc")
    (folder / "step.py").write_text(PROGRAM)


def experiment(case):
    method, feature = case.split(",")
    tables = {
        "model": {"name": f"{OWN}:Tracer"},
        "model_error": {"kind": "white", "std": 0.2},
        "observations": {"every": 2, "stride": 4, "error_std": 0.5},
        "ensemble": {"size": 10, "initial_spread": 0.4},
        "filter": {"name": method} | FILTERS[method],
    }
    if feature != "program":
        return tables, FEATURES[feature]
    command = [sys.executable, "{here}/step.py", "{file}", "{source}"]
    tables["model"] = {"name": "command", "command": command, "dt": 0.5}
    tables["prior"] = {"files": "member_*.nc", "variables": ["a"]}
    return tables | {"ensemble": {}}, PARAMETER | {
        "observations.every": 1,
        "observations.file": "obs.csv",
    }


def run(folder, case, cycles=4, resume=False):
    tables, settings = experiment(case)
    with contextlib.chdir(folder.parents[1] / "inputs"):
        hpcpf.run(tables, folder, settings | {"run.cycles": cycles}, resume=resume)


def with_supplied_predictions(folder, method):
    """One analysis in memory, whose results are stored as a run's are."""
    rng = np.random.default_rng(1)
    states, places = rng.normal(4, 0.5, (10, 96)), rng.uniform(0, 31, 12)
    table = {"x": places, "variable": "a", "value": rng.normal(4, 0.5, 12), "error_std": 0.5}
    table |= {f"predicted_{k + 1}": states[k, places.astype(int)] ** 1.1 for k in range(10)}
    grid = hpcpf.Grid(32, periodic=True, variables=("a", "b", "c"))
    mine = np.array_split(states, WORLD.size)[WORLD.rank]
    found = hpcpf.analyse(mine, grid, table, {"name": method} | FILTERS[method], comm=WORLD)
    parts = WORLD.gather(found.states)
    if parts:
        folder.mkdir()
        arrays = {"states": (("member", "element"), np.vstack(parts))}
        arrays["departures"] = "observation", found.feedback["analysis_departure"]
        xr.Dataset(arrays, attrs={"format_version": 1}).to_netcdf(folder / "ensemble.nc")
        (folder / "summary.json").write_text(json.dumps(found.summary))


def cases():
    programs = [f"{method},program" for method in ("letkf", "bootstrap", "esmda-rerun")]
    return programs + [f"{m},{feature}" for m in FILTERS for feature in (*FEATURES, "supplied")]


def results(folder, pattern="*"):
    if not WORLD.rank:
        folder.mkdir(parents=True)
        if not (inputs := folder.parent / "inputs").exists():
            inputs.mkdir()
            write_inputs(inputs)
    WORLD.Barrier()
    for case in fnmatch.filter(cases(), pattern):
        with contextlib.suppress(hpcpf.InputError):
            if case.endswith("supplied"):
                with_supplied_predictions(folder / case, case.split(",")[0])
            else:
                run(folder / case, case)
    for case in fnmatch.filter(RESUMED, pattern):
        run(folder / f"half-{case}", case, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results(Path(sys.argv[1]).absolute(), *sys.argv[2:])

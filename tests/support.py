"""Small experiments, single cycles and launches of the command line."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hpcpf.cycling.run import Run
from hpcpf.diagnostics.timers import Timers
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.forecaster import ModelForecaster
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.geometry.grid import Grid
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.operators import OPERATORS
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import load
from hpcpf.settings.loading import read_text
from hpcpf.storage.folder import RunFolder

ROOT = Path(__file__).parents[1]


def torus(*shape):
    return Grid(shape, ("y", "x")[-len(shape) :], (True,) * len(shape), ("u",))


def experiment(*settings, preset="smoke"):
    return load(read_text(preset), preset, settings)


def choosing(name):
    """The settings that make a small preset suit this filter."""
    needs, settings = FILTERS[name].needs, [f"filter.name={name}"]
    if Need.WHITE_ERROR in needs:
        settings.append("model_error.kind=white")
    if Need.ADJOINT in needs:
        settings += ["model.name=lorenz96", "model_error.kind=none", "observations.every=2"]
    if Need.LINEAR_MODEL in needs:
        settings += ["model.name=linear-spde", "model.size=32"]
    return settings


def run(folder, *settings, preset="smoke", comm=None, resume=False):
    """Run a preset in this process, and return its summary."""
    chosen = experiment(*settings, preset=preset)
    with Run(chosen, comm or Communicator(), RunFolder(folder), resume=resume) as job:
        return job.complete()


def results(folder):
    """Everything in a run's folder that must not depend on the ranks."""
    summary = json.loads((folder / "summary.json").read_text())
    for key in ("ranks", "timers", "wall_seconds"):
        del summary[key]
    files = {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*.nc")}
    assert {"ensemble.nc", "diagnostics.nc"} <= set(files)
    return {"summary": summary, **files}


def contents(folder):
    """`results`, but with the fields joined, since a checkpoint ends a file of them."""
    import xarray as xr

    whole = {name: data for name, data in results(folder).items() if "fields" not in name}
    fields = xr.concat(map(xr.load_dataset, sorted(folder.glob("fields/*.nc"))), "time")
    return whole | {name: field.values.tobytes() for name, field in fields.variables.items()}


def observe(grid, positions, values, std, operator="identity", errors=Likelihood):
    values = np.asarray(values, float)
    network = Network.at(grid, np.asarray(positions, float).reshape(len(values), len(grid.shape)))
    return Observations(
        Observer(network, OPERATORS[operator], errors(std * np.ones(len(values)))), values
    )


def ensemble_of(states, comm=None):
    ensemble = Ensemble(comm or Communicator(), *states.shape)
    ensemble.states[:] = states[ensemble.mine.start : ensemble.mine.stop]
    return ensemble


def cycle_for(ensemble, observations, dynamics=None, steps=range(1, 2), seed=1):
    layout, comm = observations.observer.network.layout, ensemble.comm
    domain = Domain(comm, ensemble.size, layout)
    forecaster = dynamics and ModelForecaster(dynamics)
    return Cycle(1, steps, observations, domain, seed, Timers(comm), forecaster)


def launch(*arguments, ranks=None, cwd=None, env=None, program=("-m", "hpcpf"), timeout=120):
    """Run the command line, or another Python `program`, under mpirun if `ranks` is given."""
    with start(*arguments, ranks=ranks, cwd=cwd, env=env, program=program) as process:
        return finish(process, timeout)


def start(*arguments, ranks=None, cwd=None, env=None, program=("-m", "hpcpf")):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    prefix = [shutil.which("mpirun", path=path) or "mpirun", "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*prefix, sys.executable, *map(str, program), *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT), **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        pytest.fail(f"{process.args} did not end within {timeout} s")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def sets(*settings):
    return [part for setting in settings for part in ("--set", setting)]


def assert_one_message(result, status, *words):
    assert result.returncode == status, result.stderr
    assert result.stderr.count("hpcpf: error:") == 1, result.stderr
    assert "Traceback" not in result.stderr
    for word in words:
        assert word in result.stderr

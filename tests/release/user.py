"""A user's program, which knows only what the release exported. It runs under either version.

python user.py interface        prints names, arguments, flags and presets as JSON
python user.py results FOLDER   fills FOLDER with small runs and analyses, a folder each
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import hpcpf
from hpcpf.cli.main import main  # the console script

COMMANDS = ("run", "sweep", "analyse", "check", "list", "show", "plot", "doctor")
OWN_MODEL = Path(hpcpf.__file__).parents[1] / "drivers/own_model/experiment.toml"
#: What the filters that refuse `smoke` run on instead.
OTHER_TWINS = (
    {"model_error.kind": "white"},
    {"model.name": "linear-spde", "model.size": 32},
    {"model.name": "lorenz96", "model_error.kind": "none", "observations.every": 2},
)
RESUMED = {
    "twin": {"filter.name": "lapf", "output.observations": True},
    "given": {"filter.name": "letkf", "observations.every": 0},
}


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        if status := main(list(map(str, words))):
            raise hpcpf.InputError(f"hpcpf {words} ended with status {status}")
    return out.getvalue()


def shown(default):
    """A program cannot depend on the name of a function that is a default."""
    return "a function" if inspect.isfunction(default) else repr(default).split(" at 0x")[0]


def arguments(function):
    with contextlib.suppress(TypeError, ValueError):
        return [
            [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
            for p in inspect.signature(function).parameters.values()
        ]
    return []


def interface():
    names = {name: getattr(hpcpf, name) for name in hpcpf.__all__}
    for name, cls in list(names.items()):
        if isinstance(cls, type):
            names |= {f"{name}.{n}": getattr(cls, n) for n in dir(cls) if n[0] != "_"}
    listed = json.loads(command("list", "--json"))
    return {
        "names": {name: arguments(thing) for name, thing in names.items()},
        "flags": {c: re.findall(r"(?<![\w-])--?[a-z-]+", command(c, "--help")) for c in COMMANDS},
        "listed": listed,
        "presets": {name: tomllib.loads(command("show", name)) for name in listed["presets"]},
    }


def twins(folder):
    listed, short = json.loads(command("list", "--json")), {"run.cycles": 2, "run.burn_in": 0}
    for name in listed["filters"]:
        for more in ({}, *OTHER_TWINS):
            with contextlib.suppress(hpcpf.InputError):
                settings = {"filter.name": name, "ensemble.size": 8, **short, **more}
                hpcpf.run("smoke", folder / f"filter-{name}", settings)
                break
    for name in listed["presets"]:
        small = {"model.size": 32, "ensemble.size": 8} if name.startswith("vorticity") else {}
        hpcpf.run(name, folder / f"preset-{name}", short | small)
    hpcpf.run(OWN_MODEL, folder / "own-model", short)
    scattered = {"observations.network": "scattered", "observations.count": 50}
    for name in ("eakf", "lpf-block", "letkf"):
        blocks = {} if name == "eakf" else {"filter.block": 3}
        settings = {"filter.name": name, **blocks, **scattered, **short}
        hpcpf.run("smoke", folder / f"scattered-{name}", settings)


def analyses(folder):
    """Two variables on a globe, one with levels, by every filter that needs no model."""
    rng, inputs = np.random.default_rng(0), folder.parent / "inputs"
    inputs.mkdir(exist_ok=True)
    axes = {"depth": [0.0, 10, 50], "lat": np.arange(-80.0, 90, 20), "lon": np.arange(0.0, 360, 20)}
    prior = xr.Dataset(
        {
            "ssh": (("realization", "lat", "lon"), rng.standard_normal((8, 9, 18))),
            "temp": (("realization", *axes), rng.standard_normal((8, 3, 9, 18))),
        },
        axes,
    )
    prior.to_netcdf(inputs / "sea.nc")
    prior.where((prior.lat > 0) | (prior.lon > 100)).to_netcdf(inputs / "coast.nc")
    table = {"lat": rng.uniform(-80, 80, 30), "lon": rng.uniform(0, 360, 30)}
    table |= {"variable": ["ssh", "temp"] * 15, "depth": [None, 4.0, None, 30.0, None, 0.0] * 5}
    pd.DataFrame(table | {"value": rng.standard_normal(30)}).to_csv(inputs / "obs.csv", index=False)
    (inputs / "a.toml").write_text(
        '[prior]\nfiles = "sea.nc"\nvariables = ["ssh", "temp"]\n'
        '[observations]\nfile = "obs.csv"\nerror_std = 1\n'
    )
    for name in json.loads(command("list", "--json"))["filters"]:
        for file in ("sea", "coast"):
            words = ["analyse", inputs / "a.toml", "-o", folder / f"{file}-{name}"]
            words += ["--set", f"prior.files={inputs / file}.nc", "--set", f"filter.name={name}"]
            for more in (["--set", "filter.radius=5000"], []):
                with contextlib.suppress(hpcpf.InputError):
                    command(*words, *more)
                    break


def resumable(folder, name, cycles, resume=False):
    given = {"observations.file": folder.parent / "observations.csv"} if name == "given" else {}
    settings = RESUMED[name] | given | {"run.cycles": cycles, "output.checkpoint_every": 1}
    return hpcpf.run("smoke", folder, settings | {"run.burn_in": 0}, resume=resume)


def sweep(folder, *more):
    vary = ["--vary", "ensemble.size=4,8", "--vary", "seed=1,2", "--set", "run.cycles=2"]
    return command("sweep", "smoke", "-o", folder, *vary, *more)


def results(folder):
    folder.mkdir()
    twins(folder)
    analyses(folder)
    resumable(folder / "whole-twin", "twin", 4)
    (folder / "observations.csv").write_bytes((folder / "whole-twin/observations.csv").read_bytes())
    resumable(folder / "whole-given", "given", 4)
    for name in RESUMED:
        resumable(folder / f"half-{name}", name, 2)
    sweep(folder / "sweep-whole")
    sweep(folder / "sweep-half", "--part", "0/2")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "interface":
        print(json.dumps(interface()))
    else:
        results(Path(sys.argv[2]))

"""An experiment whose model is the program beside this file."""

import json
import sys
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from hpcpf.models.lorenz import Lorenz96
from tests.support import contents

PROGRAM = [sys.executable, "-IS", str(Path(__file__).with_name("model.py")), "{here}", "{file}"]
TEXT = """
[model]
name = "command"
command = {command}
dt = 0.05

[prior]
members = "first/m*"
truth = "first/truth"
files = "state.nc"
variables = ["u"]
periodic = ["x"]

[observations]
every = 2
error_std = 0.5

[filter]
name = "letkf"
radius = 8
inflation = 1.05

[run]
cycles = 3
"""
FORCING = ("parameters.forcing.mean=7", "parameters.forcing.std=1", "parameters.forcing.truth=8")


def command(forcing="8", *more):
    return json.dumps([*PROGRAM, "{steps}", forcing, "{member}", "{cycle}", *more])


def write_state(path, values):
    path.parent.mkdir(parents=True)
    with Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", 40)
        file.createVariable("u", "f8", "x")[:] = values


def prepare(home, members=5, forcing="8"):
    """Returns the experiment's file."""
    rng = np.random.default_rng(0)
    centre = Lorenz96().initial_state(rng)
    for name in ("truth", *(f"m{k}" for k in range(1, members + 1))):
        write_state(home / "first" / name / "state.nc", centre + 0.5 * rng.normal(size=40))
    (home / "e.toml").write_text(TEXT.format(command=command(forcing)))
    return home / "e.toml"


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def outcome(folder):
    """All results, and all that the members' folders hold."""
    found = {name: data for name, data in contents(folder).items() if "checkpoints" not in name}
    left = files_in(folder / "members")
    return found | {name: data for name, data in left.items() if not name.endswith(".log")}

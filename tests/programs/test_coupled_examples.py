"""The examples in drivers/coupled, each against its own run through files."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.programs.test_coupled import numbers
from tests.support import ROOT, launch, sets

EXAMPLE = ROOT / "drivers" / "coupled"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(map(shutil.which, ["gfortran", "nc-config", "patch"])),
        reason="gfortran, libnetcdf or patch is not installed",
    ),
]


def examples(folder, members):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", EXAMPLE / "prepare.sh", folder, str(members)]
    subprocess.run(command, env=os.environ | {"PATH": path}, check=True, timeout=200)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return examples(tmp_path_factory.mktemp("examples") / "new", members=5)


def results(folder, name, output, ranks, *settings):
    done = launch("run", name, "-o", output, *sets(*settings), ranks=ranks, cwd=folder)
    assert done.returncode == 0, done.stderr
    return numbers(folder / output)


def test_the_c_model_is_coupled_in_six_lines(folder):
    lines = (EXAMPLE / "lorenz96.patch").read_text().splitlines()[2:]
    assert sum(line.startswith(("+", "-")) for line in lines) <= 6
    short = "run.cycles=10", "run.burn_in=0"
    found = results(folder, "lorenz96.toml", "memory", 2, *short)
    assert found == results(folder, "experiment.toml", "files", 1, *short)


def test_the_fortran_model_spans_ranks(folder):
    """Through files it has one rank, and coupled two and five, which have unequal parts."""
    words = ["{here}/plume", "advance", "{file}", "{steps}", "{wind}"]
    short, five = "run.cycles=3", ["mpirun", "-n", "5", "{here}/plume", "couple"]
    expected = results(
        folder,
        "plume.toml",
        "a",
        1,
        short,
        "model.name=command",
        f"model.command={json.dumps(words)}",
    )
    assert results(folder, "plume.toml", "b", 2, short) == expected
    assert (
        results(folder, "plume.toml", "c", 1, short, f"model.command={json.dumps(five)}")
        == expected
    )

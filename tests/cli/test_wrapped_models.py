"""Models whose code disturbs the process, and limits that the system sets."""

import json

import pytest

from tests.support import assert_one_message, launch

MODEL = """import ctypes, os, subprocess, sys
import hpcpf

class M:
    grid = hpcpf.Grid(8)

    def initial_state(self, rng):
        return rng.standard_normal(8)

    def step(self, states, time):
        {}
        return 0.9 * states
"""


def run_with(folder, statement, ranks=None):
    (folder / "m.py").write_text(MODEL.format(statement))
    tables = '[model]\nname = "m.py:M"\n[ensemble]\nsize = 4\n[observations]\nevery = 1\n'
    (folder / "e.toml").write_text(tables + '[run]\ncycles = 4\n[filter]\nname = "etkf"\n')
    return launch("run", "e.toml", "-o", "out", ranks=ranks, cwd=folder)


@pytest.mark.parametrize(
    ("ending", "ranks"), [("exit", None), ("_exit", None), ("exit", 2), ("_exit", 2)]
)
def test_a_run_that_the_model_ends_has_failed(tmp_path, ending, ranks):
    result = run_with(tmp_path, f"time > 1 and ctypes.CDLL(None).{ending}(0)", ranks)
    assert result.returncode != 0
    assert result.stderr.count("ended the process") == 1


def test_a_model_may_change_folder_and_run_an_mpi_program(tmp_path):
    (tmp_path / "work").mkdir()
    program = "subprocess.run([sys.executable, '-c', 'from mpi4py import MPI'], check=True)"
    stay = f"time or os.chdir({str(tmp_path / 'work')!r}) or {program}; open('log', 'a').close()"
    result = run_with(tmp_path, stay, ranks=2)
    assert result.returncode == 0, result.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["warnings"] == []
    assert [path.name for path in (tmp_path / "work").iterdir()] == ["log"]
    assert not (tmp_path / "log").exists()


def test_the_memory_check_heeds_slurm_and_ulimit():
    arguments = "check", "smoke", "--set", "ensemble.size=200000"
    assert_one_message(launch(*arguments, env={"SLURM_MEM_PER_NODE": "1000"}), 2, "1.05 GB")
    limit = "import resource, runpy; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)"
    program = "-c", f"{limit}; runpy.run_module('hpcpf', run_name='__main__')"
    assert_one_message(launch(*arguments, program=program), 2, "allows this job 3 GB")

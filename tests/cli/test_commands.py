import json

import pytest

from tests.support import assert_one_message, launch, results, sets


@pytest.mark.slow
def test_a_first_run_from_start_to_figures(tmp_path):
    (tmp_path / "mine.toml").write_text(launch("show", "smoke").stdout)
    assert "per rank" in launch("check", "mine.toml", "--ranks", 2, cwd=tmp_path).stdout
    first = launch("run", "mine.toml", ranks=2, cwd=tmp_path)
    assert (first.returncode, first.stderr) == (0, "")
    assert first.stdout.count("cycle 6/6") == first.stdout.count("CRPS") == 1
    assert "\r" not in first.stdout
    folder = tmp_path / "runs/mine"
    assert launch("plot", folder).returncode == 0
    figures = {path.stem for path in folder.glob("figures/*.png")}
    assert figures == {
        "maps",
        "scores",
        "rank_histogram",
        "ess",
        "spectrum",
        "trajectory",
        "density",
    }

    assert launch("run", folder / "config.toml", "-o", tmp_path / "again").returncode == 0
    assert results(tmp_path / "again") == results(folder)

    (folder / "notes.txt").write_text("mine")
    assert_one_message(launch("run", "smoke", "-o", folder, ranks=2), 2, "--overwrite")
    again = launch("run", "smoke", "-o", folder, "--overwrite", *sets("filter.name=bootstrap"))
    assert (again.returncode, again.stderr.count("collapsed")) == (0, 1)
    assert (folder / "notes.txt").read_text() == "mine"
    assert not list(folder.glob("figures/*"))


def test_list_and_doctor_speak_once():
    names = json.loads(launch("list", "--json", ranks=2).stdout)
    assert "ewpf" in names["filters"]
    assert "vorticity" in names["models"]
    assert "smoke" in names["presets"]
    assert set(names["presets"]) <= set(launch("list").stdout.split())
    report = launch("doctor", ranks=2).stdout
    assert report.count("ranks        2") == report.count("threads      1") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["smoke", *sets("ensemble.sise=3")], "Did you mean 'size'"),
        (["smoke", *sets("model.size=1000000")], "memory"),
        (["smoke", "--fast"], "--fast"),
        (["smok"], "Did you mean 'smoke'"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(tmp_path, arguments, words):
    assert_one_message(launch("run", *arguments, ranks=3, cwd=tmp_path), 2, words)
    assert not list(tmp_path.iterdir())


def test_a_launcher_that_does_not_match_the_library_is_refused(tmp_path):
    srun = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert_one_message(launch("run", "smoke", env=srun, cwd=tmp_path), 2, "--mpi=pmi2")
    assert not list(tmp_path.iterdir())


FAILING = """
import sys
from hpcpf.cli.main import main
from hpcpf.models.vorticity import Vorticity
from hpcpf.parallel.launcher import detect

def step(self, states, time):
    if detect().rank in {ranks} and time > 0.5:
        raise ValueError("the model gave up")

Vorticity.step = step
sys.exit(main(["run", "smoke"]))
"""


@pytest.mark.parametrize("ranks", [(1,), (0, 2)])
def test_a_failure_on_some_ranks_ends_all_with_one_message(tmp_path, ranks):
    result = launch(FAILING.format(ranks=ranks), program=["-c"], ranks=3, cwd=tmp_path, timeout=60)
    assert_one_message(result, 1, "the model gave up")
    assert any(f"rank {rank}:" in result.stderr for rank in ranks)


def test_a_run_whose_particles_all_overflow_says_when(tmp_path):
    result = launch("run", "smoke", *sets("ensemble.initial_spread=1e120"), ranks=2, cwd=tmp_path)
    assert_one_message(result, 1, "step 1 ")


def test_help_imports_nothing_heavy():
    result = launch("--help", program=["-X", "importtime", "-m", "hpcpf"])
    assert "usage: hpcpf" in result.stdout
    assert "numpy" not in result.stderr

"""A program's first ensemble from one member or a few."""

import numpy as np
import pytest
from netCDF4 import Dataset

import hpcpf
from hpcpf.cli.main import main
from hpcpf.cycling.inputs import read_inputs
from hpcpf.errors import InputError
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import load
from tests.cycling.perturbing import written
from tests.programs.cases import files_in, outcome, prepare
from tests.support import run

EXPAND = {"ensemble.expand": True, "ensemble.size": 7, "ensemble.initial_spread": {"u": 1e-3}}


def state_of(home, name):
    with Dataset(home / "first" / name / "state.nc") as file:
        return np.asarray(file["u"][:])


def first_states(path, home, **settings):
    with hpcpf.Assimilator(path, EXPAND | settings, workspace=home) as job:
        return job.states, job._job.inputs


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("given", [1, 3, 9])
def test_copies_are_dealt_in_turn_and_each_is_perturbed(tmp_path, given):
    states, inputs = first_states(prepare(tmp_path, given), tmp_path)
    names = [f"m{k % given + 1}" for k in range(7)]
    noise = states - [state_of(tmp_path, name) for name in names]
    assert noise.std(axis=1) == pytest.approx(1e-3, rel=0.4)
    assert abs(np.corrcoef(noise) - np.eye(7)).max() < 0.6
    assert [origin.path.name for origin in inputs.program.members] == names


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("truth", ["", "first/m1"])
def test_the_only_member_may_also_start_the_truth(tmp_path, monkeypatch, truth):
    monkeypatch.chdir(tmp_path)
    states, inputs = first_states(prepare(tmp_path, 1), tmp_path, **{"prior.truth": truth})
    assert len(states) == 7
    assert inputs.program.truth.path.name == "m1"
    assert any("only member" in warning for warning in inputs.warnings) == (not truth)


def test_a_sweep_takes_a_table_of_spreads(tmp_path):
    keys = ["ensemble.expand=true", "ensemble.size=2", "ensemble.initial_spread.u=0.5"]
    sets = [word for key in (*keys, "run.cycles=1") for word in ("--set", key)]
    path, out = str(prepare(tmp_path, 1)), tmp_path / "sweep"
    assert main(["sweep", path, "-o", str(out), "--vary", "seed=1,2", *sets]) == 0
    assert len(list(out.glob("runs/*/summary.json"))) == 2


@pytest.mark.parametrize(("length", "warned"), [("{Steps}", False), ("2", True)])
def test_stops_of_a_program_that_is_not_told_its_steps_are_warned_of(tmp_path, length, warned):
    path = prepare(tmp_path, 2)
    text = path.read_text().replace("{steps}", length)
    inputs = read_inputs(load(text, str(path), ["model.restart_every=1"]), Communicator())
    assert any("never told how far to go" in warning for warning in inputs.warnings) == warned


@pytest.mark.slow
def test_a_run_from_one_file_resumes_with_the_same_bits(tmp_path):
    path = str(prepare(tmp_path, 1))
    settings = [
        *("ensemble.expand=true", "ensemble.size=3", "ensemble.initial_spread.U=0.5"),
        *("prior.members=[]", f"prior.files={tmp_path}/first/m1/state.nc", "prior.truth="),
        *("model.min_members=2", "output.checkpoint_every=1"),
    ]
    assert run(tmp_path / "a", *settings, "run.cycles=2", preset=path)["spread"] > 0.1
    run(tmp_path / "b", *settings, "run.cycles=1", preset=path)
    run(tmp_path / "b", *settings, "run.cycles=2", preset=path, resume=True)
    assert outcome(tmp_path / "a") == outcome(tmp_path / "b")


def test_a_run_from_the_written_members_is_the_run_that_expands(tmp_path):
    """The truth is a member here, and the folders hold more than the state."""
    path = str(prepare(tmp_path, 3))
    (tmp_path / "first/m2/namelist").write_text("two")
    before, plain = files_in(tmp_path / "first"), ["run.cycles=1", "prior.truth="]
    settings = [*plain, "ensemble.expand=true", "ensemble.size=4", "ensemble.initial_spread=0.5"]
    keys = written(path, tmp_path / "out", *settings)[0].keys
    assert files_in(tmp_path / "first") == before
    assert [p.parent.name[-1] for p in sorted(tmp_path.glob("out/*/namelist"))] == ["2", "4"]
    run(tmp_path / "a", *settings, preset=path)
    run(tmp_path / "b", *plain, *(f"{key}={value}" for key, value in keys.items()), preset=path)
    a, b = outcome(tmp_path / "a"), outcome(tmp_path / "b")
    assert a | {"summary": 0} == b | {"summary": 0}
    with pytest.raises(InputError, match="lies within the input"):
        written(path, tmp_path / "first/m1/out", *settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["ensemble.initial_spread=1"], "needs ensemble.size"),
        (["ensemble.size=4"], "equal copies"),
        (["ensemble.size=4", "ensemble.initial_spread.v=1"], "initial_spread.v: 'v' is no var"),
    ],
)
def test_an_expansion_that_cannot_be_meant_is_refused(tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        run(tmp_path / "a", "ensemble.expand=true", *settings, preset=str(prepare(tmp_path, 1)))
    assert not (tmp_path / "a").exists()

"""A program's first ensemble from one member or a few."""

import numpy as np
import pytest
from netCDF4 import Dataset

import hpcpf
from hpcpf.errors import InputError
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

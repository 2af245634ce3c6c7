"""An experiment that the caller's own program cycles."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pytest

import hpcpf
from tests.programs.cases import files_in, prepare
from tests.support import launch

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")

SHORT = {"run.cycles": 4, "run.burn_in": 0, "ensemble.size": 9}
NOISY = SHORT | {"model_error.kind": "white", "model_error.std": 0.5}
FORCING = {"parameters.forcing.mean": 7, "parameters.forcing.std": 1}
TABLE = {"x": [3, 20], "value": [1.2, 4.0], "error_std": 0.5}


def lorenz(settings=(), **keys):
    return hpcpf.Assimilator("lorenz96-letkf", NOISY | dict(settings), **keys)


def snapshot(job):
    arrays = job.states, job.log_weights, job.past_states(), *job.parameters.values()
    return job.time, [values.tobytes() for values in arrays]


@dataclass
class Decay:
    rate: float = 0.9
    grid = hpcpf.Grid(1)
    #: how many more calls succeed
    lives: ClassVar[list] = [np.inf]

    def initial_state(self, rng):
        return np.zeros(1)

    def step(self, states, time):
        states *= self.rate
        spend(self.lives)


@dataclass(frozen=True)
class Fragile(hpcpf.Transform):
    lag: int = 0
    lives: ClassVar[list] = [np.inf]

    def transform(self, evidence, values):
        values *= 0.99
        spend(self.lives)
        return values


def spend(lives):
    lives[0] -= 1
    if lives[0] < 0:
        lives[0] = np.inf
        raise ZeroDivisionError("on purpose")


DECAY = {
    "model": {"name": Decay},
    "model_error": {"kind": "white", "std": 0.5},
    "observations": {"every": 2, "error_std": 0.7},
    "ensemble": {"size": 6, "initial": "noise", "initial_spread": 1},
    "filter": {"name": "etkf", "inflation": 1},
    "run": {"cycles": 3},
}


@pytest.mark.parametrize("name", ["auto", "bootstrap", "ewpf", "guided", "lapf", "ienks"])
def test_it_has_the_bits_of_a_run_and_writes_nothing(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    settings = NOISY | {"filter.name": name}
    with hpcpf.Assimilator("lorenz96-letkf", settings) as job:
        scores = [job.step(), *job]
    assert not list(tmp_path.iterdir())
    done = hpcpf.run("lorenz96-letkf", "run", settings)
    assert job.states.tobytes() == done.ensemble.u.values.tobytes()
    assert job.time == pytest.approx(float(done.diagnostics.time[-1]))
    assert {"rmse", "crps", "ess"} <= set(scores[0])
    for score in scores[0]:
        np.testing.assert_array_equal([each[score] for each in scores], done.diagnostics[score])
    assert np.sqrt(np.mean((job.states.mean(axis=0) - job.truth) ** 2)) == pytest.approx(
        scores[-1]["rmse"]
    )


def test_a_loop_by_hand_gives_the_kalman_filter():
    settings = {"filter.name": "bootstrap", "ensemble.size": 40_000, "filter.resample_below": 0.5}
    mean, variance = 0.0, 1.0
    with hpcpf.Assimilator(DECAY | {"filter": {}}, settings) as job:
        for steps, value in [(1, 0.8), (3, None), (2, -0.5), (0, 0.1), (1, np.nan), (1, 1.5)]:
            job.cycle(steps, None if value is None else {"x": [0], "value": [value]})
            for _ in range(steps):
                mean, variance = 0.9 * mean, 0.81 * variance + 0.25
            if value is not None and not np.isnan(value):
                gain = variance / (variance + 0.49)
                mean, variance = mean + gain * (value - mean), (1 - gain) * variance
            weights, values = np.exp(job.log_weights), job.states[:, 0]
            assert weights @ values == pytest.approx(mean, abs=0.02)
            assert weights @ (values - mean) ** 2 == pytest.approx(variance, rel=0.04)
        assert job.time == 8


@pytest.mark.parametrize("name", ["auto", "bootstrap", "lpf-poterjoy"])
def test_a_cycle_may_be_taken_in_parts(name):
    with lorenz({"filter.name": name}) as whole, whole.copy() as parts:
        for _ in range(2):
            scores = whole.cycle(5, TABLE)
            parts.forecast(2)
            parts.forecast(3)
            assert parts.assimilate(TABLE)["spread"] == scores["spread"]
        assert snapshot(parts) == snapshot(whole)


def test_a_filter_that_looks_ahead_needs_the_whole_cycle():
    with lorenz({"filter.name": "ewpf"}) as job:
        job.forecast(1)
        with pytest.raises(hpcpf.InputError, match=r"cycle\(steps, observations\)"):
            job.assimilate(TABLE)
        assert job.cycle(2, TABLE)["ess"] > 1


def test_a_copy_repeats_its_original_unless_it_has_a_seed():
    with lorenz(FORCING | {"filter.name": "auto", "filter.lag": 2}) as job:
        job.step()
        same, fresh, before = job.copy(), job.copy(seed=7), snapshot(job)
        list(same), list(fresh)
        assert snapshot(job) == before
        list(job)
        assert snapshot(same) == snapshot(job) != snapshot(fresh)
        np.testing.assert_array_equal(fresh.truth, job.truth)


def test_a_copy_takes_other_parameters():
    steady = DECAY | {"model_error": {"kind": "none"}}
    with hpcpf.Assimilator(steady) as job, job.copy(parameters={"rate": 0.5}) as slow:
        first = job.states
        job.forecast(2), slow.forecast(2)
        np.testing.assert_allclose([job.states, slow.states], [0.81 * first, 0.25 * first])
    rates = np.linspace(0.1, 0.6, 6)
    with hpcpf.Assimilator(steady, {"parameters.rate": {"mean": 0.9, "std": 0.1}}) as job:
        branch = job.copy(parameters={"rate": rates})
        branch.forecast(1)
        np.testing.assert_allclose(branch.states, rates[:, None] * job.states)
        with pytest.raises(hpcpf.InputError, match="'rate'"):
            job.copy(parameters={"rat": 1})


@pytest.mark.parametrize(("culprit", "lives"), [(Decay, 0), (Decay, 3), (Decay, 9), (Fragile, 0)])
def test_after_an_exception_it_is_as_it_was(culprit, lives):
    tables = DECAY | {"filter": {"name": Fragile}, "parameters": {"rate": {"mean": 1, "std": 0.1}}}
    with hpcpf.Assimilator(tables) as job, hpcpf.Assimilator(tables) as unhurt:
        job.step(), unhurt.step()
        before, culprit.lives[0] = snapshot(job), lives
        with pytest.raises(Exception, match="on purpose"):
            job.step()
        assert snapshot(job) == before
        assert list(job) == list(unhurt)
        assert snapshot(job) == snapshot(unhurt)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda job: job.cycle(-1), "whole number"),
        (lambda job: job.forecast(1.5), "whole number"),
        (lambda job: job.cycle(1, [1, 2]), "dict or data frame"),
        (lambda job: job.cycle(1, {"x": [1], "value": ["high"], "error_std": 1}), "numbers"),
        (lambda job: setattr(job, "states", np.zeros(3)), "shape"),
        (lambda job: job.copy(seed=-1), "seed"),
        (lambda job: job.copy(parameters={"size": 10}), "grid"),
    ],
)
def test_a_mistake_changes_nothing(call, words):
    with lorenz() as job:
        before = snapshot(job)
        with pytest.raises(hpcpf.InputError, match=words):
            call(job)
        assert snapshot(job) == before


def test_changed_states_are_used_or_refused():
    with hpcpf.Assimilator(DECAY) as job, job.copy() as moved:
        moved.states[:] += 10
        job.forecast(1), moved.forecast(1)
        np.testing.assert_allclose(moved.states - job.states, 9)
    exact = DECAY | {"model": {"name": "diagonal"}, "filter": {"name": "kalman"}}
    with hpcpf.Assimilator(exact) as job:
        with pytest.raises(hpcpf.InputError, match="its own mean"):
            job.states = job.states + 10
        assert not job.states.flags.writeable


@pytest.mark.parametrize("table", [{}, TABLE | {"value": [np.nan] * 2, "qc": 1}, TABLE | {"qc": 4}])
def test_a_table_without_good_values_is_a_gap(table):
    with lorenz({"observations.good_flags": [1]}) as job, job.copy() as free:
        job.cycle(1, table), free.forecast(1)
        assert snapshot(job) == snapshot(free)


@pytest.mark.filterwarnings("default:hpcpf")
def test_a_warning_names_the_callers_line_and_as_an_error_undoes_its_cycle():
    late = TABLE | {"time": 99}
    with lorenz() as job:
        before = snapshot(job)
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
            job.cycle(1, late)
        assert snapshot(job) == before
        with pytest.warns(UserWarning, match="time") as caught:
            job.cycle(1, late)
    assert caught[0].filename == __file__


def test_its_end_is_reported():
    with lorenz() as job:
        assert (len(list(job)), list(job)) == (4, [])
        with pytest.raises(hpcpf.InputError, match=r"run\.cycles"):
            job.step()
    with pytest.raises(hpcpf.InputError, match="closed"):
        job.cycle(1)


def test_without_scores_the_analyses_stay_and_must_be_finite():
    busy = {"filter.name": "auto", "observations.gross_error": 1.5, "observations.withhold": 0.2}
    with lorenz(busy) as job, lorenz(busy | {"output.scores": "none"}) as quick:
        assert "rmse" in set(list(job)[-1]) - set(list(quick)[-1])
        assert snapshot(quick) == snapshot(job)

    class Spoiler(hpcpf.Filter):
        def analyse(self, ensemble, cycle):
            ensemble.states[0, 0] = np.nan

    with hpcpf.Assimilator(DECAY | {"filter": {"name": Spoiler}}, {"output.scores": "none"}) as job:
        with pytest.raises(hpcpf.RunError, match=r"finite|NaN"):
            job.step()
        assert np.isfinite(job.states).all()


def test_a_programs_members_last_as_long_as_it_does(tmp_path):
    file, workspace = prepare(tmp_path), tmp_path / "work"
    workspace.mkdir()
    done, first = hpcpf.run(file, tmp_path / "run"), files_in(tmp_path / "first")
    with hpcpf.Assimilator(file, workspace=workspace) as job:
        job.step()
        with job.copy() as branch:
            list(branch)
        (tmp_path / "2.2").write_text("crash crash")
        with pytest.raises(hpcpf.RunError, match="the sea boiled"):
            job.step()
        list(job)
        assert len(list(workspace.iterdir())) == 1
    assert job.states.tobytes() == branch.states.tobytes() == done.ensemble.u.values.tobytes()
    assert (list(workspace.iterdir()), files_in(tmp_path / "first")) == ([], first)


@pytest.mark.mpi
def test_any_group_of_ranks_gives_the_same_bits(groups):
    from mpi4py import MPI

    def cycled(comm):
        with lorenz(FORCING | {"filter.name": "auto"}, comm=comm) as job:
            scores = [job.step(), job.cycle(2, TABLE if comm.rank == 0 else None)]
        return job, scores

    alone, expected = cycled(MPI.COMM_SELF)
    for comm in groups(2, 3):
        job, scores = cycled(comm.mpi)
        assert scores == expected
        np.testing.assert_array_equal(job.states, alone.states[job.particles])


@pytest.mark.mpi
@pytest.mark.parametrize("rank", [0, 2])
def test_an_exception_on_one_rank_is_undone_on_all(groups, rank):
    for comm in groups(3):
        with hpcpf.Assimilator(DECAY, comm=comm.mpi) as job, job.copy() as unhurt:
            before = snapshot(job)
            if comm.rank == rank:
                Decay.lives[0] = 1
            with pytest.raises(Exception, match="on purpose"):
                job.step()
            assert snapshot(job) == before
            assert list(job) == list(unhurt)


@pytest.mark.mpi
def test_arguments_that_differ_between_ranks_are_refused(groups, folder):
    for comm in groups(2):
        with lorenz(comm=comm.mpi) as job:
            own, keys = {"seed": comm.rank}, {"comm": comm.mpi}
            for call in (
                partial(job.copy, comm.rank),
                partial(job.copy, parameters={"forcing": 8 + comm.rank}),
                partial(job.forecast, comm.rank),
                partial(lorenz, {"model.forcing": 8 + comm.rank}, **keys),
                partial(hpcpf.run, DECAY, folder, own, **keys),
                partial(hpcpf.analyse, job.states, hpcpf.Grid(40), TABLE, "etkf", own, **keys),
            ):
                with pytest.raises(hpcpf.InputError, match="the ranks were given different"):
                    call()


LONELY_FAILURE = """
import hpcpf
with hpcpf.Assimilator("lorenz96-letkf") as job:
    job.step()
    if job.particles.start:
        raise ValueError("the caller's own mistake")
    job.step()
"""


@pytest.mark.slow
def test_a_caller_that_fails_on_one_rank_leaves_none_hanging():
    done = launch(program=["-c", LONELY_FAILURE], ranks=2, timeout=40)
    assert done.returncode != 0
    assert "the caller's own mistake" in done.stderr

"""Particles that are transposed while the others' forecast goes on."""

import numpy as np
import pytest

from hpcpf.cycling.run import Run
from hpcpf.ensemble import transposition
from hpcpf.ensemble.dispatch import Dispatch, rounds_of
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Transposition
from hpcpf.filters.proposal import relaxation
from hpcpf.models.dynamics import Dynamics
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.posted import Tag
from hpcpf.parallel.world import borrowed
from hpcpf.storage.folder import RunFolder
from tests.support import ensemble_of, experiment, results, run

SMALL = "ensemble.size=7", "observations.every=3", "run.cycles=2"


@pytest.fixture
def _one_by_one(monkeypatch):
    monkeypatch.setattr(Ensemble, "batch_size", lambda self, values=0: 1)


@pytest.mark.parametrize(
    ("particles", "group", "lengths"), [(1, 1, [1]), (16, 1, [12, 3, 1]), (70, 8, [32, 24, 8, 8])]
)
def test_rounds_shrink_to_one_group(particles, group, lengths):
    rounds = rounds_of(Transposition(Communicator(), particles, [np.arange(2**16)]), group)
    assert [each.stop - each.start for each in rounds] == lengths
    assert [each.start for each in rounds] == [0, *np.cumsum(lengths)[:-1]]


@pytest.mark.mpi
@pytest.mark.parametrize("two_hop_ranks", [2, 16])
@pytest.mark.parametrize(("count", "group"), [(41, 1), (23, 2), (6, 1)])
def test_rows_may_be_overwritten_until_they_are_sent(
    groups, monkeypatch, two_hop_ranks, count, group
):
    monkeypatch.setattr(transposition, "TWO_HOP_RANKS", two_hop_ranks)
    states = np.random.default_rng(0).random((count, 30))
    for comm in groups(2, 5):
        plan = Transposition(comm, count, np.array_split(np.arange(30)[::-1], comm.size))
        final = ensemble_of(states, comm).states
        rows = np.zeros_like(final)
        dispatch = Dispatch(plan, rounds_of(plan, group), rows.__getitem__, comm.attend)
        for done in range(group, len(rows) + group, group):
            rows[:done] = final[:done]
            dispatch.send(done)
        dispatch.catch_up()
        assert (dispatch.finish() == states.T[plan.items]).all()
        assert not comm.errands


def bytes_sent(folder, comm, *settings):
    """Before each forecast's last particle begins, and in all."""
    advance, early = Dynamics.advance, []

    def watched(self, states, particles, steps, *arguments, **keys):
        if comm.is_root and particles == range(3, 4) and steps.start == 1:
            early.append(comm.traffic.bytes)
        return advance(self, states, particles, steps, *arguments, **keys)

    with (
        pytest.MonkeyPatch.context() as patch,
        Run(experiment(*SMALL, *settings), comm, RunFolder(folder)) as job,
    ):
        patch.setattr(Dynamics, "advance", watched)
        start = comm.traffic.bytes
        job.complete()
    return sum(early) - start, comm.traffic.bytes - start


@pytest.mark.mpi
@pytest.mark.usefixtures("_one_by_one")
@pytest.mark.parametrize(("name", "copied"), [("letkf", 0), ("ewpf", 0), ("ewpf", 2**22)])
def test_the_same_bits_and_no_more_bytes(groups, folder, monkeypatch, name, copied):
    monkeypatch.setattr(relaxation, "_COPIED_VALUES", copied)
    for comm in groups(2):
        early, total = bytes_sent(folder / "ahead", comm, f"filter.name={name}")
        comm.runs_errands = False
        plain = bytes_sent(folder / "plain", comm, f"filter.name={name}")
        assert results(folder / "ahead") == results(folder / "plain")
        assert total == pytest.approx(plain[1], abs=1000)
        if comm.is_root:  # three particles' halves
            assert early - plain[0] == 3 * 8 * experiment().layout.state_size // 2


@pytest.mark.mpi
@pytest.mark.usefixtures("_one_by_one")
def test_particles_that_fail_in_either_leg_are_replaced(groups, folder, monkeypatch):
    """Particle 5 fails first and becomes a copy of particle 0, which then fails too."""
    advance = Dynamics.advance

    def failing(self, states, particles, steps, *arguments, **keys):
        assert not steps or np.isfinite(states).all()
        if arguments and (*particles, *steps[-1:]) in ((5, 2), (0, 3)):
            states[:] = np.nan
        return advance(self, states, particles, steps, *arguments, **keys)

    monkeypatch.setattr(Dynamics, "advance", failing)
    for comm in groups(1, 3):
        summary = run(folder / str(comm.size), *SMALL, comm=comm)
        assert summary["failed_particles"] == 2
        assert np.isfinite(summary["rmse"])
        if comm.is_root:
            assert results(folder / str(comm.size)) == results(folder / "1")


@pytest.mark.mpi
def test_no_message_outlasts_a_failure_of_all_ranks(groups):
    """The last rank fails before it has posted its round, and the others after."""

    def fail(mpi):
        with borrowed(mpi) as comm, comm.split(0) as group:
            others = [rank for rank in range(comm.size) if rank != comm.rank]
            for each in (comm, group) if comm.rank < 2 else ():
                sends, receives = ({r: np.ones(10**5) for r in others} for _ in range(2))
                posted.append(each.post(sends, receives, Tag.FORECAST))
            raise ZeroDivisionError

    for comm in groups(3):
        posted = []
        with pytest.raises(ZeroDivisionError):
            fail(comm.mpi)
        assert not any(each.is_open for each in posted)

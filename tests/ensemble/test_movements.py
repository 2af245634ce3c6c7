import numpy as np
import pytest

from hpcpf.ensemble import transposition
from hpcpf.ensemble.products import scatter_matrix
from hpcpf.ensemble.transposition import Decomposition, Transposition
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.tiles import tile_state
from hpcpf.numerics.resampling import ancestors_of
from hpcpf.parallel import communicator
from hpcpf.parallel.partition import Partition
from tests.support import ensemble_of, torus

pytestmark = pytest.mark.mpi


@pytest.fixture(params=["whole", "in pieces", "in stages", "in pieces and stages"])
def _messages(request, monkeypatch):
    if "stages" in request.param:
        monkeypatch.setattr(transposition, "TWO_HOP_RANKS", 2)
    if "pieces" in request.param:
        monkeypatch.setattr(communicator, "MESSAGE_BYTES", 1000)
        monkeypatch.setattr(transposition, "ROUND_BYTES", 5000)


def test_a_dominant_particle_crosses_to_each_rank_once(groups):
    states = np.random.default_rng(0).random((23, 100))
    for comm in groups(2, 3, 5):
        ensemble = ensemble_of(states, comm)
        ensemble.copy_from(lambda: np.full(23, 12))
        assert (ensemble.states == states[12]).all()
        others = (comm.size - 1) * (12 in ensemble.mine)
        assert (comm.traffic.messages, comm.traffic.bytes) == (others, others * 800)


@pytest.mark.usefixtures("_messages")
@pytest.mark.parametrize("count", [1, 3, 17])
def test_redistribution_equals_indexing(groups, count):
    for comm in groups(2, 5):
        rng = np.random.default_rng(count)
        for _ in range(5):
            states = rng.random((count, 300))
            ancestors = ancestors_of(rng.multinomial(count, rng.dirichlet(np.full(count, 0.3))))
            ensemble = ensemble_of(states, comm)
            ensemble.copy_from(ancestors.copy)
            assert (ensemble.gather(ensemble.states) == states[ancestors]).all()


@pytest.mark.usefixtures("_messages")
@pytest.mark.parametrize(("count", "shape"), [(7, (20, 18)), (2, (40,)), (30, (3,))])
def test_transposition_there_and_back(groups, count, shape):
    grid = torus(*shape)
    states = np.random.default_rng(0).random((count, grid.points))
    totals = set()
    for comm in groups(1, 2, 3, 4, 5):
        ensemble, domain = (
            ensemble_of(states, comm),
            Decomposition(comm, count, tile_state(Layout.of(grid))),
        )
        columns = domain.to_columns(ensemble.states)
        assert (columns == states.T[domain.items]).all()
        domain.to_rows(2 * columns, ensemble.states)
        assert (ensemble.gather(ensemble.states) == 2 * states).all()
        whole = domain.collect(columns)
        assert (whole == states.T).all() if comm.is_root else whole is None
        total = domain.total(columns)
        np.testing.assert_allclose(total, states.sum(axis=1))
        totals.add(total.tobytes())
        assert len(totals) == 1


@pytest.mark.usefixtures("_messages")
def test_ranks_get_overlapping_and_empty_lists(groups):
    states = np.random.default_rng(0).random((4, 9))
    wanted = [np.array([8, 1, 2]), np.array([], int), np.array([2, 3])]
    for comm in groups(3):
        columns = Transposition(comm, 4, wanted).to_columns(ensemble_of(states, comm).states)
        assert np.array_equal(columns, states.T[wanted[comm.rank]])


def test_the_scatter_matrix_has_the_same_bits_on_any_ranks(groups):
    rows, seen = np.random.default_rng(0).random((900, 6)), set()
    for comm in groups(1, 2, 5):
        matrix = scatter_matrix(comm, Partition(900, comm.size), ensemble_of(rows, comm).states)
        np.testing.assert_allclose(matrix, rows.T @ rows)
        seen.add(matrix.tobytes())
        assert len(seen) == 1

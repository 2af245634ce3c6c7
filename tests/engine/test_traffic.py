"""Whatever is combined, the ensemble is transposed once and back, and no rank gathers it."""

import pytest

import hpcpf

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:hpcpf")]

SIZE, MEMBERS = 20_000, 16
PLAIN = {
    "model": {"name": "lorenz96", "size": SIZE},
    "observations": {"every": 1, "stride": 100, "error_std": 1},
    "ensemble": {"size": MEMBERS, "initial_spread": 1},
    "run": {"cycles": 9},
}
QUANTILE = {"variables.u.transform": "quantile"}
PARAMETER = {"parameters.forcing.mean": 8, "parameters.forcing.std": 1}


def bytes_in_a_cycle(comm, settings):
    """Those of all ranks, once the plans have been made and a smoother's past is full."""
    with hpcpf.Assimilator(PLAIN, settings, comm=comm.mpi) as job:
        for _ in range(7):
            job.step()
        traffic = job._comm.traffic
        before = traffic.bytes + traffic.collective_bytes
        job.step()
        return comm.mpi.allreduce(traffic.bytes + traffic.collective_bytes - before)


@pytest.mark.parametrize(
    "settings",
    [
        {"filter.name": "auto"},
        {"filter.name": "auto"} | QUANTILE,
        {"filter.name": "etkf", "filter.lag": 5} | PARAMETER,
        {"filter.name": "auto", "filter.lag": 2, "observations.withhold": 0.2}
        | QUANTILE
        | PARAMETER,
        {"filter.name": "esmda", "filter.radius": 10, "variables.u.minimum": -20},
    ],
    ids=str,
)
def test_features_add_little_to_the_bytes_of_the_letkf(groups, settings):
    for comm in groups(2):
        plain = bytes_in_a_cycle(comm, {"filter.name": "letkf"})
        # Half of the ensemble goes to the other rank, and comes back.
        assert 1 <= plain / (8 * SIZE * MEMBERS) < 1.3
        assert bytes_in_a_cycle(comm, settings) <= 1.3 * plain


def test_no_rank_gathers_a_densely_observed_ensemble_under_a_transform(groups):
    settings = {"filter.name": "letkf", "observations.stride": 1, "model.size": 4000}
    for comm in groups(2):
        plain = bytes_in_a_cycle(comm, settings)
        assert bytes_in_a_cycle(comm, settings | QUANTILE) <= 1.1 * plain

"""Whole runs give the same bytes on any number of ranks."""

import pytest

from hpcpf.filters.registry import FILTERS
from tests.support import results, run

pytestmark = pytest.mark.mpi


def assert_same_on(comms, tmp_path, *settings, preset="smoke"):
    for comm in comms:
        folder = tmp_path / str(comm.size)
        run(folder, "run.cycles=2", *settings, preset=preset, comm=comm)
        if comm.is_root:
            assert results(folder) == results(tmp_path / "1")


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter(groups, tmp_path, name):
    assert_same_on(groups(1, 3), tmp_path, f"filter.name={name}", "ensemble.size=7")


@pytest.mark.parametrize(
    "settings",
    [
        ["ensemble.size=32", "model.size=50"],
        ["ensemble.size=7", "observations.unobserved=quadrant"],
        ["ensemble.size=2", "observations.network=random", "observations.count=1"],
        ["ensemble.size=1"],
        ["filter.name=bootstrap", "filter.jitter=0.5", "observations.error_std=0.5"],
        ["filter.name=bootstrap", "filter.jitter=0.5", "model.size=6", "ensemble.size=600"],
        ["filter.name=relaxation", "filter.resample_below=0", "observations.error_std=0.5"],
    ],
    ids=" ".join,
)
def test_awkward_sizes(groups, tmp_path, settings):
    assert_same_on(groups(1, 2, 3, 5), tmp_path, *settings)

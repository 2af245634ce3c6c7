"""Under a local filter the ranks get the observations near their tiles, and no others."""

import numpy as np
import pandas as pd
import pytest

from hpcpf.cycling.run import Run
from hpcpf.filters.tuning import cross_validation
from hpcpf.observations.network import Network
from hpcpf.settings.experiment import load
from hpcpf.storage.folder import RunFolder
from tests.support import results, run

pytestmark = pytest.mark.mpi
COUNT, CYCLES = 1500, 3
RING = "model.size=1200", "ensemble.size=6", "run.burn_in=0", f"run.cycles={CYCLES}"
METHODS = [
    ["filter.name=letkf", "filter.radius=6"],
    ["filter.name=auto", "observations.operator=arctan"],
    ["filter.name=adaptive", "filter.radius=6", "observations.operator=abs"],
    ["filter.name=enkf", "filter.radius=6"],
    ["filter.name=lpf-poterjoy", "filter.radius=4"],
    ["filter.name=rank-histogram", "filter.radius=4"],
    ["filter.name=letkf", "filter.radius=6", "variables.u.transform=quantile"],
]


@pytest.fixture
def largest(monkeypatch):
    """The most observations in any network that this rank has made, and in any that it sampled."""
    found, make, sample = {"held": 0, "predicted": 0}, Network.__init__, Network.sample

    def making(network, *arguments, **keys):
        make(network, *arguments, **keys)
        found["held"] = max(found["held"], network.size)

    def sampling(network, states):
        if len(states) > 1:  # a twin's truth is sampled at all of them
            found["predicted"] = max(found["predicted"], network.size)
        return sample(network, states)

    # Without this its sample would be most of so few.
    monkeypatch.setattr(cross_validation, "_MOST_SEEN", 3)
    monkeypatch.setattr(Network, "__init__", making)
    monkeypatch.setattr(Network, "sample", sampling)
    return found


def given(folder):
    """Other places in each cycle, with outliers, and with some left out for verification."""
    rng, count = np.random.default_rng(3), COUNT * CYCLES
    table = {
        "time": 0.05 * np.repeat(1 + np.arange(CYCLES), COUNT),
        "x": rng.uniform(0, 1200, count),
    }
    table |= {"value": rng.normal(1, 1, count) + 60 * (rng.random(count) < 0.01), "error_std": 3}
    pd.DataFrame(table).to_csv(folder / "obs.csv", index=False)


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("method", METHODS, ids=" ".join)
def test_a_rank_gets_its_share_and_the_same_bits(groups, folder, largest, method, from_file):
    source = ["observations.network=scattered", f"observations.count={COUNT}"]
    if from_file:
        source = [f"observations.file={folder / 'obs.csv'}", "observations.gross_error=5"]
    settings = *RING, *method, *source, "observations.withhold=0.1"
    for comm in groups(1):
        given(folder)
        run(folder / "1", *settings, preset="lorenz96-letkf", comm=comm)
    largest.update(held=0, predicted=0)
    for comm in groups(4):
        summary = run(folder / "4", *settings, preset="lorenz96-letkf", comm=comm)
        assert largest["predicted"] < COUNT / 2
        assert comm.is_root or largest["held"] < COUNT / 2
        assert results(folder / "4") == results(folder / "1")
        assert summary["withheld_rms"] == results(folder / "1")["summary"]["withheld_rms"]
        assert sum(summary["observations"].values()) == COUNT * CYCLES
        if from_file:
            tables = [(folder / name / "feedback.csv").read_bytes() for name in "14"]
            assert tables[0] == tables[1]
            assert summary["observations"]["gross_error"] > 0


@pytest.mark.parametrize("name", ["eakf", "letkf"])
def test_sets_of_unlike_radii_that_some_ranks_never_see(groups, folder, name):
    sets = [{"file": str(folder / f"{k}.csv"), "radius": r} for k, r in enumerate((7.3, 3.1))]
    for comm in groups(1, 4):
        if comm.size == 1:
            for k, end in enumerate((1200, 200)):
                table = {"time": 0.05, "x": np.arange(0.5, end, 3), "value": 2, "error_std": 3}
                pd.DataFrame(table).to_csv(folder / f"{k}.csv", index=False)
        tables = {"model": {"name": "lorenz96", "size": 1200}, "filter": {"name": name}}
        chosen = load(tables | {"observations": {"sets": sets}}, "tables")
        with Run(chosen, comm, RunFolder(folder / str(comm.size))) as job:
            job.complete()
        assert results(folder / str(comm.size)) == results(folder / "1")

"""Many observations are spread over the ranks, and every result is that of one rank."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hpcpf.cycling import feed
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import InputError, RunError
from hpcpf.formats.observations import dealing
from hpcpf.observations.estimates import assessment, record
from hpcpf.observations.network import Network
from hpcpf.offline.on_files import analyse_files
from hpcpf.parallel import holding
from hpcpf.parallel.holding import Spread
from hpcpf.settings.analysis import load_analysis
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.tables import write_table_together
from tests.support import contents, run

pytestmark = pytest.mark.mpi
COUNT, FILES = 200, 5
AXES = {"depth": [0.0, 10, 30], "lat": np.arange(20.0), "lon": np.arange(24.0)}
TOML = """
[prior]
files = "{0}/member_*.nc"
variables = ["temp", "salt", "sst"]
[observations]
gross_error = 500
withhold = 0.1
[[observations.sets]]
name = "profiles"
file = "{0}/obs_*.csv"
[[observations.sets]]
name = "buoys"
file = "{0}/buoys.csv"
radius = 150
"""


@pytest.fixture(autouse=True)
def held(monkeypatch):
    """So few are spread too. It gives the size of each network that this rank makes."""
    sizes, make = [], Network.__init__

    def making(network, *arguments, **keys):
        make(network, *arguments, **keys)
        sizes.append(network.size)

    monkeypatch.setattr(Network, "__init__", making)
    monkeypatch.setattr(dealing, "FEWEST_SPREAD", 0)
    monkeypatch.setattr(holding, "_PIECE", 300)
    return sizes


def ocean(folder):
    """Files that differ in their columns and variables, with ties, and all that draws a warning."""
    rng = np.random.default_rng(5)
    for k in range(4):
        fields = {name: (tuple(AXES), rng.normal(10, 1, (3, 20, 24))) for name in ("temp", "salt")}
        fields["sst"] = (("lat", "lon"), rng.normal(10, 1, (20, 24)))
        member = xr.Dataset(fields, AXES)
        member["depth"].attrs["units"] = "m"
        member.to_netcdf(folder / f"member_{k}.nc")
    for k, name in enumerate([*(f"obs_{k}" for k in range(FILES)), "buoys"]):
        table = pd.DataFrame({n: rng.uniform(0, own[-1] + 1, COUNT) for n, own in AXES.items()})
        table = table.round() if k < 2 else table  # the first rank's lie on points
        table["value"], table["error_std"] = rng.normal(10, 2, COUNT).round(), 1.0
        table["variable"] = "sst" if name == "buoys" else "salt" if k == 3 else "temp"
        table.loc[7, "value"] = 10 + 100 * k
        table[:: 1 if k != 1 else -1].to_csv(folder / f"{name}.csv", index=False)
    (folder / "obs_9.csv").write_bytes((folder / "obs_0.csv").read_bytes())


def analysed(folder, comm, method):
    settings = [f"filter.{each}" for each in f"name={method}".split()]
    settings = load_analysis(TOML.format(folder), "analysis.toml", settings)
    out = folder / str(comm.size)
    analyse_files(settings, Timers(comm), RunFolder(out), True)
    found = {
        path.name: path.read_bytes() for path in out.iterdir() if path.suffix in (".nc", ".csv")
    }
    summary = json.loads((out / "summary.json").read_text())
    return found | {
        k: v for k, v in summary.items() if k not in ("ranks", "timers", "wall_seconds")
    }


@pytest.mark.parametrize("method", ["auto", "lpf-poterjoy radius=200"])
def test_an_analysis_of_files(groups, folder, held, method):
    for comm in groups(1):
        ocean(folder)
        one = analysed(folder, comm, method)
        assert any("is a copy of" in text for text in one["warnings"])
        assert all(one["observations"][status] for status in ("withheld", "off_grid"))
    for comm in groups(3):
        held.clear()
        several = analysed(folder, comm, method)
        assert 0 < held[0] < 0.4 * COUNT * (FILES + 2)
        assert not comm.is_root or several == one


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("1,1,1,1,0,temp", "obs_4.csv, line 202: error_std is 0"),
        ("1,1", "obs_4.csv, line 202"),
    ],
)
def test_all_ranks_refuse_a_bad_file_that_one_has_read(groups, folder, row, words):
    for _ in groups(1):
        ocean(folder)
        for name in ("obs_4.csv", "obs_9.csv"):
            with (folder / name).open("a") as file:
                print(row, file=file)
    for comm in groups(3):
        with pytest.raises(InputError, match=words):
            analysed(folder, comm, "letkf")


def test_a_run_that_resumes_on_other_ranks(groups, folder, monkeypatch, held):
    """Two sets have the same stations in each cycle, and are compared with each other."""
    for module in (record, assessment):
        monkeypatch.setattr(module, "MOST_STATIONS", 60)
    sets = ", ".join(f'{{name = "{n}", file = "{folder}/{n}_*.csv"}}' for n in "ab")
    settings = "model.size=200", "ensemble.size=4", "run.burn_in=0", "filter.name=auto"
    settings += f"observations.sets=[{sets}]", "observations.withhold=0.1"
    for comm in groups(1):
        rng = np.random.default_rng(1)
        for name, bias in (("a_0", 0), ("a_1", 0), ("b_0", 3)):
            x, time = np.meshgrid(rng.uniform(0, 200, 40), 0.05 * np.arange(1, 9), indexing="ij")
            table = {"x": x.ravel(), "time": time.ravel(), "value": rng.normal(bias, 2, x.size)}
            pd.DataFrame(table | {"error_std": 2}).to_csv(folder / f"{name}.csv", index=False)
        run(folder / "1", *settings, "run.cycles=8", preset="lorenz96-letkf", comm=comm)
    for comm in groups(2):
        held.clear()
        run(folder / "n", *settings, "run.cycles=2", preset="lorenz96-letkf", comm=comm)
        assert (120 in held) == comm.is_root  # which keeps those of such small cycles
    monkeypatch.setattr(feed, "FEWEST_IN_A_CYCLE", 0)
    for comm in groups(3):
        run(
            folder / "n", *settings, "run.cycles=4", preset="lorenz96-letkf", comm=comm, resume=True
        )
        run(
            folder / "n", *settings, "run.cycles=8", preset="lorenz96-letkf", comm=comm, resume=True
        )
        if comm.is_root:
            assert contents(folder / "n") == contents(folder / "1")
            assert len({(folder / name / "feedback.csv").read_bytes() for name in "1n"}) == 1


def test_the_sort_is_numpys(groups):
    keys = np.random.default_rng(0).choice([-np.inf, -0.0, 0.0, 1.0, np.nan], (3, 900))
    order = np.lexsort(keys[::-1])
    for comm in groups(4):
        own = np.arange(*[0, 0, 500, 510, 900][comm.rank : comm.rank + 2])
        own = own[np.lexsort(keys[::-1, own])]
        spread = Spread.sorted_by(comm, list(keys[:, own]))
        assert np.array_equal(order[spread.numbers], own)
        for some in (spread.among(own % 3 > 0), spread.subset(own % 3 > 0)):
            assert some.from_all(list, own[own % 3 > 0]) == list(order[order % 3 > 0])


def test_a_table_that_cannot_be_written_leaves_no_rank_waiting(groups, folder):
    for comm in groups(2):
        (folder / "file").touch()
        with pytest.raises(RunError, match=r"table\.csv"):
            write_table_together(folder / "file/table.csv", {"x": np.arange(40_000)}, 10, comm)

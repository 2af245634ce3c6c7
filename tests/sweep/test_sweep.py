import json
import signal
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from hpcpf.cli.arguments import parser
from hpcpf.cli.sweeping import sweep
from hpcpf.errors import InputError, RunError, Stopped
from hpcpf.figures import sweep as figures
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.loading import preset_text
from hpcpf.storage.sweeps import SweepFolder, SweepGrid
from hpcpf.sweep.plan import make_plan
from hpcpf.sweep.table import Table
from tests.support import ROOT, assert_one_message, finish, launch, results, run, sets, start

SHORT = ["run.cycles=2", "output.fields_every=0"]
#: Particles that start 1e120 apart overflow in their first step.
GRID = ["ensemble.size=4,12", "ensemble.initial_spread=0.025,1e120", "seed=1,2,3"]


def varying(*keys):
    return [part for key in keys for part in ("--vary", key)]


def here(folder, *arguments, comm=None, preset="smoke"):
    line = ["sweep", preset, "-o", str(folder), *sets(*SHORT), *arguments]
    sweep(parser(False).parse_args(line), comm or Communicator(), time.perf_counter())


def tables(folder):
    return [(folder / name).read_bytes() for name in ("sweep.nc", "sweep.csv")]


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(figures, "draw_sweep", lambda folder, table: [folder.figures])


@pytest.mark.slow
def test_the_tables_hold_what_single_runs_give(tmp_path):
    done = launch("sweep", "smoke", *sets(*SHORT), *varying(*GRID), ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (done.stdout.count(" diverged: "), done.stdout.count(" finished: ")) == (6, 6)
    folder = tmp_path / "runs/smoke-sweep"
    crps = {
        size: [
            run(tmp_path / f"{size}-{seed}", *SHORT, f"ensemble.size={size}", f"seed={seed}")[
                "crps"
            ]
            for seed in (1, 2, 3)
        ]
        for size in (4, 12)
    }
    grid, table = xr.load_dataset(folder / "sweep.nc"), pd.read_csv(folder / "sweep.csv")
    sound = grid.sel(ensemble_initial_spread=0.025)
    assert sound.crps.values.tolist() == list(crps.values())
    assert results(folder / sound.run.values[1, 2]) == results(tmp_path / "12-3")
    assert set(grid.status.sel(ensemble_initial_spread=1e120).values.flat) == {"diverged"}
    assert table.finished.tolist() == [3, 0, 3, 0]
    for row, values in zip(table[::2].itertuples(), crps.values(), strict=True):
        expected = stats.t.interval(0.95, 2, np.mean(values), stats.sem(values))
        np.testing.assert_allclose([row.crps_low, row.crps_high], expected, rtol=1e-8)
    best = min(crps, key=lambda size: np.mean(crps[size]))
    assert done.stdout.count(f"Best: ensemble.size={best}, ensemble.initial_spread=0.025,") == 1
    drawn = {path: path.read_bytes() for path in folder.glob("figures/*")}
    assert {path.name for path in drawn} == {"curves.png", "heat_maps.png", "report.html"}
    assert launch("plot", folder).stdout.count("\n") == 3
    assert drawn == {path: path.read_bytes() for path in drawn}


@pytest.mark.mpi
@pytest.mark.usefixtures("undrawn")
def test_any_groups_give_the_same_tables(groups, folder):
    for comm in groups(1, 3, 5):
        size = 2 if comm.size == 5 else 1
        here(folder / str(comm.size), *varying(*GRID), "--group-size", str(size), comm=comm)
    assert tables(folder / "1") == tables(folder / "3") == tables(folder / "5")
    ranks = {json.loads(p.read_text())["ranks"] for p in folder.glob("5/runs/*/summary.json")}
    assert ranks == {2, 3}


@pytest.mark.usefixtures("undrawn")
def test_parts_stops_and_a_wider_grid_repeat_no_run(tmp_path, capsys):
    grid, folder = varying("ensemble.size=4,6", "seed=1,2"), tmp_path / "pieces"
    here(tmp_path / "whole", *grid)
    capsys.readouterr()
    with pytest.raises(Stopped):
        here(folder, *grid, *sets("run.walltime=1e-6"))
    assert len(list(folder.glob("runs/*/checkpoints/*"))) == 1
    here(folder, *grid, "--part", "0/2")
    assert not (folder / "sweep.nc").exists()
    here(folder, *varying("SEED=2", "ensemble.size=4.0"))
    here(folder, *grid)
    assert capsys.readouterr().out.count(" finished: ") == 4
    assert tables(folder) == tables(tmp_path / "whole")

    here(folder, *grid, *sets("run.cycles=3"))
    here(tmp_path / "longer", *grid, *sets("run.cycles=3"))
    assert tables(folder) == tables(tmp_path / "longer") != tables(tmp_path / "whole")


@pytest.mark.usefixtures("undrawn")
def test_a_table_never_mixes_two_versions_of_an_input_file(tmp_path):
    file, start, folder = tmp_path / "obs.csv", tmp_path / "start.nc", tmp_path / "growing"
    keys = ["run.cycles=4", f"observations.file={file}"]
    line = [*varying("seed=1,2"), *sets(*keys, f"ensemble.file={start}", "filter.name=etkf")]
    (config := tmp_path / "ring.toml").write_text('[model]\nname = "lorenz96"\n')

    def save(times, value=8, seed=0):
        rows = "".join(f"{0.05 * time:g},3,{value},1\n" for time in times)
        file.write_text("time,x,value,error_std\n" + rows)
        members = np.random.default_rng(seed).normal(8, 1, (6, 40))
        xr.Dataset({"u": (("realization", "x"), members)}).to_netcdf(start)

    def go(target, *more):
        here(target, *line, *more, preset=str(config))
        return tables(target)

    save([1, 2])
    short = go(folder)
    save([1, 2, 3, 4])
    assert go(folder, "--part", "0/2") == short  # the other part is out of date
    assert go(folder, "--part", "1/2") == go(tmp_path / "whole") != short
    for change, words in (({"value": 9}, "observations"), ({"seed": 1}, "members' files")):
        save([1, 2, 3, 4], **change)
        with pytest.raises(InputError, match=words):
            go(folder)
    save([1, 2, 3, 4])
    assert go(folder) == tables(tmp_path / "whole")


@pytest.mark.usefixtures("undrawn")
def test_other_settings_are_refused_until_overwrite(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(InputError, match="not part of a sweep"):
        here(tmp_path, *varying("seed=1,2"), "--overwrite")
    (tmp_path / "sweep.csv").unlink()
    here(tmp_path, *varying("seed=1,2"), *sets("output.observations=true"))
    before, notes = tables(tmp_path), tmp_path / "runs/seed=2/notes.txt"
    notes.write_text("mine")
    with pytest.raises(InputError, match=r"ensemble.size was 12 and is now 5"):
        here(tmp_path, *varying("seed=3,1"), *sets("output.observations=true", "ensemble.size=5"))
    assert (tables(tmp_path), (tmp_path / "runs/seed=3").exists()) == (before, False)
    for name, words in (
        ("runs/seed=1/observations.csv", "replace the input"),
        ("no.csv", "no.csv"),
    ):
        with pytest.raises(InputError, match=words):
            here(tmp_path, *varying(f"observations.file={tmp_path / name}"), "--overwrite")
    assert tables(tmp_path) == before
    here(tmp_path, *varying("seed=3,1"), *sets("ensemble.size=5"), "--overwrite")
    assert SweepFolder(tmp_path).read_grid().seeds == [3, 1]
    assert list(notes.parent.iterdir()) == [notes]


@pytest.mark.usefixtures("undrawn")
def test_a_model_that_raises_is_survived_and_tried_again(tmp_path, capsys):
    source = (ROOT / "drivers/own_model/my_model.py").read_text(encoding="utf-8")
    guard = "assert self.b < 3 or time == 0, 'too stiff'\n        real, imaginary ="
    (tmp_path / "m.py").write_text(source.replace("real, imaginary =", guard), encoding="utf-8")
    model = sets(f"model.name={tmp_path}/m.py:GinzburgLandau", "run.burn_in=0")
    for _ in range(2):
        here(tmp_path / "s", *model, *varying("model.b=2,4"), preset="lorenz96-letkf")
    said = capsys.readouterr()
    assert (said.out.count(" finished: "), said.err.count("too stiff")) == (1, 2)
    with pytest.raises(RunError, match="no run finished"):
        here(tmp_path / "s", *model, *varying("model.b=4"), preset="lorenz96-letkf")


ONE_RANK_FAILS = """
import sys
from hpcpf.cli.main import main
from hpcpf.errors import SolverError
from hpcpf.models.vorticity import Vorticity
from hpcpf.parallel.launcher import detect

def step(self, states, time):
    if detect().rank == 1 and self.size == 16:
        raise SolverError("it did not converge.")

Vorticity.step = step
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_a_failure_within_a_group_ends_the_job_and_is_passed_next_time(tmp_path):
    line = ["sweep", "smoke", "-o", tmp_path, *varying("model.size=16,20"), "--group-size", 2]
    first, second = (launch(*line, program=["-c", ONE_RANK_FAILS], ranks=2) for _ in range(2))
    assert_one_message(first, 1, "model.size=16,seed=1", "did not converge")
    assert (second.returncode, "Best: model.size=20" in second.stdout) == (0, True)


def test_a_signal_stops_all_groups(tmp_path):
    endless = sets("run.cycles=1000000", "output.fields_every=0")
    with start("sweep", "smoke", "-o", tmp_path, *endless, *varying("seed=1,2,3"), ranks=2) as job:
        deadline = time.monotonic() + 100
        while len(list(tmp_path.glob("runs/*/config.toml"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        job.send_signal(signal.SIGUSR1)
        done = finish(job)
    assert (done.returncode, done.stdout.count("stopped early")) == (75, 1), done.stderr
    assert len(list(tmp_path.glob("runs/*/checkpoints/*"))) == 2


def test_settings_are_compared_seed_by_seed():
    """The seeds differ far more than the settings, and the least mean is of one seed alone."""
    crps = np.array([[1, 2, 3], [1.1, 2.1, 3.11], [1.2, 1.9, 3], [0.5, np.nan, np.nan]])
    texts = [np.full(crps.shape, "finished", object)] * 3
    table = Table(SweepGrid({"key": list("abcd")}, [1, 2, 3], "crps", {"crps": crps}, *texts))
    assert table.verdicts.tolist() == ["best", "worse", "tied", "incomplete"]
    assert (
        stats.ttest_rel(crps[1], crps[0]).pvalue < 0.05 < stats.ttest_rel(crps[2], crps[0]).pvalue
    )
    assert "Add seeds" not in table.findings()[-1]


def test_a_tie_with_a_setting_that_lost_track_once_is_pointed_out():
    crps = np.array([[0.2, 0.21, 0.19], [0.22, 3.0, 0.2]])
    texts = [np.full(crps.shape, "finished", object)] * 3
    table = Table(SweepGrid({"key": list("ab")}, [1, 2, 3], "crps", {"crps": crps}, *texts))
    assert table.verdicts.tolist() == ["best", "tied"]
    assert "of 1 of those is over 20% above the best" in table.findings()[-1]


def test_values_may_hold_commas_and_slashes():
    varied = ["output.points=[[1,2]],[[3,4],[5,6]]", "observations.file='a,b.csv',../c d.csv"]
    plan = make_plan(preset_text("smoke"), "smoke", varied, ["seed=7"])
    assert plan.seeds == [7]
    assert plan.keys["observations.file"] == ["a,b.csv", "../c d.csv"]
    assert plan.experiment(plan.members[2]).output.points == ((3, 4), (5, 6))
    assert len({member.label for member in plan.members if "/" not in member.label}) == 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (varying("ensemble.size"), "KEY=A,B,C"),
        (varying("ensemble.size=4,,5"), "KEY=A,B,C"),
        (varying("ensemble.size=4,4.0"), "value 4 twice"),
        (varying("run.cycles=1,2"), "is given twice"),
        (varying("seed=1-3"), "whole numbers"),
        (varying("ensemble.sise=4,5"), "Did you mean 'size'"),
        (varying("filter.name=letkf,etkf", "filter.radius=4"), "filter.name=etkf.*filter.radius"),
        (varying("model.size=16,1000000"), "memory"),
        ([*varying("seed=1"), "--part", "2/2"], "I/N"),
        ([*varying("seed=1"), "--group-size", "2"], "--group-size"),
        ([*varying("seed=1"), "--score", "withheld_rms"], "observations.withhold"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, arguments, words):
    with pytest.raises(InputError, match=words):
        here(tmp_path / "s", *arguments)
    assert not list(tmp_path.iterdir())


def test_a_bad_member_is_named_once(tmp_path):
    done = launch("sweep", "smoke", *varying("ensemble.size=4,0,5"), ranks=3, cwd=tmp_path)
    assert_one_message(done, 2, "ensemble.size=0,seed=1", "at least 1")


def test_runs_go_to_whichever_group_is_free(tmp_path):
    """The first run cannot end before the last has, which dealing in turn would queue behind it."""
    (tmp_path / "wait.py").write_text(
        "import os, time, hpcpf, numpy as np\n"
        "class Waiting:\n"
        "    dt, grid = 1.0, hpcpf.Grid(4)\n"
        "    def __init__(self, turn: int = 0): self.turn = turn\n"
        "    def initial_state(self, rng): return np.zeros(4)\n"
        "    def step(self, states, t):\n"
        "        open(f'ran{self.turn}', 'w').close()\n"
        "        while self.turn == 1 and not os.path.exists('ran3'): time.sleep(0.01)\n"
        "        return states\n"
    )
    (tmp_path / "e.toml").write_text(
        '[model]\nname = "wait.py:Waiting"\n[filter]\nname = "none"\n[run]\ncycles = 1\n'
    )
    arguments = "sweep", "e.toml", "-o", "out", "--vary", "model.turn=1,2,3"
    result = launch(*arguments, ranks=2, cwd=tmp_path, timeout=60)
    assert (result.returncode, result.stdout.count(" finished: ")) == (0, 3), result.stderr
    assert not list(tmp_path.glob("out/.queue*"))

"""Single precision, threads, and the cache of kernels."""

import json

import pytest

from tests.support import ROOT, finish, launch, results, run, sets, start


def test_single_precision_follows_the_same_twin(tmp_path):
    double = run(tmp_path / "double")
    single = run(tmp_path / "single", "model.precision=float32")
    for score in ("rmse", "spread", "crps", "ess", "relaxation_norm"):
        assert single[score] == pytest.approx(double[score], rel=2e-3)
    assert single["rmse"] != double["rmse"]


@pytest.mark.mpi
def test_single_precision_has_the_same_bits_on_any_ranks(groups, folder):
    for comm in groups(1, 3, 5):
        run(folder / str(comm.size), "model.precision=float32", comm=comm)
    assert results(folder / "1") == results(folder / "3") == results(folder / "5")


@pytest.mark.parametrize("size", [400, 512])
def test_threads_change_no_bit(tmp_path, size):
    large = sets(f"model.size={size}", "ensemble.size=2", "observations.every=3", "run.cycles=1")
    for threads in "13":
        env = {"OMP_NUM_THREADS": threads}
        done = launch("run", "smoke", "-o", tmp_path / threads, *large, env=env)
        assert done.returncode == 0, done.stderr
    assert results(tmp_path / "1") == results(tmp_path / "3")


def test_on_a_cold_cache_one_rank_compiles_a_kernel(tmp_path):
    program = """
import json, os, numpy as np
from mpi4py import MPI
from hpcpf.numerics.tempering import temper
MPI.COMM_WORLD.Barrier()
temper(np.zeros((1, 4)), 0.5)
counts = MPI.COMM_WORLD.gather(sum(temper.stats.cache_misses.values()))
if counts: print(json.dumps(counts))
"""
    done = launch(program=["-c", program], ranks=3, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert sorted(json.loads(done.stdout)) == [0, 0, 1], done.stderr


def test_a_write_that_fails_leaves_no_stale_kernel(tmp_path):
    program = """
import sys
from numba.core.caching import IndexDataCacheFile
import own

def full(*arguments):
    raise OSError("no space")

if sys.argv[1] == "full":
    IndexDataCacheFile._save_data = full
print(own.f())
"""
    source, said = "from hpcpf.kernels.compiled import kernel\n@kernel\ndef f(): return {}", []
    for value, disk in ((1, "free"), (200, "full"), (None, "free")):
        if value:
            (tmp_path / "own.py").write_text(source.format(value))
        said.append(launch(disk, program=["-c", program], cwd=tmp_path).stdout)
    assert said == ["1\n", "200\n", "200\n"]


@pytest.mark.slow
def test_the_kernels_hold_with_registers_of_the_other_width(tmp_path):
    program = """
import sys, pytest
from hpcpf.kernels import lanes
lanes.REGISTER_BITS = {256: 512, 512: 256}[lanes.REGISTER_BITS]
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "-m", "not slow", *sys.argv[1:]]))
"""
    files = [
        "numerics/test_strips.py",
        "numerics/test_random.py",
        "numerics/test_small_algebra.py",
        "models/test_vorticity.py",
    ]
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = finish(start(*files, program=["-c", program], cwd=ROOT / "tests", env=env), 280)
    assert done.returncode == 0, done.stdout

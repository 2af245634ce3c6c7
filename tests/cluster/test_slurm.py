"""Every job script, through sbatch on a private one-node SLURM."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

import hpcpf
from tests.cluster.test_survival import latest
from tests.programs.cases import command, outcome, prepare
from tests.programs.test_coupled_examples import examples
from tests.programs.test_processes import parallel
from tests.series import outbreak
from tests.support import ROOT, assert_one_message, contents, run, sets

pytestmark = pytest.mark.slow

SCRIPTS = ROOT / "jobscripts"
SMALL = ["--nodes=1", "--ntasks-per-node=2"]


def installed(*programs):
    return all(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in programs)


@contextmanager
def private_cluster(home, nodes=1):
    if not installed("slurmctld", "slurmd", "sbatch", "munged"):
        pytest.skip("SLURM's daemons (slurmctld, slurmd, munged) are not installed")
    started = subprocess.run(
        [SCRIPTS / "local-slurm", "start", home, str(nodes)], stderr=subprocess.PIPE, text=True
    )
    try:
        if started.returncode == 3:
            pytest.skip(started.stderr.strip())
        assert started.returncode == 0, started.stderr
        yield home
    finally:
        subprocess.run([SCRIPTS / "local-slurm", "stop", home], check=True)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with private_cluster(tmp_path_factory.mktemp("slurm")) as home:
        yield home


class Slurm:
    def __init__(self, home, folder):
        self.folder = folder
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM_", "SBATCH_"))}
        self.env |= {
            "SLURM_CONF": str(home / "slurm.conf"),
            "HPCPF_VENV": sys.prefix,
            "HPCPF_RUNS": str(folder),
        }
        if "NUMBA_CACHE_DIR" not in self.env:
            # The first keeps site.sh from making a folder in /tmp. With the second, the jobs load
            # the checkout's kernels; a Numba that does not know it compiles them into the first.
            self.env["NUMBA_CACHE_DIR"] = str(home / "kernels")
            self.env["NUMBA_CACHE_LOCATOR_CLASSES"] = "InTreeCacheLocator"

    def __call__(self, *command):
        settings = {"env": self.env, "cwd": self.folder, "text": True, "timeout": 100}
        return subprocess.run(list(map(str, command)), capture_output=True, **settings)

    def submit(self, script, *arguments, options=()):
        result = self(SCRIPTS / "submit", "--parsable", *options, SCRIPTS / script, *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    def wait(self, condition):
        deadline = time.monotonic() + 200
        while not condition():
            assert time.monotonic() < deadline, self.log()
            time.sleep(0.2)

    def outcome(self, job):
        self.wait(lambda: not self("squeue", "--noheader").stdout)
        return self("squeue", "--noheader", "--states=all", "-j", job, "--format=%T").stdout.split()

    def log(self):
        return "".join(path.read_text() for path in self.folder.glob("slurm-*.out"))


@pytest.fixture
def slurm(cluster, tmp_path):
    slurm = Slurm(cluster, tmp_path)
    yield slurm
    slurm("scancel", "--me")


@pytest.mark.skipif(not installed("shellcheck"), reason="shellcheck is not installed")
def test_shellcheck():
    scripts = [*SCRIPTS.iterdir(), *(ROOT / ".ci").iterdir(), *ROOT.glob("drivers/*/*.s[bh]*")]
    result = subprocess.run(["shellcheck", *scripts], capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("launcher", ["srun --mpi=pmi2", "mpirun"])
def test_smoke(slurm, tmp_path, launcher):
    slurm.env["HPCPF_LAUNCHER"] = launcher
    job = slurm.submit("smoke.sbatch")
    assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    assert json.loads((tmp_path / f"smoke-{job}/summary.json").read_text())["ranks"] == 2


def test_plain_srun_is_refused_with_the_cure(slurm, tmp_path):
    result = slurm("srun", "-n", 2, sys.executable, "-m", "hpcpf", "run", "smoke")
    assert_one_message(result, 2, "srun --mpi=pmi2")
    assert not list(tmp_path.iterdir())


def test_a_fit_requeues_on_the_warning_and_ends_with_the_same_bits(slurm, tmp_path):
    file, folder = outbreak.experiment(tmp_path), tmp_path / "fit"
    text = file.read_text() + "[parameters.beta]\nmean = 0.5\nstd = 0.1\n[fit]\nwarm_up = 5\n"
    file.write_text(text + "iterations = 100000\nchains = 2\n")
    job = slurm.submit("fit.sbatch", file, "-o", folder, options=SMALL)
    slurm.wait((folder / "config.toml").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    slurm.wait(lambda: "stopped by a signal" in slurm.log())
    stopped = int(np.load(folder / "checkpoints/fit.npz")["done"])
    file.write_text(text + f"iterations = {stopped + 10}\nchains = 2\n")
    slurm.wait(lambda: "Restarts=1" in slurm("scontrol", "show", "job", job).stdout)
    assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    assert f"Resuming after iteration {stopped}" in slurm.log()
    whole = hpcpf.fit(file, tmp_path / "whole").path
    assert (folder / "posterior.nc").read_bytes() == (whole / "posterior.nc").read_bytes()


def test_production_requeues_on_the_warning_and_ends_with_the_same_bits(slurm, tmp_path):
    """Its first life has no end in sight; the file then gets an end just past the checkpoint."""
    settings, config = ["output.checkpoint_every=50", "output.fields_every=50"], tmp_path / "e.toml"
    text = slurm(sys.executable, "-m", "hpcpf", "show", "smoke").stdout
    config.write_text(text.replace("cycles = 6", "cycles = 1000000"))
    job = slurm.submit("production.sbatch", config, *sets(*settings), options=SMALL)
    folder = tmp_path / f"job-{job}"
    slurm.wait(lambda: latest(folder))
    slurm("scancel", "--batch", "--signal=USR1", job)
    slurm.wait(lambda: "stopped by a signal" in slurm.log())
    stopped = latest(folder)
    config.write_text(text.replace("cycles = 6", f"cycles = {stopped + 20}"))
    slurm.wait(lambda: "Restarts=1" in slurm("scontrol", "show", "job", job).stdout)
    assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    assert f"Resuming after cycle {stopped}" in slurm.log()
    run(tmp_path / "whole", *settings, f"run.cycles={stopped + 20}")
    assert contents(folder) == contents(tmp_path / "whole")


def test_a_cancelled_job_stays_cancelled(slurm, tmp_path):
    settings = sets("run.cycles=1000000", "output.checkpoint_every=50", "output.fields_every=0")
    job = slurm.submit("production.sbatch", "smoke", *settings, options=SMALL)
    slurm.wait(lambda: latest(tmp_path / f"job-{job}"))
    slurm("scancel", job)
    assert slurm.outcome(job) == ["CANCELLED"], slurm.log()


@pytest.mark.parametrize(("study", "particles"), [("strong", [16, 16]), ("weak", [16, 32])])
def test_scaling(slurm, tmp_path, study, particles):
    job = slurm.submit(f"{study}_scaling.sbatch", "--quick", options=SMALL)
    assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    rows = json.loads((tmp_path / f"{study}-{job}/scaling.json").read_text())[study]
    assert [(row["ranks"], row["particles"]) for row in rows] == list(enumerate(particles, 1))


def test_sweep(slurm, tmp_path):
    job = slurm.submit("sweep.sbatch", "ensemble.size=5,9", "smoke", options=["--array=0-1"])
    assert slurm.outcome(job) == ["COMPLETED"] * 2, slurm.log()
    summaries = sorted(tmp_path.glob(f"sweep-{job}/*/summary.json"))
    assert [json.loads(path.read_text())["particles"] for path in summaries] == [5, 9]


def test_an_array_shares_a_sweep_and_ends_with_one_table(slurm, tmp_path):
    grid = ["--vary", "ensemble.size=5,9", "--vary", "seed=1,2"]
    job = slurm.submit("sweep.sbatch", "smoke", *grid, options=["--array=1-2"])
    assert slurm.outcome(job) == ["COMPLETED"] * 2, slurm.log()
    assert slurm.log().count("4, 2 in this part") == 2
    assert xr.load_dataset(tmp_path / f"sweep-{job}/sweep.nc").finished.values.tolist() == [2, 2]


def test_a_task_of_an_array_requeues_itself_alone(slurm, tmp_path):
    """The last task is the one whose job ID is also the array's."""
    endless = sets("run.cycles=1000000", "output.checkpoint_every=50", "output.fields_every=0")
    options = ["--array=0-1", "--ntasks=1"]
    job = slurm.submit("sweep.sbatch", "smoke", *endless, "--vary", "seed=1,2", options=options)
    slurm.wait(lambda: latest(tmp_path / f"sweep-{job}/runs/seed=2"))
    slurm("scancel", "--batch", "--signal=USR1", f"{job}_1")
    slurm.wait(lambda: "Restarts=1" in slurm("scontrol", "show", "job", f"{job}_1").stdout)
    other = slurm("scontrol", "show", "job", f"{job}_0").stdout
    assert ("Restarts=0" in other, "JobState=RUNNING" in other) == (True, True), other


@pytest.mark.skipif(not installed("cc", "nc-config"), reason="cc or libnetcdf is not installed")
def test_an_external_model_is_cycled_through_files(slurm, tmp_path):
    job = slurm.submit(ROOT / "drivers/external_model/cycle.sbatch", 5)
    assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    folder = tmp_path / f"external-{job}"
    members = [xr.load_dataset(path).u for path in folder.glob("analysis_5/member_*.nc")]
    miss = np.mean(members, axis=0) - xr.load_dataset(folder / "truth.nc").u.values
    assert (len(members), np.sqrt(np.mean(miss**2)) < 0.6) == (16, True)


@pytest.mark.parametrize("launcher", [["srun", "--mpi=pmi2"], ["mpirun"]])
def test_parallel_members_are_warned_requeued_and_end_with_the_same_bits(slurm, tmp_path, launcher):
    file, settings = prepare(tmp_path, members=2), ["output.checkpoint_every=1"]
    slow = parallel("sh", "-c", 'sleep 2; exec "$@"', "", *launcher)
    job = slurm.submit("production.sbatch", file, *sets(*settings, slow), options=SMALL)
    slurm.wait(lambda: (tmp_path / f"job-{job}/members/member_001.log").exists())
    slurm("scancel", "--batch", "--signal=USR1", job)
    slurm.wait(lambda: "Restarts=1" in slurm("scontrol", "show", "job", job).stdout)
    assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    assert "Resuming after cycle" in slurm.log()
    run(tmp_path / "whole", *settings, preset=str(file))
    assert outcome(tmp_path / f"job-{job}") == outcome(tmp_path / "whole")


#: Rank 1 ends long before rank 0, which SLURM_WAIT would then kill.
MEMBER = """echo "$SLURM_STEP_NODELIST $SLURM_WAIT" >>"$0"
[ "$SLURM_PROCID" != 0 ] || { sleep 2; exec "$@"; }"""


def test_a_members_srun_stays_on_its_ranks_node_and_outlives_our_wait(tmp_path, tmp_path_factory):
    """The nodes' names are not the host's."""
    file, seen = prepare(tmp_path, members=2), tmp_path / "seen"
    words = [
        "srun",
        "-n",
        "2",
        "-w",
        "{host}",
        "sh",
        "-c",
        MEMBER,
        str(seen),
        *json.loads(command()),
    ]
    settings = sets(f"model.command={json.dumps(words)}", "run.cycles=1", "model.retries=0")
    with private_cluster(tmp_path_factory.mktemp("two"), nodes=2) as home:
        slurm = Slurm(home, tmp_path)
        slurm.env["SLURM_WAIT"] = "1"
        options = ["--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=2"]
        job = slurm.submit("production.sbatch", file, *settings, options=options)
        assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    assert set(seen.read_text().splitlines()) == {"node1 ", "node2 "}


def test_a_command_in_an_interactive_shell_runs_on_one_rank(slurm, tmp_path):
    line = f"{sys.executable} -m hpcpf run smoke -o here; exit $?"
    terminal, theirs = os.openpty()
    command = ["srun", "-n", "2", "--pty", "sh", "-c", line]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    subprocess.run(command, env=slurm.env, cwd=tmp_path, timeout=100, **streams)
    os.close(theirs)
    said = os.read(terminal, 10**5)
    os.close(terminal)
    assert (tmp_path / "here/summary.json").exists(), said


@pytest.mark.skipif(not installed("gfortran", "nc-config"), reason="there is no Fortran or NetCDF")
def test_a_coupled_programs_ranks_start_by_srun(slurm, tmp_path):
    file = examples(tmp_path / "models", members=4) / "plume.toml"
    words = ["srun", "--mpi=pmi2", "-n", "2", "-w", "{host}", "{here}/plume", "couple"]
    job = slurm.submit(
        "production.sbatch", file, *sets(f"model.command={json.dumps(words)}"), options=SMALL
    )
    assert slurm.outcome(job) == ["COMPLETED"], slurm.log()
    alone = 'model.command=["{here}/plume", "couple"]'
    run(tmp_path / "whole", alone, preset=str(file))
    assert (
        outcome(tmp_path / f"job-{job}")["ensemble.nc"]
        == outcome(tmp_path / "whole")["ensemble.nc"]
    )

"""Launchers, locks and folders as clusters have them."""

import fcntl
import os
import subprocess
import sys

import pytest

from hpcpf.kernels.folder import private
from hpcpf.parallel import launcher
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from tests.support import ROOT, assert_one_message, launch


@pytest.mark.parametrize("variable", ["PALS_RANKID", "PMI_ID", "PMIX_RANK"])
def test_a_launcher_that_gives_no_size_is_known_by_its_rank(monkeypatch, variable):
    monkeypatch.setattr(launcher, "_hidden", [])
    for name, value in {variable: "3", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    assert launcher.detect().rank == 3


def test_ranks_that_mpi_does_not_join_are_refused(tmp_path):
    result = launch("run", "smoke", cwd=tmp_path, env={"PALS_RANKID": "1"})
    assert_one_message(result, 2, "PALS started several processes")
    assert not list(tmp_path.iterdir())


def test_the_folders_lock_holds_where_flock_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: None)
    other = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    command = [sys.executable, "-c", other, tmp_path / ".lock"]
    with FolderLock(RunFolder(tmp_path)):
        (tmp_path / ".lock").read_text()  # closing a file drops a plain lockf
        assert b"BlockingIOError" in subprocess.run(command, capture_output=True).stderr
    assert subprocess.run(command).returncode == 0


@pytest.mark.parametrize("planted", ["", "open to all", "another's", "another's link"])
def test_the_kernels_folder_is_private(tmp_path, planted):
    tmp_path.chmod(0o1777)
    usual = tmp_path / f"hpcpf-kernels-{os.getuid()}"
    if "another" in planted and os.getuid():
        pytest.skip("only root can act as another user")
    if planted:
        usual.symlink_to(tmp_path) if "link" in planted else usual.mkdir()
        os.lchown(usual, 4321, -1) if "another" in planted else usual.chmod(0o777)
    script = '. "$HPCPF_JOBSCRIPTS/site.sh"; printenv NUMBA_CACHE_DIR'
    variables = {"SLURM_JOB_ID": "1", "TMPDIR": tmp_path, "HPCPF_JOBSCRIPTS": ROOT / "jobscripts"}
    by_script = subprocess.check_output(["bash", "-c", script], env=variables, text=True).strip()
    for chosen in (by_script, private(str(usual))):
        status = os.lstat(chosen)
        assert (status.st_uid, status.st_mode & 0o777) == (os.getuid(), 0o700)
        assert (chosen == str(usual)) == (not planted)

import errno
import fcntl
import json
import shutil

import pytest

from hpcpf.cycling.run import Run
from hpcpf.errors import InputError, Stopped
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage import checkpoints, lock, parts
from hpcpf.storage.folder import RunFolder
from tests.support import contents, experiment, run

EVERY = "output.checkpoint_every=2"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    run(folder)
    return contents(folder)


@pytest.fixture
def partial(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "PIECE_BYTES", 40_000)
    run(tmp_path, EVERY, "run.cycles=5")
    assert [path.name[-1] for path in RunFolder(tmp_path).all_checkpoints()] == ["4", "5"]
    return tmp_path


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


def remove(path):
    path.unlink()


@pytest.mark.parametrize("harm", [flip, truncate, remove])
@pytest.mark.parametrize("name", ["manifest.json", "shared.npz", "parts.jsonl", "part_000000.bin"])
def test_a_damaged_checkpoint_is_passed_over(partial, whole, harm, name):
    harm(RunFolder(partial).checkpoint(5) / name)
    with Run(experiment(), Communicator(), RunFolder(partial), resume=True) as job:
        assert job.recorder.history.cycles == 4
        assert name in job.warnings[0]
        job.complete()
    found = contents(partial)
    assert name in found["summary"]["warnings"].pop(0)
    assert found == whole


def test_with_no_sound_checkpoint_nothing_is_touched(partial):
    before = contents(partial)
    for path in partial.glob("checkpoints/*/shared.npz"):
        flip(path)
    with pytest.raises(InputError, match=r"no checkpoint is sound.*shared\.npz.*--overwrite"):
        run(partial, resume=True)
    shutil.rmtree(partial / "checkpoints")
    with pytest.raises(InputError, match="no checkpoint to resume from"):
        run(partial, resume=True)
    assert contents(partial) == before


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("seed=2", "seed was 1 and is now 2"),
        ("ensemble.size=13", r"ensemble\.size was 12"),
        ("filter.name=letkf", r"filter\.name was"),
        ("filter.keep=0.8000001", r"filter\.keep was 0\.8 and is now 0\.8000001"),
        ("truth_model_error.std=1", r"truth_model_error\.kind was absent"),
        ("run.cycles=3", r"past run\.cycles"),
    ],
)
def test_a_changed_experiment_is_refused_by_key(partial, setting, words):
    before = contents(partial), (partial / "config.toml").read_text()
    with pytest.raises(InputError, match=words):
        run(partial, setting, resume=True)
    assert (contents(partial), (partial / "config.toml").read_text()) == before


def test_resuming_a_finished_run_changes_no_result(tmp_path, whole):
    for _ in range(2):
        run(tmp_path, resume=True)
        assert contents(tmp_path) == whole


def test_a_spent_budget_stops_after_each_cycle(tmp_path, whole):
    for cycle in range(1, 6):
        with pytest.raises(Stopped, match=f"run.walltime after cycle {cycle} "):
            run(tmp_path, "run.walltime=1e-6", resume=True)
        assert not (tmp_path / "summary.json").exists()
    run(tmp_path, "run.walltime=1e-6", resume=True)
    assert contents(tmp_path) == whole


@pytest.mark.parametrize("text", ["5400", "1:30:00", "01:30:00"])
def test_a_budget_in_seconds_or_on_the_clock(text):
    assert experiment(f"run.walltime={text}").run.walltime == 5400


def test_checkpoints_by_the_clock(tmp_path):
    run(tmp_path, "output.checkpoint_seconds=1e-9")
    assert len(RunFolder(tmp_path).all_checkpoints()) == 2


def test_two_runs_cannot_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.1)
    with Run(experiment(), Communicator(), RunFolder(tmp_path)) as first:
        for flag in ("resume", "overwrite"):
            with pytest.raises(InputError, match=r"another run \(process \d+"):
                Run(experiment(), Communicator(), RunFolder(tmp_path), **{flag: True})
        first.complete()
    assert run(tmp_path, resume=True)["cycles"] == 6


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    for name in ("flock", "fcntl", "lockf"):
        monkeypatch.setattr(fcntl, name, unsupported)
    with Run(experiment(), Communicator(), RunFolder(tmp_path)) as job:
        assert "without locks" in job.warnings[0]


def test_a_checkpoint_of_a_later_format_is_refused(partial):
    path = RunFolder(partial).checkpoint(5) / "manifest.json"
    manifest = json.loads(path.read_text()) | {"format_version": 99}
    del manifest["sha256"]
    path.write_text(json.dumps(manifest | {"sha256": checkpoints._seal(manifest)}))
    with pytest.raises(InputError, match="Upgrade hpcpf"):
        run(partial, resume=True)

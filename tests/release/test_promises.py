"""The two promises of docs/compatibility.md, against the release built from git's history."""

import fnmatch
import io
import json
import re
import shutil
import subprocess
import tarfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcpf
from tests.release import user
from tests.support import ROOT, finish, launch, start

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]

RELEASE = "5dd37a4"
#: What may differ between two runs of one version.
CIRCUMSTANCES = ("hpcpf_version", "timers", "wall_seconds")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, f"commit {RELEASE} is missing: run git fetch --unshallow"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    found = launch(program=["-c", "import hpcpf; print(hpcpf.__file__)"], **under(folder))
    assert found.stdout.startswith(str(folder))
    return folder


def under(tree):
    return {"cwd": tree, "env": {"PYTHONPATH": str(tree)}}


def both(release, arguments):
    """Run the user's program under the release and under this tree, side by side."""
    jobs = [
        start(*arguments(side), program=[user.__file__], **under(tree))
        for side, tree in (("old", release), ("new", ROOT))
    ]
    done = [finish(job, 1400) for job in jobs]
    assert [job.returncode for job in done] == [0, 0], [job.stderr[-2000:] for job in done]
    return [job.stdout for job in done]


@pytest.fixture(scope="module")
def stored(release, tmp_path_factory):
    folders = {side: tmp_path_factory.mktemp(side) / "runs" for side in ("old", "new")}
    both(release, lambda side: ["results", folders[side]])
    return folders["old"], folders["new"]


def test_names_arguments_flags_and_presets_stay(release):
    old, new = map(json.loads, both(release, lambda side: ["interface"]))
    for name, before in old["names"].items():
        now = new["names"][name]
        by_name = {argument[0]: argument for argument in now}
        for place, (argument, kind, default) in enumerate(before):
            assert by_name[argument][1] == kind, name
            assert default in (None, by_name[argument][2]), name
            assert kind != "POSITIONAL_OR_KEYWORD" or now[place][0] == argument, name
        added = [a for a in now if a[0] not in [b[0] for b in before] and "VAR" not in a[1]]
        assert all(default is not None for _, _, default in added), name
    for part in ("flags", "listed"):
        for group, words in old[part].items():
            assert set(words) <= set(new[part][group]), group
    assert old["presets"] == {name: new["presets"][name] for name in old["presets"]}


def keys_and_defaults(tree):
    """From the page of options, which another test holds to the code."""
    found, title = set(), ""
    for line in (tree / "docs/options.md").read_text(encoding="utf-8").splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if line.startswith("#"):
            title = line.split(",")[0]
        elif len(cells) == 3:
            found |= {(title, *cells[:2])}
            found |= {(title, cells[0], c) for c in re.findall(r"(?<=[:,] )`[\w-]+`", cells[2])}
        elif len(cells) == 2 and cells[1].startswith("`"):
            found |= {(cells[0], option) for option in cells[1].split(", ")}
    return found


def test_keys_and_their_defaults_stay(release):
    old = keys_and_defaults(release)
    assert len(old) > 300
    assert not old - keys_and_defaults(ROOT)


def test_drivers_and_job_scripts_stay(release):
    for old in (*release.glob("drivers/**/*.*"), *release.glob("jobscripts/*")):
        if "__pycache__" not in old.parts:
            new = (ROOT / old.relative_to(release)).read_text(encoding="utf-8")
            for flag in re.findall(r'add_argument\(\s*("[\w-]+")', old.read_text(encoding="utf-8")):
                assert flag in new, old.name


def same_numbers(old, new):
    """Whether all that the old folder holds stands in the new one too, to rounding."""
    # This filter takes roots of eigenvalues that are zero but for rounding, which makes 1e-16 1e-8.
    noise = 1e-7 if old.name.endswith("lenkpf") else 1e-9
    old, new = hpcpf.open_run(old), hpcpf.open_run(new)
    for key, value in old.summary.items():
        now = new.summary[key]
        now = {name: now[name] for name in value} if key == "observations" else now
        wanted = pytest.approx(value, rel=1e-7, abs=1e-12) if isinstance(value, float) else value
        if key not in CIRCUMSTANCES and now != wanted:
            return False
    files = {"ensemble": "ensemble.nc", "diagnostics": "diagnostics.nc", "fields": "fields"}
    for part, file in (files | {"feedback": "feedback.csv"}).items():
        for name, was in getattr(old, part).variables.items() if (old.path / file).exists() else ():
            now = getattr(new, part)[name].values
            if was.dtype.kind == "f":
                if not np.allclose(now, was.values, rtol=1e-7, atol=noise, equal_nan=True):
                    return False
            elif not pd.Index(now.ravel()).equals(pd.Index(was.values.ravel())):
                return False
    return True


def test_results_stay_but_for_the_listed_corrections(stored):
    old, new = stored
    cases = sorted(path.parent.name for path in old.glob("*/summary.json"))
    assert sum(name.startswith("filter-") for name in cases) == 42
    page = (ROOT / "docs/compatibility.md").read_text(encoding="utf-8")
    corrected = " ".join(re.findall(r"<!-- cases: (.*?) -->", page)).split()
    changed = {name for name in cases if not same_numbers(old / name, new / name)}
    assert not {name for name in changed if not any(fnmatch.fnmatch(name, c) for c in corrected)}
    assert all(fnmatch.filter(changed, pattern) for pattern in corrected)


@pytest.mark.parametrize("name", user.RESUMED)
def test_the_releases_checkpoints_resume(stored, name):
    old = stored[0]
    shutil.copytree(old / f"half-{name}", old / f"resumed-{name}")
    user.resumable(old / f"resumed-{name}", name, 4, resume=True)
    assert same_numbers(old / f"whole-{name}", old / f"resumed-{name}")
    (old / f"resumed-{name}/summary.json").unlink()


def test_the_releases_sweeps_resume_and_its_runs_are_drawn(stored):
    old = stored[0]
    user.sweep(old / "sweep-half")
    resumed, whole = (xr.load_dataset(old / f"sweep-{n}/sweep.nc") for n in ("half", "whole"))
    np.testing.assert_allclose(resumed.crps, whole.crps, rtol=1e-7)
    user.command("plot", old / "sweep-whole", old / "whole-twin")
    assert (old / "whole-twin/figures/maps.png").exists()

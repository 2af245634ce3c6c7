"""Building a release from git's history, and comparing its results with this tree's."""

import compileall
import fnmatch
import hashlib
import io
import os
import re
import subprocess
import tarfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import hpcpf
from tests.support import ROOT, launch

LATEST = "b70b07e"
#: What may differ between two runs of one version.
CIRCUMSTANCES = ("hpcpf_version", "timers", "wall_seconds", "ranks")
FILES = {
    "ensemble": "ensemble.nc",
    "diagnostics": "diagnostics.nc",
    "fields": "fields",
    "feedback": "feedback.csv",
}
#: The variables of each part that has been read, by a digest of its files.
_read = {}


def unpacked(commit, tmp_path_factory):
    """The release's tree. All workers of a session share it, and so its compiled kernels."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        assert archive.returncode == 0, f"commit {commit} is missing: run git fetch --unshallow"
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(draft := tmp_path_factory.mktemp("draft"), filter="data")
        with suppress(OSError):  # another worker was quicker
            draft.rename(folder)
        compileall.compile_dir(folder / "hpcpf", quiet=2)
    found = launch(program=["-c", "import hpcpf; print(hpcpf.__file__)"], **under(folder))
    assert found.stdout.startswith(str(folder))
    return folder


def under(tree):
    return {"cwd": tree, "env": {"PYTHONPATH": str(tree)}}


def differences(old, new):
    """The names of what the old folder holds and the new one does not, beyond rounding."""
    if not (new / "summary.json").exists():
        return ["everything"]
    # This filter takes roots of eigenvalues that are zero but for rounding, which makes 1e-16 1e-8.
    noise = 1e-7 if old.name.endswith("lenkpf") else 1e-9
    old, new = hpcpf.open_run(old), hpcpf.open_run(new)
    found = [
        key
        for key, value in old.summary.items()
        if key not in CIRCUMSTANCES and not _holds(new.summary.get(key), value)
    ]
    for part, file in FILES.items():
        if (old.path / file).exists():
            now = _variables(new, part)
            for name, was in _variables(old, part).items():
                if name not in now or not _same(now[name], was, noise):
                    found.append(f"{part}.{name}")
    return found


def _variables(results, part):
    """Reading a small run takes longer than making it, so the same bytes are read once."""
    path = results.path / FILES[part]
    files = sorted(filter(os.path.isfile, (path, *path.rglob("*"))))
    key = tuple(
        (file.relative_to(results.path), hashlib.sha1(file.read_bytes()).digest()) for file in files
    )
    if key not in _read:
        _read[key] = {name: v.values for name, v in getattr(results, part).variables.items()}
    return _read[key]


def _holds(now, was):
    if isinstance(was, dict):
        return isinstance(now, dict) and all(_holds(now.get(key), was[key]) for key in was)
    return now == (pytest.approx(was, rel=1e-7, abs=1e-12) if isinstance(was, float) else was)


def _same(now, was, noise):
    if was.dtype.kind == "f":
        return np.allclose(now, was, rtol=1e-7, atol=noise, equal_nan=True)
    return pd.Index(now.ravel()).equals(pd.Index(was.ravel()))


def corrections(commit):
    """The cases that docs/compatibility.md excuses: those after the mark of this release.

    Each is a pattern of cases' names, and perhaps `=` and a pattern of what may differ in them.
    """
    page = (ROOT / "docs/compatibility.md").read_text(encoding="utf-8")
    since = page.split(f"<!-- since {commit} -->")[1]
    return " ".join(re.findall(r"<!-- cases: (.*?) -->", since)).split()


def assert_only_corrections_differ(old, new, commit, features):
    """The cases of `features` have a comma in their names."""
    corrected = [pattern for pattern in corrections(commit) if ("," in pattern) == features]
    cases = sorted(path.parent.name for path in old.glob("*/summary.json"))
    changed = {name: found for name in cases if (found := differences(old / name, new / name))}
    unexcused = {name: set(found) for name, found in changed.items()}
    for pattern in corrected:
        names, _, parts = pattern.partition("=")
        if commit != LATEST and pattern in corrections(LATEST) and not fnmatch.filter(cases, names):
            continue  # it is of something that this release did not have yet
        assert fnmatch.filter(changed, names), f"{pattern} excuses nothing"
        for name in fnmatch.filter(changed, names):
            unexcused[name] -= set(fnmatch.filter(changed[name], parts or "*"))
    assert not {name: found for name, found in unexcused.items() if found}

"""The two promises of docs/compatibility.md, against the releases built from git's history."""

import json
import re
import shutil
from functools import cache

import numpy as np
import pytest
import xarray as xr

from tests.release import user
from tests.release.comparison import assert_only_corrections_differ, differences, under, unpacked
from tests.support import ROOT, finish, start

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]

#: Each release, and how many filters it has.
RELEASES = {"5dd37a4": 42, "b70b07e": 49}


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory)


@cache
def said(tree, *arguments):
    """What the user's program prints under this tree, or under a release's."""
    done = finish(start(*arguments, program=[user.__file__], **under(tree)), 1400)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def stored_by(tree, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored") / "runs"
    said(tree, "results", folder)
    return folder


@pytest.fixture(scope="module")
def old(release, tmp_path_factory):
    return stored_by(release, tmp_path_factory)


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return stored_by(ROOT, tmp_path_factory)


def test_names_arguments_flags_and_presets_stay(release):
    old, new = (json.loads(said(tree, "interface")) for tree in (release, ROOT))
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
    for line in next(tree.glob("docs/**/options.md")).read_text(encoding="utf-8").splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if line.startswith("#"):
            title = line.split(",")[0]
        elif len(cells) == 3:
            found |= {(title, *cells[:2])}
            found |= {(title, cells[0], c) for c in re.findall(r"(?<=[:,] )`[\w-]+`", cells[2])}
        elif len(cells) == 2 and cells[1].startswith("`"):
            found |= {(cells[0], option) for option in cells[1].split(", ")}
    return found


#: `auto` is defined by its aim, and has taken this over.
NOW_ESTIMATED = {("`auto`", "`vertical_radius` inf")}


def test_keys_and_their_defaults_stay(release):
    old = keys_and_defaults(release)
    assert len(old) > 300
    assert old - keys_and_defaults(ROOT) <= NOW_ESTIMATED


def test_drivers_and_job_scripts_stay(release):
    for old in (*release.glob("drivers/**/*.*"), *release.glob("jobscripts/*")):
        if "__pycache__" not in old.parts:
            new = (ROOT / old.relative_to(release)).read_text(encoding="utf-8")
            for flag in re.findall(r'add_argument\(\s*("[\w-]+")', old.read_text(encoding="utf-8")):
                assert flag in new, old.name


def test_results_stay_but_for_the_listed_corrections(release, old, new):
    assert len(list(old.glob("filter-*/summary.json"))) == RELEASES[release.name]
    assert_only_corrections_differ(old, new, release.name, features=False)


@pytest.mark.parametrize("name", user.RESUMED)
def test_the_releases_checkpoints_resume(old, name):
    shutil.copytree(old / f"half-{name}", old / f"resumed-{name}")
    user.resumable(old / f"resumed-{name}", name, 4, resume=True)
    assert not differences(old / f"whole-{name}", old / f"resumed-{name}")
    (old / f"resumed-{name}/summary.json").unlink()


def test_the_releases_sweeps_resume_and_its_runs_are_drawn(old):
    user.sweep(old / "sweep-half")
    resumed, whole = (xr.load_dataset(old / f"sweep-{n}/sweep.nc") for n in ("half", "whole"))
    np.testing.assert_allclose(resumed.crps, whole.crps, rtol=1e-7)
    user.command("plot", old / "sweep-whole", old / "whole-twin")
    assert (old / "whole-twin/figures/maps.png").exists()

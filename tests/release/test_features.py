"""The second release's numbers for every feature, on 1 and 2 ranks, and its checkpoints."""

import shutil

import pytest

import hpcpf
from tests.release import features
from tests.release.comparison import assert_only_corrections_differ, differences, under, unpacked
from tests.support import ROOT, finish, start

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]

RELEASE = "b70b07e"


def stored_by(tree, folder, ranks=None):
    done = finish(start(folder, ranks=ranks, program=[features.__file__], **under(tree)), 1400)
    assert done.returncode == 0, done.stderr[-2000:]
    return folder


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    tree = unpacked(RELEASE, tmp_path_factory)
    return stored_by(tree, tmp_path_factory.mktemp("features") / "old")


@pytest.mark.parametrize("ranks", [1, 2])
def test_results_stay_but_for_the_listed_corrections(old, ranks):
    assert len(list(old.glob("*/summary.json"))) > 500
    new = stored_by(ROOT, old.with_name(f"new-{ranks}"), ranks)
    assert_only_corrections_differ(old, new, RELEASE, features=True)


@pytest.mark.filterwarnings("ignore:hpcpf")
@pytest.mark.parametrize("case", features.RESUMED)
def test_checkpoints_resume(old, case):
    resumed = shutil.copytree(old / f"half-{case}", old.with_name("resumed") / case)
    features.run(resumed, case, resume=True)
    if not case.startswith("auto,"):
        assert not differences(old / case, resumed)
        return
    # The later cycles of `auto` are the new version's, which estimates more.
    half, whole, now = (
        hpcpf.open_run(path).diagnostics for path in (old / f"half-{case}", old / case, resumed)
    )
    assert now.sizes["time"] == whole.sizes["time"] > (done := half.sizes["time"])
    for name in ("spread", "radius", "inflation"):
        assert (now[name].values[:done] == half[name].values).all()
        assert now[name].values[done] == pytest.approx(whole[name].values[done], rel=0.1)

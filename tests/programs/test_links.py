"""Links that a program makes mean the same in every copy of its folder."""

import json
import os
import shutil
from pathlib import Path

import pytest

import hpcpf
from hpcpf.programs import workspace
from tests.programs import cases

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
SCRIPT = """
set -e
home=$1; shift
if [ ! -e age ]; then
    mkdir deep
    ln -s "$PWD/age" absolute
    ln -s "../../$(basename "$PWD")/age" deep/dotted
    ln -s "$PWD" deep/top
    ln -s ../../../forcing shared
    ln -s "$home/first/m1/notes" original
else
    echo more >> original
fi
for link in absolute deep/dotted deep/top/age; do cat shared >> $link; done
exec "$@"
"""


@pytest.fixture
def file(tmp_path):
    file = cases.prepare(tmp_path, members=4)
    (tmp_path / "forcing").write_text("x")
    (tmp_path / "first/m1/notes").write_text("mine\n")
    (tmp_path / "step.sh").write_text(SCRIPT)
    return file


def run(file, folder, cycles):
    command = ["sh", "{here}/step.sh", "{here}", *json.loads(cases.command())]
    settings = {"model.command": command, "filter.name": "bootstrap", "run.cycles": cycles}
    hpcpf.run(file, folder, settings, resume=True)


def assert_own_links(folder, cycles):
    members = [path for path in (folder / "members").glob("[mt]*") if path.is_dir()]
    assert len(members) == 5
    for member in members:
        assert (member / "age").read_text() == "xxx" * cycles
        for link in ("absolute", "deep/dotted", "deep/top/age"):
            assert (member / link).samefile(member / "age")


def test_links_follow_resampling_and_a_move(file):
    home = file.parent
    run(file, home / "run", 2)
    assert_own_links(home / "run", 2)
    (home / "far").mkdir()
    (home / "run").rename(home / "far/away")
    run(file, home / "far/away", 3)
    assert_own_links(home / "far/away", 3)
    assert (home / "far/away/members/member_002/shared").samefile(home / "forcing")
    assert (home / "first/m1/notes").read_text() == "mine\n"


@pytest.mark.parametrize("move", [shutil.move, lambda a, b: shutil.copytree(a, b, symlinks=True)])
def test_a_checkpoint_with_absolute_links_resumes_elsewhere(file, monkeypatch, move):
    home = file.parent
    with monkeypatch.context() as patch:  # as the releases stored them
        patch.setattr(workspace, "settle_links", lambda *arguments: None, raising=False)
        run(file, home / "run", 1)
    move(home / "run", home / "moved")
    run(file, home / "moved", 2)
    assert_own_links(home / "moved", 2)


def test_a_link_to_a_link_in_the_first_folder_stays_one_file(file):
    for folder in file.parent.glob("first/*"):
        (folder / "history").symlink_to(folder / "outer")
        (folder / "outer").symlink_to("../m1/notes" if folder.name == "m1" else "../../forcing")
    hpcpf.run(file, file.parent / "run")
    member = file.parent / "run/members/member_002"
    assert (member / "outer").read_text() == "x2\n2\n2\n"
    assert Path(os.readlink(member / "history")) == Path("outer")

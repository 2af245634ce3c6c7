"""`hpcpf analyse` in this process, for the tests of priors' formats."""

import numpy as np

from hpcpf.cli.main import main
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.storage.folder import RunFolder

LAT, LON = np.arange(0.0, 31, 10), np.arange(10.0, 51, 10)


def status_of(folder, files, table, out="out", more=""):
    (folder / "obs.csv").write_text(table)
    (folder / "a.toml").write_text(
        f'[prior]\nfiles = "{files}"\nvariables = ["t"]\n{more}\n'
        '[observations]\nfile = "obs.csv"\n[filter]\nname = "etkf"\n'
    )
    return main(["analyse", str(folder / "a.toml"), "-o", str(folder / out), "--overwrite"])


def analysed(folder, files, table, out="out", more=""):
    """The files that an analysis of the variable t has written."""
    assert not status_of(folder, files, table, out, more)
    return [path for member in RunFolder(folder / out).members() for path in member]


def described(path, name):
    settings = PriorSettings(files=(str(path),), variables=(name,))
    return MemberFiles(settings, {}, members=[[path], [path]])

"""A program's restart files get the companions of the analysis too."""

import numpy as np
import pytest
import xarray as xr
from netCDF4 import Dataset
from numpy.testing import assert_allclose

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import MemberError
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.restarts import Restart
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.parallel.communicator import Communicator
from tests.formats.states.restart_files import cice, dataset, noise
from tests.programs.cases import outcome, prepare
from tests.states import save_members
from tests.support import run


@pytest.fixture
def file(tmp_path):
    """The program leaves `added` alone, so that adds up the increments."""
    file = prepare(tmp_path, members=3)
    for path in tmp_path.glob("first/*/state.nc"):
        values = xr.load_dataset(path).u.values
        with Dataset(path, "w", format="NETCDF3_CLASSIC") as restart:
            restart.createDimension("x", 40)
            restart.createVariable("added", "f8", "x")[:] = 0
            restart.createVariable("u", "f8", "x")[:] = values
    (tmp_path / "entry.toml").write_text('together = [["u", "added"]]')
    file.write_text(file.read_text().replace("[prior]", '[prior]\nmodel = "entry.toml"'))
    return file


def left(folder):
    return xr.load_dataset(folder / "members/member_002/state.nc")


def test_a_companion_gets_the_increment(file, tmp_path):
    run(tmp_path / "free", "run.cycles=1", "filter.name=none", preset=str(file))
    run(tmp_path / "run", "run.cycles=1", preset=str(file))
    forecast, analysis = left(tmp_path / "free"), left(tmp_path / "run")
    assert not forecast.added.any()
    assert abs(analysis.added).max() > 0.1
    assert_allclose(analysis.added, analysis.u - forecast.u)


def test_it_gets_that_once_despite_a_retry_and_a_resume(file, tmp_path):
    run(tmp_path / "clean", preset=str(file))
    (tmp_path / "2.2").write_text("crash")
    (tmp_path / "3.3").write_text("crash crash")
    with pytest.raises(MemberError):
        run(tmp_path / "run", preset=str(file))
    run(tmp_path / "run", preset=str(file), resume=True)
    assert outcome(tmp_path / "run") == outcome(tmp_path / "clean")


def restart_of(folder, name):
    settings = PriorSettings(files=(str(folder / "mem*/state.nc"),), variables=(name,))
    members = MemberFiles(settings, {})
    layout = members.read(Ensemble(Communicator(), members.count, members.layout.state_size))
    return Restart(layout, settings, {}, members.revision), members.members[1]


def test_categories_in_place(tmp_path):
    save_members(tmp_path, cice("f4"), format="NETCDF3_CLASSIC")
    restart, paths = restart_of(tmp_path, "aicen")
    state, before = restart.read(paths), paths[0].read_bytes()
    restart.write(paths, state, {})
    assert paths[0].read_bytes() == before
    restart.write(paths, state + 0.1, {})
    after = xr.load_dataset(paths[0])
    assert 1 - 1e-6 < after.aicen.astype(float).sum("ncat").max() <= 1
    assert_allclose(after.vsnon, 0.1 * after.aicen, rtol=1e-6)


def test_a_range_that_follows_the_values_in_place(tmp_path):
    save_members(tmp_path, dataset(("y", "x"), {"f": noise()}))
    for path in tmp_path.glob("mem*/state.nc"):
        with Dataset(path, "a") as member:
            member["f"].valid_range = [member["f"][:].min(), member["f"][:].max()]
    restart, paths = restart_of(tmp_path, "f")
    state = 2 * restart.read(paths)
    assert not restart.write(paths, state, {})
    with Dataset(paths[0]) as member:
        assert np.array_equal(member["f"][:].filled(np.nan).ravel(), state)

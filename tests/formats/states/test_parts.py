"""Restart files with groups, ghost cells and time levels."""

import h5py
import numpy as np
import pytest
from netCDF4 import Dataset

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.netcdf import put
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.restarts import Restart
from hpcpf.formats.states.settings import PriorSettings, variable_settings
from hpcpf.parallel.communicator import Communicator


def restart_of(folder, part=("1:-1", ":", "now"), **reading):
    settings = PriorSettings(files=(str(folder / "m*"),), variables=("t",), **reading)
    keys = variable_settings({"t": {"part": list(part), "dimensions": ["x", "y"]}} if part else {})
    members = MemberFiles(settings, keys)
    layout = members.read(Ensemble(Communicator(), 2, members.layout.state_size))
    return Restart(layout, settings, keys)


@pytest.fixture
def values(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 6, 3, 2))
    for member in (0, 1):
        with h5py.File(tmp_path / f"m{member}.h5", "w") as file:
            file["core/t"], file["core/now"] = values[member], member
    return values


def test_only_the_part_is_read_and_written_and_ghost_cells_wrap(tmp_path, values):
    restart, paths = restart_of(tmp_path, group="core", periodic=("x",)), [tmp_path / "m1.h5"]
    state = restart.read(paths)
    np.testing.assert_array_equal(restart.layout["t"].shaped(state), values[1, 1:-1, :, 1])
    restart.write(paths, state + 1, {})
    values[1, :, :, 1] = values[1, [4, 1, 2, 3, 4, 1], :, 1] + 1
    with h5py.File(paths[0]) as file:
        np.testing.assert_array_equal(file["core/t"], values[1])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "prior.group"),
        ({"group": "cor"}, "'core'"),
        ({"group": "core", "part": ("1:-1", ":")}, "3 axes"),
        ({"group": "core", "part": ("1:9", ":", "0")}, "does not fit"),
        ({"group": "core", "part": (":", ":", "then")}, "cannot have 'then'"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, values, keys, words):
    with pytest.raises(InputError, match=words):
        restart_of(tmp_path, **keys)


@pytest.mark.parametrize("kind", ["f4", ">f8", "i2"])
@pytest.mark.parametrize("known", [True, False])
def test_land_and_the_valid_range_survive_a_rewrite(tmp_path, kind, known):
    for member in (0, 1):
        with Dataset(tmp_path / f"m{member}.nc", "w") as file:
            file.createDimension("x", 4)
            order = "big" if ">" in kind else "native"
            variable = file.createVariable("t", kind, "x", fill_value=-99, endian=order)
            variable.valid_max = np.array(20, kind[-2:])
            variable[:] = [1 + member, -99, 3 - member, 4 + member]
    restart, paths = restart_of(tmp_path, part=()), [tmp_path / "m0.nc"]
    assert restart.read(paths).tolist() == [1, 0, 3, 4]
    restart.write(paths, np.array([5.0, 6, 7, 80]), restart.land if known else {})
    with Dataset(paths[0], "a") as file:
        assert file["t"][:].tolist() == [5, None, 7, 20]
        put(file["t"], 0, np.array(-99))
    with pytest.raises(InputError, match="missing at 1 of"):
        restart.read(paths)


@pytest.mark.parametrize("reverses", [False, True])
def test_a_big_endian_variable_is_written_rightly_by_any_netcdf(reverses):
    class Variable:
        dtype = np.dtype(">f8")
        values = np.zeros(3)

        def set_auto_maskandscale(self, on):
            pass

        def __getitem__(self, index):
            return self.values[index].astype(self.dtype)

        def __setitem__(self, index, values):
            self.values[index] = values.byteswap() if reverses else values

    put(variable := Variable(), slice(1, 3), np.array([5.0, 6]))
    assert variable.values.tolist() == [0, 5, 6]

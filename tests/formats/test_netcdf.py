"""CF's packing, where netCDF4's own masking is not enough."""

import numpy as np
import pytest
from netCDF4 import Dataset

from hpcpf.formats.netcdf import store, unpacked

pytestmark = pytest.mark.filterwarnings("ignore:WARNING")


@pytest.fixture
def variable(tmp_path):
    with Dataset(tmp_path / "file.nc", "w") as dataset:

        def make(stored, **attributes):
            dataset.createDimension("x", len(stored))
            made = dataset.createVariable("v", stored.dtype, ("x",))
            made[:] = stored
            for name, value in attributes.items():
                made.setncattr(name, value)
            return made

        yield make


def test_unsigned_data_keep_their_upper_half(variable):
    stored, limits = (np.array(v, "u1").view("i1") for v in ([0, 129, 200, 255], [0, 250]))
    v = variable(stored, _Unsigned="true", valid_range=limits)
    np.testing.assert_array_equal(unpacked(v), [0, 129, 200, np.nan])


def test_a_missing_value_in_double_precision_marks_single(variable):
    v = variable(np.array([1, -999.9], "f4"), missing_value=-999.9)
    np.testing.assert_array_equal(unpacked(v), [1, np.nan])


def test_a_range_in_physical_units_does_not_clip_packed_values(variable):
    v = variable(np.zeros(3, "i2"), scale_factor=0.01, add_offset=280, valid_range=[185.16, 331.16])
    assert store(v, ..., np.array([281.0, 290.0, 300.0])) == 0
    np.testing.assert_allclose(unpacked(v), [281, 290, 300])

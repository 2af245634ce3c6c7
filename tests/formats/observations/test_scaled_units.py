"""Labels with numbers in them, and those that stand for two things."""

import numpy as np
import pytest
import xarray as xr

import hpcpf
from hpcpf.errors import InputError
from hpcpf.formats import units
from hpcpf.formats.observations.quantities import Quantity, matched


@pytest.mark.parametrize(
    ("value", "source", "target", "right"),
    [
        (10.8, "mm/3h", "kg m-2 s-1", 0.001),
        (0.6, "mm/10min", "mm/h", 3.6),
        (48, "mm/24h", "mm/h", 2),
        (48, "MM/24HR", "mm/h", 2),
        (6, "mm per 3 hours", "mm/h", 2),
        (6, "mm 3h-1", "mm/h", 2),
        (6, "kg/m2/3h", "mm/h", 2),
        (0.65, "K/100m", "K/km", 6.5),
        (25, "1/10 mm", "mm", 2.5),
        (150, "0.1 degC", "K", 288.15),
        (150, "degC*0.1", "K", 288.15),
        (150, "degC/10", "K", 288.15),
        (150, "degC*10", "degC*10", 150),
        (15, "ITS-90", "K", 288.15),
        (15, "IPTS-68", "K", 288.15),
        (35, "PSS-78", "1e-3", 35),
    ],
)
def test_values(value, source, target, right):
    match = matched(Quantity("f", source), Quantity("f", target))
    assert match.convert(np.array(value)) == pytest.approx(right)
    assert not match.doubt


@pytest.mark.parametrize("label", ["degC*10", "degC x 10", "°C × 100", "K*1e2", "degC (x10)"])
def test_a_factor_after_the_unit_is_refused(tmp_path, label):
    values = 288 + np.random.default_rng(0).standard_normal((4, 3))
    prior = xr.Dataset({"t": (("realization", "x"), values, {"units": "K"})})
    table = {"x": [1], "value": [150], "error_std": [1]}
    with pytest.raises(InputError, match='may mean "1/1'):
        hpcpf.analyse(prior, ["t"], table, {"name": "etkf"}, {"observations.units": label})


def test_the_labels_that_are_offered_are_understood():
    assert units.conversion("1/10 degC", "K")(np.array(150)) == pytest.approx(288.15)
    assert units.conversion("m**10", "m^10") == units.Conversion()


@pytest.mark.parametrize(
    ("name", "label", "metres", "is_doubted"),
    [
        ("visibility", "nm", 1852, False),
        ("vis", "NM", 1852, False),
        ("particle_diameter", "nm", 1e-9, False),
        ("f", "nm", 1e-9, True),
    ],
)
def test_nm(name, label, metres, is_doubted):
    match = matched(Quantity(name, label), Quantity(name, "m"))
    assert match.convert.scale == pytest.approx(metres)
    assert bool(match.doubt) == is_doubted


def test_an_exponent_is_no_charge():
    assert [unit.scale for unit in units.meanings("1e-9")] == [1e-9]
    assert units.conversion("1e-18", "1e-9", 2) == units.Conversion()
    with pytest.raises(units.UnlikeUnitsError):
        units.conversion("m", "1e-9", 2)

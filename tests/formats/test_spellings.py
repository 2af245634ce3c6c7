"""Units as models and instruments spell them, against factors worked by hand."""

import pytest

from hpcpf.formats.units import (
    UnknownUnitsError,
    UnlikeUnitsError,
    conversion,
    is_unit,
    metres_in,
    pascals_in,
)

#: By a unit: labels, each with its size in that.
SIZES = {
    "m": {"m MSL": 1, "m AGL": 1, "km (ASL)": 1e3, "meters above sea level": 1, "M": 1, "gpm": 1}
    | {"ft": 0.3048, "FT": 0.3048, "Km": 1e3, "m of water equivalent": 1, "mm w.e.": 1e-3}
    | {"nmi": 1852, "gpdam": 10, "[m]": 1, "METERS": 1, "feet MSL": 0.3048, "masl": 1},
    "m s-1": {"m s^{-1}": 1, "m s**-1": 1, "meter second-1": 1, "M/S": 1, "ms-1": 1, "m s⁻¹": 1}
    | {"centimeter/s": 0.01, "CM/S": 0.01, "cms-1": 0.01, "M S-1": 1, "m s -1": 1, "m/sec": 1}
    | {"mm/day": 1e-3 / 86400, "MM/HR": 1e-3 / 3600, "kt": 1852 / 3600, "m s^(-1)": 1}
    | {"m a-1": 1 / 31556925.9747, "mm H2O/s": 1e-3, "meters_per_second": 1},
    "kg/kg": {"kg kg^{-1}": 1, "Kg/Kg": 1, "gram/kilogram": 1e-3, "G/KG": 1e-3, "kgkg-1": 1}
    | {"ug/kg-dryair": 1e-9, "ppmw": 1e-6, "kg kg**-1": 1},
    "mol mol-1": {"ppbv": 1e-9, "ppbV": 1e-9, "PPM": 1e-6, "mol mol-1 dry": 1, "ppt": 1e-12},
    "1": {"(0 - 1)": 1, "okta": 0.125, "percent": 0.01, "tenths": 0.1, "%RH": 0.01},
    "W m-2": {"W/m^2": 1, "W/M2": 1, "Wm-2": 1, "watt meter-2": 1, "W m{-2}": 1},
    "kg m-2 s-1": {"kgm-2s-1": 1, "KG/M2/S": 1, "kg m^{-2} s^{-1}": 1},
    "degree": {"degT": 1, "degrees true": 1, "degrees_true": 1, "deg": 1, "Degree true": 1},
    "kg m-3": {"ug/m3": 1e-9, "µg/m³": 1e-9, "mg C m-3": 1e-6, "mgC/m3": 1e-6, "MG/L": 1e-3}
    | {"mg Chl-a m-3": 1e-6, "micrograms per cubic meter": 1e-9},
    "mmol m-3": {"mmol N m-3": 1, "uM": 1, "µM": 1, "millimole_nitrogen meter-3": 1, "nM": 1e-3},
    "m3/s": {"Sv": 1e6},
    "J/kg": {"Sv": 1},
    "m2": {"a": 100},
    "DU": {"molec/cm2": 1e4 / 6.02214179e23 / 446.2e-6, "Dobson Units": 1},
    "Pa": {"inHg": 3386.38864, "mb": 100, "dB": 1e4, "HPA": 100, "mm H2O": 9.80665},
    "Pa/s": {"mb/day": 100 / 86400},
    "K/s": {"deg C/day": 1 / 86400, "C/s": 1, "degrees Celsius per hour": 1 / 3600},
    "g/kg": {"PSU": 1, "PSS-78": 1, "parts per thousand": 1},
    "m-3": {"#/cm3": 1e6, "/cm3": 1e6},
}  # fmt: skip


@pytest.mark.parametrize("unit", SIZES)
def test_labels_have_their_sizes(unit):
    found = {label: conversion(label, unit).scale for label in SIZES[unit]}
    assert found == pytest.approx(SIZES[unit], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("label", "value"),
    [
        *((label, 20) for label in ("DEG C", "degrees_Celsius", "C", "℃", "ITS-90, deg C")),
        ("0.1 degC", 200),
        ("tenths of degrees C", 200),
        ("deg F", 68),
    ],
)
def test_temperatures_keep_their_zero(label, value):
    assert conversion(label, "K")(value) == pytest.approx(293.15, rel=1e-12)


@pytest.mark.parametrize("label", ["gram/kilogram", "g kg**-1", "ppt", "1.0e-3", "PSU", "1"])
def test_salinities_are_the_same(label):
    assert conversion(label, "1", salinity=True).scale == 1


@pytest.mark.parametrize(
    ("source", "target", "value", "right"),
    [
        ("dBZ", "mm6 m-3", 30, 1000),
        ("mm^6/m^3", "dbz", 100, 20),
        ("dB", "1", -10, 0.1),
        ("log10(mg m-3)", "kg m-3", 2, 1e-4),
        ("ln(re 1 Pa)", "lg(re 1 hPa)", 11.512925464970229, 3),
        ("dBm", "W", 30, 1),
    ],
)
def test_logarithms_are_undone(source, target, value, right):
    convert = conversion(source, target)
    assert convert(value) == pytest.approx(right, rel=1e-12)
    slope = (convert(value + 1e-5) - convert(value - 1e-5)) / 2e-5
    assert convert.slope(value) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("source", "target"),
    [("ppmv", "kg/kg"), ("m3 m-3", "g/g"), ("mmol N m-3", "mmol C m-3"), ("Hz", "s"), ("M/S", "K")],
)
def test_unlike_things_are_refused(source, target):
    with pytest.raises(UnlikeUnitsError):
        conversion(source, target)


def test_a_difference_has_no_zero():
    assert conversion("delta_degF", "degC")(9) == pytest.approx(5)


def test_a_logarithm_of_no_stated_base_is_unknown():
    with pytest.raises(UnknownUnitsError):
        conversion("log(mg/m3)", "mg/m3")


def test_sizes_of_lengths_and_pressures():
    labels = ("m MSL", "hPa", "", "level", "1", "dBZ", "km")
    assert [*map(metres_in, labels)] == [1, None, None, None, None, None, 1000]
    assert [*map(pascals_in, labels)] == [None, 100, None, None, None, None, None]
    assert [*map(is_unit, labels)] == [True, True, False, False, True, True, True]

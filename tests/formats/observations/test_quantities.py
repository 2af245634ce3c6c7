"""Observed quantities become the state's, or are doubted or refused. Values are worked by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.formats.observations.conversion import convert
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Source, Table
from hpcpf.formats.states.datasets import layout_of
from hpcpf.formats.states.settings import Reading
from hpcpf.geometry.layout import Layout
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status

CO2 = "_fraction_of_carbon_dioxide_in_air"
AXES = {"depth": ("depth", [0.0, 100], {"units": "m"}), "lat": [0.0, 10], "lon": [0.0, 10]}


@pytest.fixture(scope="module")
def converted():
    """Each side is "units", or "units; standard name". One observation has an error of 1."""
    dataset = xr.Dataset({"f": (tuple(AXES), np.arange(8.0).reshape(2, 2, 2))}, AXES)
    field = layout_of(dataset, ["f"], [], Reading(), {})["f"]

    def table_of(value, observed, state, name="f", labels=(), **more):
        (own, _, quantity), (wanted, _, standard) = observed.partition("; "), state.partition("; ")
        layout = Layout([replace(field, name=name, units=wanted, standard_name=standard)])
        columns = {"lat": 5, "lon": 5, "value": value, "error_std": 1} | more
        table = Table(
            [Source("obs.nc", "row")],
            np.arange(1),
            {column: np.array([number], float) for column, number in columns.items()},
            [name],
            np.zeros(1, np.int64),
            {"value": own, **dict(labels)},
            standard_names={name: quantity},
        )
        return convert(table, Request(layout, SetOptions(), False))

    return table_of


def numbers(table):
    return table.columns["value"][0], table.columns["error_std"][0]


@pytest.mark.parametrize(
    ("value", "observed", "state", "right", "error"),
    [
        (400, f"ppmv; mole{CO2}", f"kg kg-1; mass{CO2}", 607.77e-6, 1.5194e-6),
        (400, f"1e-6; mole{CO2}", f"1; mass{CO2}", 607.77e-6, 1.5194e-6),
        (607.77, "mg/kg", f"ppm; mole{CO2}", 400, 0.65815),
        (400, "ppm", "mol mol-1", 400e-6, 1e-6),
        (20, "g/kg; humidity_mixing_ratio", "1; specific_humidity", 0.019608, 0.96117e-3),
        (20, "g/kg; specific_humidity", "g/kg; humidity_mixing_ratio", 20.408, 1.04123),
        (35, "1; sea_water_practical_salinity", "1; sea_water_absolute_salinity", 35.165, 1.0047),
        (35, "1e-3; sea_water_salinity", "1; sea_water_practical_salinity", 35, 1),
        (35, "ppt", "g/kg", 35, 1),
        (30, "%", "m3 m-3", 0.3, 0.01),
        (2, "Hz", "rad/s", 4 * math.pi, 2 * math.pi),
        (2, "rad s-1", "s-1", 2, 1),
        (270, "degT; wind_from_direction", "degree; wind_to_direction", 90, 1),
        (90, "deg; wind_from_direction", "rad; wind_to_direction", 1.5 * math.pi, 0.017453),
        (80, "W/m2; upward_heat_flux_in_air", "W m-2; downward_heat_flux_in_air", -80, 1),
        (2, "degC; air_temperature_anomaly", "K; air_temperature_anomaly", 2, 1),
        (9, "degF", "K; dew_point_depression", 5, 5 / 9),
        (30, "dBZ", "mm6 m-3", 1000, 230.26),
        (1000, "mm6 m-3", "dBZ", 30, 0.0043429),
        (86.4, "mm/day", "kg m-2 s-1; precipitation_flux", 1e-3, 1 / 86400),
        (20, "kg m-2", "m of water equivalent", 0.02, 1e-3),
        (2, "cm; lwe_thickness_of_surface_snow_amount", "kg m-2; surface_snow_amount", 20, 10),
        (5500, "gpm; geopotential_height", "m**2 s**-2; geopotential", 53936.6, 9.80665),
        (12.0107, "mg C m-3", "mmol C m-3", 1, 0.083259),
        (1, "umol CO2 m-2 s-1", "g C m-2 day-1", 1.03772, 1.03772),
        (300, "DU", "kg m-2; atmosphere_mass_content_of_ozone", 6.425e-3, 2.1417e-5),
        (5, "ml/l", "mmol O2 m-3", 223.3, 44.66),
        (20, "degC; sea_surface_skin_temperature", "K; sea_water_temperature", 293.15, 1),
        (20, "degC; sea_water_temperature", "degC; sea_water_conservative_temperature", 20, 1),
        (3, "m/s; eastward_wind", "m/s; x_wind", 3, 1),
    ],
)  # fmt: skip
def test_the_value_and_its_error_become_the_states(converted, value, observed, state, right, error):
    table = converted(value, observed, state)
    assert numbers(table) == pytest.approx((right, error), rel=1e-4, abs=0)
    assert not table.warnings
    assert "units" in [item.name for item in table.account]


def test_a_variables_name_may_tell_the_gas(converted):
    table = converted(50, "ppbv", "kg/kg", "o3", {"error_std": "pptv"}, error_std=2000)
    assert numbers(table) == pytest.approx((82.856e-9, 3.3143e-9), rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("label", "error", "right"), [("dB", 1, 230.26), ("dBZ", 1, 230.26), ("mm6/m3", 50, 50)]
)
def test_the_error_of_a_logarithm_has_its_own_units(converted, label, error, right):
    table = converted(30, "dBZ", "mm6 m-3", labels={"error_std": label}, error_std=error)
    assert numbers(table) == pytest.approx((1000, right), rel=1e-4)


def test_a_value_with_no_logarithm_is_left_out_aloud(converted):
    table = converted(0, "mm6 m-3", "dBZ")
    assert table.status[0] == Status.MISSING
    assert "have none in dBZ" in table.warnings[0]


@pytest.mark.parametrize(
    ("observed", "state", "words"),
    [
        ("ppmv", "kg/kg", "observations.standard_names"),
        ("%", "kg kg-1", "relative humidity"),
        ("1; relative_humidity", "1; specific_humidity", "relative humidity"),
        ("kg/kg", "1; volume_fraction_of_condensed_water_in_soil", "densities"),
        ("1; relative_humidity", "g/kg", "relative humidity"),
        ("degree", "1", "angle"),
        ("mm; surface_snow_thickness", "kg m-2; surface_snow_amount", "density"),
        ("mm", "kg m-2; surface_snow_amount", "density"),
        ("mg m-3", "mmol N m-3", "cannot be converted"),
        ("mg Chl m-3", "mg C m-3", "different substances"),
        ("umol O2/kg", "ml/l", "cannot be converted"),
        ("ug/m3", f"ppbv; mole{CO2}", "cannot be converted"),
    ],
)
def test_different_things_are_refused(converted, observed, state, words):
    with pytest.raises(InputError, match=words):
        converted(1, observed, state)


@pytest.mark.parametrize(
    ("observed", "state"),
    [
        ("dew_point_temperature", "air_temperature"),
        ("virtual_temperature", "air_potential_temperature"),
        ("wind_speed", "eastward_wind"),
        (f"mole{CO2}", f"mass{CO2}"),
        ("northward_wind", "eastward_wind"),
        ("air_pressure_at_mean_sea_level", "surface_air_pressure"),
        ("sea_water_temperature_anomaly", "sea_water_temperature"),
        ("mole_fraction_of_ozone_in_air", "mole_fraction_of_methane_in_air"),
        ("surface_upwelling_longwave_flux_in_air", "surface_downwelling_longwave_flux_in_air"),
    ],
)
def test_different_quantities_are_doubted(converted, observed, state):
    (warning,) = converted(1, f"; {observed}", f"; {state}").warnings
    assert all(word in warning for word in (observed, state, "observations.standard_names"))


@pytest.mark.parametrize(
    ("name", "label", "right"),
    [("co2", "ppm", 607.77e-6), ("co2", "1e-6", 607.77e-6), ("f", "ppm", 400e-6), ("soil", "%", 4)],
)
def test_parts_per_million_of_no_stated_kind_are_doubted(converted, name, label, right):
    table = converted(400, label, "kg/kg", name)
    assert numbers(table)[0] == pytest.approx(right, rel=1e-4)
    assert '"ppmv"' in table.warnings[0]


@pytest.mark.parametrize(("label", "pressure"), [("dbar", 50), ("bar", 5), ("kPa", 500)])
def test_the_seas_pressure_gives_a_depth_in_any_unit(converted, label, pressure):
    table = converted(1, "", "", labels={"pressure": label}, pressure=pressure)
    assert table.columns["depth"][0] == pytest.approx(49.72, abs=0.01)


def test_a_barometer_gives_no_depth(converted):
    assert "depth" not in converted(1, "", "", labels={"pressure": "hPa"}, pressure=1013).columns


def test_heights_become_metres(converted):
    labels = {"altitude": "km MSL", "height_above_ground": "m AGL", "elevation": "ft"}
    table = converted(1, "", "", labels=labels, **dict.fromkeys(labels, 10))
    assert [table.columns[name][0] for name in labels] == [10000, 10, 3.048]
    assert not table.warnings

"""The errors, biases and flags of a NetCDF file's values."""

import numpy as np
import pytest

from hpcpf.errors import InputError
from tests.formats.observations.files import KELVIN, read_at_a_station, used

F = {"f": ("n", [10.0], KELVIN)}


def kelvin(value, **attributes):
    return "n", [value], KELVIN | attributes


@pytest.mark.parametrize(
    ("others", "error"),
    [
        ({"f_error": kelvin(0.4)}, 0.4),
        ({"f_std": kelvin(0.4)}, 0.4),
        ({"sses_standard_deviation": kelvin(0.4)}, 1),
        ({"anom": kelvin(5.0), "err": kelvin(0.4)}, 0.4),
        ({"dew": kelvin(5.0), "err": kelvin(0.4, long_name="error of analysed_f")}, 0.4),
        ({"sd": kelvin(0.4, units="m", long_name="Snow depth")}, 1),
        ({"sd": kelvin(0.4, long_name="Standard deviation")}, 0.4),
        ({"f_error": kelvin(0.4, long_name="background error standard deviation")}, 1),
        ({"f_error": kelvin(0.6, long_name="uncertainty at 2 s.d.")}, 0.3),
        ({"f_error": kelvin(0.6, long_name="uncertainty, ±2 SD")}, 0.3),
        ({"f_error": kelvin(0.6, long_name="sensor 2 SD error")}, 0.6),
        ({"f_error": kelvin(1.96, long_name="full width of the 95% interval")}, 0.50001),
        ({"f_error": kelvin(0.98, long_name="half-width of the 95% interval")}, 0.50001),
        ({"dew": kelvin(5.0), "dew_error": kelvin(0.4)}, 1),
        ({"f_2m": kelvin(5.0), "f_2m_error": kelvin(0.4)}, 1),
        ({"dew": kelvin(5.0, ancillary_variables="err"), "err": kelvin(0.4)}, 1),
        ({"uncertainty": kelvin(0.4)}, 0.4),
        ({"dew": kelvin(5.0), "error_std": kelvin(0.4)}, 0.4),
        ({"f_std": kelvin(0.4, cell_methods="time: standard_deviation")}, 1),
        ({"f_std": kelvin(0.4, long_name="standard deviation of 1 Hz samples")}, 1),
        ({"f_error": kelvin(0.6, standard_error_multiplier=3)}, 0.2),
        ({"f_error": kelvin(0.6, comment="expanded uncertainty (k=2)")}, 0.3),
        ({"f_error": kelvin(0.6, long_name="2-sigma error")}, 0.3),
        ({"f_error": kelvin(0.6, long_name="1 sigma error")}, 0.6),
        ({"f_error": kelvin(1.96, long_name="95% confidence limit")}, 1.00002),
        ({"f_error": kelvin(0.6, long_name="twice the standard error")}, 0.3),
        ({"f_error": kelvin(0.6, comment="Multiply by 2 to get 95% confidence")}, 0.6),
        ({"f_error": kelvin(0.6, comment="Values beyond 3 sigma were removed")}, 0.6),
        ({"f_error": kelvin(0.25, units="K2")}, 0.5),
        ({"f_error": kelvin(5.0, units="percent")}, 0.5),
        ({"f_error": kelvin(0.05, units="1", long_name="relative error")}, 0.5),
        ({"f_error": kelvin(400.0, units="mK")}, 0.4),
        ({"uncertainty_random": kelvin(0.3), "uncertainty_systematic": kelvin(0.4)}, 0.5),
        ({"f_uncertainty_random": kelvin(0.3), "f_total_uncertainty": kelvin(0.7)}, 0.7),
    ],
)
def test_errors_that_are_clear(tmp_path, others, error):
    table = read_at_a_station(tmp_path, F | others)
    assert (table.columns["error_std"], table.warnings) == (pytest.approx([error], 1e-5), [])


@pytest.mark.parametrize(
    ("name", "others"),
    [("uncertainty", {"dew": kelvin(5.0)}), ("dew_error", {})],
)
def test_a_guess_never_replaces_the_users_error(tmp_path, name, others):
    variables = F | others | {name: kelvin(0.4)}
    table = read_at_a_station(tmp_path, variables)
    assert (table.columns["error_std"], name in table.warnings[0]) == ([1], True)
    for column, error in (("error_std", 0.4), ("", 1)):
        table = read_at_a_station(tmp_path, variables, columns={name: column})
        assert (table.columns["error_std"], table.warnings) == ([error], [])


def test_a_deviation_of_zero_is_no_error(tmp_path):
    table = read_at_a_station(tmp_path, F | {"f_stdev": kelvin(0.0)})
    assert (table.columns["error_std"], "sometimes 0" in table.warnings[0]) == ([1], True)


def test_for_want_of_an_error(tmp_path):
    scatter = {"f_std": kelvin(0.4, cell_methods="time: standard_deviation")}
    table = read_at_a_station(tmp_path, F | scatter, error_std=None)
    assert (table.columns["error_std"], "scatter" in table.warnings[0]) == ([0.4], True)
    others = {"dew": kelvin(5.0), "dew_std": kelvin(0.4)}
    with pytest.raises(InputError, match="gives no errors"):
        read_at_a_station(tmp_path, F | others, error_std=None)


@pytest.mark.parametrize(
    ("others", "keys", "value", "doubts"),
    [
        ({"sses_bias": kelvin(0.5)}, {}, 9.5, 0),
        ({"sses_bias": kelvin(0.5)}, {"columns": {"sses_bias": ""}}, 10, 0),
        ({"sses_bias": kelvin(0.5), "sea_surface_temperature": kelvin(9.0)}, {}, 10, 0),
        ({"f_bias": kelvin(0.5, comment="Subtract it from f")}, {}, 9.5, 0),
        ({"f_bias": kelvin(0.5, comment="To be added to f")}, {}, 10.5, 0),
        ({"f_bias": kelvin(0.5, comment="It has been subtracted")}, {}, 10, 0),
        ({"f_bias": kelvin(0.5, comment="Do not subtract")}, {}, 10, 0),
        ({"f_bias": kelvin(0.5, comment="subtracted from raw data during processing")}, {}, 10, 0),
        ({"f_bias": kelvin(0.5, comment="To be subtracted in processing")}, {}, 9.5, 0),
        ({"f_bias": kelvin(0.5, comment="Bias subtracted from f")}, {}, 10, 1),
        ({"f_bias": kelvin(0.5)}, {}, 10, 1),
        ({"f_bias": kelvin(0.5)}, {"columns": {"f_bias": "bias"}}, 9.5, 0),
    ],
)
def test_biases(tmp_path, others, keys, value, doubts):
    table = read_at_a_station(tmp_path, F | others, **keys)
    assert (table.columns["value"], len(table.warnings)) == ([value], doubts)


QARTOD = {
    "flag_values": "1, 2, 3, 4, 9",
    "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL MISSING",
}
THREE = {"f": ("n", [1.0, 2, 3])}
TOP = 2**63


@pytest.mark.parametrize(
    ("name", "flags", "attributes"),
    [
        ("f_qc_agg", [1, 2, 4], QARTOD),
        ("f_qc_tests", ["2121", "1119", "1131"], QARTOD),
        ("f_qc_tests", [2121, 1119, 1141], QARTOD),
        ("F_QC", np.array(list("124"), "S1"), {"conventions": "OceanSITES reference table 2"}),
        ("f_qc", np.array(list("12A"), "S1"), {"conventions": "SeaDataNet L20"}),
        ("f_seadatanet_qc", np.int8([49, 50, 52]), {}),
        ("fDD", np.array(list("VZX"), "S1"), {}),
        ("retrieval_qual_flag", np.uint16([0, 8, 9]), {}),
        ("f_flag_w", [2, 6, 1], {}),
        ("f_WODflag", [0, 0, 2], {}),
        ("quality_level", [5, 4, 3], {}),
        ("l2p_flags", np.int16([0, 1, 4]), {}),
        ("l2_flags", np.int32([0, 4, 512]), {}),
        ("qa_value", np.uint8([100, 50, 49]), {"scale_factor": np.float32(0.01)}),
        ("qc_f", [0, 2, 4], {"bit_2_assessment": "Good", "bit_3_assessment": "Indeterminate"}),
        ("qc_f", [0, 0, 2], {"flag_masks": [1, 2], "flag_assessments": "Bad Bad"}),
        ("f_qc", [0, 0, 1], {"comment": "0 = good, 1 = sensor iced"}),
        ("f_qc", ["good", "good", "suspect"], {}),
        ("f_qc", [1, 3, 2], {"flag_masks": [1, 2], "flag_meanings": "good_data daytime"}),
        ("f_qc", [0, 0, 1], {"flag_masks": [0, 1], "flag_meanings": "good bad"}),
        ("f_qc", [0, 0, 1], {"flag_values": [0, 1], "flag_meanings": "not_rejected rejected"}),
        (
            "f_flags",
            [0, 1, 3],
            {"flag_masks": [3, 3], "flag_values": [1, 3], "flag_meanings": "good bad"},
        ),
        ("f_flags", np.uint8([0, 1, 128]), {"flag_masks": [1, -128], "flag_meanings": "day bad"}),
        (
            "f_flags",
            np.uint64([0, TOP, TOP + 1]),
            {"flag_masks": np.uint64([1, TOP]), "flag_meanings": "bad night"},
        ),
    ],
)
def test_each_family_of_flags(tmp_path, name, flags, attributes):
    table = read_at_a_station(tmp_path, THREE | {name: ("n", flags, attributes)})
    assert (used(table), table.warnings) == ([True, True, False], [])


def test_arms_assessments_may_be_the_files(tmp_path):
    variables = THREE | {"qc_f": ("n", [0, 0, 1]), "qc_dew": ("n", [1, 0, 0]), "dew": THREE["f"]}
    table = read_at_a_station(tmp_path, variables, {"qc_bit_1_assessment": "Bad"})
    assert (used(table), table.warnings) == ([True, True, False], [])


def test_the_aggregate_beats_the_single_tests(tmp_path):
    flags = {"f_qc_agg": ("n", [1, 2, 4], QARTOD), "f_qc_tests": ("n", ["13", "22", "14"], QARTOD)}
    assert used(read_at_a_station(tmp_path, THREE | flags)) == [True, True, False]
    assert used(read_at_a_station(tmp_path, THREE | flags, good_flags=(1,))) == [True, False, False]


def test_good_flags_are_for_the_grade_and_not_for_the_bits(tmp_path):
    flags = {"quality_level": ("n", [5, 5, 4]), "l2p_flags": ("n", [0, 2, 0])}
    assert used(read_at_a_station(tmp_path, THREE | flags, good_flags=(5,))) == [True, False, False]


@pytest.mark.parametrize(
    ("name", "flags", "attributes"),
    [
        ("f_qc", [0, 0, 1], {}),
        ("flag", [0, 0, 7], {}),
        ("f_flags", [0, 0, 2], {"flag_masks": [1, 2], "flag_meanings": "night rain"}),
        ("f_qc", [0, 0, -1], {"_FillValue": -1, "flag_values": [0, 1], "flag_meanings": "ok bad"}),
    ],
)
def test_flags_that_are_not_understood(tmp_path, name, flags, attributes):
    variables = THREE | {name: ("n", flags, attributes)}
    table = read_at_a_station(tmp_path, variables)
    assert all(used(table))
    assert all(word in table.warnings[0] for word in (name, "good_flags", "observations.columns"))
    table = read_at_a_station(tmp_path, variables, good_flags=(0,))
    assert (used(table), table.warnings) == ([True, True, False], [])
    assert not read_at_a_station(tmp_path, THREE | {name: ("n", [0] * 3, attributes)}).warnings

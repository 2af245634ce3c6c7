"""The analysis of a direction is that of plain numbers, wherever the seam of its range lies."""

import numpy as np
import pytest

import hpcpf
from tests.intake.comparing import LAT, LON, PLANE, prior

DIRECTION = {"standard_name": "wind_from_direction", "units": "degree"}
SIZE = 8
PLAIN = 180 + 8 * np.random.default_rng(0).standard_normal((SIZE, len(LAT), len(LON)))
PLAIN += 12 * (LON - 12.5)  # the first observation lies between points on either side of 180°
PLACES = {"lat": [42.3, 42.31, 44.0], "lon": [12.6, 12.61, 13.5], "error_std": 2.0}
VALUES = np.array([178.0, 183, 190])
LETKF = {"name": "letkf", "radius": 150, "inflation": 1}


def analysis(values, observed, attributes, method=LETKF, settings=None, comm=None, **more):
    dataset = prior(f=(("realization", *PLANE), values, attributes))
    rows = PLACES | {"value": observed} | more
    return hpcpf.analyse(dataset, ["f"], rows, method, settings, comm=comm)


@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize(
    "settings", [{}, {"observations.average": 10, "observations.gross_error": 4}]
)
@pytest.mark.parametrize("method", [LETKF, "etkf", {"name": "eakf", "radius": 150}])
def test_the_seam_changes_nothing(method, settings, start):
    def turned(values):
        return (values + 180) % 360 + start

    plain = analysis(PLAIN, VALUES, {}, method, settings)
    found = analysis(turned(PLAIN), turned(VALUES), DIRECTION, method, settings)
    np.testing.assert_allclose(found.states.f, turned(plain.states.f), atol=1e-8)
    for column in ("forecast_departure", "analysis_departure", "forecast_spread"):
        np.testing.assert_allclose(found.feedback[column], plain.feedback[column], atol=1e-8)
    assert found.summary["spread"] == pytest.approx(plain.summary["spread"])
    assert found.summary["warnings"] == []


def test_what_no_observation_reaches_keeps_its_bits():
    values = (PLAIN + 180.1) % 360
    found = analysis(values, VALUES - 180, DIRECTION, LETKF | {"radius": 100})
    assert np.array_equal(found.states.f[:, 0], values[:, 0])


@pytest.mark.parametrize(
    ("attributes", "settings", "circular"),
    [
        ({"long_name": "mean wave direction", "units": "degrees"}, {}, True),
        ({"units": "degT"}, {}, True),
        ({}, {"variables.f.period": 360}, True),
        (DIRECTION, {"variables.f.period": 0}, False),
        ({"long_name": "directional spread", "units": "degree"}, {}, False),
        ({"long_name": "wind in the x direction", "units": "m/s"}, {}, False),
        ({"long_name": "slope in x direction", "units": "rad"}, {}, False),
    ],
)
def test_what_counts_as_a_direction(attributes, settings, circular):
    found = analysis((PLAIN + 180) % 360, (VALUES + 180) % 360, attributes, "none", settings)
    assert (abs(found.feedback["forecast_departure"]).max() < 20) == circular


def test_a_valid_range_is_no_bound():
    attributes = DIRECTION | {"valid_range": [0.0, 360.0]}
    found = analysis((PLAIN + 180) % 360, (VALUES + 180) % 360, attributes)
    np.testing.assert_allclose(found.states.f, (analysis(PLAIN, VALUES, {}).states.f + 180) % 360)


def test_radians():
    def turned(values):
        return np.radians((values + 180) % 360)

    attributes = DIRECTION | {"units": "rad"}
    found = analysis(turned(PLAIN), turned(VALUES), attributes, error_std=np.radians(2))
    np.testing.assert_allclose(found.states.f, turned(analysis(PLAIN, VALUES, {}).states.f))


def test_supplied_predictions_of_a_direction():
    columns = {f"predicted_{k + 1}": PLAIN[k, 2, 2:5] for k in range(SIZE)}
    plain = analysis(PLAIN, VALUES, {}, variable="f", **columns)
    columns = {name: (values + 180) % 360 for name, values in columns.items()}
    found = analysis((PLAIN + 180) % 360, (VALUES + 180) % 360, DIRECTION, variable="f", **columns)
    np.testing.assert_allclose(found.states.f, (plain.states.f + 180) % 360, atol=1e-8)


def test_supplied_predictions_of_a_direction_that_the_state_lacks():
    columns = {f"predicted_{k + 1}": PLAIN[k, 2, 2:5] for k in range(SIZE)}
    plain = analysis(PLAIN, VALUES, {}, variable="speed", **columns)
    columns = {name: (values + 180) % 360 for name, values in columns.items()}
    found = analysis(PLAIN, (VALUES + 180) % 360, {}, variable="wind_from_direction", **columns)
    np.testing.assert_allclose(found.states.f, plain.states.f, atol=1e-8)


@pytest.mark.parametrize(
    ("attributes", "settings"),
    [({"units": "degrees"}, {}), ({}, {"observations.standard_names": {"f": "wind_to_direction"}})],
)
def test_what_may_be_a_direction_is_doubted(attributes, settings):
    values, observed = (PLAIN + 180) % 360, (VALUES + 180) % 360
    with pytest.warns(UserWarning, match=r"variables\.f\.period"):
        analysis(values, observed, attributes, "none", settings, variable="f")
    told = analysis(
        values, observed, attributes, "none", settings | {"variables.f.period": 0}, variable="f"
    )
    assert not any("period" in warning for warning in told.summary["warnings"])


@pytest.mark.mpi
@pytest.mark.parametrize("method", [LETKF, "etkf", "bootstrap"])
def test_the_same_bits_on_any_ranks(groups, method):
    from mpi4py import MPI

    values, observed = (PLAIN + 180) % 360, (VALUES + 180) % 360
    for comm in groups(2, 3):
        mine = np.array_split(np.arange(SIZE), comm.size)[comm.rank]
        alone = analysis(values, observed, DIRECTION, method, comm=MPI.COMM_SELF)
        found = analysis(values[mine], observed, DIRECTION, method, comm=comm.mpi)
        assert np.array_equal(found.states.f, alone.states.f[mine])

"""A run's first ensemble is narrowed if it is surely too wide, and only then."""

import numpy as np
import pytest

from hpcpf.filters.tuning.first_spread import variance_factor
from tests.support import contents, run

MEMBERS, COUNT = 16, 4000
#: The truth is the centre of the first ensemble, so the mean's error is a quarter of the spread.
TWIN = "filter.name=auto", "model.size=600", "ensemble.size=16", "ensemble.initial_spread=1"
TWIN += "observations.operator=square", "observations.error_std=6", "run.burn_in=0"
TWIN += ("observations.error_scale=1",)


def factor_found(spreads, error_of_mean, error_of_observations):
    """The last two are in units of the spread, and of the stated error."""
    rng = np.random.default_rng(0)
    variances = (spreads * rng.standard_normal((MEMBERS, COUNT))).var(axis=0, ddof=1)
    errors = rng.standard_normal((2, COUNT))
    innovations = error_of_mean * spreads * errors[0] + error_of_observations * errors[1]
    share, surprise = variances / (1 + variances), innovations**2 / (1 + variances)
    return variance_factor(share, surprise, MEMBERS)


UNEVEN = np.geomspace(0.2, 5, COUNT)


@pytest.mark.parametrize("errors", [1, 0.5])
def test_a_surplus_is_measured_whatever_the_errors_are(errors):
    assert factor_found(UNEVEN, 0.5, errors) == pytest.approx(0.25, rel=0.25)


def test_an_error_that_is_the_same_everywhere_keeps_its_spread():
    spreads = np.geomspace(0.5, 4, COUNT)
    assert factor_found(spreads, 1 / spreads, 1) > 0.2


@pytest.mark.parametrize("spreads", [UNEVEN, 1.0])
@pytest.mark.parametrize("errors", [1, 1 / 3])
def test_a_sound_spread_stays_even_if_the_errors_are_overstated(spreads, errors):
    assert factor_found(spreads, 1, errors) == 1


@pytest.mark.parametrize(("unobserved", "narrowed"), [("none", True), ("half", False)])
def test_a_run_is_narrowed_only_if_all_of_it_is_observed(tmp_path, unobserved, narrowed):
    keys = *TWIN, "run.cycles=1", f"observations.unobserved={unobserved}"
    found, fixed = (
        run(tmp_path / own, *keys, f"filter.inflation={own}", preset="lorenz96-letkf")["spread"]
        for own in ("auto", "1")
    )
    assert found < 0.7 * fixed if narrowed else found == pytest.approx(fixed, rel=0.02)


@pytest.mark.mpi
def test_it_has_the_same_bits_on_any_ranks(groups, folder):
    for comm in groups(1, 3):
        run(folder / str(comm.size), *TWIN, "run.cycles=2", preset="lorenz96-letkf", comm=comm)
    assert contents(folder / "1") == contents(folder / "3")

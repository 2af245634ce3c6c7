"""An error's variance in units of its own."""

import numpy as np
import pytest
import xarray as xr

import hpcpf

pytestmark = pytest.mark.filterwarnings("error:hpcpf")


@pytest.mark.parametrize(
    ("units", "label", "variance"),
    [("K", "mK2", 640_000), ("m", "cm2", 6400), ("m", "km^2", 0.64e-6), ("hPa", "Pa2", 6400)],
)
def test_a_variance_in_other_units_gives_the_kalman_mean(tmp_path, units, label, variance):
    """Each is the square of 0.8 in the state's units. The prior is 15 ± 1."""
    members = np.array([14.0, 15, 16])[:, None, None] + np.zeros((2, 2))
    axes = {"lat": [0.0, 10], "lon": [20.0, 30]}
    prior = xr.Dataset({"a": (("realization", *axes), members, {"units": units})}, axes)
    file = tmp_path / "obs.csv"
    file.write_text(f"lat,lon,value ({units}),error_variance ({label})\n5,25,16,{variance}")
    analysis = hpcpf.analyse(prior, None, file, {"name": "etkf", "inflation": 1})

    np.testing.assert_allclose(analysis.feedback["error_std"], [0.8])
    np.testing.assert_allclose(analysis.states.a.mean("realization"), 15 + 1 / (1 + 0.8**2))

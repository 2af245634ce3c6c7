"""A bound is guessed only for what cannot be signed."""

import numpy as np
import pytest

from hpcpf.formats.states.limits import limit_of
from tests.formats.states.restart_files import analysed, dataset, noise, seen

SIGNED = [
    ("u", "", "zonal wind speed", "m s-1"),
    ("f", "", "u-component of wind speed", "m s-1"),
    ("f", "", "wind speed in x direction", "m s-1"),
    ("f", "", "along-track wind speed", "m s-1"),
    ("u10", "", "10 m wind speed", "m s-1"),
    ("wspd", "", "meridional wind speed", "m s-1"),
    ("f", "vertical_wind_speed", "", "m s-1"),
    ("f", "", "snow depth relative to last year", "m"),
    ("h", "", "", "m"),
    ("h", "", "height", "m"),
    ("hs", "", "", "w m-2"),
    ("pr", "", "pressure", "pa"),
    ("tp", "", "", "k"),
    ("qr", "", "", "k/day"),
    ("v_i", "", "", "m/s"),
    ("emiss", "", "emissions", ""),
    ("chl", "", "", "log10(mg m-3)"),
    ("precip_index", "", "", ""),
    ("discharge", "", "tidal discharge", "m3/s"),
    ("lai", "", "standardized leaf area index", ""),
]
UNSIGNED = [
    ("f", "", "10 metre wind speed", "m s-1"),
    ("f", "", "significant height of combined wind waves and swell", "m"),
    ("f", "wind_speed", "wind speed from the x and y components", "m s-1"),
    ("f", "ocean_vertical_heat_diffusivity", "vertical diffusivity", "m2 s-1"),
    ("h", "", "layer thickness", "m"),
    ("hs", "", "", "m"),
    ("tp", "", "total precipitation", "m"),
    ("pr", "", "", "kg m-2 s-1"),
]


@pytest.mark.parametrize("texts", SIGNED + UNSIGNED, ids=" ".join)
def test_names(texts):
    assert (limit_of(*texts) is None) == (texts in SIGNED)


@pytest.mark.parametrize(
    ("name", "attributes", "value"),
    [("u", {"long_name": "zonal wind speed"}, -0.5), ("tcc", {"units": "okta"}, 1.5)],
)
def test_an_analysis_goes_where_the_prior_has_not_been(tmp_path, name, attributes, value):
    members = dataset(("y", "x"), {name: 0.5 + 0.05 * noise()})
    members[name].attrs = attributes
    after, _ = analysed(tmp_path, members, [name], [seen(name, value, 1e-3)], "dataset")
    there = (members.lat == 0) & (members.lon == 20)
    assert np.isclose(after[name].where(there).mean(), value, atol=0.01)

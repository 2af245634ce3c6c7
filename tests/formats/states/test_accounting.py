"""Every attribute of a state variable is understood, unused, or doubted with a key to settle it."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from hpcpf.account import Verdict
from hpcpf.errors import InputError
from hpcpf.formats.states import cf_attributes as cf
from hpcpf.formats.states.datasets import MemberDataset
from hpcpf.formats.states.settings import Reading

APPENDIX_A = """
    actual_range add_offset aggregated_data aggregated_dimensions algorithm ancillary_variables axis
    bounds calendar cell_measures cell_methods cf_role climatology comment compress
    computed_standard_name Conventions coordinate_interpolation coordinates dimensions
    external_variables _FillValue featureType flag_masks flag_meanings flag_values formula_terms
    geometry geometry_type grid_mapping history implementation instance_dimension institution
    interior_ring leap_month leap_year location location_index_set long_name mesh missing_value
    month_lengths node_coordinates node_count nodes part_node_count positive quantization
    quantization_nsb quantization_nsd references sample_dimension scale_factor select source
    standard_error_multiplier standard_name title units units_metadata valid_max valid_min
    valid_range
"""


def account(attributes, coordinates=None, **keys):
    values = np.arange(48.0).reshape(2, 2, 3, 4)
    data = xr.Dataset(
        {"f": (("realization", "band", "lat", "lon"), values, attributes)},
        {"lat": [0.0, 10, 20], "lon": [0.0, 10, 20, 30]} if coordinates is None else coordinates,
    )
    return MemberDataset(data, ["f"], Reading(**keys), {}).description.account


def test_the_table_and_the_manual_have_all_of_appendix_a():
    assert set(APPENDIX_A.split()) <= set(cf.ATTRIBUTES)
    page = (Path(__file__).parents[3] / "docs/reference/cf.md").read_text()
    assert [name for name in APPENDIX_A.split() if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("attributes", "name"),
    [
        ({"cell_methods": "area: mean time: variance (interval: 1 hr)"}, "cell_methods"),
        ({"standard_name": "air_temperature standard_error"}, "standard_error"),
        ({"flag_values": [1, 2]}, "flag_values"),
        ({"flag_masks": [1, 2]}, "flag_masks"),
        ({"units_metadata": "temperature: difference"}, "units_metadata"),
        ({"Slope": 0.01}, "Slope"),
        ({"offset": "273.15"}, "offset"),
        ({"FillValue": 7}, "FillValue"),
        ({"stagger": "X"}, "stagger"),
        ({"grid_mapping": "rotated_pole"}, "grid_mapping"),
    ],
)
def test_doubts_and_the_key_that_silences_them(attributes, name):
    (warning,) = account(attributes).warnings
    assert f'add "{name}" to prior.ignore' in warning
    assert account(attributes, ignore=(name,)).warnings == []


def test_harmless_attributes_give_no_warning():
    attributes = {
        "cell_methods": "area: mean where sea time: maximum (comment: range)",
        "flag_values": [251, 252],
        "units_metadata": "temperature: on_scale",
        "Slope": 1,
        "missing": -999,
        "stagger": "",
        "coordinates": "lat lon height",
        "project": "x",
    }
    found = account(attributes)
    items = {item.name: item for item in found}
    assert found.warnings == []
    assert {items[n].verdict for n in ("project", "Slope", "height (absent)")} == {Verdict.UNUSED}
    assert items["cell_methods"].verdict is Verdict.UNDERSTOOD
    assert "band: levels or categories" in items["dimensions"].text
    assert "lat and lon: horizontal" in items["dimensions"].text


@pytest.mark.parametrize("name", ["coordinate_interpolation", "geometry", "aggregated_dimensions"])
def test_what_is_not_read_is_named(name):
    with pytest.raises(InputError, match=name[:9]):
        account({name: "other"}, {})

"""WRF's dates in other containers than NetCDF, and CICE 5's date and categories."""

import numpy as np
import pytest

from hpcpf.formats.states.datasets import MemberDataset
from hpcpf.formats.states.settings import Reading
from tests.formats.analysing import described
from tests.formats.states.restart_files import cice, wrf

DATE = "2020-01-01_06:00:00"
TEXTS = {"bytes": [DATE.encode()], "fixed": [DATE], "objects": np.array([DATE], object)}


def dated(kind):
    return wrf().isel(realization=0).expand_dims("Time").assign(Times=("Time", TEXTS[kind]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", TEXTS)
def test_times_in_zarr(tmp_path, kind, version):
    pytest.importorskip("zarr")
    pytest.importorskip("xarray", "2025.1")
    dated(kind).to_zarr(tmp_path / "a.zarr", zarr_format=version)
    assert described(tmp_path / "a.zarr", "T").clock.text(0).startswith("2020-01-01 6:00")


@pytest.mark.parametrize("kind", TEXTS)
def test_times_in_a_dataset(kind):
    clock = MemberDataset(dated(kind), ["T"], Reading(), {}).clock
    assert clock.text(0).startswith("2020-01-01 6:00")


@pytest.mark.parametrize(
    ("name", "nyr", "year"),
    [("iced.1998-03-02-03600.nc", 2, 1998), ("ice.nc", 2005, 2005), ("ice.nc", 2, None)],
)
def test_cice_5(tmp_path, name, nyr, year):
    member = cice().isel(realization=0).assign_attrs(nyr=nyr, month=3, mday=2, sec=3600)
    member.to_netcdf(tmp_path / name)
    clock = described(tmp_path / name, "aicen").clock
    assert clock.text(0).startswith(f"{year}-03-02 1:00") if year else clock is None


def test_a_dimension_with_no_coordinate_counts_from_0():
    def said(members):
        account = MemberDataset(members, ["aicen"], Reading(), {}).description.catalogue.account
        return next(item.text for item in account if item.name == "dimensions")

    assert "counts from 0" in said(cice())
    assert "counts from 0" not in said(cice().assign_coords(ncat=[1, 2, 3]))

"""What JEDI's and DART's files say of their values, and formats that are not read."""

import numpy as np
import pytest

from hpcpf.errors import InputError
from tests.formats.observations.files import read, used, write

FILL = -2147483643


def ioda(tmp_path, **others):
    variables = {"MetaData/latitude": [0.0] * 3, "MetaData/longitude": [9.0] * 3}
    variables |= {"ObsValue/windEastward": [5.0] * 3}
    variables |= {f"{name}/windEastward": v for name, v in others.items() if name[0].isupper()}
    variables |= {f"MetaData/{name}": v for name, v in others.items() if name[0].islower()}
    described = {
        name: (" ".join(["Location", "Channel"][: np.ndim(v)]), v, {"_FillValue": FILL})
        for name, v in variables.items()
    }
    return write(tmp_path / "obs.nc", described)


def read_wind(path, **keys):
    return read(path, types={"windeastward": "f"}, **keys)


@pytest.mark.parametrize(
    "flags",
    [{"PreQC": [3, FILL, -1]}, {"QualityMarker": [2, FILL, 4]}, {"EffectiveQC": [0, 1, 19]}],
)
def test_iodas_flags(tmp_path, flags):
    path = ioda(tmp_path, **flags)
    assert used(read_wind(path)) == [True, False, False]
    assert all(used(read_wind(path, columns=dict.fromkeys(flags, ""))))


def test_iodas_bias_heights_and_names(tmp_path):
    path = ioda(tmp_path, ObsBias=[0.5, FILL, -1], height=[310.0] * 3, stationElevation=[300.0] * 3)
    table = read_wind(path)
    assert list(table.columns["value"]) == [4.5, 5, 6]
    assert (table.columns["altitude"][0], table.columns["elevation"][0]) == (310, 300)
    assert (table.standard_names, table.warnings) == ({"windEastward": "eastward_wind"}, [])
    assert list(read_wind(path, columns={"ObsBias": ""}).columns["value"]) == [5] * 3


def test_iodas_channels_are_doubted(tmp_path):
    path = ioda(tmp_path, ObsValue=np.ones((3, 2)))
    assert "'Channel'" in read_wind(path).warnings[0]
    assert not read_wind(path, columns={"Channel": ""}).warnings


def dart(tmp_path, kind, records, incoming="Data QC"):
    """Each record is an incoming flag, DART's own, a level and its kind."""
    text = f"obs_sequence\nobs_type_definitions\n1\n1 {kind}\nnum_copies: 1 num_qc: 2\n"
    text += f"num_obs: {len(records)} max_num_obs: 9\nobservation\n{incoming}\n"
    text += "DART quality control\nfirst: 1 last: 1\n"
    for flag, verdict, level, which in records:
        text += f"OBS 1\n15\n{flag}\n{verdict}\n-1 -1 -1\nobdef\nloc3d\n0 0 {level} {which}\n"
        text += "kind\n1\n0 0\n1\n"
    (tmp_path / "obs_seq").write_text(text)
    return tmp_path / "obs_seq"


@pytest.mark.parametrize(
    ("kind", "standard"),
    [
        ("RADIOSONDE_U_WIND_COMPONENT", "eastward_wind"),
        ("ADCP_V_CURRENT_COMPONENT", "northward_sea_water_velocity"),
        ("ACARS_TEMPERATURE", "air_temperature"),
        ("FLOAT_TEMPERATURE", "sea_water_temperature"),
        ("RADIOSONDE_POTENTIAL_TEMPERATURE", "air_potential_temperature"),
    ],
)
def test_darts_types(tmp_path, kind, standard):
    table = read(dart(tmp_path, kind, [(0, 0, 10, 3)]), types={kind.lower(): "f"})
    assert table.standard_names == {kind: standard}


def test_darts_heights_and_verdicts(tmp_path):
    path = dart(tmp_path, "F", [(0, 4, 900, 3), (0, 7, 300, -1), (9, 6, 900, 3)])
    table = read(path)
    assert (table.columns["altitude"][0], table.columns["elevation"][1]) == (900, 300)
    assert (used(table), table.warnings) == ([True, True, False], [])
    table = read(path, columns={"DART quality control": "flag"})
    assert (used(table), table.warnings) == ([True, False, False], [])


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"IUSK01 KWBC 080000\r\r\nBUFR\0\1\0\4", "BUFR"),
        (b"\x0e\x03\x13\x01", "HDF4"),
        (b"PAR1\x15", "Parquet"),
        (bytes(range(200)), "unknown format"),
    ],
)
def test_other_formats_are_called_by_their_names(tmp_path, start, words):
    (tmp_path / "obs").write_bytes(start + bytes(50))
    with pytest.raises(InputError, match=words):
        read(tmp_path / "obs")


def test_a_zarr_store_is_called_that(tmp_path):
    (tmp_path / ".zgroup").write_text('{"zarr_format": 2}')
    with pytest.raises(InputError, match="Zarr"):
        read(tmp_path)

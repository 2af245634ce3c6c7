"""Every reader gives back what was written, and reads or refuses whatever is done to its file."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcpf.errors import InputError
from hpcpf.formats.observations import formats, table
from hpcpf.intake.placed import PlacedObservations
from hpcpf.observations.missing import looks_like_a_code
from hpcpf.observations.status import Status
from tests.formats.observations import writers
from tests.formats.observations.test_readers import GLOBE, HOURS, read

WRITERS = [write for name, write in vars(writers).items() if name.startswith("as_")]
#: HDF5's own library may end the process on a damaged file.
PLAIN = [w for w in WRITERS if w not in (writers.as_cf_points, writers.as_ioda)]
NAMES = ("time", "lat", "lon", "value", "error_std", "k")
ROW = st.tuples(
    st.integers(0, 10**4).map(float),
    st.floats(-90, 90),
    st.floats(0, 360),
    (st.floats(-900, 900) | st.floats(1e6, 1e12)).filter(
        lambda v: not looks_like_a_code(np.array(v))
    ),
    st.floats(1e-6, 1e6),
    st.integers(0, 1),
)
JUNK = [b"", b"\n", b",", b'"', b"\0", b"\xff", b"-", b"e999", b"9" * 400, b"nan", b" ", b"\x7f"]


def columns(rows):
    by_kind = sorted(rows, key=lambda row: row[-1])
    return dict(zip(NAMES, map(np.array, zip(*by_kind, strict=True)), strict=True))


FIXED = columns([(24.0 * k, 7.5 * k - 40, 30.5 * k, 1.25 + k, 0.5, k % 2) for k in range(10)])


def read_back(path, write):
    return read(path, **({} if write is writers.as_table else HOURS))


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=15)
@given(rows=st.lists(ROW, min_size=1, max_size=20))
def test_round_trips(tmp_path, write, rows):
    write(tmp_path / "obs", data := columns(rows))
    found = read_back(tmp_path / "obs", write)
    used = found.status == Status.USED
    for name, values in data.items():
        read = found.kinds if name == "k" else found.columns[name]
        np.testing.assert_allclose(read[used], values, rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize("write", PLAIN)
@settings(max_examples=120)
@given(
    changes=st.lists(
        st.tuples(st.integers(0, 10**6), st.sampled_from(JUNK), st.integers(0, 8)),
        min_size=1,
        max_size=3,
    )
)
def test_mangled_files_are_read_or_refused(tmp_path, write, changes):
    if not (tmp_path / "obs").exists():
        write(tmp_path / "obs", FIXED)
    data = bytearray((tmp_path / "obs").read_bytes())
    for at, piece, length in changes:
        at %= len(data)
        data[at : at + (len(piece) if data.startswith(b"CDF") else length)] = piece
    (tmp_path / "bad").write_bytes(data)
    try:
        found = read_back(tmp_path / "bad", write)
        given = PlacedObservations(found, GLOBE, np.zeros(len(found), np.int64))
    except InputError as error:
        assert "bad" in str(error)  # noqa: PT017
    else:
        assert np.isfinite([given.values, np.log(given.std), *given.stencils.positions.T]).all()


@pytest.mark.parametrize("write", [w for w in WRITERS if w is not writers.as_table])
@settings(max_examples=25)
@given(kept=st.floats(0, 1))
def test_truncated_files_are_refused(tmp_path, write, kept):
    if not (tmp_path / "obs").exists():
        write(tmp_path / "obs", FIXED)
    whole = (tmp_path / "obs").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: int(kept * (len(whole) - 4))])
    with pytest.raises(InputError, match="cut"):
        read(tmp_path / "cut", **HOURS)


def test_a_whole_sequence_needs_no_last_line_end(tmp_path):
    writers.as_dart(tmp_path / "obs", FIXED)
    (tmp_path / "obs").write_text((tmp_path / "obs").read_text().rstrip())
    found = read(tmp_path / "obs", **HOURS)
    assert (list(found.columns["error_std"]), found.warnings) == ([0.5] * 10, [])


@pytest.mark.parametrize("write", WRITERS)
def test_limits(tmp_path, monkeypatch, write):
    write(tmp_path / "obs", FIXED)
    monkeypatch.setattr(table, "MOST_OBSERVATIONS", 3)
    with pytest.raises(InputError, match="the limit is"):
        read_back(tmp_path / "obs", write)
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", formats.LARGEST_TEXT + 1)
    with pytest.raises(InputError, match="4 GiB"):
        read(tmp_path / "huge")


def test_a_pattern_reads_files_of_any_format(tmp_path):
    for number, write in enumerate(WRITERS[1:]):
        write(tmp_path / f"obs{number}", FIXED)
    found = read(tmp_path / "obs*", **HOURS)
    values = found.columns["value"][found.status == Status.USED]
    np.testing.assert_allclose(values, np.tile(FIXED["value"], len(WRITERS) - 1))

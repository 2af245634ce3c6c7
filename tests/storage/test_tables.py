import csv

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from hpcpf.storage.tables import write_table


@given(st.lists(st.text(st.sampled_from("=+-@ \t\r\n,;\"'anA1"), max_size=8), min_size=1))
@example([",nan,", "-1", "=1+2", "a\rb"])
def test_text_stays_text(tmp_path, texts):
    columns = {"=x": np.array(texts, object), "y": np.full(len(texts), np.nan)}
    write_table(tmp_path / "t.csv", columns, 6)
    header, *rows = csv.reader((tmp_path / "t.csv").open(newline=""))
    assert header[0] == "'=x"
    for text, (cell, blank, _) in zip(texts, rows, strict=True):
        assert (cell in (text, f"'{text}"), blank) == (True, "")
        assert cell.lstrip()[:1] not in ("=", "+", "-", "@") or set(cell[1:]) == {"1"}

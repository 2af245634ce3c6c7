"""Reading a series as a small model would."""

from dataclasses import replace

import hpcpf
from hpcpf.formats.observations.formats import read_file
from hpcpf.formats.observations.request import Request
from hpcpf.geometry.layout import Layout
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status

#: 24 December 1985 is at time 23.
KEYS = {"error_std": 1.0, "time_units": "days since 1985-12-01"}


def read(path, text=None, variables=("Q",), gauges=(), state_units="", **keys):
    """Each observation that is used, as (time, [gauge,] variable, value), and the warnings."""
    if text is not None:
        path.write_text(text)
    shape, coordinates = ((len(gauges),), {"gauge": gauges}) if gauges else ((), None)
    layout = Layout.of(hpcpf.Grid(shape, variables=variables, coordinates=coordinates))
    layout = layout.changed(lambda field: replace(field, units=state_units))
    table = read_file(path, Request(layout, SetOptions(**KEYS | keys), cycling=True))
    rows = [
        (
            round(float(table.columns["time"][k]), 6),
            *([gauges[int(table.columns["gauge"][k])]] if gauges else []),
            table.names[table.kinds[k]],
            round(float(table.columns["value"][k]), 6),
        )
        for k in (table.status == Status.USED).nonzero()[0]
    ]
    return sorted(rows), table.warnings

"""Given observations, placed on the grid and in time."""

import hashlib

import numpy as np

from hpcpf.errors import InputError
from hpcpf.experiment.placing import Placing
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Indices
from hpcpf.observations.network import Network, Stencils
from hpcpf.observations.status import Status, counts, in_words


class Given:
    """The usable rows of a table, sorted so that the file's own order changes no bit.

    The others get their reason in the table. `steps` has a model step for each row.
    """

    def __init__(self, table: Table, layout: Layout, steps: Indices) -> None:
        self.table, columns = table, table.columns
        placings = [
            Placing(
                table,
                layout,
                field,
                np.flatnonzero((table.kinds == k) & (table.status == Status.USED)),
            )
            for k, field in enumerate(layout.analysed)
            if k == 0 or ((table.kinds == k) & (table.status == Status.USED)).any()
        ]
        self.by_pressure = any(placing.by_pressure for placing in placings)
        measure = layout.measure(self.by_pressure)
        stencils = Stencils.joined([placing.stencils(measure) for placing in placings])
        rows = np.concatenate([placing.rows for placing in placings])
        depth = max(len(field.axes) for field in layout.analysed)
        layers, shares = map(np.concatenate, zip(*(p.padded(depth) for p in placings), strict=True))
        withheld = np.nan_to_num(columns.get("withheld", np.zeros(len(table))))[rows] != 0
        values, std = columns["value"][rows], columns["error_std"][rows]
        keys = [
            steps[rows],
            layers[:, 0],
            *stencils.positions.T,
            *shares.T[1:],
            values,
            std,
            withheld,
        ]
        keys += (
            [*stencils.places.T, stencils.heights]
            if layout.grid is None or depth or not layout.point_sets[0].regular
            else []
        )
        used = np.flatnonzero(table.status[rows] == Status.USED)
        order = used[np.lexsort([key[used] for key in reversed(keys)])]
        #: the table's row for each observation
        self.rows = rows[order]
        self.steps, self.stencils = steps[self.rows], stencils[order]
        self.layers, self.shares = layers[order], shares[order]
        self.values, self.std, self.withheld = values[order], std[order], withheld[order]
        require_some(table.origin, table.status)

    def at(self, step: int) -> slice:
        return slice(*np.searchsorted(self.steps, [step, step + 1]).tolist())

    def network(self, layout: Layout, part: slice) -> Network:
        return Network(layout, self.stencils[part].pruned(), self.by_pressure)

    def alike(self, a: slice, b: slice) -> bool:
        """Whether two parts differ in nothing but their values."""
        fields = self.stencils.places, self.stencils.heights, self.layers, self.shares, self.std
        return all(np.array_equal(field[a], field[b], equal_nan=True) for field in fields)

    def digest(self, part: slice) -> bytes:
        fields = (
            self.steps,
            self.stencils.positions,
            self.layers,
            self.shares,
            self.values,
            self.std,
        )
        digest = hashlib.sha256()
        for field in (*fields, self.withheld):
            digest.update(field[part].tobytes())
        return digest.digest()


def require_some(origin: str, statuses: Indices) -> None:
    if len(statuses) and statuses.min() > Status.WITHHELD:
        raise InputError(
            f"{origin}: no observation is usable ({in_words(counts(statuses))}). Check that their "
            "coordinates, times and units are those of the state."
        )

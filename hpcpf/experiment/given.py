"""Given observations, placed on the grid and in time."""

import hashlib

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.coordinates import Axis
from hpcpf.geometry.grid import Region
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.network import Network
from hpcpf.observations.status import Status, counts, in_words


class Given:
    """The usable rows of a table, sorted so that the file's own order changes no bit.

    The others get their reason in the table. `steps` has a model step for each row.
    """

    def __init__(self, table: Table, region: Region, steps: Indices) -> None:
        self.table, self.region, columns = table, region, table.columns
        layers, shares = _layers(table, region)
        geometry, rows = region.grid.geometry, np.flatnonzero(table.status == Status.USED)
        positions = np.full((len(table), len(region.grid.shape)), np.nan)
        positions[rows] = geometry.locate(
            np.column_stack([columns[n][rows] for n in geometry.names])
        )
        table.leave_out(np.isnan(positions[:, 0]), Status.OFF_GRID)
        rows = np.flatnonzero(table.status == Status.USED)
        withheld = np.nan_to_num(columns.get("withheld", np.zeros(len(table)))) != 0
        keys = [steps, layers[:, 0], *positions.T, *shares.T[1:], columns["value"]]
        keys += [columns["error_std"], withheld]
        rows = rows[np.lexsort([key[rows] for key in reversed(keys)])]
        if region.land is not None and region.land.any():
            wet = Network(region.grid, positions[rows], layers[rows], shares[rows], region.land).wet
            table.status[rows[wet < 0.5]] = Status.LAND
            rows = rows[wet >= 0.5]
        #: the table's row for each observation
        self.rows = rows
        self.steps, self.positions = steps[rows], positions[rows]
        self.layers, self.shares = layers[rows], shares[rows]
        self.values, self.std = columns["value"][rows], columns["error_std"][rows]
        self.withheld = withheld[rows]
        require_some(table.origin, table.status)

    def at(self, step: int) -> slice:
        return slice(*np.searchsorted(self.steps, [step, step + 1]).tolist())

    def network(self, part: slice) -> Network:
        shares = self.shares[part] if self.shares.shape[1] > 1 else None
        grid, land = self.region.grid, self.region.land
        return Network(grid, self.positions[part], self.layers[part], shares, land)

    def alike(self, a: slice, b: slice) -> bool:
        """Whether two parts differ in nothing but their values."""
        fields = self.positions, self.layers, self.shares, self.std
        return all(np.array_equal(field[a], field[b]) for field in fields)

    def digest(self, part: slice) -> bytes:
        fields = self.steps, self.positions, self.layers, self.shares, self.values, self.std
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


def _layers(table: Table, region: Region) -> tuple[Indices, Array]:
    """The layers that each row reads and their shares, interpolating along further dimensions.

    The first and the last level stand for half a spacing beyond them.
    """
    stacks, count = list(region.stacks.values()), len(table)
    layers = np.array([stack.first for stack in stacks])[table.kinds, None]
    shares = np.ones((count, 1))
    for depth in range(max(len(stack.axes) for stack in stacks)):
        position, stride = np.zeros(count), np.zeros(count, np.int64)
        for k, stack in enumerate(stacks):
            rows = (table.kinds == k) & (table.status == Status.USED)
            if depth < len(stack.axes) and rows.any():
                (name, values), *later = list(stack.axes.items())[depth:]
                if name not in table.columns:
                    table.refuse(rows, f"'{table.names[k]}' varies along {name}. Add that column.")
                table.leave_out(rows & np.isnan(table.columns[name]), Status.MISSING)
                position[rows] = Axis(name, values, margin=0.5).locate(table.columns[name][rows])
                stride[rows] = np.prod([len(axis) for _, axis in later])
        table.leave_out(np.isnan(position), Status.OFF_GRID)
        position = np.nan_to_num(position)[:, None]
        ends = (end(position).astype(np.int64) * stride[:, None] for end in (np.floor, np.ceil))
        layers = np.hstack([layers + end for end in ends])
        shares = np.hstack([shares * (1 - position % 1), shares * (position % 1)])
    return layers, shares

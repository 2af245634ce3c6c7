"""Fourier multipliers on periodic squares whose edge is a power of two, strip by strip.

Library transforms pass over the whole field for each axis, and again for each step between. Here
every vector lane has a transform of its own, and all that happens to a strip happens while it is in
the nearest cache. With W lanes:

1. A strip of W rows is transformed along x. Each row of `work` then has its half spectrum.
2. A strip of W values of kx is transformed along y, multiplied, and transformed back, in place.
3. The reverse of the first step.

Noise starts in the middle of the second step. A row's half spectrum has only n/2 complex numbers,
since the waves with kx = 0 and n/2, the *edges*, are real, and share the first. The kernels are in
`strip_kernels`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, aligned
from hpcpf.kernels.rows import totals
from hpcpf.kernels.threads import bands, spread
from hpcpf.numerics import strip_kernels as kernels
from hpcpf.numerics.padding import HALO, with_halo

#: On smaller grids the time saved would not pay for compiling.
SMALLEST = 64


def suits(rows: int, columns: int) -> bool:
    return rows == columns >= SMALLEST and rows.bit_count() == 1


def suits_lattice(rows: int, columns: int) -> bool:
    """Whether `add_waves` takes a shift from a lattice of this shape."""
    return min(rows, columns) >= lanes.WIDEST


class Table(NamedTuple):
    """Real factors on a spectrum, which are even in ky, as the kernels read them."""

    #: by strip, ky up to n/2, and lane. Those of kx = 0 are zero.
    inner: Array
    #: by ky up to n/2, for kx = 0 and n/2
    edges: Array


class Strips:
    """Its transforms leave out the division by n². They take a stack of fields at a time."""

    def __init__(self, size: int, precision: np.dtype) -> None:
        self.size, self.precision = size, precision
        self.width = lanes.REGISTER_BITS // 8 // precision.itemsize
        #: spectra, and then the result of `multiply`, as a stack with room for halos
        self.work = with_halo(size, precision)
        self._lattice_work = with_halo(size, precision)
        bits = size.bit_length() - 1
        order = np.array([int(f"{k:0{bits}b}"[::-1], 2) for k in range(size)])
        turns = np.exp(-2j * np.pi * np.arange(size // 4 + 1)[:, None] * (1, 2, 3) / size)
        self._plan = turns.view(float).astype(precision), order
        self._count = size // 2 // self.width
        self._of_kx = bands(self._count, 2 * self.width * size)

    def multiplier(self, factors: Array) -> Table:
        """For `multiply`, from `factors` by ky, and by kx up to n/2."""
        return self._table(0.5 * factors, 0.5 * factors)

    def amplitudes(self, stds: Array) -> Table:
        """For `add_waves`, from the waves' standard deviations, given likewise."""
        return self._table(np.sqrt(0.5) * stds, stds)

    def multiply(self, padded: Array, multiplier: Table) -> None:
        """From a stack with halos to the same places in `work`. Its halos are left as they were."""
        work, count, plan = self.work, len(padded), self._plan
        self._from_rows(padded, HALO, (self.size, self.size), work)
        spread(
            lambda b: kernels.multiply(work, count, *multiplier, *plan, b.start, b.stop),
            self._of_kx,
        )
        spread(
            lambda b: kernels.to_rows(work, count, *plan, b.start, b.stop),
            bands(self.size, self.size),
        )

    def add_waves(
        self, white: Array, amplitudes: Table, fields: Array, lattices: Array | None = None
    ) -> Array:
        """Add to `fields` those whose spectra are `white` times the `amplitudes`: L ξ.

        `white` is laid out as `numerics.covariance` describes. With `lattices` add L (ξ + v), where
        v = Lᵀ x for the x that is zero but for those values. Returns ½ (|ξ + v|² − |ξ|²).
        """
        growth = np.empty((len(fields), self._count))
        for first in range(0, len(fields), len(self.work)):
            stack, rows = slice(first, first + len(self.work)), 0
            if lattices is not None:
                _, rows, columns = lattices.shape
                self._from_rows(lattices[stack], 0, (rows, columns), self._lattice_work)
            self._add_stack(white[stack], amplitudes, rows, fields[stack], growth[stack])
        return totals(growth)

    def _add_stack(
        self, white: Array, amplitudes: Table, lattice_rows: int, fields: Array, growth: Array
    ) -> None:
        work, plan = self.work, self._plan
        inputs = white, *amplitudes, self._lattice_work, lattice_rows
        spread(
            lambda b: kernels.from_white(*inputs, work, growth, *plan, b.start, b.stop), self._of_kx
        )
        spread(
            lambda b: kernels.add_rows(work, fields, *plan, b.start, b.stop),
            bands(self.size, self.size),
        )

    def _from_rows(self, fields: Array, margin: int, shape: tuple[int, int], work: Array) -> None:
        (rows, columns), plan = shape, self._plan
        spread(
            lambda b: kernels.from_rows(fields, margin, columns, work, *plan, b.start, b.stop),
            bands(rows, self.size),
        )

    def _table(self, inner: Array, edges: Array) -> Table:
        half = self.size // 2
        table = aligned((self._count, half + 1, self.width), self.precision)
        table[:] = inner[: half + 1, :half].reshape(half + 1, self._count, -1).transpose(1, 0, 2)
        table[0, :, 0] = 0
        return Table(table, np.ascontiguousarray(edges[: half + 1, [0, half]], self.precision))


#: The process's own of each size and precision. Sharing its work array keeps that in cache.
strips = cache(Strips)

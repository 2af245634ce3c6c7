"""Powers of I + K for a sparse K ≥ 0, such as a graph's Laplacian.

Whole powers are products and sparse solves. What is left is a fraction between −1 and 0. On a small
network −½ is a sum of a dozen or more solves, each with its own factorisation. Any other case is a
product of Chebyshev series, which take more solves but only a few factorisations.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcpf.kernels.arrays import Array, Indices, aligned
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.lanes import load, store
from hpcpf.numerics.correlations.base import LANES, Correlation, in_lanes
from hpcpf.numerics.gaussian import LARGEST_SPARSE, log_determinant_beside_identity

#: Beyond so many places, a factorisation for each term of the sum takes too much memory.
LARGEST_SUM = 50_000
#: A series covers eigenvalues of at most this ratio, for which it needs about 60 terms.
_WIDEST_BAND = 1000.0
#: Several times the terms of any series.
_NODES = 256
#: A series ends at terms of this size, beside its function's least value.
_TOLERANCE = 1e-10


class Elliptic(Correlation):
    """(I + K)^order, with the symmetric root."""

    def __init__(self, stiffness: Any, order: float) -> None:
        self.stiffness, self.order = stiffness, order
        self._largest = 1.001 + 2 * float(stiffness.diagonal().max())

    @cached_property
    def log_determinant(self) -> float | None:
        if self.stiffness.shape[0] > LARGEST_SPARSE:
            return None
        return self.order * log_determinant_beside_identity(self.stiffness)

    def powers(self, rows: Array, exponent: float, transposed: bool = False) -> Array:
        whole = math.ceil(self.order * exponent)
        fraction = self.order * exponent - whole
        summed = fraction == -0.5 and rows.shape[1] <= LARGEST_SUM
        if fraction and not summed:
            for band in self._bands:
                rows = band.powers(rows, fraction)
        out = np.empty_like(rows)
        for row, target in zip(rows, out, strict=True):
            vector = row
            if summed:
                vector = np.sum([c * solver.solve(row) for c, solver in self._inverse_root], axis=0)
            for _ in range(whole):
                vector = vector + self.stiffness @ vector
            for _ in range(-whole):
                vector = self._inverse.solve(vector)
            target[:] = vector
        return out

    @cached_property
    def _inverse(self) -> Any:
        return self._factorise(0.0)

    @cached_property
    def _inverse_root(self) -> list[tuple[float, Any]]:
        terms = inverse_root_terms(self._largest)
        return [(weight, self._factorise(shift)) for weight, shift in terms]

    @cached_property
    def _bands(self) -> list["_Band"]:
        """λ is the product of (λ + low)/(λ + high) over the bands, but for the last's divisor."""
        count = math.ceil(math.log(self._largest, _WIDEST_BAND))
        marks = np.geomspace(1, self._largest, 2 * count + 1)
        edges = [0.0, *marks[2:-1:2], math.inf]
        return [
            _Band(self._factorise(shift), shift, low, high, self._largest)
            for shift, low, high in zip(marks[1::2], edges, edges[1:], strict=False)
        ]

    def _factorise(self, shift: float) -> Any:
        from scipy import sparse

        return factorised(self.stiffness + (1 + shift) * sparse.identity(self.stiffness.shape[0]))


def factorised(matrix: Any) -> Any:
    """SuperLU's factors of a sparse, positive definite matrix. It swaps no rows."""
    from scipy.sparse.linalg import splu

    # Its default blocks slow the factorisation of a large network.
    blocks = {"relax": 1, "panel_size": 4} if matrix.shape[0] > LARGEST_SUM else {}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}, **blocks)


class _Band:
    """Powers of (A + low)/(A + high), as series in (A + shift)⁻¹. A's spectrum is [1, largest].

    With the shift between `low` and `high`, their length grows only as the fourth root of the
    ratio of those.
    """

    def __init__(self, solver: Any, shift: float, low: float, high: float, largest: float) -> None:
        self._order, self._factor = _in_postorder(solver)
        least, most = 1 / (largest + shift), 1 / (1 + shift)
        self._middle, self._half = (most + least) / 2, (most - least) / 2
        nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
        eigenvalues = 1 / (self._middle + self._half * nodes) - shift
        self._values = (eigenvalues + low) / (eigenvalues + high if high < math.inf else 1.0)

    def powers(self, rows: Array, exponent: float) -> Array:
        from scipy.fft import dct

        values = self._values**exponent
        terms = dct(values) / _NODES
        terms[0] /= 2
        count = np.flatnonzero(abs(terms) > _TOLERANCE * values.min())[-1] + 1
        out, ordered = np.empty_like(rows), rows[:, self._order]
        out[:, self._order] = in_lanes(ordered, partial(self._sum, terms[:count]))
        return out

    def _sum(self, terms: Array, total: Array) -> None:
        now, before, work = (aligned(total.shape, np.float64) for _ in range(3))
        now[:] = work[:] = total
        total *= terms[0]
        for degree, term in enumerate(terms[1:], 1):
            scale = min(degree, 2) / self._half
            _next_term(*self._factor, scale, self._middle, term, now, before, work, total)
            now, before = before, now


def _in_postorder(solver: Any) -> tuple[Indices, tuple[Indices, Any, Array, Array]]:
    """The places' order, and L and 1/D of L D Lᵀ in it.

    Each column comes right after those that change it, which keeps a solve in the cache.
    """
    from scipy import sparse

    count, pivots, lower = solver.shape[0], solver.U.diagonal(), sparse.tril(solver.L, -1, "csc")
    parents, filled = np.full(count, count), np.diff(lower.indptr) > 0
    if filled.any():
        parents[filled] = np.minimum.reduceat(lower.indices, lower.indptr[:-1][filled])
    order = _postorder(parents, np.ones(count + 1, np.int64))
    turns, lower = np.argsort(order).astype(np.int32), lower[:, order]
    factor = lower.indptr.astype(np.int64), turns[lower.indices], lower.data, 1 / pivots[order]
    return np.argsort(solver.perm_c)[order], factor


@kernel
def _postorder(parents: Indices, sizes: Indices) -> Indices:
    """Of a tree whose nodes precede their parents. The root is one more, and is left out."""
    count = len(parents)
    for node in range(count):
        sizes[parents[node]] += sizes[node]
    order, free = np.empty(count, np.int64), np.empty(count + 1, np.int64)
    free[count] = count
    for node in range(count - 1, -1, -1):
        free[node] = free[parents[node]] - 1
        free[parents[node]] -= sizes[node]
        order[free[node]] = node
    return order


@kernel
def _next_term(
    starts: Indices,
    rows: NDArray[np.int32],
    lower: Array,
    inverse_pivots: Array,
    scale: float,
    middle: float,
    term: float,
    now: Array,
    before: Array,
    work: Array,
    total: Array,
) -> None:
    """Solve in `work`, which comes as a copy of `now`. The next polynomial replaces `before`."""
    for j in range(len(work)):
        own = load(work, LANES * j)
        for k in range(starts[j], starts[j + 1]):
            store(work, LANES * rows[k], load(work, LANES * rows[k]) - lower[k] * own, LANES)
    for j in range(len(work) - 1, -1, -1):
        own = load(work, LANES * j) * inverse_pivots[j]
        for k in range(starts[j], starts[j + 1]):
            own = own - lower[k] * load(work, LANES * rows[k])
        store(work, LANES * j, own, LANES)
    for at in range(0, work.size, LANES):
        after = scale * (load(work, at) - middle * load(now, at)) - load(before, at)
        store(before, at, after, LANES)
        store(work, at, after, LANES)
        store(total, at, load(total, at) + term * after, LANES)


def inverse_root_terms(largest: float) -> list[tuple[float, float]]:
    """Weights c and shifts s for λ^(−½) = Σ c/(λ + s), from 1 to `largest`; good to 1e-10.

    That is (2/π) ∫ dt/(λ + t²) by the midpoint rule, with t = sc(u).
    """
    from scipy.special import ellipj, ellipkm1

    terms = math.ceil(1.2 * (math.log(largest) + 3))
    step = ellipkm1(1 / largest) / terms
    sn, cn, dn, _ = ellipj(step * (np.arange(terms) + 0.5), 1 - 1 / largest)
    return list(zip(2 / math.pi * step * dn / cn**2, (sn / cn) ** 2, strict=True))

"""Preconditioners for I + B, where B is a covariance that is known only by its action on rows."""

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.numerics.solvers import RowMap, conjugate_gradients

#: A solve of so few iterations leaves nothing worth gaining.
_FEW_ITERATIONS = 16
#: A trial solve is given up after so many.
_TRIAL_ITERATIONS = 128
#: A column costs as much as an iteration. So the columns cost what 8 solves do, and an analysis
#: makes one or more for each particle.
_COLUMNS_PER_ITERATION = 8
#: The columns take at most 128 MiB.
_MOST_VALUES = 2**24
#: So many columns are found at once, each of which may need the room of a few states.
_BATCH = 4


def preconditioner(covariance: RowMap, diagonal: Array, tolerance: float) -> RowMap:
    """The inverse of the rough `diagonal` of B plus 1, or Nyström's if that does clearly better.

    Trial solves decide. They have a fixed right side, so every rank chooses alike.
    """
    right = np.cos(np.arange(len(diagonal)) ** 2.0)[None]

    def trial(precondition: RowMap) -> tuple[int, float]:
        """The iterations, and what is left of the residual after them."""
        calls = 0

        def apply(rows: Array) -> Array:
            nonlocal calls
            calls += 1
            return rows + covariance(rows)

        solution, _ = conjugate_gradients(apply, right, tolerance, _TRIAL_ITERATIONS, precondition)
        return calls, float(np.linalg.norm(apply(solution) - right))

    def jacobi(rows: Array) -> Array:
        return rows / (1 + diagonal)

    plain = trial(jacobi)
    rank = min(_COLUMNS_PER_ITERATION * plain[0], _MOST_VALUES // len(diagonal))
    if plain[0] <= _FEW_ITERATIONS or not rank:
        return jacobi
    better = nystrom(covariance, diagonal, rank)
    return better if trial(better) < plain else jacobi


def nystrom(covariance: RowMap, diagonal: Array, rank: int) -> RowMap:
    """(I + G Gᵀ)⁻¹, where G Gᵀ equals B in `rank` of its columns. With all of them it is exact."""
    from scipy.linalg import solve_triangular

    # Multiples of the golden ratio fall evenly, and in step with no lattice of observations.
    candidates = np.flatnonzero(diagonal)
    chosen = candidates[np.argsort(np.arange(len(candidates)) * (5**0.5 - 1) / 2 % 1)[:rank]]
    columns = np.zeros((len(chosen), len(diagonal)))
    columns[np.arange(len(chosen)), chosen] = 1.0
    for start in range(0, len(chosen), _BATCH):
        columns[start : start + _BATCH] = covariance(columns[start : start + _BATCH])
    core = columns[:, chosen]
    # B may be singular, and rounding leaves it slightly indefinite.
    core[np.diag_indices(len(core))] += 1e-12 * core.trace() + 1e-6
    root = solve_triangular(np.linalg.cholesky(core), columns, lower=True)
    del columns
    inner = np.linalg.cholesky(np.eye(len(root)) + root @ root.T)
    factor = np.ascontiguousarray(solve_triangular(inner, root, lower=True))

    def precondition(rows: Array) -> Array:
        """Row by row, since BLAS would round one differently according to the others."""
        result = rows.copy()
        for row in result:
            row -= (factor @ row) @ factor
        return result

    return precondition

"""The log density of a whitened innovation d ~ N(0, I + Y Yᵀ), less that of 2π's power."""

import math
from typing import Any

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import dot

#: A sparse matrix of a plane is factorised in about a second up to so many rows.
LARGEST_SPARSE = 100_000


def log_density_among_observations(products: Array, innovation: Array) -> float:
    """From Y Yᵀ."""
    values, vectors = np.linalg.eigh(products)
    values = np.maximum(values, 0.0)
    return -0.5 * float(((innovation @ vectors) ** 2 / (1 + values) + np.log1p(values)).sum())


def log_density_among_members(gram: Array) -> float:
    """From [Y d]ᵀ [Y d], by Woodbury's identity."""
    values, vectors = np.linalg.eigh(gram[:-1, :-1])
    values = np.maximum(values, 0.0)
    fitted = ((gram[-1, :-1] @ vectors) ** 2 / (1 + values)).sum()
    return -0.5 * float(gram[-1, -1] - fitted + np.log1p(values).sum())


@kernel
def log_densities_of_blocks(spread: Array, innovation: Array, bounds: Indices) -> Array:
    """For each run of rows alone. Its observations enter one by one, as in a serial filter."""
    densities = np.zeros(len(bounds) - 1)
    for block in range(len(densities)):
        for j in range(bounds[block], bounds[block + 1]):
            variance = 1.0 + dot(spread[j], spread[j])
            densities[block] -= 0.5 * (innovation[j] ** 2 / variance + math.log(variance))
            for later in range(j + 1, bounds[block + 1]):
                gain = dot(spread[later], spread[j]) / variance
                innovation[later] -= gain * innovation[j]
                gain /= 1.0 + 1.0 / math.sqrt(variance)
                for i in range(spread.shape[1]):
                    spread[later, i] -= gain * spread[j, i]
    return densities


def log_determinant_beside_identity(matrix: Any) -> float:
    """ln det (I + matrix), for a sparse one that is positive semidefinite."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    factors = splu(sparse.csc_matrix(matrix + sparse.identity(matrix.shape[0])))
    return float(np.log(abs(factors.U.diagonal())).sum())

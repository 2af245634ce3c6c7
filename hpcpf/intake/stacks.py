"""Groups of rows, such as those that lie above each other."""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices


def numbered(*keys: np.ndarray) -> Indices:
    """A number for each distinct combination of the keys, in their order. NaN equals NaN."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        distinct, own = np.unique(key, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + own, return_inverse=True)[1]
    return numbers


def least_of(groups: Indices, values: Array) -> Array:
    """For each value, the least of its group."""
    least = np.full(groups.max() + 1, np.inf)
    np.fmin.at(least, groups, values)
    return np.asarray(least[groups])


def spans_of(groups: Indices, values: Array) -> Array:
    return -least_of(groups, -values) - least_of(groups, values)

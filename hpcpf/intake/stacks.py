"""Groups of rows, such as those that lie above each other."""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices


def numbered(keys: Array) -> Indices:
    """The same number for equal rows."""
    order = np.lexsort(keys.T)
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = np.append(0, np.cumsum(np.diff(keys[order], axis=0).any(axis=1)))
    return numbers


def least_of(groups: Indices, values: Array) -> Array:
    """For each value, the least of its group."""
    least = np.full(groups.max() + 1, np.inf)
    np.fmin.at(least, groups, values)
    return np.asarray(least[groups])


def spans_of(groups: Indices, values: Array) -> Array:
    return -least_of(groups, -values) - least_of(groups, values)

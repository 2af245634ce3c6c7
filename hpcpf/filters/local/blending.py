"""Between a patch's points and its sites, where each point takes from several."""

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel


@kernel
def take_for_sites(values: Array, points: Indices, shares: Array) -> Array:
    """Each site's points' values, and zeros for the padding."""
    flat = values.reshape(len(values), -1)
    taken = np.zeros((*points.shape, flat.shape[1]))
    for site in range(len(points)):
        for k in range(points.shape[1]):
            if shares[site, k] > 0.0:
                source, target = flat[points[site, k]], taken[site, k]
                for i in range(target.size):
                    target[i] = source[i]
    return taken


@kernel
def blend_sites(analyses: Array, points: Indices, shares: Array, out: Array) -> Array:
    flat = out.reshape(len(out), -1)
    for site in range(len(points)):
        for k in range(points.shape[1]):
            if shares[site, k] > 0.0:
                share, source, target = shares[site, k], analyses[site, k], flat[points[site, k]]
                for i in range(target.size):
                    target[i] += share * source[i]
    return out

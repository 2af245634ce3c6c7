"""Sites among points whose indices say nothing of where they lie, as on a mesh.

A block is a cluster of about block² neighbouring points, and its site the one nearest its centre.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from hpcpf.filters.local.sites import Blend, Sites
from hpcpf.geometry.points import PointSet
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array, Indices


def scattered_nodes(points: PointSet, own: Indices, block: int) -> Sites:
    """Each point takes from its three nearest sites, by weights that vanish at the fourth."""
    if block == 1:
        return Sites.at(points, own)
    distances, sites = _nearest(points, own, block, 4)
    limit = 1.001 * distances[:, -1:] + 1e-9
    return _blended(points, sites, ((limit - distances) / (limit * distances + 1e-30)) ** 2)


def scattered_blocks(
    points: PointSet, own: Indices, block: int, strength: float, reach: float, kind: str
) -> Sites:
    """As `sites.blocks`, with `reach` in units of the spacing round each point."""
    if block == 1 and not (strength and reach):
        return Sites.at(points, own)
    distances, sites = _nearest(
        points, own, block, 4 + math.ceil(math.pi * (reach / block + 1) ** 2)
    )
    mine = np.zeros(distances.shape)
    mine[:, 0] = 1.0
    spacing = np.maximum(points.spacing_near(points.places[own]), 1e-30)
    near = taper(kind, distances / spacing[:, None], reach)
    near = np.where(near.any(axis=1, keepdims=True), near, mine)
    return _blended(
        points, sites, (1 - strength) * mine + strength * near / near.sum(axis=1, keepdims=True)
    )


def _nearest(points: PointSet, own: Indices, block: int, count: int) -> tuple[Array, Indices]:
    centres, tree = _centres(points, block)
    distances, near = tree.query(points.places[own], range(1, min(count, tree.n) + 1))
    return distances, centres[near]


def _blended(points: PointSet, sites: Indices, weights: Array) -> Sites:
    weights = weights / weights.sum(axis=1, keepdims=True)
    rows, columns = np.nonzero(weights > 1e-12)
    used, slots = np.unique(sites[rows, columns], return_inverse=True)
    shares = np.zeros((len(sites), len(used)))
    shares[rows, slots] = weights[rows, columns]
    return Sites.at(points, used, Blend(shares / shares.sum(axis=1, keepdims=True)))


@lru_cache(maxsize=8)
def _centres(points: PointSet, block: int) -> tuple[Indices, Any]:
    """Points that coincide get one site, and so one analysis."""
    from scipy.spatial import cKDTree

    distinct = np.zeros(points.size, bool)
    distinct[np.unique(points.places, axis=0, return_index=True)[1]] = True
    centres = np.flatnonzero(distinct & points.placed)
    if block > 1:
        clusters = [
            (part, points.places[part])
            for part in points.clusters(centres, math.ceil(1.4 * block**2))
        ]
        centres = np.array(
            [part[((at - at.mean(axis=0)) ** 2).sum(axis=1).argmin()] for part, at in clusters]
        )
    return centres, cKDTree(points.places[centres])

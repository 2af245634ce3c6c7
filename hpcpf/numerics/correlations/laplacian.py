"""The Laplacian between scattered places.

Gabriel's graph serves places that are spread evenly or at random. Where they crowd into tracks or
clusters it has too few edges across the gaps, or none, so finite volumes supply those.
"""

from typing import Any

import numpy as np

from hpcpf.geometry.space import Space, Sphere
from hpcpf.geometry.voronoi import faces
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.correlations.elliptic import factorised

_NEIGHBOURS = 16
#: A place is crowded if two others lie within this part of the mean spacing around it. So are 7% of
#: random places, and all on tracks so far apart that `_NEIGHBOURS` do not reach the next.
_CROWDED = 0.37
#: A network is crowded if this part of its places are.
_MANY = 1 / 3
#: About so many places show that a network is not, which spares it the triangulation.
_SAMPLE = 200
#: Fewer places give no density, and a random few of them may well be crowded.
_FEWEST = 2 * _NEIGHBOURS


def graph_laplacian(space: Space, places: Array, length: float) -> Any:
    """−Δ on Gabriel's graph, which joins two places if no third lies in the ball they span.

    An edge weighs 1/distance², so on a lattice this is the usual stencil, with no flux at its ends.
    Places closer than a tenth of the usual edge, or than 10⁻⁴ of the smoothing's `length`, count as
    that far apart. On a crowded surface, gaps up to twice that length are bridged.
    """
    from scipy import sparse

    count = len(places)
    near = space.nearest(places, min(_NEIGHBOURS + 1, count))
    squares, kept = np.empty(near.shape), near != np.arange(count)[:, None]
    for start in range(0, count, 1024):
        rows = slice(start, start + 1024)
        gaps = space.shortest(places[near[rows]] - places[rows, None])
        squares[rows] = (gaps**2).sum(axis=2)
        _drop_blocked(gaps, squares[rows], space.periods, kept[rows])
    lengths = squares[kept]
    least = 0.01 * np.median(lengths[lengths > 0]) if lengths.any() else 0.0
    least = max(least, (1e-4 * length) ** 2)
    ends = np.nonzero(kept)[0], near[kept]
    weights = sparse.csr_matrix((1 / np.maximum(lengths, least), ends), (count, count))
    weights = weights.maximum(weights.T)
    if count >= _FEWEST and (isinstance(space, Sphere) or len(space.periods) == 2):
        some, seconds = slice(None, None, max(1, count // _SAMPLE)), squares[:, 2]
        others = space.count_near(places, places[some], length)
        if _is_crowded(seconds[some], others / (np.pi * length**2)):
            bridges, density = _finite_volumes(space, places, length, least**0.5)
            if _is_crowded(seconds, density):
                weights = weights.maximum(bridges)
    return sparse.csgraph.laplacian(weights).tocsr()


def _is_crowded(squares: Array, density: Array) -> bool:
    """From each place's squared distance to the second nearest, and the places per area there."""
    return bool(np.mean(squares * density < _CROWDED**2) > _MANY)


def _finite_volumes(
    space: Space, places: Array, length: float, shortest: float
) -> tuple[Any, Array]:
    """The edges' weights for −∇·ρ∇, and ρ: the places per area, smoothed over the `length`.

    Each place counts once, so this is −Δ where ρ is even. An edge weighs ρ · face/distance.
    """
    from scipy import sparse

    between, counts = faces(space, places, length, 0.01 * shortest)
    edges = between.tocoo()
    ends = edges.row, edges.col
    gaps = space.shortest(places[edges.row] - places[edges.col])
    distances = np.maximum(np.linalg.norm(gaps, axis=1), shortest)
    areas = np.bincount(edges.row, edges.data * distances / 4, len(places)) + shortest**2
    flows = sparse.csr_matrix((edges.data / distances, ends), between.shape)
    smoother = sparse.diags(areas) + length**2 * sparse.csgraph.laplacian(flows)
    density = factorised(smoother).solve(counts)
    weights = np.minimum(density[edges.row], density[edges.col]) * edges.data / distances
    return sparse.csr_matrix((weights, ends), between.shape), density


@kernel
def _drop_blocked(gaps: Array, squares: Array, periods: Array, kept: Mask) -> None:
    """Drop each place's edge to neighbour j if its neighbour k lies in their ball."""
    for i in range(len(gaps)):
        for j in range(gaps.shape[1]):
            for k in range(gaps.shape[1]):
                if not kept[i, j]:
                    break
                between = 0.0
                for axis in range(len(periods)):
                    gap = abs(gaps[i, j, axis] - gaps[i, k, axis])
                    between += min(gap, abs(periods[axis] - gap)) ** 2
                inside = squares[i, k] + between <= squares[i, j] * (1 + 1e-9)
                kept[i, j] = not (inside and squares[i, k] > 0 and between > 0)

"""Optimal transport from weighted particles to equally weighted ones at the same places."""

import os
import warnings

import numpy as np

from hpcpf.errors import SolverError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel

# POT would import every one of these that is installed, at several seconds each.
for _backend in ("PYTORCH", "JAX", "CUPY", "TENSORFLOW"):
    os.environ.setdefault(f"POT_BACKEND_DISABLE_{_backend}", "1")


def coupling(weights: Array, gram: Array, regularisation: float) -> Array:
    """The matrix D with row sums N w and column sums 1 that moves the particles least.

    `gram` holds the particles' scalar products. Without `regularisation` D is exact. With it,
    Sinkhorn's iteration adds that multiple of the mean squared distance times the entropy.
    """
    import ot

    count, lengths = len(weights), np.diag(gram)
    cost = np.maximum(lengths[:, None] + lengths - 2 * gram, 0.0)
    cost /= cost.mean() or 1.0
    equal = np.full(count, 1 / count)
    if not regularisation:
        plan, log = ot.emd(weights, equal, cost, numItermax=10**9, log=True, center_dual=False)
        if log["warning"]:
            raise SolverError(f"optimal transport failed: {log['warning']}. Set filter.sinkhorn.")
        return np.asarray(count * plan)
    method = "sinkhorn" if cost.max() < 200 * regularisation else "sinkhorn_log"
    with warnings.catch_warnings(action="ignore"):
        plan = count * ot.sinkhorn(weights, equal, cost, regularisation, method, stopThr=1e-7)
    # POT may stop short. Meet both sums exactly, with no entry below zero: shrink the rows and
    # columns that are too large, and share out what is then missing.
    plan *= np.minimum(count * weights / np.maximum(plan.sum(axis=1), 1e-300), 1)[:, None]
    plan /= np.maximum(plan.sum(axis=0), 1)
    rows, columns = (np.maximum(m, 0) for m in (count * weights - plan.sum(1), 1 - plan.sum(0)))
    return np.asarray(plan + np.outer(rows, columns) / max(rows.sum(), 1e-300))


def transport_on_line(positions: Array, weights: Array, rows: Array) -> Array:
    """rows[s] · D for particles at the scalar positions[s], where sorting finds the exact D."""
    order = positions.argsort(axis=1, kind="stable")
    return _pour(order, weights, np.ascontiguousarray(rows))


@kernel
def _pour(order: Indices, weights: Array, rows: Array) -> Array:
    """In order of position, pour each particle's N w into slots that hold 1 each."""
    out, count = np.zeros_like(rows), weights.shape[1]
    for site in range(len(rows)):
        slot, room = 0, 1.0
        for source in order[site]:
            mass = count * weights[site, source]
            while mass > 0.0:
                full = mass >= room and slot < count - 1
                share = room if full else mass
                for k in range(rows.shape[1]):
                    out[site, k, order[site, slot]] += share * rows[site, k, source]
                mass -= share
                slot, room = (slot + 1, 1.0) if full else (slot, room - share)
    return out

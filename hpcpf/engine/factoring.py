"""Sharing the set-up of correlated noise among the ranks, a layer each."""

import numpy as np

from hpcpf.numerics.covariance import Covariance
from hpcpf.parallel.communicator import Communicator


def set_up_together(noise: Covariance | None, comm: Communicator) -> None:
    """All ranks call this together. Without it, each would set up every layer at its first draw."""
    layers = noise.layers() if noise else []
    if not layers or comm.size == 1:
        return
    from hpcpf.numerics.matern.vecchia import Factor

    layers = list({(layer.points, layer.key): layer for layer in layers}.values())
    missing = comm.any(np.array([not layer.is_made for layer in layers]))
    layers = [layers[number] for number in np.flatnonzero(missing)]
    for layer in layers[comm.rank :: comm.size]:
        layer.factor()
    comm.rest_until_all_arrive()
    for number, layer in enumerate(layers):
        maker = number % comm.size
        mine = maker == comm.rank
        entries = comm.broadcast(np.array([len(layer.factor().parents) if mine else 0]), maker)[0]
        factor = layer.factor() if mine else Factor.empty(int(layer.wet.sum()), entries)
        for array in factor:
            comm.broadcast(array, maker)
        layer.keep(factor)

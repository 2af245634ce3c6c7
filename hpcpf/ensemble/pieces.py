"""Pieces of the transposed values, which bound the memory of a pass over a large ensemble."""

from collections.abc import Callable
from dataclasses import dataclass

from hpcpf.kernels.arrays import Array, Indices


@dataclass
class Piece:
    """A run of this rank's tiles, which count from its first, with all particles' values."""

    tiles: range
    #: where it stands among this rank's items, and which elements those are
    rows: slice
    elements: Indices
    columns: Array
    #: makes a copy of such columns with the variables' transforms undone, if there are any
    physical: Callable[[Array], Array] | None = None

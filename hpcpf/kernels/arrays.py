"""Names for the array types in signatures."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def aligned(shape: tuple[int, ...], kind: DTypeLike, element: int = 0) -> Array:
    """Zeros, of which this flat `element` starts a cache line."""
    size, length = np.dtype(kind).itemsize, int(np.prod(shape))
    room = np.zeros(length + 64 // size, kind)
    return room[(-room.ctypes.data // size - element) % (64 // size) :][:length].reshape(shape)

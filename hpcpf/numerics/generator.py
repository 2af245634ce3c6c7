"""The generator that a user's model draws from."""

import math
from typing import Any

import numpy as np

from hpcpf.kernels.arrays import Array
from hpcpf.numerics.binomial import binomial
from hpcpf.numerics.random import normals_of_key, uniforms_of_key

#: NumPy is as fast for fewer draws than these.
FEWEST_NORMALS, FEWEST_BINOMIALS = 512, 128


class Generator(np.random.Generator):
    """NumPy's, with faster samplers for long arrays of normal and binomial numbers.

    Whatever is unusual or wrong is left to NumPy, with its messages. So are calls from Numba.
    """

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if dtype is np.float64 and out is None and _count(size) >= FEWEST_NORMALS:
            return self._normals(size)
        return super().standard_normal(size, dtype, out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if _is_real(loc) and _is_real(scale):
            shape = _shape_of(loc, scale, size)
            if _count(shape) >= FEWEST_NORMALS and np.min(scale) >= 0:
                draws = self._normals(shape)
                draws *= scale
                draws += loc
                return draws
        return super().normal(loc, scale, size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if _is_real(n) and _is_real(p) and np.asarray(n).dtype.kind == "i":
            shape = _shape_of(n, p, size)
            if _count(shape) >= FEWEST_BINOMIALS:
                draws = binomial(_flat(n, shape, np.int64), _flat(p, shape, float), self._uniforms)
                if draws is not None:
                    return draws.reshape(shape)
        return super().binomial(n, p, size)

    def _uniforms(self, size: int) -> Array:
        return uniforms_of_key(self.bit_generator.random_raw(), size)

    def _normals(self, shape: Any) -> Array:
        return normals_of_key(self.bit_generator.random_raw(), _count(shape)).reshape(shape)


def _is_real(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "if" and value.itemsize <= 8
    return isinstance(value, float | int | np.integer)


def _count(size: Any) -> int:
    """0 for anything but a plain size."""
    if type(size) is int:
        return size
    plain = type(size) is tuple and all(type(each) is int and each > 0 for each in size)
    return math.prod(size) if plain else 0


def _shape_of(a: Any, b: Any, size: Any) -> Any:
    """That of the draws, or None if the arguments do not fit it."""
    shape, other = getattr(a, "shape", ()), getattr(b, "shape", ())
    wanted = (size,) if type(size) is int else size
    try:
        if other and shape != other:
            shape = np.broadcast_shapes(shape, other) if shape else other
        if size is None:
            return shape
        return wanted if not shape or np.broadcast_shapes(shape, wanted) == wanted else None
    except (ValueError, TypeError):
        return None


def _flat(values: Any, shape: tuple[int, ...], kind: Any) -> Any:
    if getattr(values, "shape", ()) != shape or not values.flags.writeable:
        values = np.full(shape, values, kind)
    return np.ascontiguousarray(values, kind).reshape(-1)

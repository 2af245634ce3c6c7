"""Numba's settings, in one place.

The cache does not notice a change in every file, so a kernel calls only kernels of its own file and
of `cache._SHARED`. Kernels may fuse multiplications with additions, but assume nothing about NaN
and keep the order of sums, except in a `reduction`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from hpcpf.kernels.cache import add_cache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` at its first call."""
    return _compile(function, fastmath={"contract"})


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it, so that their loops can be vectorised."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


def reduction(function: F) -> F:
    """Compile a sum whose terms may be regrouped into vector lanes.

    The grouping depends on the length alone if the loop writes to no array. A loop that does gets
    a second, scalar version, chosen by the arrays' addresses, and its bits would not repeat.
    """
    return _compile(function, fastmath={"contract", "reassoc"})


def _compile(function: F, **settings: Any) -> F:
    compiled = numba.njit(function, error_model="numpy", nogil=True, **settings)
    add_cache(compiled)
    return cast(F, compiled)

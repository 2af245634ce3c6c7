"""The complex arithmetic of Fourier transforms inside kernels, with a transform in each lane.

A *point* is a register of real parts and one of imaginary parts, which follow each other in memory.
"""

import math

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline
from hpcpf.kernels.lanes import Lanes, load_register, store_register

Point = tuple[Lanes, Lanes]
Four = tuple[Point, Point, Point, Point]


@inline
def butterfly(a: Point, b: Point, c: Point, d: Point) -> Four:
    """The transform of four points, at the wavenumbers 0, 2, 1 and 3."""
    er, ei, fr, fi = a[0] + c[0], a[1] + c[1], a[0] - c[0], a[1] - c[1]
    gr, gi, hr, hi = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
    return (er + gr, ei + gi), (er - gr, ei - gi), (fr + hi, fi - hr), (fr - hi, fi + hr)


@inline
def butterfly_back(waves: Four) -> Four:
    """Four times its inverse."""
    a, c, d, b = butterfly(waves[0], waves[2], waves[1], waves[3])
    return a, b, c, d


@inline
def sum_and_difference(a: Point, b: Point) -> tuple[Point, Point]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def turned_by(z: Point, real: float, imaginary: float) -> Point:
    """z times that number."""
    return z[0] * real - z[1] * imaginary, z[1] * real + z[0] * imaginary


@inline
def turned_back(z: Point, real: float, imaginary: float) -> Point:
    """z times that number's conjugate."""
    return z[0] * real + z[1] * imaginary, z[1] * real - z[0] * imaginary


@inline
def quarter_turn(z: Point) -> Point:
    """−i z."""
    return z[1], -0.0 - z[0]


@inline
def eighth_turn(z: Point) -> Point:
    """exp(−iπ/4) z."""
    return (z[0] + z[1]) * math.sqrt(0.5), (z[1] - z[0]) * math.sqrt(0.5)


@inline
def point_size(array: Array) -> int:
    """How many numbers a point has."""
    return int(2 * lanes.register_width(array))


@inline
def load_point(array: Array, at: int) -> Point:
    return load_register(array, at), load_register(array, at + lanes.register_width(array))


@inline
def store_point(array: Array, at: int, real: Lanes, imaginary: Lanes) -> None:
    store_register(array, at, real)
    store_register(array, at + lanes.register_width(array), imaginary)


@inline
def load_four(array: Array, at: int, step: int) -> Four:
    return (
        load_point(array, at),
        load_point(array, at + step),
        load_point(array, at + 2 * step),
        load_point(array, at + 3 * step),
    )


@inline
def store_four(array: Array, at: int, step: int, points: Four) -> None:
    a, b, c, d = points
    store_point(array, at, a[0], a[1])
    store_point(array, at + step, b[0], b[1])
    store_point(array, at + 2 * step, c[0], c[1])
    store_point(array, at + 3 * step, d[0], d[1])

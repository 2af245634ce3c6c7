"""Random numbers keyed by seed, purpose, particle and time, never by rank.

Per-particle draws come from the counter-based generator Philox-4x32-10 (Salmon et al. 2011,
doi:10.1145/2063384.2063405). The key is a hash of seed and purpose, and the counter is
(position, particle, time), so a draw needs no set-up and leaves no state to save. Normals come from
the Box–Muller transform, with series for the logarithm and sine so that the loop is vectorised.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.numerics.arrays import Array, Indices
from hpcpf.numerics.compiled import inline, kernel
from hpcpf.numerics.elementary import log, series
from hpcpf.numerics.threads import bands, spread

#: Global indices, of particles or observations.
Rows = range | Indices

_SHORT = 256
_u64 = np.uint64
_LOW = _u64(0xFFFFFFFF)
_HALF = _u64(32)
_ONE = np.float64(1).view(_u64)
# Taylor coefficients, highest first, enough for double precision on the reduced ranges.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(11)))


@dataclass(frozen=True)
class Stream:
    """The random numbers of one purpose in one experiment."""

    seed: int
    purpose: str

    @cached_property
    def _key(self) -> np.uint64:
        digest = hashlib.blake2b(f"{self.seed}:{self.purpose}".encode(), digest_size=8).digest()
        return _u64(int.from_bytes(digest, "little"))

    def normal(self, time: int, rows: Rows, size: int, out: Array | None = None) -> Array:
        """Standard normals: `size` of them for each of `rows`, usually global particle indices."""
        out = np.empty((len(rows), size)) if out is None else out
        key, indices = self._key, _indices(rows)
        if size <= _SHORT:
            _fill_short_rows(key, time, indices, out)
        else:
            counters = bands((size + 1) // 2, 2)
            spread(lambda b: _fill_normal(key, time, indices, out, b.start, b.stop), counters)
        return out

    def uniform(self, time: int, rows: Rows, size: int) -> Array:
        """Uniforms in (0, 1). They share their bits with the normals of the same purpose."""
        out = np.empty((len(rows), size))
        _fill_uniform(self._key, time, _indices(rows), out)
        return out

    def generator(self, time: int = 0) -> np.random.Generator:
        """A NumPy generator, for draws that belong to no particle."""
        return np.random.default_rng([int(self._key), time])


def _indices(rows: Rows) -> Indices:
    return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows


@inline
def _philox(key: np.uint64, position: int, row: int, time: int) -> tuple[np.uint64, np.uint64]:
    a, b = _u64(position) & _LOW, _u64(row) & _LOW
    c, d = _u64(time) & _LOW, _u64(time) >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p, q = _u64(0xD2511F53) * (a & _LOW), _u64(0xCD9E8D57) * (c & _LOW)
        a, b, c, d = (q >> _HALF) ^ b ^ k0, q, (p >> _HALF) ^ d ^ k1, p
        k0, k1 = k0 + _u64(0x9E3779B9), k1 + _u64(0xBB67AE85)
    return (a << _HALF) | (b & _LOW), (c << _HALF) | (d & _LOW)


@inline
def _unit(bits: np.uint64) -> float:
    """The top 52 bits as a number strictly between 0 and 1."""
    return float(_u64((bits >> _u64(12)) | _ONE).view(np.float64)) - (1 - 2.0**-53)


@kernel
def _fill_uniform(key: np.uint64, time: int, rows: Indices, out: Array) -> None:
    """Counter j of a row fills position j of its first half and of its second half."""
    half = (out.shape[1] + 1) // 2
    for row in range(out.shape[0]):
        first, second = out[row, :half], out[row, half:]
        for j in range(second.size):
            x, y = _philox(key, j, rows[row], time)
            first[j], second[j] = _unit(x), _unit(y)
        if second.size < half:
            first[half - 1] = _unit(_philox(key, half - 1, rows[row], time)[0])


@inline
def _box_muller(u: float, v: float) -> tuple[float, float]:
    radius = math.sqrt(-2.0 * log(u))
    half_angle = math.pi * (v - 0.5)
    sine = half_angle * series(_SINE, half_angle * half_angle)
    cosine = series(_COSINE, half_angle * half_angle)
    return radius * (1.0 - 2.0 * sine * sine), radius * 2.0 * sine * cosine


@kernel
def _fill_normal(
    key: np.uint64, time: int, rows: Indices, out: Array, start: int, end: int
) -> None:
    """The transform of `_fill_uniform`'s pairs, for some counters, rounded to suit `out`."""
    half, u, v = (out.shape[1] + 1) // 2, np.empty(_SHORT), np.empty(_SHORT)
    for row in range(out.shape[0]):
        for at in range(start, end, _SHORT):
            count = min(_SHORT, end - at)
            first, second = out[row, at : at + count], out[row, half + at : half + at + count]
            for j in range(count):
                x, y = _philox(key, at + j, rows[row], time)
                u[j], v[j] = _unit(x), _unit(y)
            for j in range(count):
                first[j], v[j] = _box_muller(u[j], v[j])
            for j in range(second.size):
                second[j] = v[j]


@kernel
def _fill_short_rows(key: np.uint64, time: int, rows: Indices, out: Array) -> None:
    """`_fill_normal` with several rows' counters in one loop, which is then long enough."""
    half = (out.shape[1] + 1) // 2
    group = max(1, min(len(out), 4 * _SHORT // max(half, 1)))
    positions, owners = np.arange(group * half) % max(half, 1), np.empty(group * half, np.int64)
    first, second = np.empty(group * half), np.empty(group * half)
    for start in range(0, len(out), group):
        count = min(group, len(out) - start)
        for k in range(count):
            owners[k * half : (k + 1) * half] = rows[start + k]
        for i in range(count * half):
            x, y = _philox(key, positions[i], owners[i], time)
            first[i], second[i] = _unit(x), _unit(y)
        for i in range(count * half):
            first[i], second[i] = _box_muller(first[i], second[i])
        for k in range(count):
            for j in range(half):
                out[start + k, j] = first[_u64(k * half + j)]
            for j in range(out.shape[1] - half):
                out[start + k, _u64(half + j)] = second[_u64(k * half + j)]

"""Random numbers keyed by seed, purpose, particle and time, never by rank.

Per-particle draws come from the counter-based generator Philox-4x32-10 (Salmon et al. 2011,
doi:10.1145/2063384.2063405). The key is a hash of seed and purpose, and the counter is
(position, particle, time), so a draw needs no set-up and leaves no state to save. Normals come from
the Box–Muller transform, with series for the logarithm and sine so that the loop is vectorised.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import binary_parts, log, log_of_parts, series
from hpcpf.kernels.threads import bands, spread

#: Global indices, of particles or observations.
Rows = range | Indices
#: Philox's four words. Bits above the lowest 32 of each are ignored.
_Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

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

    @property
    def _key(self) -> np.uint64:
        return _key_of(self.seed, self.purpose)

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
        key = int(self._key)
        if key >= 2**32 and time < 2**32:  # the same words that NumPy would make, but sooner
            words = np.array([key % 2**32, key >> 32, time], np.uint32)
            return np.random.Generator(np.random.PCG64(np.random.SeedSequence(words)))
        return np.random.default_rng([key, time])


@lru_cache(maxsize=256)
def _key_of(seed: int, purpose: str) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}:{purpose}".encode(), digest_size=8).digest()
    return _u64(int.from_bytes(digest, "little"))


def _indices(rows: Rows) -> Indices:
    return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows


@inline
def _philox(key: np.uint64, position: int, row: int, time: int) -> tuple[float, float]:
    """A counter's two uniforms."""
    return _philox_twice(key, position, position, row, time)[0]  # the compiler drops the other


@inline
def _philox_twice(
    key: np.uint64, position: int, other: int, row: int, time: int
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Those of two counters, whose rounds take turns so that neither waits for its products."""
    b, c, d = _u64(row) & _LOW, _u64(time) & _LOW, _u64(time) >> _HALF
    x, y = (_u64(position), b, c, d), (_u64(other), b, c, d)
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        x, y = _round(x, k0, k1), _round(y, k0, k1)
        k0, k1 = k0 + _u64(0x9E3779B9), k1 + _u64(0xBB67AE85)
    return (_unit(x[0], x[1]), _unit(x[2], x[3])), (_unit(y[0], y[1]), _unit(y[2], y[3]))


@inline
def _round(words: _Words, k0: np.uint64, k1: np.uint64) -> _Words:
    a, b, c, d = words
    p, q = _u64(0xD2511F53) * (a & _LOW), _u64(0xCD9E8D57) * (c & _LOW)
    return (q >> _HALF) ^ (b ^ k0), q, (p >> _HALF) ^ (d ^ k1), p


@inline
def _unit(high: np.uint64, low: np.uint64) -> float:
    """The top 52 bits of two words as a number strictly between 0 and 1."""
    bits = (high << _HALF) | (low & _LOW)
    return float(_u64((bits >> _u64(12)) | _ONE).view(np.float64)) - (1 - 2.0**-53)


@kernel
def _fill_uniform(key: np.uint64, time: int, rows: Indices, out: Array) -> None:
    """Counter j of a row fills position j of its first half and of its second half."""
    half = (out.shape[1] + 1) // 2
    for row in range(out.shape[0]):
        first, second = out[row, :half], out[row, half:]
        for j in range(second.size):
            first[j], second[j] = _philox(key, j, rows[row], time)
        if second.size < half:
            first[half - 1] = _philox(key, half - 1, rows[row], time)[0]


@inline
def _box_muller(logarithm: float, turn: float) -> tuple[float, float]:
    """From log u and v − ½, in their precision."""
    kind = type(turn)
    radius, half_angle = math.sqrt(kind(-2) * logarithm), kind(math.pi) * turn
    sine = half_angle * series(_SINE, half_angle * half_angle)
    cosine = series(_COSINE, half_angle * half_angle)
    return radius * (kind(1) - kind(2) * sine * sine), radius * kind(2) * sine * cosine


@kernel
def _fill_normal(
    key: np.uint64, time: int, rows: Indices, out: Array, start: int, end: int
) -> None:
    """The transform of `_fill_uniform`'s pairs, for some counters, in the precision of `out`.

    Each stage has a loop of its own, short enough for the processor to overlap its passes.
    """
    half, apart, u, v = (out.shape[1] + 1) // 2, _SHORT // 2, np.empty(_SHORT), np.empty(_SHORT)
    work = np.empty((3, _SHORT), out.dtype)
    x, y, turn = work[0], work[1], work[2]
    for row in range(out.shape[0]):
        for at in range(start, end, _SHORT):
            count, owner = min(_SHORT, end - at), rows[row]
            first, second = out[row, at : at + count], out[row, half + at : half + at + count]
            for j in range(min(apart, count)):
                pairs = _philox_twice(key, at + j, at + j + apart, owner, time)
                (u[j], v[j]), (u[j + apart], v[j + apart]) = pairs
            for j in range(count):
                (x[j], y[j]), turn[j] = binary_parts(u[j]), v[j] - 0.5
            for j in range(count):
                x[j] = log_of_parts(x[j], y[j])
            for j in range(count):
                first[j], y[j] = _box_muller(x[j], turn[j])
            for j in range(second.size):
                second[j] = y[j]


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
            first[i], second[i] = _philox(key, positions[i], owners[i], time)
        for i in range(count * half):
            first[i], second[i] = _box_muller(log(first[i]), second[i] - 0.5)
        for k in range(count):
            for j in range(half):
                out[start + k, j] = first[_u64(k * half + j)]
            for j in range(out.shape[1] - half):
                out[start + k, _u64(half + j)] = second[_u64(k * half + j)]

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

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import (
    binary_parts_of_lanes,
    log,
    log_of_lanes,
    series,
    series_of_lanes,
)
from hpcpf.kernels.lanes import Lanes
from hpcpf.kernels.threads import bands, spread

#: Global indices, of particles or observations.
Rows = range | Indices
#: Philox's four words, or vectors of them. Bits above the lowest 32 of each are ignored.
_Words = tuple[Lanes, Lanes, Lanes, Lanes]

_SHORT = 256
_u64 = np.uint64
_LOW = _u64(0xFFFFFFFF)
_HALF = _u64(32)
_ONE = np.float64(1).view(_u64)
#: Taken from a number from 1 to 2, it leaves one strictly between 0 and 1.
_NEARLY_ONE = 1 - 2.0**-53
_ROUNDS, _KEY_STEPS = 10, (_u64(0x9E3779B9), _u64(0xBB67AE85))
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
    words = _u64(position), _u64(row) & _LOW, _u64(time) & _LOW, _u64(time) >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(_ROUNDS):
        words = _round(words, k0, k1)
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    u, v = _mantissa(words[0], words[1]), _mantissa(words[2], words[3])
    return _u64(u).view(np.float64) - _NEARLY_ONE, _u64(v).view(np.float64) - _NEARLY_ONE


@inline
def _philox_twice(
    key: np.uint64, positions: Lanes, others: Lanes, row: int, time: int
) -> tuple[_Words, _Words]:
    """The words of two vectors of counters, which take turns so that neither waits for products."""
    zero = positions & 0
    b, c, d = zero | _u64(row) & _LOW, zero | _u64(time) & _LOW, zero | _u64(time) >> _HALF
    x, y = (positions, b, c, d), (others, b, c, d)
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(_ROUNDS):
        x, y = _round(x, k0, k1), _round(y, k0, k1)
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return x, y


@inline
def _round(words: _Words, k0: np.uint64, k1: np.uint64) -> _Words:
    a, b, c, d = words
    p, q = _u64(0xD2511F53) * (a & _LOW), _u64(0xCD9E8D57) * (c & _LOW)
    return (q >> _HALF) ^ (b ^ k0), q, (p >> _HALF) ^ (d ^ k1), p


@inline
def _mantissa(high: Lanes, low: Lanes) -> Lanes:
    """The bits of a number from 1 to 2, whose fraction is the top 52 bits of two words."""
    return ((high << _HALF) | (low & _LOW)) >> _u64(12) | _ONE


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
    """From log u and v − ½."""
    radius, half_angle = math.sqrt(-2 * logarithm), math.pi * turn
    sine = half_angle * series(_SINE, half_angle * half_angle)
    cosine = series(_COSINE, half_angle * half_angle)
    return radius * (1 - 2 * sine * sine), radius * 2 * sine * cosine


@kernel
def _fill_normal(
    key: np.uint64, time: int, rows: Indices, out: Array, start: int, end: int
) -> None:
    """The transform of `_fill_uniform`'s pairs, for some counters, in the precision of `out`.

    Each stage has a loop of its own, short enough for the processor to overlap its passes.
    """
    size, width, apart = out.shape[1], lanes.register_width(out), lanes.REGISTER_BITS // 64
    half, work = (size + 1) // 2, lanes.scratch(out, 3 * _SHORT)
    for row in range(len(out)):
        for at in range(start, end, _SHORT):
            count, owner = min(_SHORT, end - at), rows[row]
            for j in range(0, count, 2 * apart):
                positions = lanes.counting() + (at + j)
                words, more = _philox_twice(key, positions, positions + apart, owner, time)
                _reduce(words, work, j)
                _reduce(more, work, j + apart)
            for j in range(0, count, width):
                exponent, s = lanes.load_register(work, j), lanes.load_register(work, _SHORT + j)
                radius = lanes.sqrt(-2.0 * log_of_lanes(exponent, s))
                half_angle = math.pi * lanes.load_register(work, 2 * _SHORT + j)
                sine = half_angle * series_of_lanes(_SINE, half_angle * half_angle)
                cosine = series_of_lanes(_COSINE, half_angle * half_angle)
                first, left = row * size + at + j, size - half - at - j
                lanes.store(out, first, radius * (1.0 - 2.0 * sine * sine), count - j)
                lanes.store(out, first + half, radius * 2.0 * sine * cosine, min(count - j, left))


@inline
def _reduce(words: _Words, work: Array, at: int) -> None:
    """Keep the parts of u that its logarithm needs, and v − ½."""
    u = lanes.reinterpret(_mantissa(words[0], words[1])) - _NEARLY_ONE
    v = lanes.reinterpret(_mantissa(words[2], words[3])) - _NEARLY_ONE
    exponent, s = binary_parts_of_lanes(u)
    lanes.store_rounded(work, at, exponent)
    lanes.store_rounded(work, _SHORT + at, s)
    lanes.store_rounded(work, 2 * _SHORT + at, v - 0.5)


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

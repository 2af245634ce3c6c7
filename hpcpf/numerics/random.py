"""Random numbers keyed by seed, purpose, particle and time, never by rank.

Per-particle draws come from the counter-based generator Philox-4x32-10 (Salmon et al. 2011,
doi:10.1145/2063384.2063405). The key is a hash of seed and purpose, and the counter is
(position, particle, time), so a draw needs no set-up and leaves no state to save. Normals come from
the Box–Muller transform, with series for the logarithm and sine so that the loop is vectorised.
"""

import hashlib
import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from hpcpf.kernels import lanes
from hpcpf.kernels.arrays import Array, Indices, aligned
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import binary_parts_of_lanes, log, series
from hpcpf.kernels.lanes import Lanes
from hpcpf.kernels.threads import bands, spread

#: Global indices, of particles or observations.
Rows = range | Indices
#: Philox's four words, or vectors of them. Bits above the lowest 32 of each are ignored.
_Words = tuple[Lanes, Lanes, Lanes, Lanes]
_Four = tuple[_Words, _Words, _Words, _Words]

_SHORT = 256
_FIRST_ROW = np.zeros(1, np.int64)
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
#: How many terms the economised series need in each precision: logarithm, sine and cosine.
_DOUBLE_TERMS, _SINGLE_TERMS = (8, 8, 9), (4, 5, 5)
_logarithm, _sine, _cosine = map(lanes.polynomial, _DOUBLE_TERMS, _SINGLE_TERMS)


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
            counters, given = bands((size + 1) // 2, 2), (key, time, indices, _terms(out.dtype))
            spread(lambda b: _fill_normal(*given, out, b.start, b.stop), counters)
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


def normals_of_key(key: int, size: int) -> Array:
    """Standard normals for 64 random bits that have been drawn elsewhere."""
    out = np.empty((1, size))
    _fill_normal(_u64(key), 0, _FIRST_ROW, _terms(out.dtype), out, 0, (size + 1) // 2)
    return out.reshape(size)


def uniforms_of_key(key: int, size: int) -> Array:
    out = np.empty((1, size))
    _fill_uniform(_u64(key), 0, _FIRST_ROW, out)
    return out.reshape(size)


@lru_cache(maxsize=256)
def _key_of(seed: int, purpose: str) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}:{purpose}".encode(), digest_size=8).digest()
    return _u64(int.from_bytes(digest, "little"))


def _indices(rows: Rows) -> Indices:
    return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows


@cache
def _terms(precision: np.dtype) -> Array:
    """The series of `_fill_normal` one after another, with each coefficient in a whole register.

    They give −4 atanh(s)/s from s², and √2 sin(πt)/t and √2 cos(πt) from t², for |t| < ½.
    """
    k, largest_s = np.arange(10, -1, -1), 3 - 2 * math.sqrt(2)
    logarithm, sine, cosine = _DOUBLE_TERMS if precision == np.float64 else _SINGLE_TERMS
    terms = [
        _economised(-4 / (2 * k + 1), largest_s**2, logarithm),
        _economised(math.sqrt(2) * np.pi ** (2 * k + 1) * _SINE, 0.25, sine),
        _economised(math.sqrt(2) * np.pi ** (2 * k) * _COSINE, 0.25, cosine),
    ]
    width = lanes.REGISTER_BITS // 8 // precision.itemsize
    table = aligned((logarithm + sine + cosine, width), precision)
    table[:] = np.concatenate(terms)[:, None]
    return table


def _economised(coefficients: Array, end: float, count: int) -> Array:
    """Fewer for nearly the same polynomial on [0, end], by taking away Chebyshev's polynomials."""
    while (degree := len(coefficients) - 1) >= count:
        roots = end * np.cos(np.pi * (np.arange(degree) + 0.5) / (2 * degree)) ** 2
        coefficients = (coefficients - coefficients[0] * np.poly(roots))[1:]
    return coefficients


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
def _philox_four_times(key: np.uint64, positions: Lanes, apart: int, row: int, time: int) -> _Four:
    """The words of four vectors of counters, which take turns so that none waits for products.

    The rounds are written out, since the compiler unrolls no loop for most processors.
    """
    zero = positions & 0
    b, c, d = zero | _u64(row) & _LOW, zero | _u64(time) & _LOW, zero | _u64(time) >> _HALF
    first, second = (positions, b, c, d), (positions + apart, b, c, d)
    words = first, second, (positions + 2 * apart, b, c, d), (positions + 3 * apart, b, c, d)
    return _five_rounds(_five_rounds(words, key, 0), key, 5)


@inline
def _five_rounds(words: _Four, key: np.uint64, first: int) -> _Four:
    words = _round_of_four(words, key, first)
    words = _round_of_four(words, key, first + 1)
    words = _round_of_four(words, key, first + 2)
    words = _round_of_four(words, key, first + 3)
    return _round_of_four(words, key, first + 4)


@inline
def _round_of_four(words: _Four, key: np.uint64, number: int) -> _Four:
    k0 = (key & _LOW) + _u64(number) * _KEY_STEPS[0]
    k1 = (key >> _HALF) + _u64(number) * _KEY_STEPS[1]
    a, b, c, d = words
    return _round(a, k0, k1), _round(b, k0, k1), _round(c, k0, k1), _round(d, k0, k1)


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
    key: np.uint64, time: int, rows: Indices, terms: Array, out: Array, start: int, end: int
) -> None:
    """The transform of `_fill_uniform`'s pairs, for some counters, in the precision of `out`.

    Each stage has a loop of its own, short enough for the processor to overlap its passes.
    """
    size, width, apart = out.shape[1], lanes.register_width(out), lanes.REGISTER_BITS // 64
    half, work = (size + 1) // 2, lanes.scratch(out, 3 * _SHORT)
    for row in range(len(out)):
        for at in range(start, end, _SHORT):
            count, owner = min(_SHORT, end - at), rows[row]
            for j in range(0, count, 4 * apart):
                positions = lanes.counting() + (at + j)
                a, b, c, d = _philox_four_times(key, positions, apart, owner, time)
                _reduce(a, work, j)
                _reduce(b, work, j + apart)
                _reduce(c, work, j + 2 * apart)
                _reduce(d, work, j + 3 * apart)
            # In a row of odd length the last counter has no second value.
            first, seconds = row * size + at, min(count, size - half - at)
            whole = seconds // width * width
            for j in range(0, whole, width):
                x, y = _normals(work, j, terms)
                lanes.store_register(out, first + j, x)
                lanes.store_register(out, first + half + j, y)
            if whole < count:
                x, y = _normals(work, whole, terms)
                lanes.store(out, first + whole, x, count - whole)
                lanes.store(out, first + half + whole, y, seconds - whole)


@inline
def _normals(work: Array, at: int, terms: Array) -> tuple[Lanes, Lanes]:
    """`_box_muller` for a register of what `_reduce` has kept."""
    exponent, s = lanes.load_register(work, at), lanes.load_register(work, _SHORT + at)
    turn, is_double = lanes.load_register(work, 2 * _SHORT + at), lanes.width(work) == 8
    logarithms, sines, _ = _DOUBLE_TERMS if is_double else _SINGLE_TERMS
    radius = lanes.sqrt(s * _logarithm(terms, 0, s * s) - 2 * math.log(2.0) * exponent)
    sine = turn * _sine(terms, logarithms, turn * turn)
    cosine = _cosine(terms, logarithms + sines, turn * turn)
    return radius - radius * sine * sine, radius * sine * cosine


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

"""Rational functions that stand in for λ^(−½), and need no iteration.

λ^(−½) ≈ Σ c/(λ + s) is the midpoint rule for (2/π) ∫ dt/(λ + t²) after the substitution t = sc(u)
with Jacobi's elliptic function. Its error depends on the number of terms over ln(16 λ_max).
"""

import math
from typing import NamedTuple

import numpy as np

from hpcpf.kernels.arrays import Array, Indices

#: So many terms are good to 1e-13 for every λ from 1 to this range.
_MOST_TERMS, _WIDEST_RANGE = 64, 1e16
#: The rules' lengths are multiples of a vector's.
_FEWEST_TERMS = 8
#: The terms of sc's series fall by a factor of 11 or more each, so these reach rounding.
_SERIES_TERMS = 16


class Rules(NamedTuple):
    """Rule k serves λ from 1 to `ranges[k]`. Its terms are `bounds[k]` to `bounds[k + 1]`."""

    ranges: Array
    bounds: Indices
    shifts: Array
    coefficients: Array

    def as_slopes(self) -> "Rules":
        """The rules for (f(λ) − f(1))/(λ − 1), where these are for f."""
        return self._replace(coefficients=-self.coefficients / (1 + self.shifts))


def _quarter_period(complement: float) -> float:
    """K, for the complementary modulus, by the arithmetic-geometric mean."""
    a, b = 1.0, complement
    while a - b > 1e-15 * a:
        a, b = (a + b) / 2, math.sqrt(a * b)
    return math.pi / (a + b)


def _inverse_root_rule(terms: int, reach: float) -> tuple[Array, Array]:
    """The shifts s and coefficients c. The nodes are symmetric under t → √reach / t.

    sc(u) is −i sn(i u) with the complementary modulus, whose Fourier series has a small nome.
    """
    period, other = _quarter_period(reach**-0.5), _quarter_period(math.sqrt(1 - 1 / reach))
    odd, step = 2 * np.arange(_SERIES_TERMS) + 1, period / terms
    rates = odd * math.pi / (2 * other)
    sizes = math.pi * math.sqrt(reach) / (other * np.sinh(rates * period))
    phases = np.outer(step * (np.arange(terms // 2) + 0.5), rates)
    t, slope = (np.sinh(phases) * sizes).sum(axis=1), (np.cosh(phases) * sizes * rates).sum(axis=1)
    nodes = np.concatenate([t, math.sqrt(reach) / t])
    return nodes**2, 2 / math.pi * step * np.tile(slope / t, 2) * nodes


def _inverse_root_rules() -> Rules:
    lengths = np.arange(_FEWEST_TERMS, _MOST_TERMS + 1, _FEWEST_TERMS)
    ranges = (16 * _WIDEST_RANGE) ** (lengths / _MOST_TERMS) / 16
    shifts, coefficients = np.hstack(
        list(map(_inverse_root_rule, lengths.tolist(), ranges.tolist()))
    )
    return Rules(ranges, np.append(0, lengths.cumsum()), shifts, coefficients)


#: By the power of λ that they give.
RULES = {
    -0.5: _inverse_root_rules(),
    -1.0: Rules(np.array([math.inf]), np.arange(2), np.zeros(1), np.ones(1)),
}

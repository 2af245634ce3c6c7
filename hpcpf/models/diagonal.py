"""The benchmarks of Morzfeld, Hodyss and Poterjoy (2018), whose variables are independent:

    x ← x + β (x³ − √3 x²),

starting from N(0, I). With β = 0 this is Eq. 14, and with white model error also Appendix A.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.covariance import WhiteCovariance
from hpcpf.options import option


@dataclass(frozen=True)
class Diagonal:
    """Independent variables that stay as they are, or follow a cubic."""

    size: int = option(100, "number of variables", minimum=1)
    beta: float = option(0.0, "β in the step x ← x + β (x³ − √3 x²)")

    dt = 1.0
    climate = WhiteCovariance(1.0)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.size)

    @property
    def linear(self) -> bool:
        return not self.beta

    def initial_state(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(self.size)

    def step(self, states: Array, time: float) -> None:
        if self.beta:
            states += self.beta * states**2 * (states - math.sqrt(3))

    def tangent(self, states: Array, vectors: Array, time: float) -> Array:
        return vectors * (1 + self.beta * states * (3 * states - 2 * math.sqrt(3)))

    adjoint = tangent

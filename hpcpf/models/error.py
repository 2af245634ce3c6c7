"""Additive Gaussian model error."""

from dataclasses import dataclass

from hpcpf.errors import InputError
from hpcpf.numerics.covariance import Covariance, WhiteCovariance, soar
from hpcpf.numerics.grid import Grid
from hpcpf.options import option


@dataclass(frozen=True)
class ModelError:
    """Each step adds a draw from N(0, Q), where Q = std² · dt · C and C is a correlation."""

    kind: str = option("soar", "the correlation C", choices=("soar", "white", "none"))
    std: float = option(
        0.025, "standard deviation per root of model time", minimum=1e-100, maximum=1e100
    )
    length: float = option(5.0, "length scale of `soar`, in grid points", minimum=1e-100)

    def check(self, grid: Grid, section: str) -> None:
        if self.kind == "soar" and (not all(grid.periodic) or len(grid.shape) > 2):
            raise InputError(
                f'{section}.kind = "soar" needs a periodic line or plane. Use "white".'
            )

    def covariance(self, grid: Grid, dt: float) -> Covariance | None:
        """Q for one step, or nothing for a deterministic model."""
        return None if self.kind == "none" else self.with_variance(grid, self.std**2 * dt)

    def with_variance(self, grid: Grid, variance: float) -> Covariance:
        """The same correlation, or none if there is no model error, with another variance."""
        if self.kind == "soar" and variance > 0:
            return soar(grid, variance, self.length)
        return WhiteCovariance(variance)

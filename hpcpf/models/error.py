"""Additive Gaussian model error."""

from dataclasses import dataclass

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.models.base import Model
from hpcpf.numerics.covariance import Covariance, MaskedCovariance, WhiteCovariance, soar
from hpcpf.options import option


@dataclass(frozen=True)
class ModelError:
    """Each step adds a draw from N(0, Q), where Q = std² · dt · C and C is a correlation."""

    kind: str = option(
        "soar",
        "the correlation C of the noise: smooth (`soar`) or uncorrelated (`white`). `model` takes "
        "the model's own noise instead",
        choices=("soar", "white", "none", "model"),
    )
    std: float = option(
        0.025,
        "standard deviation of the noise that is added in one unit of model time",
        minimum=1e-100,
        maximum=1e100,
    )
    length: float = option(5.0, "length scale of `soar`, in grid points", minimum=1e-100)

    def check(self, model: Model, layout: Layout, section: str) -> None:
        grid = layout.grid
        if self.kind == "model" and not hasattr(type(model), "noise"):
            raise InputError(
                f'{section}.kind = "model" needs a model with noise of its own, as linear-spde has.'
            )
        if self.kind == "soar" and (not grid or not all(grid.periodic) or len(grid.shape) > 2):
            raise InputError(
                f'{section}.kind = "soar" needs a periodic line or plane. Use "white".'
            )

    def covariance(self, model: Model, layout: Layout) -> Covariance | None:
        """Q for one step, or nothing for a deterministic model."""
        if self.kind in ("none", "model"):
            return getattr(model, "noise", None) if self.kind == "model" else None
        return self.with_variance(layout, self.std**2 * model.dt)

    def with_variance(self, layout: Layout, variance: float) -> Covariance:
        """The same correlation, or none unless it is `soar`, with another variance."""
        whole: Covariance = WhiteCovariance(variance)
        if self.kind == "soar" and variance > 0 and layout.grid:
            whole = soar(layout.grid, variance, self.length)
        return whole if layout.active is None else MaskedCovariance(whole, layout.active)

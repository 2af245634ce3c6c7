"""The weighted ensemble Kalman filter: van Leeuwen et al. (2019), section 2.2, Algorithm 4.

The stochastic EnKF is the proposal. Written for the white noise v of x = f + L v, it is

    v = U c + z,    z = ξ − U J Yᵀ (A ξ + e),    c = J Yᵀ R^(−½) (y − H f),    (31)

where L U and Y are the scaled anomalies of f and of R^(−½) H f, J = (I + Yᵀ Y)⁻¹, A = R^(−½) H L,
and ξ and e are standard normals. The covariance of z (Eq. 34) is I + W Σ Wᵀ with W = [U, Aᵀ Y J],
so Woodbury's identity gives its density. The weight is p(y | x) N(v; 0, I)/q(z).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import cross_product
from hpcpf.ensemble.transposition import Decomposition
from hpcpf.filters.columns import anomalies
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.proposal.model_error import LINEAR_GAUSSIAN, innovation_covariance, noise_inputs
from hpcpf.filters.proposal.relaxation import LastStep
from hpcpf.geometry.tiles import tile_sequence
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times
from hpcpf.options import option


@dataclass(frozen=True)
class WeightedEnKF(LastStep):
    """The ensemble Kalman filter as a proposal, corrected by the weights."""

    needs = LINEAR_GAUSSIAN
    copies = (6, 4)

    gain_size: int = option(64, "the most particles that the gain is estimated from", minimum=1)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        covariance = innovation_covariance(cycle)
        observations = cycle.observations
        domain = _tiles_of_noise(cycle)
        errors, count = covariance.errors, len(observations)
        shares = Decomposition(ensemble.comm, ensemble.partition, tile_sequence(count))
        xi = cycle.normal("wenkf state", ensemble.mine, cycle.layout.state_size)
        noise = errors.whiten(covariance.from_white(xi)) + cycle.normal(
            "wenkf", ensemble.mine, count
        )
        innovations = ensemble.evaluate(observations.innovations)
        departures = shares.to_columns(errors.whiten(innovations))
        y = -self.modes(departures)
        u = self.modes(domain.to_columns(ensemble.evaluate(covariance.error.inverse_root)))
        back = -self.modes(domain.to_columns(covariance.to_white(errors.solve(innovations))))

        gram = cross_product(shares, y, y)
        j: Any = np.linalg.inv(np.eye(len(gram)) + gram)
        z = domain.to_columns(xi) - times(u, j @ cross_product(shares, y, shares.to_columns(noise)))
        v = z + times(u, j @ cross_product(shares, y, departures))
        log_q, log_determinant = log_proposal(domain, z, u, times(back, j), j @ gram @ j)
        log_ratio = -0.5 * domain.total(v**2) - log_q

        domain.to_rows(v, xi)
        covariance.error.add_root(xi, ensemble.states)
        ensemble.reweight(log_ratio)
        ensemble.log_mass += 0.5 * log_determinant
        super().analyse(ensemble, cycle)

    def modes(self, columns: Array) -> Array:
        some = np.ascontiguousarray(columns[:, : self.gain_size])
        return anomalies(some) / math.sqrt(max(some.shape[1] - 1, 1))


def _tiles_of_noise(cycle: Cycle) -> Decomposition:
    """Those of the state, unless the model error reads white noise from where that has land."""
    domain = cycle.domain
    if not (len(domain.others) and noise_inputs(cycle)[domain.others].any()):
        return domain
    return Decomposition(domain.comm, domain.particles, tile_sequence(domain.tiling.size))


def log_proposal(
    domain: Decomposition, z: Array, u: Array, b: Array, c: Array
) -> tuple[Array, float]:
    """−½ zᵀ ((I − U Bᵀ)(I − U Bᵀ)ᵀ + U C Uᵀ)⁻¹ z for each particle, and ln det of the matrix."""
    w, size = np.hstack([u, b]), len(c)
    gram, projected = cross_product(domain, w, w), cross_product(domain, w, z)
    one, zero = np.eye(size), np.zeros((size, size))
    sigma_inverse = np.block([[zero, -one], [-one, -(gram[size:, size:] + c)]])
    solved = np.linalg.solve(sigma_inverse + gram, projected)
    squares = domain.total(z**2) - (projected * solved).sum(axis=0)
    return np.asarray(-0.5 * squares), float(np.linalg.slogdet(sigma_inverse + gram)[1])

"""The nonlinear ensemble adjustment filter: van Leeuwen et al. (2019), section 5.3.3.

Each particle makes observations yₖ of its own (Eq. 133), and the ensemble is weighted by those too.
The particle keeps its departure from that mean m(yₖ) (Eq. 134), and takes it to the real one:

    xₖ ← m(y) + √(v(y)/v(yₖ)) (xₖ − m(yₖ)).    (136)

The root is left out unless `rescale` is set: with small ensembles it makes outliers grow. The
variances v are taken element by element, where the paper has whole matrices. A particle has no
weight in its own m(yₖ), since with many observations it would have all of it. That widens the
departures by N/(N − 1), which is undone.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import anomalies
from hpcpf.filters.local.localized import OptionallyLocal
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import JITTER, MIN_ESS
from hpcpf.filters.transform.base import Evidence
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.weights import normalise
from hpcpf.options import option

#: The ratio of variances is noisy, and is kept within this factor of 1.
LARGEST_RATIO = 9.0


@dataclass(frozen=True)
class NEAF(OptionallyLocal):
    """Shifts by weighted means for perturbed observations; local if it has a radius."""

    has_kalman_step = True
    needs = (Need.TWO_PARTICLES, Need.GAUSSIAN_ERRORS)
    forms_matrices = True
    matrices = 6

    min_ess: float = MIN_ESS.field()
    jitter: float = JITTER.field()
    rescale: bool = option(False, "match the variances too, and not the means alone")

    def transform(self, evidence: Evidence, values: Array) -> Array:
        weights, count = evidence.weights(self.min_ess), values.shape[2]
        view, d = evidence.observed.scaled(evidence.notes["power"]), anomalies(evidence.departures)
        noise = evidence.perturbations()
        # −½ |dᵢ − dₖ + εₖ|² for particle i and observations k, less what does not depend on i
        fits = view.gram(d) - view.cross(noise, d, 0.5) - 0.5 * view.sum(d * d)[:, None]
        fits[:, np.arange(count), np.arange(count)] = -np.inf
        every = np.concatenate([normalise(fits)[1], weights[:, None]], axis=1).mT
        prior = anomalies(values)
        means = times_each(prior, every)
        departures = (prior - means[..., :-1]) * ((count - 1) / count)
        if self.rescale:
            floor = 1e-6 * (prior**2).mean(axis=2, keepdims=True) + 1e-300
            variances = np.maximum(times_each(prior**2, every) - means**2, floor)
            ratios = variances[..., -1:] / variances[..., :-1]
            departures *= np.sqrt(np.clip(ratios, 1 / LARGEST_RATIO, LARGEST_RATIO))
        return np.asarray(values - prior + means[..., -1:] + departures)

"""A filter that tunes itself.

It is a local ensemble transform Kalman filter, with these additions.

- The radii and the inflation are estimated (`filters/tuning`).
- A nonlinear operator or errors that are not Gaussian are replaced by Gaussian pseudo-observations
  (`gaussian_parts.py`), if each observation is a function of one value and has its own error.
- The taper is regulated (Nerger et al. 2012, doi:10.1002/qj.945), so that a precise observation
  fades with distance as a rough one does.
- The analysis's spread allows for sampling error. A site that fits d degrees of freedom with N
  members loses the part d/(N − 1) of its variance by chance, and gets most of that back.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.diagnostics.scores import predicted_moments
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.pieces import Piece
from hpcpf.filters.columns import Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.gaussian_parts import GaussianParts
from hpcpf.filters.kalman.etkf import LETKF
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.tuning.radius import saturation_of
from hpcpf.filters.views import TaperedView
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import total
from hpcpf.numerics.roots import inverse_traces
from hpcpf.observations.shares import Shares
from hpcpf.options import Auto, option, redefault

#: A rotation needs observations near all but this part of the state. It is a judgement that lets a
#: few stray points pass, such as those in a bay, and no unobserved region.
_MOST_UNSEEN = 0.02
#: Analyses lie at most the radius over this apart. Gaspari and Cohn's taper is 1 − 20/3 (d/r)² near
#: its top, so an observation half way between two of them loses 7% of its weight.
_SITES_PER_RADIUS = 5.0
#: They lie at most this times r/s apart, if the forecast's spread is s times the error. Half way,
#: (1 − ρ) s² is then 20/3 · 0.3² = 0.6, and the regulated taper leaves 1/1.6 of the precision.
_SPACING_IF_SHARP = 0.6
#: That holds for this part of the observations, so that a few precise ones do not set the cost.
_SERVED = 0.9
#: The spread is multiplied by (1 − d/(N − 1)) to minus a power, which for independent members
#: would be ½. A filter's own lose less, so it starts lower, and grows with d and the saturation.
#: In "l96 7 members" of drivers/stress_cases.py, on seeds 21 and 22, ½ raises the CRPS by 7%, and 0
#: by 11%. A fixed 0.4 raises it by up to 2% in four cases.
_LEAST_POWER, _POWER_GROWTH, _MOST_POWER = 0.33, 0.15, 0.47
#: 1 − d/(N − 1) counts as at least this, which keeps that factor below about 4.
_LEAST_LEFT = 0.05


@dataclass(frozen=True)
class Automatic(LETKF):
    """Finds its own radius and inflation, and takes any operator and errors."""

    copies = (4, 3)
    declares = Trait.DOUBTS_ERRORS

    inflation: float = redefault(LETKF, "inflation", Auto(1.0))
    radius: float = redefault(Tapered, "radius", Auto(10.0))
    vertical_radius: float = redefault(Tapered, "vertical_radius", Auto(math.inf))
    rotate: bool = ROTATE.field(True)
    block: int = option(0, "grid points between analyses; 0 to have it chosen", minimum=0)
    iterations: int = option(2, "passes that fit the pseudo-observations", minimum=1)

    def _adjusted(self, traits: Trait) -> Trait:
        return super()._adjusted(traits) & ~Trait.KALMAN

    def choices(self, offered: set[Need]) -> dict[str, str]:
        fits = {Need.POINTWISE_OPERATOR, Need.INDEPENDENT_ERRORS} <= offered
        exact = {Need.LINEAR_OPERATOR, Need.GAUSSIAN_ERRORS} <= offered
        return {"method": "LETKF on pseudo-observations" if fits and not exact else "LETKF"}

    def regulated(self, tapers: Array, variances: Array) -> Array:
        return np.asarray(tapers / (1 + (1 - tapers) * variances))

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        kalman = replace(self, block=self.block or self._block(ensemble, cycle))
        if _fits_gaussians(cycle):
            update = GaussianParts(kalman).assimilate(ensemble, cycle, self.iterations)
        else:
            update = kalman.one_pass(ensemble, cycle)
        thin = cycle.domain.comm.total(int((update.influence < 1).sum()))
        update.covered = bool(thin < _MOST_UNSEEN * cycle.domain.tiling.length)
        return update

    @property
    def _is_one_pass(self) -> bool:
        """Its `in_pieces` does all that its own `update` does."""
        return type(self).update is Automatic.update

    def in_pieces(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        observe: Callable[[Ensemble, Cycle, Shares], Array] | None = None,
    ) -> Callable[[Piece], Update]:
        """A single analysis never rotates, so it need not know what the observations cover."""
        kalman = replace(self, block=self.block or self._block(ensemble, cycle))
        if observe is None and _fits_gaussians(cycle):
            return GaussianParts(kalman).in_pieces(ensemble, cycle, self.iterations)
        return LETKF.in_pieces(kalman, ensemble, cycle, observe)

    def _block(self, ensemble: Ensemble, cycle: Cycle) -> int:
        """Analyses lie so close that the regulated taper leaves an observation its precision."""
        observer, points_within = cycle.observations.observer, cycle.layout.points_within
        if points_within(self.radius / _SITES_PER_RADIUS) == 1:
            return 1
        variances = predicted_moments(ensemble, observer, cycle.domain)[:, 1]
        sharpness = np.sqrt(variances) / observer.errors.std
        rank = math.ceil(_SERVED * (observer.count - 1))
        high = observer.holding.from_all(lambda every: np.partition(every, rank)[rank], sharpness)
        return points_within(self.radius / np.fmax(_SITES_PER_RADIUS, high / _SPACING_IF_SHARP))

    def _rotates(self, cycle: Cycle, part: Update) -> bool:
        """A rotation that fades out with the observations would tear the fields there."""
        return self.rotate and cycle.has_whole_particles and part.covered

    def transform(self, evidence: Evidence, values: Array) -> Array:
        view, spread = evidence.observed, evidence.spread
        assert isinstance(view, TaperedView)
        variances = np.einsum("ij,ij->i", spread, spread)[view.tapers.seen]
        tapers = replace(view.tapers, weights=self.regulated(view.tapers.weights, variances))
        evidence = copy(evidence)  # which keeps the spread and the innovation
        evidence.observed = view = _MeasuredView(view.items, view.values, tapers)
        analysis = np.ascontiguousarray(super().transform(evidence, values))
        left = view.unfitted(spread)
        powers = _LEAST_POWER + _POWER_GROWTH * (1 - left + saturation_of(evidence.cycle))
        _widen(analysis, np.ascontiguousarray(values), left ** -np.minimum(powers, _MOST_POWER))
        return analysis


def _fits_gaussians(cycle: Cycle) -> bool:
    observer = cycle.observations.observer
    pointwise = not observer.operator.sample and observer.errors.independent
    return pointwise and not observer.is_linear_gaussian


class _MeasuredView(TaperedView):
    """Keeps the Gram matrices that the analysis forms, and any inverse roots."""

    grams: Array | None = None
    found_roots: Array | None = None

    def gram(self, a: Array) -> Array:
        self.grams = super().gram(a)
        return self.grams

    def roots(self, a: Array, sites: int, rows: int) -> Array | None:
        self.found_roots = super().roots(a, sites, rows)
        return self.found_roots

    def unfitted(self, spread: Array) -> Array:
        """1 − d/(N − 1) for each site."""
        count = spread.shape[1]
        if self.found_fitted is not None:
            fitted = self.found_fitted
        elif self.found_roots is not None:
            fitted = count - np.einsum("sij,sij->s", self.found_roots, self.found_roots)
        elif self.grams is not None:
            fitted = count - inverse_traces(self.grams)
        else:
            fitted = self.fitted(spread)
        return np.asarray(np.maximum(1 - fitted / (count - 1), max(_LEAST_LEFT, 1 / count)))


@kernel
def _widen(analysis: Array, prior: Array, factors: Array) -> None:
    """Multiply each site's anomalies by its factor, in place, but not past the prior's spread."""
    count = analysis.shape[2]
    for site in range(len(analysis)):
        for row in range(analysis.shape[1]):
            new, old = analysis[site, row], prior[site, row]
            mean, old_mean, squares, old_squares = total(new) / count, total(old) / count, 0.0, 0.0
            for k in range(count):
                squares += (new[k] - mean) ** 2
                old_squares += (old[k] - old_mean) ** 2
            factor = factors[site]
            if factor**2 * squares > old_squares:
                factor = math.sqrt(old_squares / squares)
            for k in range(count):
                new[k] += (factor - 1) * (new[k] - mean)

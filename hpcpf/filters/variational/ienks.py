"""The iterative ensemble Kalman smoother, local, with a window of one cycle or less.

This is `varps` with equal weights, in the space of particles (Morzfeld, Hodyss and Poterjoy 2018,
section 3.3). The ensemble stands in for the tangent model. At each site the ensemble at the start
of the window is mean + X (w/√(N − 1) + A^(−½)). It is run to the observations, where its scaled
anomalies times A^½ give the sensitivities Y, and a Gauss–Newton step follows:

    A ← I + Yᵀ ρ Y,    w ← w + A⁻¹ (Yᵀ ρ d − w).

The last step is applied at the observations' time, so a single one is the LETKF. What model error
adds to a particle over the window is transformed with it, and added again after each run.

In a large ensemble whose sites see few observations, A^½ is kept as I + V diag(e) Vᵀ, with a
column of V for each observation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import Update, anomalies, inflate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.needs import Need
from hpcpf.filters.shared_options import ROTATE
from hpcpf.filters.traits import Trait
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.variational.controls import first_controls, rerun
from hpcpf.filters.views import TaperedView
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.rows import times_each
from hpcpf.numerics.roots import inverse_roots
from hpcpf.options import option, redefault

#: From so many particles on, and twice the observations, eigenvectors beat whole roots.
_MANY_PARTICLES = 64


@dataclass(frozen=True)
class IEnKS(Localized):
    """Gauss–Newton steps in the ensemble's span, with no adjoint."""

    needs = (Need.MODEL, Need.TWO_PARTICLES)
    declares = Trait.RERUNS | Trait.IN_PIECES | Trait.KALMAN
    forms_matrices = True
    copies = (8, 1)

    rotate: bool = ROTATE.field()
    inflation: float = redefault(Localized, "inflation", 1.02)
    iterations: int = option(3, "Gauss–Newton steps, each with a run through the window", minimum=1)
    window: int = option(0, "the last steps of a cycle that are run again; 0 for all", minimum=0)

    def _adjusted(self, traits: Trait) -> Trait:
        return super()._adjusted(traits | Trait.SHORT_WINDOW if self.window else traits)

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        layout = Layout.of(grid)
        sites = sum(points.size / self.block ** len(points.names) for points in layout.point_sets)
        sites *= max(field.layers for field in layout) if self.vertical_radius < math.inf else 1
        return (2.5 * sites / ranks + 8) * particles**2

    def window_steps(self, cycle: Cycle) -> range:
        return cycle.steps[-self.window :]

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        kept: dict[int, dict[str, Array]] = {}

        def remembering(tile: int, evidence: Evidence) -> Evidence:
            if tile not in kept:
                kept[tile] = self.first_guess(evidence)
            for name in kept[tile].keys() & {"w", "root", "vectors", "excess"}:
                kept[tile][name][:] = kept[tile][f"next {name}"]
            return replace(evidence, kept=kept[tile])

        method, window = self, cycle.window
        assert window is not None
        prior = inflate(ensemble.transposed(cycle.domain).columns.copy(), self.inflation)
        if self.iterations > 1:
            controls = first_controls(ensemble, cycle, window, self.inflation)
            for _ in range(self.iterations - 1):
                controls = method.one_pass(ensemble, cycle, remembering, controls).analysis
                rerun(ensemble, cycle, window, controls)
                method = replace(self, inflation=1.0)
            del controls
        return replace(method.one_pass(ensemble, cycle, remembering), prior=prior)

    def first_guess(self, evidence: Evidence) -> dict[str, Array]:
        view, count = evidence.observed, evidence.departures.shape[1]
        assert isinstance(view, TaperedView)
        sites, seen = view.tapers.seen.shape
        guess = {"w": np.zeros((sites, 1, count))}
        if count >= max(_MANY_PARTICLES, 2 * seen):
            guess["vectors"] = np.zeros((sites, count, seen))
            guess["excess"] = np.zeros((sites, 1, seen))
        else:
            guess["root"] = np.tile(np.eye(count), (sites, 1, 1))
        return guess | {f"next {name}": values.copy() for name, values in guess.items()}

    def transform(self, evidence: Evidence, values: Array) -> Array:
        if "vectors" in evidence.kept:
            return _by_vectors(evidence, values)
        view, y, count = evidence.observed, evidence.spread, values.shape[2]
        w, root = evidence.kept["w"], evidence.kept["root"]
        gram = root @ view.gram(y) @ root
        pull = view.sum(y * evidence.innovation)[:, None] @ root - w
        hessian, inverse_root = np.eye(count) + gram, inverse_roots(gram)
        step = pull @ inverse_root @ inverse_root
        matrices = root @ (inverse_root + step.mT / math.sqrt(count - 1))
        # A smoother's past gets the same step, so this pass must leave w and the root alone.
        evidence.kept["next w"][:] = w + step
        evidence.kept["next root"][:] = hessian @ inverse_root
        spread = anomalies(values)
        return values - spread + times_each(spread, matrices)


def _by_vectors(evidence: Evidence, values: Array) -> Array:
    """The same step, with no N×N matrix."""
    view, kept, y, count = evidence.observed, evidence.kept, evidence.spread, values.shape[2]
    assert isinstance(view, TaperedView)
    root = kept["vectors"], kept["excess"]
    sensitivities = _times(y[view.tapers.seen], *root).reshape(-1, count)
    sizes, vectors = view.apart().spectrum(sensitivities)
    grown, found = 1 + sizes[:, None], slice(sizes.shape[1])
    pull = _times(view.sum(y * evidence.innovation)[:, None], *root) - kept["w"]
    step = _times(pull, vectors, 1 / grown - 1)
    kept["next w"][:] = kept["w"] + step
    kept["next vectors"][..., found], kept["next excess"][..., found] = vectors, np.sqrt(grown) - 1
    spread = anomalies(values)
    start = _times(spread, *root)
    shift = times_each(start, step.mT) / math.sqrt(count - 1)
    return values - spread + shift + _times(start, vectors, grown**-0.5 - 1)


def _times(rows: Array, vectors: Array, excess: Array) -> Array:
    """rows[s] · (I + V diag(excess) Vᵀ)."""
    return rows + times_each(times_each(rows, vectors) * excess, vectors.mT)

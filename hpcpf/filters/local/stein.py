"""The mapping particle filter: van Leeuwen et al. (2019), section 3.3, Algorithm 9.

Particles follow Stein's flow towards the posterior, with no weights:

    aⱼ ← aⱼ + ε Σₗ (K(aₗ, aⱼ) ∇log p(aₗ | y) + ∇ₗ K(aₗ, aⱼ)).    (82)

The flow needs a density for the prior, which here is the ensemble's Gaussian. Each site moves the
coefficients a of the leading patterns that its observations see, and regression carries that to the
state. The kernel is a diagonal matrix, with a Gaussian for each coefficient, since a scalar kernel
stops repelling in many dimensions. The step ε is scaled by the curvature near each particle.

The `kernel` flow takes Eq. 69 instead, with the kernel density p̃ for the particles' own (Eq. 73),
and descends the Kullback–Leibler divergence that this gives (Eqs. 76 and 77):

    aⱼ ← aⱼ + ε (∇log p(aⱼ | y) − Σₗ ∇ⱼ K(aⱼ, aₗ) (1/p̃(aⱼ) + 1/p̃(aₗ)) / N).

With no observations the flow would still make the ensemble Gaussian. What that idle flow changes is
put back, shrunk as the posterior is, so that an observation that says nothing moves nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.filters.columns import anomalies
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.transform.base import FLOWING, Evidence, sampled_columns
from hpcpf.filters.views import TaperedView
from hpcpf.kernels.arrays import Array
from hpcpf.kernels.compiled import inline, kernel
from hpcpf.kernels.elementary import exp, moments, multiply, padded_width, total
from hpcpf.kernels.rows import times_each
from hpcpf.options import option, redefault


@dataclass(frozen=True)
class Mapping(Localized):
    """Stein's particle flow, localized, with a matrix-valued kernel."""

    needs = FLOWING
    forms_matrices = in_observation_space = True

    inflation: float = redefault(Localized, "inflation", 1.01)
    modes: int = option(8, "the most patterns that a site moves", minimum=1)
    iterations: int = option(30, "steps of the flow", minimum=1)
    bandwidth: float = option(1.0, "the kernels' width, in standard deviations", minimum=1e-3)
    flow: str = option(
        "stein", "Stein's flow, or that of a kernel density", choices=("stein", "kernel")
    )

    observed_columns = sampled_columns

    def transform(self, evidence: Evidence, values: Array) -> Array:
        view, observations = evidence.observed, evidence.cycle.observations
        assert isinstance(view, TaperedView)
        operator, root = observations.observer.operator, math.sqrt(values.shape[2] - 1)
        std = observations.observer.errors.std[view.items, None]
        sizes, vectors = view.spectrum(anomalies(view.values) / std)
        leading = np.argsort(-sizes, axis=1, kind="stable")[:, None, : self.modes]
        real = sizes > 1e-12 * sizes.max(axis=1, keepdims=True, initial=0.0)
        vectors = np.take_along_axis(vectors * real[:, None], leading, axis=2)

        seen, taper = view.nearby()
        sampled, y = view.values[seen], observations.values[view.items][seen, None]
        operator = operator.at(view.items[seen])
        patterns = anomalies(sampled) @ vectors / root
        weighted = (patterns * taper[..., None] / std[seen] ** 2).mT
        squared = weighted * patterns.mT
        start = np.ascontiguousarray(root * vectors.mT)
        a, curvature = (
            start.copy(),
            np.broadcast_to(squared.sum(axis=2, keepdims=True), start.shape).copy(),
        )
        sharpness, step, width = curvature, _stein_step, self.bandwidth
        if self.flow == "kernel":  # whose kernels estimate a density, by Silverman's rule
            step, width = _joint_kernel_step, width * 1.06 * values.shape[2] ** -0.2
        if not operator.derivative:  # the pull is linear in a, and needs the observations once
            pull, hessian = weighted @ (y - sampled), weighted @ patterns
            for _ in range(self.iterations):
                step(a, pull - hessian @ (a - start) - a, 1 + curvature, width)
        else:
            for _ in range(self.iterations):
                now = sampled + patterns @ (a - start)
                slopes = operator.derivative(now)
                pull = weighted @ ((y - operator.function(now)) * slopes)
                sharpness = squared @ slopes**2
                step(a, pull - a, 1 + sharpness, width)
        idle = start.copy()
        for _ in range(self.iterations):
            step(idle, -idle, np.ones_like(idle), width)
        a += (start - idle) / np.sqrt(1 + sharpness.mean(axis=2, keepdims=True))
        return values + times_each(times_each(anomalies(values), vectors), a - start) / root


@kernel
def _stein_step(a: Array, gradient: Array, curvature: Array, bandwidth: float) -> None:
    """One step for each site and coefficient. The last axis runs over particles."""
    count = a.shape[2]
    moves, equal = np.empty(count), np.full(count, 1.0 / count)
    terms, sums = np.ones((4, count)), np.empty((4, count))
    near = np.zeros((count, padded_width(count)))
    for site in range(len(a)):
        for mode in range(a.shape[1]):
            x = a[site, mode]
            variance = moments(x, equal)[1]
            if not variance > 1e-200:
                continue
            sharpness = 1.0 / (bandwidth * bandwidth * variance)
            _kernels(x, sharpness, near)
            for i in range(count):
                terms[1, i], terms[2, i] = x[i], gradient[site, mode, i]
                terms[3, i] = curvature[site, mode, i]
            multiply(terms, near, sums)
            for j in range(count):
                mass = sums[0, j]
                force = sums[2, j] + sharpness * (mass * x[j] - sums[1, j])
                moves[j] = force / (sums[3, j] + sharpness * mass)
            _move(x, moves, total(moves) / count)


def _joint_kernel_step(a: Array, gradient: Array, curvature: Array, bandwidth: float) -> None:
    """The kernels see one coefficient each, and would let the particles line up across them.

    The entropy of a Gaussian with their correlations supplies the repulsion that is missing.
    """
    spread = anomalies(a)
    sizes = np.sqrt((spread**2).mean(axis=2, keepdims=True)) + 1e-100
    unit = spread / sizes
    correlations = unit @ unit.mT / a.shape[2] + 1e-6 * np.eye(a.shape[1])
    repulsion = (np.linalg.solve(correlations, unit) - unit) / sizes
    _kernel_step(a, gradient + repulsion, curvature, bandwidth)


@kernel
def _kernel_step(a: Array, gradient: Array, curvature: Array, bandwidth: float) -> None:
    """The same for the kernel flow. Its repulsion cannot move the mean, which takes a full step."""
    count = a.shape[2]
    moves, equal = np.empty(count), np.full(count, 1.0 / count)
    terms, sums = np.ones((3, count)), np.empty((3, count))
    near = np.zeros((count, padded_width(count)))
    for site in range(len(a)):
        for mode in range(a.shape[1]):
            x, pulls, curvatures = a[site, mode], gradient[site, mode], curvature[site, mode]
            variance = moments(x, equal)[1]
            if not variance > 1e-200:
                continue
            sharpness = 1.0 / (bandwidth * bandwidth * variance)
            _kernels(x, sharpness, near)
            for i in range(count):
                terms[0, i], terms[1, i] = x[i], 1.0 / total(near[i, :count])
                terms[2, i] = x[i] * terms[1, i]
            multiply(terms, near, sums)
            common, usual = total(pulls) / count, total(curvatures) / count
            # The root takes a Gaussian to its posterior's width in one step, and not past that.
            damping = max(0.7 * sharpness, math.sqrt(usual / variance))
            for j in range(count):
                push = x[j] - terms[1, j] * sums[0, j] + x[j] * sums[1, j] - sums[2, j]
                force = pulls[j] - common + sharpness * push
                moves[j] = force / (max(curvatures[j], usual) + damping)
            _move(x, moves, common / usual)


@inline
def _kernels(x: Array, sharpness: float, near: Array) -> None:
    flat = near.reshape(-1)
    for j in range(len(x)):
        for i in range(len(x)):
            near[j, i] = -0.5 * sharpness * (x[i] - x[j]) ** 2
    for i in range(flat.size):  # one long loop keeps many series in flight
        flat[i] = exp(min(flat[i], 0.0))


@inline
def _move(x: Array, moves: Array, shift: float) -> None:
    """Shift the mean, and add the anomalies of the `moves`.

    Both have limits against overshooting. The mean's grows with the way gone, so that it gets far.
    """
    common, reach = total(moves) / len(x), 1.0 + abs(total(x)) / len(x)
    shift = max(-reach, min(reach, shift))
    for j in range(len(x)):
        x[j] += shift + max(-1.0, min(1.0, moves[j] - common))

"""The model error as the observations see it: Lᵀ Hᵀ and (H Q Hᵀ + R)⁻¹, with no matrix formed."""

from functools import cached_property

import numpy as np

from hpcpf.errors import SolverError
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.covariance import (
    Covariance,
    MaskedCovariance,
    Shift,
    StationaryCovariance,
    WhiteCovariance,
)
from hpcpf.numerics.fft import real_fft
from hpcpf.numerics.gaussian import log_determinant_beside_identity
from hpcpf.numerics.preconditioning import preconditioner
from hpcpf.numerics.solvers import RowMap, conjugate_gradients
from hpcpf.observations.batch import Observer

TOLERANCE = 1e-11
#: That in units of the observations' errors, where it means the same for every variable.
WHITENED_TOLERANCE = 1e-9
MAX_ITERATIONS = 10_000
#: S is formed for its determinant up to so many observations times elements of the state. That is
#: the work of 256 products at 256², which is less than a solve for each of 32 particles.
_MOST_FORMED = 2**24


def is_uniform(error: Covariance) -> bool:
    """Whether it has one size for all variables, and is white or smooth on a periodic plane."""
    return isinstance(error, WhiteCovariance | StationaryCovariance | MaskedCovariance)


class InnovationCovariance:
    """S = H Q Hᵀ + R, where H samples the state and Q = L Lᵀ. Methods take one vector a row.

    On a complete lattice with equal errors S is circulant, and an FFT inverts it. Otherwise
    conjugate gradients do, preconditioned by that inverse if the lattice is about half full or
    more; on sparser networks it is further from S⁻¹ than the diagonal is. With correlated errors
    R⁻¹ preconditions.

    Unless Q `is_uniform`, variables may differ in size by many powers of ten. The system is then
    solved in units of the observations' errors, as I + A Aᵀ with A = R^(−½) H L.
    """

    def __init__(self, error: Covariance, observer: Observer) -> None:
        self.error = error
        self.network = observer.network
        self.errors, self.noise = observer.errors, observer.errors.variance
        self._lattice = self.network.lattice if isinstance(error, StationaryCovariance) else None
        self._circulant: Array | None = None
        self._exact = False
        if (
            isinstance(error, StationaryCovariance)
            and self._lattice
            and self._lattice.coverage > 0.4
            and self.errors.independent
        ):
            rows, columns = self._lattice.shape
            eigenvalues = error.eigenvalues_on_lattice((rows, columns))[:, : columns // 2 + 1]
            self._circulant = 1 / ((eigenvalues + self.noise.mean()) * rows * columns)
            self._exact = self._lattice.coverage == 1 and bool(np.ptp(self.noise) == 0)

    def to_white(self, vectors: Array) -> Array:
        """Lᵀ Hᵀ w: the white noise that L turns into Q Hᵀ w."""
        if self._lattice and isinstance(self.error, StationaryCovariance):
            fields = self._lattice.fill(vectors)
            return self.error.root_transpose_of_lattice(fields, self._lattice.shape)
        return self.error.root_transpose(self.network.spread(vectors))

    def to_shift(self, vectors: Array, room: Array) -> Shift:
        """The same as the shift of a step's noise, which may use the `room`."""
        if self._lattice and isinstance(self.error, StationaryCovariance):
            fields = self._lattice.fill(vectors)
            return self.error.shift_of_lattice(fields, self._lattice.shape, room)
        return self.to_white(vectors)

    def from_white(self, white: Array) -> Array:
        """H L v."""
        return self.network.sample(self.error.root(white))

    def model_part(self, vectors: Array) -> Array:
        """H Q Hᵀ w."""
        return self.from_white(self.to_white(vectors))

    @cached_property
    def model_variances(self) -> Array:
        """The mean variance of the elements that each observation reads."""
        network, weights = self.network, abs(self.network.weights)
        read = self.error.diagonal(network.layout.state_size)[network.elements]
        return np.asarray((weights * read).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300))

    @cached_property
    def whitened_preconditioner(self) -> RowMap | None:
        """Roughly (I + A Aᵀ)⁻¹, unless Q `is_uniform`."""
        if is_uniform(self.error):
            return None
        diagonal = self.model_variances / self.noise
        return preconditioner(self._whitened_model_part, diagonal, WHITENED_TOLERANCE)

    @cached_property
    def largest_gain(self) -> float:
        """The largest eigenvalue of H Q Hᵀ R⁻¹, roughly, by the power method."""
        vector, length = 1 + np.cos(np.arange(self.network.size) ** 2.0)[None], 0.0
        for _ in range(10):
            vector = self.model_part(self.errors.solve(vector / (np.linalg.norm(vector) or 1)))
            length = float(np.linalg.norm(vector))
        return length

    @cached_property
    def log_determinant(self) -> float | None:
        """ln det S, unless that would cost too much."""
        errors, count = self.errors, self.network.size
        if self._exact and self._lattice and isinstance(self.error, StationaryCovariance):
            eigenvalues = self.error.eigenvalues_on_lattice(self._lattice.shape)
            return float(np.log(eigenvalues + self.noise.mean()).sum())
        if errors.log_determinant is None:
            return None
        of_errors = errors.log_determinant + float(np.log(self.noise).sum())
        if isinstance(self.error, WhiteCovariance) and errors.independent:
            return of_errors + self._of_white_noise()
        if count * max(count, self.network.layout.state_size) > _MOST_FORMED:
            return None
        step = max(1, 2**20 // self.network.layout.state_size)
        rows = (np.eye(min(step, count - k), count, k) for k in range(0, count, step))
        matrix = np.eye(count) + np.vstack([self._whitened_model_part(some) for some in rows])
        return of_errors + float(np.linalg.slogdet(matrix)[1])

    def _of_white_noise(self) -> float:
        """ln det (I + A Aᵀ), which is sparse."""
        elements, weights = self.network.elements, self.network.weights / self.errors.std[:, None]
        if elements.shape[1] == 1:
            seen = np.bincount(elements[:, 0], weights[:, 0] ** 2)
            return float(np.log1p(self.error.variance * seen).sum())
        from scipy import sparse

        rows = np.arange(len(elements)).repeat(elements.shape[1])
        a = sparse.csr_array((weights.ravel(), (rows, elements.ravel())))
        return log_determinant_beside_identity(self.error.variance * (a @ a.T))

    def solve(self, vectors: Array) -> Array:
        """S⁻¹ d."""
        if self._exact:
            return self._approximate_inverse(vectors)
        if is_uniform(self.error):
            solution, converged = conjugate_gradients(
                lambda w: self.model_part(w) + self.errors.times(w),
                vectors,
                TOLERANCE,
                MAX_ITERATIONS,
                self._approximate_inverse,
            )
        else:
            solution, converged = conjugate_gradients(
                lambda w: w + self._whitened_model_part(w),
                self.errors.whiten(vectors),
                WHITENED_TOLERANCE,
                MAX_ITERATIONS,
                self.whitened_preconditioner,
            )
            solution = self.errors.whiten_transpose(solution)
        if not converged.all():
            raise SolverError(
                f"solving with HQHᵀ + R did not converge in {MAX_ITERATIONS:,} iterations. The "
                "observation errors are too small beside the model error: raise "
                "observations.error_std, or thin the network."
            )
        return solution

    def _whitened_model_part(self, vectors: Array) -> Array:
        """A Aᵀ w."""
        return self.errors.whiten(self.model_part(self.errors.whiten_transpose(vectors)))

    def _approximate_inverse(self, vectors: Array) -> Array:
        if not self.errors.independent:
            return self.errors.solve(vectors)
        if self._lattice is None or self._circulant is None:
            return vectors / (self.error.variance + self.noise)
        fft, out = real_fft(*self._lattice.shape), np.empty_like(vectors)
        for field, target in zip(self._lattice.fill(vectors), out, strict=True):
            fft.field[:] = field.reshape(fft.field.shape)
            fft.forward()
            fft.spectrum *= self._circulant
            fft.inverse()
            target[:] = fft.field.take(self._lattice.cells)
        return out

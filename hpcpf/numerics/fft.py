"""Real two-dimensional FFTs that give the same bits in every process."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np


class RealFFT:
    """An unnormalised FFTW transform between the work arrays `field` and `spectrum`.

    Plans are estimated rather than measured, and made with no wisdom in sight, because measured
    plans differ from one process to the next. Rows and columns get a plan each, out of place,
    which is faster than the estimated two-dimensional plan.
    """

    def __init__(self, rows: int, columns: int) -> None:
        pyfftw = _pyfftw()
        self.field = pyfftw.empty_aligned((rows, columns), np.float64, n=64)
        self.spectrum = pyfftw.empty_aligned((rows, columns // 2 + 1), np.complex128, n=64)
        #: `spectrum` as real and imaginary parts side by side
        self.parts = self.spectrum.view(np.float64)
        between = pyfftw.empty_aligned(self.spectrum.shape, np.complex128, n=64)

        def plan(source: np.ndarray, target: np.ndarray, axis: int, way: str) -> Any:
            return pyfftw.FFTW(source, target, (axis,), f"FFTW_{way}", ("FFTW_ESTIMATE",), 1)

        wisdom = pyfftw.export_wisdom()
        pyfftw.forget_wisdom()
        self._forward = (
            plan(self.field, between, 1, "FORWARD"),
            plan(between, self.spectrum, 0, "FORWARD"),
        )
        self._inverse = (
            plan(self.spectrum, between, 0, "BACKWARD"),
            plan(between, self.field, 1, "BACKWARD"),
        )
        pyfftw.import_wisdom(wisdom)

    def forward(self) -> None:
        """Transform `field` into `spectrum`."""
        for plan in self._forward:
            plan.execute()

    def inverse(self) -> None:
        """Transform `spectrum` into `field`, leaving out the division by the size."""
        for plan in self._inverse:
            plan.execute()


@cache
def _pyfftw() -> Any:
    """pyFFTW keeps the frames that first import it, and the ensemble in them. A thread has none."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(importlib.import_module, "pyfftw").result()


@cache
def real_fft(rows: int, columns: int) -> RealFFT:
    """The process's transform of this shape. Sharing its work arrays keeps them in cache."""
    return RealFFT(rows, columns)

"""A filter of one's own: the deterministic EnKF (Sakov and Oke 2008), made local by its base."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import hpcpf


@dataclass(frozen=True)
class LocalDEnKF(hpcpf.Localized):
    share: float = hpcpf.option(0.5, "the part of the gain that acts on anomalies", minimum=0)

    def transform(self, evidence: Any, values: np.ndarray) -> np.ndarray:
        view, y, root = evidence.observed, evidence.spread, (values.shape[2] - 1) ** 0.5
        gain = view.solve(values - values.mean(axis=2, keepdims=True), y, -1.0) / root
        return values + view.through(gain, y, evidence.innovation - self.share * root * y)

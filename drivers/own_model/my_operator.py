"""An observation operator of one's own."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Saturating:
    """A sensor that is linear for small values and levels off at ±`limit`."""

    limit: float = 1.0

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.limit * np.tanh(values / self.limit)

"""An analysis of a streamed ensemble that is only looked at, and so need not be stored."""

from collections.abc import Callable

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import Halo
from hpcpf.ensemble.pieces import Piece
from hpcpf.kernels.arrays import Array


class Trial(Ensemble):
    """It offers `at` alone, and makes a pass over the forecast's pieces for each call."""

    is_streamed = True

    def __init__(self, forecast: Ensemble, analyse: Callable[[Piece], Array]) -> None:
        super().__init__(forecast.comm, forecast.size, 0)
        self._forecast, self._analyse = forecast, analyse

    @property
    def has_rows(self) -> bool:
        return False

    def at(self, halo: Halo) -> Array:
        domain, none = halo.domain, np.empty(0, np.int64)
        rows = np.unique(domain.rows[np.concatenate([none, *halo.sends.values()])])
        kept = np.empty((len(rows), self.size))
        for piece in self._forecast.pieces(domain):
            own = slice(*np.searchsorted(rows, [piece.rows.start, piece.rows.stop]))
            if own.start < own.stop:
                analysis = self._analyse(piece)
                physical = piece.physical(analysis) if piece.physical else analysis
                kept[own] = physical[rows[own] - piece.rows.start]
        blank = np.broadcast_to(0.0, (domain.length, self.size))
        return halo.fetch(blank, lambda some, _: kept[np.searchsorted(rows, domain.rows[some])])

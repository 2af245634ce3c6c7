"""The filter and the stages round it, for an ensemble that is not in memory.

Each piece goes through them all in turn: transform, inflation, filter, and back again to the
bounds. Only an estimated inflation needs all of the analysis before it can finish any piece.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcpf.diagnostics.scores import weighted_moments
from hpcpf.engine.stage import Analysis
from hpcpf.engine.transforms import Images, logarithms_of_nothing
from hpcpf.engine.tuning import tuned
from hpcpf.ensemble.bounds import clip_columns
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.halo import Halo
from hpcpf.ensemble.pieces import Piece
from hpcpf.ensemble.stored import PIECE_VALUES, StoredEnsemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.tuning.widening import scale
from hpcpf.kernels.arrays import Array
from hpcpf.parallel.scratch import Scratch

#: An ensemble of more values than this is streamed, if its filter can be.
STREAMED_VALUES = 2**24


class _Forecast(Ensemble):
    """A stored one as the filter is to see it: transformed and inflated whenever it is read.

    `log_factors` has ln of the factor on the variance of each of this rank's items.
    """

    is_streamed = True

    def __init__(
        self, stored: StoredEnsemble, transforms: bool, log_factors: Array | None = None
    ) -> None:
        super().__init__(stored.comm, stored.size, 0)
        self._stored, self._transforms, self._log_factors = stored, transforms, log_factors

    @property
    def has_rows(self) -> bool:
        return False

    @property
    def is_transformed(self) -> bool:
        return self._transforms

    @property
    def simplest(self) -> Ensemble:
        """The stored one if that is the same, since it is quicker to sample."""
        return self if self._transforms or self._log_factors is not None else self._stored

    def prepare(self, piece: Piece, domain: Domain) -> Images | None:
        """Change a piece of the stored one in place."""
        images = None
        if self._transforms:
            images = Images(domain.layout, piece.elements, piece.columns)
            piece.physical = images.physical
        if self._log_factors is not None:
            scale(piece.columns, self._log_factors[piece.rows])
        return images

    def pieces(self, domain: Domain) -> Iterator[Piece]:
        for piece in self._stored.pieces(domain):
            self.prepare(piece, domain)
            yield piece

    def fetch(self, halo: Halo) -> Array:
        return self._in_halo(halo, physical=False)

    def at(self, halo: Halo) -> Array:
        return self._in_halo(halo, physical=True)

    def _in_halo(self, halo: Halo, physical: bool) -> Array:
        columns, step = self._stored.at(halo), max(1, PIECE_VALUES // self.size)
        own = None if self._log_factors is None else halo.fetch(self._log_factors[:, None])[:, 0]
        there = _Forecast(self._stored, self._transforms, own)
        for rows in (slice(first, first + step) for first in range(0, len(columns), step)):
            piece = Piece(range(0), rows, halo.elements[rows], columns[rows])
            there.prepare(piece, halo.domain)
            if physical and piece.physical:
                columns[rows] = piece.physical(piece.columns)
        return columns


class _Pass:
    """What is done to each piece, and the sums over the pieces."""

    def __init__(self, analysis: Analysis, forecast: _Forecast) -> None:
        assert isinstance(analysis.method, Localized)
        self.method, self.cycle, self.forecast = analysis.method, analysis.cycle, forecast
        self.domain, self.weights = self.cycle.domain, forecast.weights
        observed = len(self.cycle.observations) > 0
        self._update = self.method.in_pieces(forecast.simplest, self.cycle) if observed else None
        #: by tile, the sums of the forecast's and the analysis's variance, the ESS and the power
        self._sums, self._weighed = np.zeros((len(self.domain.tiles), 4)), False
        self._clipped, self._on_bounds = 0, np.zeros((len(self.domain.layout.analysed), 2), int)

    def analyse(self, piece: Piece) -> Images | None:
        """The piece gets the filter's analysis, which is still transformed."""
        self._add(0, piece, weighted_moments(piece.columns, self.weights)[:, 1])
        images = self.forecast.prepare(piece, self.domain)
        if self._update:
            update = self._update(piece)
            self.method.finish(self.cycle, update)
            self._weighed |= "ess" in update.notes
            for column, name, even in ((2, "ess", len(self.weights)), (3, "power", 1.0)):
                if name in update.notes:
                    self._add(column, piece, np.nan_to_num(update.notes[name], nan=even))
                else:
                    edges = self.domain.bounds[piece.tiles.start : piece.tiles.stop + 1]
                    self._sums[piece.tiles, column] = even * np.diff(edges)
            piece.columns = np.ascontiguousarray(update.analysis)
        return images

    def conclude(self, piece: Piece, images: Images | None) -> Array:
        """The physical values within their bounds."""
        if images:
            images.undo(piece.columns)
            self._on_bounds += images.on_bounds()
        self._clipped += clip_columns(piece.columns, piece.elements, self.domain.layout)
        self._add(1, piece, weighted_moments(piece.columns, self.weights)[:, 1])
        return piece.columns

    def record(self) -> None:
        cycle, domain, state, comm = self.cycle, self.domain, self.domain.state, self.domain.comm
        variances = state.total_of_tiles(self._sums[: len(state.tiles), :2]) / state.tiling.length
        cycle.scores |= zip(("forecast_spread", "spread"), map(math.sqrt, variances), strict=True)
        if comm.anyone(self._weighed):
            ess, power = domain.total_of_tiles(self._sums[:, 2:]) / domain.tiling.length
            cycle.scores |= {"ess": float(ess), "likelihood_power": float(power)}
        cycle.scores["clipped_values"] = comm.total(self._clipped)
        if self.forecast.is_transformed:
            cycle.warnings += logarithms_of_nothing(self._on_bounds, domain)

    def _add(self, column: int, piece: Piece, terms: Array) -> None:
        self._sums[piece.tiles, column] = self.domain.by_tile(terms[:, None], piece.tiles)[:, 0]


@np.errstate(all="ignore")
def analyse_in_pieces(analysis: Analysis, transforms: bool) -> None:
    """It stands for the stages of bounds and tuning, and that of the `transforms` if it is due."""
    stored, domain, inflation = analysis.ensemble, analysis.cycle.domain, None
    assert isinstance(stored, StoredEnsemble)
    observed = len(analysis.cycle.observations) > 0
    forecast = _Forecast(stored, transforms and observed)
    if observed and analysis.method.estimated:
        analysis, inflation = tuned(replace(analysis, ensemble=forecast.simplest))
    if inflation is None:
        work = _Pass(analysis, forecast)
        stored.change_pieces(domain, lambda piece: work.conclude(piece, work.analyse(piece)), True)
        work.record()
        return

    # The analysis waits in double precision, in a file of its own.
    work = _Pass(analysis, _Forecast(stored, transforms, inflation.log_factors))
    waiting = Scratch(stored.near)

    def analysed() -> Iterator[Piece]:
        for piece in stored.pieces(domain):
            work.analyse(piece)
            waiting.write([(piece.rows.start * stored.size, piece.columns.ravel())])
            yield piece

    changes = inflation.take_back(analysed(), stored.weights, analysis.cycle)

    def conclude(piece: Piece) -> Array:
        images = forecast.prepare(piece, domain)
        piece.columns = np.empty((len(piece.elements), stored.size))
        waiting.read([(piece.rows.start * stored.size, piece.columns.ravel())])
        scale(piece.columns, changes[piece.rows])
        return work.conclude(piece, images)

    stored.change_pieces(domain, conclude, reads=transforms)
    waiting.cut(0)
    inflation.record(analysis.cycle)
    work.record()

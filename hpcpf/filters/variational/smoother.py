"""What the 4D-Var methods share: the ensemble at the start of the window, and its covariance."""

import math
from dataclasses import dataclass
from typing import ClassVar

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Tapered
from hpcpf.filters.needs import Need
from hpcpf.filters.resampling import resample
from hpcpf.filters.traits import Trait
from hpcpf.filters.variational.background import (
    LARGEST_SURVEYED,
    Background,
    Band,
    Modulation,
    doubt_taper,
    last_plan,
)
from hpcpf.filters.variational.tapering import VALUES_PER_ENTRY, StateTaper
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.banded import MOST_ENTRIES, require_small
from hpcpf.options import option, redefault

#: The arrays of the whole ensemble's size that it holds to apply a covariance that is not formed.
_WHOLE_COPIES = 5
#: A covariance of more entries would take over a gigabyte to form, and is applied if it may be.
_FORMED_ENTRIES = 10**7
_WITHOUT_INVERSE = 'leave out filter.widening and weights = "as-printed", which need all of it'


@dataclass(frozen=True)
class Variational(Tapered):
    """4D-Var whose B is the localized and inflated covariance of the last analysis."""

    needs: ClassVar[tuple[Need, ...]] = (
        Need.MODEL,
        Need.ADJOINT,
        Need.NO_MODEL_ERROR,
        Need.POINTWISE_OPERATOR,
        Need.GAUSSIAN_ERRORS,
        Need.TWO_PARTICLES,
    )
    declares: ClassVar[Trait] = Trait.RERUNS | Trait.NATIVE_STATE | Trait.TAPERS_COVARIANCE
    mixes_particles = True
    copies = (5, 2)
    #: whether it draws from B, and so needs a root
    draws_states: ClassVar[bool] = False

    radius: float = redefault(Tapered, "radius", 20.0)
    inflation: float = option(1.02, "factor on the forecast anomalies", above=0, maximum=1e6)
    iterations: int = option(40, "the most Gauss–Newton steps", minimum=1)

    def __post_init__(self) -> None:
        if "vertical_radius" in self.estimated:
            raise InputError(
                'the 4D-Var methods cannot take filter.vertical_radius = "auto", since that is '
                "estimated for an analysis at the observations' time. Give a number."
            )

    @property
    def inverts(self) -> bool:
        """Whether it needs B⁻¹, so that B must be formed."""
        return False

    def window_start(self, ensemble: Ensemble, cycle: Cycle) -> Array:
        """This rank's particles as they were then. Unequal weights are resampled away first."""
        assert cycle.window is not None
        if not ensemble.equally_weighted:
            resample(ensemble, cycle)
        cycle.remarks += [
            f"'{field.name}' is a direction, which 4D-Var takes for a plain number. Near the seam "
            "of its range that is wrong. Put the vector's components in the state instead"
            for field in cycle.layout.analysed
            if field.period
        ]
        return cycle.window.start

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        """Also refuses too large a matrix, before it is allocated."""
        layout = Layout.of(grid)
        whole = _WHOLE_COPIES * particles * layout.state_size
        if layout.state_size > LARGEST_SURVEYED:
            return whole
        taper = self._taper(layout)
        if self._forms(layout, taper):
            return VALUES_PER_ENTRY * taper.entries
        return whole + VALUES_PER_ENTRY * self._entries_to_apply(taper)

    def covariance(self, start: Array, cycle: Cycle) -> Background:
        """All ranks call this together."""
        if self._is_plain(cycle.layout):
            doubt_taper(self, cycle)
        plan = last_plan(cycle, repr(self), lambda: self._plan(cycle))
        return plan.covariance(start, self.inflation)

    def _plan(self, cycle: Cycle) -> Band | Modulation:
        taper = self._taper(cycle.layout, cycle.observations.observer.network.by_pressure)
        if self._forms(cycle.layout, taper):
            band = Band(taper, cycle.domain)
            if self.inverts:
                require_small(band.entries, _WITHOUT_INVERSE)
            if band.entries <= MOST_ENTRIES or not self.draws_states:
                return band
        self._entries_to_apply(taper)
        return Modulation(taper, cycle.domain)

    def _is_plain(self, layout: Layout) -> bool:
        """Whether released versions took it. Their numbers rest on a B formed, and not mended."""
        return layout.active is None and bool(layout.grid) and self.vertical_radius == math.inf

    def _taper(self, layout: Layout, by_pressure: bool = False) -> StateTaper:
        radii, mended = (self.radius, self.vertical_radius), not self._is_plain(layout)
        return StateTaper(layout, layout.analysed, self.taper, *radii, by_pressure, mended)

    def _forms(self, layout: Layout, taper: StateTaper) -> bool:
        """Whether B is to be formed. Refuses one that must be, and is too large."""
        plain, entries = self._is_plain(layout), taper.entries
        if self.draws_states and not plain:
            entries = max(entries, len(taper.elements) * taper.sweep()[1])
        if self.inverts:
            require_small(entries, _WITHOUT_INVERSE)
        return entries <= MOST_ENTRIES and (
            self.inverts or plain or taper.entries <= _FORMED_ENTRIES
        )

    def _entries_to_apply(self, taper: StateTaper) -> float:
        """Those of the largest matrix that a `Modulation` needs. Refuses too many."""
        entries = taper.node_entries
        require_small(entries)
        if self.draws_states:
            entries = max(entries, taper.shape[0] * taper.node_sweep()[1])
            require_small(entries, "use 'e4dvar' or 'eda', which need no root of it")
        return entries

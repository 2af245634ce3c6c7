"""The hybrid of LETPF and LETKF: van Leeuwen et al. (2019), section 5.4.

At each site the likelihood is split into the powers α and 1 − α (Eq. 141). The particle filter
takes the first and the Kalman filter the second, in either order, and the operator is applied anew
between them. α is the largest, up to `particle_share`, at which the forecast keeps `min_ess`.
"""

from dataclasses import dataclass
from typing import Any

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import Update
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.hybrid.etpf2 import SecondOrderETPF
from hpcpf.filters.kalman.etkf import LETKF
from hpcpf.filters.local.localized import Localized
from hpcpf.filters.shared_options import JITTER, PARTICLE_SHARE, ROTATE, SHARE_ESS
from hpcpf.filters.transform.base import Evidence
from hpcpf.filters.transform.etpf import LETPF
from hpcpf.filters.transform.netf import LNETF
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.tempering import temper
from hpcpf.options import option, redefault

PARTICLE_FILTERS = {"letpf": LETPF, "etpf2": SecondOrderETPF, "lnetf": LNETF}


@dataclass(frozen=True)
class LETPFLETKF(Localized):
    """Local transport with part of the likelihood, and the LETKF with the rest."""

    has_kalman_step = True
    copies = (3, 1)

    rotate: bool = ROTATE.field(True)
    min_ess: float = SHARE_ESS.field(0.8)
    particle_share: float = PARTICLE_SHARE.field()
    jitter: float = JITTER.field()
    inflation: float = redefault(Localized, "inflation", 1.03)
    first: str = option("particle", "the filter that goes first", choices=("particle", "kalman"))
    particle_filter: str = option("letpf", "the particle filter", choices=PARTICLE_FILTERS)

    def update(self, ensemble: Ensemble, cycle: Cycle) -> Update:
        shares: dict[int, Array] = {}

        def share(tile: int, evidence: Evidence) -> Array:
            if tile not in shares:
                most = self.particle_share
                shares[tile] = most * temper(most * evidence.log_likelihood, self.min_ess)[1]
            evidence.notes["share"] = shares[tile]
            return shares[tile]

        def particle_step(inflation: float) -> Update:
            method = PARTICLE_FILTERS[self.particle_filter](min_ess=0, **self._common(inflation))
            return method.one_pass(ensemble, cycle, lambda t, seen: seen.tempered(share(t, seen)))

        def kalman_step(inflation: float) -> Update:
            method = LETKF(**self._common(inflation))
            return method.one_pass(
                ensemble, cycle, lambda t, seen: seen.tempered(1 - share(t, seen))
            )

        first, second = particle_step, kalman_step
        if self.first == "kalman":
            first, second = second, first
        update = first(self.inflation)
        ensemble.set_columns(cycle.domain, update.analysis)
        prior, notes = update.prior, update.notes
        del update
        update = second(1.0)
        notes |= update.notes
        return Update(prior, update.analysis, notes | {"power": notes.get("share", prior[:, 0])})

    def _common(self, inflation: float) -> dict[str, Any]:
        return {
            "radius": self.radius,
            "vertical_radius": self.vertical_radius,
            "taper": self.taper,
            "block": self.block,
            "inflation": inflation,
        }

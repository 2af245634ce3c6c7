"""Filters by name."""

from hpcpf.filters.base import Filter
from hpcpf.filters.kalman.eakf import EAKF
from hpcpf.filters.kalman.enkf import EnKF
from hpcpf.filters.kalman.etkf import ETKF, LETKF
from hpcpf.filters.local.anamorphosis import Anamorphosis
from hpcpf.filters.local.block import BlockResampling, Penny
from hpcpf.filters.local.lapf import LAPF
from hpcpf.filters.local.merging import Poterjoy, Shen
from hpcpf.filters.proposal.bootstrap import Bootstrap
from hpcpf.filters.proposal.ewpf import EquivalentWeights
from hpcpf.filters.proposal.relaxation import Relaxation
from hpcpf.filters.transform.etpf import ETPF, LETPF
from hpcpf.filters.transform.netf import LNETF, NETF

FILTERS: dict[str, type[Filter]] = {
    "none": Filter,
    "enkf": EnKF,
    "etkf": ETKF,
    "letkf": LETKF,
    "eakf": EAKF,
    "bootstrap": Bootstrap,
    "relaxation": Relaxation,
    "ewpf": EquivalentWeights,
    "etpf": ETPF,
    "netf": NETF,
    "lpf-poterjoy": Poterjoy,
    "lpf-shen": Shen,
    "lpf-penny": Penny,
    "lpf-block": BlockResampling,
    "lpf-anamorphosis": Anamorphosis,
    "lapf": LAPF,
    "letpf": LETPF,
    "lnetf": LNETF,
}

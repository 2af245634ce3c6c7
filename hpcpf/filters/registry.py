"""Filters by name."""

from hpcpf.filters.base import Filter
from hpcpf.filters.hybrid.adaptive import Adaptive
from hpcpf.filters.hybrid.agmf import AGMF
from hpcpf.filters.hybrid.auto import Automatic
from hpcpf.filters.hybrid.enkpf import EnKPF, LocalEnKPF
from hpcpf.filters.hybrid.etkpf import ETKPF
from hpcpf.filters.hybrid.etpf2 import SecondOrderETPF
from hpcpf.filters.hybrid.merging import Merging
from hpcpf.filters.hybrid.neaf import NEAF
from hpcpf.filters.hybrid.rank_histogram import RankHistogram
from hpcpf.filters.hybrid.score import Score
from hpcpf.filters.hybrid.serial_enkpf import SerialEnKPF
from hpcpf.filters.hybrid.split import LETPFLETKF
from hpcpf.filters.kalman.eakf import EAKF
from hpcpf.filters.kalman.enkf import EnKF
from hpcpf.filters.kalman.esmda import ESMDA
from hpcpf.filters.kalman.etkf import ETKF, LETKF
from hpcpf.filters.kalman.exact import Kalman
from hpcpf.filters.kalman.flow import Flow
from hpcpf.filters.local.anamorphosis import Anamorphosis
from hpcpf.filters.local.block import BlockResampling, Penny
from hpcpf.filters.local.lapf import LAPF
from hpcpf.filters.local.merging import Poterjoy, Shen
from hpcpf.filters.local.stein import Mapping
from hpcpf.filters.proposal.auxiliary import Auxiliary
from hpcpf.filters.proposal.bootstrap import Bootstrap
from hpcpf.filters.proposal.ewpf import EquivalentWeights
from hpcpf.filters.proposal.guided import Guided
from hpcpf.filters.proposal.iewpf import ImplicitEqualWeights
from hpcpf.filters.proposal.implicit import Implicit
from hpcpf.filters.proposal.optimal import Optimal
from hpcpf.filters.proposal.relaxation import Relaxation
from hpcpf.filters.proposal.tempering import Tempering
from hpcpf.filters.proposal.wenkf import WeightedEnKF
from hpcpf.filters.spatial.location import Location
from hpcpf.filters.spatial.space_time import SpaceTime
from hpcpf.filters.transform.etpf import ETPF, LETPF
from hpcpf.filters.transform.netf import LNETF, NETF
from hpcpf.filters.variational.baselines import EDA, E4DVar
from hpcpf.filters.variational.ienks import IEnKS
from hpcpf.filters.variational.pfvar import PfVar
from hpcpf.filters.variational.varps import VarPS

FILTERS: dict[str, type[Filter]] = {
    "none": Filter,
    "auto": Automatic,
    "kalman": Kalman,
    "enkf": EnKF,
    "etkf": ETKF,
    "letkf": LETKF,
    "eakf": EAKF,
    "esmda": ESMDA,
    "bootstrap": Bootstrap,
    "relaxation": Relaxation,
    "wenkf": WeightedEnKF,
    "optimal": Optimal,
    "implicit": Implicit,
    "auxiliary": Auxiliary,
    "ewpf": EquivalentWeights,
    "iewpf": ImplicitEqualWeights,
    "etpf": ETPF,
    "tempering": Tempering,
    "guided": Guided,
    "flow": Flow,
    "mapping": Mapping,
    "lpf-poterjoy": Poterjoy,
    "lpf-shen": Shen,
    "lpf-penny": Penny,
    "lpf-block": BlockResampling,
    "lpf-anamorphosis": Anamorphosis,
    "lapf": LAPF,
    "letpf": LETPF,
    "lnetf": LNETF,
    "location": Location,
    "space-time": SpaceTime,
    "agmf": AGMF,
    "enkpf": EnKPF,
    "lenkpf": LocalEnKPF,
    "etkpf": ETKPF,
    "serial-enkpf": SerialEnKPF,
    "merging": Merging,
    "netf": NETF,
    "neaf": NEAF,
    "etpf2": SecondOrderETPF,
    "letpf-letkf": LETPFLETKF,
    "adaptive": Adaptive,
    "rank-histogram": RankHistogram,
    "score": Score,
    "pfvar": PfVar,
    "varps": VarPS,
    "ienks": IEnKS,
    "e4dvar": E4DVar,
    "eda": EDA,
}

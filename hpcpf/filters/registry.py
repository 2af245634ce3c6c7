"""Filters by name."""

from hpcpf.filters.base import Filter
from hpcpf.filters.proposal.bootstrap import Bootstrap
from hpcpf.filters.proposal.ewpf import EquivalentWeights
from hpcpf.filters.proposal.relaxation import Relaxation

FILTERS: dict[str, type[Filter]] = {
    "none": Filter,
    "bootstrap": Bootstrap,
    "relaxation": Relaxation,
    "ewpf": EquivalentWeights,
}

"""What the figures need of one analysis: its members' files, and the prior's if unchanged."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings, variable_settings
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.options import build
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.settings.loading import parse, read_text
from hpcpf.settings.resources import require_memory_for_analysis
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import Results, read_summary


@dataclass(frozen=True)
class Moments:
    layout: Layout
    mean: Array
    spread: Array

    @classmethod
    def of(cls, members: MemberFiles) -> "Moments":
        comm, size = Communicator(), members.layout.state_size
        require_memory_for_analysis(members.count, size, 1, comm)
        ensemble = Ensemble(comm, members.count, size)
        layout, weights = members.read(ensemble), ensemble.weights
        mean = weights @ ensemble.states
        ensemble.states -= mean
        variance = np.einsum("m,mi,mi->i", weights, ensemble.states, ensemble.states)
        land = np.where(True if layout.active is None else layout.active, 0.0, np.nan)
        return cls(layout, mean + land, np.sqrt(variance * unbiasing_factor(weights)) + land)


class AnalysisView:
    def __init__(self, path: Path) -> None:
        self.folder = folder = RunFolder(path)
        self.summary, self.config = read_summary(folder), read_text(str(folder.config))
        feedback = Results(path, self.summary).feedback
        self.feedback = {str(name): column.values for name, column in feedback.variables.items()}
        tables = parse(self.config, str(folder.config))
        prior = build(PriorSettings, tables.get("prior", {}), "prior")
        variables, written = variable_settings(tables.get("variables", {})), folder.members()
        #: absent if the prior's files are gone, or no longer hold what was analysed
        self.forecast: Moments | None = None
        with suppress(InputError):
            members = MemberFiles(prior, variables)
            written, found = written or members.targets(path), Moments.of(members)
            spread = math.sqrt(np.nanmean(found.spread**2))
            if math.isclose(spread, self.summary["forecast_spread"], rel_tol=1e-9):
                self.forecast = found
        self.analysis = Moments.of(
            MemberFiles(prior, variables, members=written or [[folder.ensemble]])
        )
        self.layout = (self.forecast or self.analysis).layout

"""What the figures need of one analysis: its members' files, and the prior's if unchanged."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings, Variables, variable_settings
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.slabs import all_slabs
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.weights import unbiasing_factor
from hpcpf.offline.coordinates import along_rotated_axes
from hpcpf.offline.prior import ensemble_for
from hpcpf.options import build
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.loading import parse, read_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import Results, read_summary


@dataclass(frozen=True)
class Moments:
    layout: Layout
    mean: Array
    spread: Array

    @classmethod
    def of(cls, members: MemberFiles, scratch: Path) -> "Moments":
        """NaN on land. A large ensemble is read slab by slab, through a file near `scratch`."""
        ensemble = ensemble_for(members, 1, scratch, Communicator())
        layout, weights = members.read(ensemble), ensemble.weights
        mean, spread = np.full((2, layout.state_size), np.nan)
        for slab in all_slabs(layout):
            at, water = slab.elements, slab.field.water
            centre, squares = np.zeros((2, water.sum()))
            for row, weight in enumerate(weights):
                centre += weight * ensemble.part(row, at)[water].astype(float)
            for row, weight in enumerate(weights):
                squares += weight * (ensemble.part(row, at)[water] - centre) ** 2
            mean[at][water], spread[at][water] = (
                centre,
                np.sqrt(squares * unbiasing_factor(weights)),
            )
        return cls(layout, mean, spread)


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
            members = self._as_analysed(prior, variables)
            written, found = written or members.targets(path), Moments.of(members, path)
            spread = math.sqrt(np.nanmean(found.spread**2))
            if math.isclose(spread, self.summary["forecast_spread"], rel_tol=1e-9):
                self.forecast = found
        analysed = self._as_analysed(prior, variables, written or [[folder.ensemble]])
        self.analysis = Moments.of(analysed, path)
        self.layout = (self.forecast or self.analysis).layout

    def _as_analysed(
        self, prior: PriorSettings, variables: Variables, paths: list[list[Path]] | None = None
    ) -> MemberFiles:
        """The members in the coordinates that the feedback has, where they offer a choice."""
        members = MemberFiles(prior, variables, members=paths)
        if not members.description or set(members.layout.names) <= set(self.feedback):
            return members
        other = replace(prior, **members.description.catalogue.alternative)
        return MemberFiles(along_rotated_axes(members) or other, variables, members=paths)

"""The observations that a cycle is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.geometry.layout import Layout
from hpcpf.intake.placed import PlacedObservations
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network, Stencils
from hpcpf.observations.operators import OPERATORS


@dataclass(frozen=True)
class Batch:
    """The arrays are of the observations that this rank holds, which may be none."""

    observations: Observations
    #: those that are not to be assimilated
    withheld: Mask
    #: the table that they were read from, and their rows in it
    origin: tuple[Table, Indices] | None = None
    #: whether that table has values that look like a code for none
    has_codes: bool = False
    #: each one's model step, if some are of an earlier step than the analysis
    steps: Indices | None = None
    #: the state that they were drawn from, in a twin
    truth: Array | None = None
    #: those of their reader, if they were read for this cycle
    warnings: Sequence[str] = ()
    #: the cycle's steps that are times of observation, even if every value there is missing
    reports: Sequence[int] = ()

    @classmethod
    def of(
        cls,
        given: PlacedObservations,
        part: slice | Indices,
        observer: Observer,
        steps: Indices | None = None,
        reports: Sequence[int] = (),
    ) -> "Batch":
        observations, withheld = Observations(observer, given.values[part]), given.withheld[part]
        origin = given.table, given.rows[part]
        return cls(observations, withheld, origin, given.has_codes, steps, reports=reports)

    @classmethod
    def empty(cls, layout: Layout) -> "Batch":
        none = np.empty(0)
        observer = Observer(
            Network(layout, Stencils.none()), OPERATORS["identity"], Likelihood(none)
        )
        return cls(Observations(observer, none), np.empty(0, bool))

    def subset(self, rows: Indices) -> "Batch":
        """Of observations that are not divided. The `rows` ascend."""
        if len(rows) == len(self.withheld):
            return self
        kept = np.isin(np.arange(len(self.withheld)), rows)
        return replace(
            self,
            observations=self.observations.subset(kept),
            withheld=self.withheld[kept],
            origin=self.origin and (self.origin[0], self.origin[1][kept]),
            steps=None if self.steps is None else self.steps[kept],
        )

    def with_observations(self, observations: Observations) -> "Batch":
        """The same ones in another form. `replace` would slow a small model's cycle."""
        other = object.__new__(Batch)
        vars(other).update(vars(self), observations=observations)
        return other

    @property
    def supplied(self) -> Array | None:
        """The predictions that came with them, if any did: a row for each, and NaN for none."""
        if self.origin is None or self.origin[0].predicted is None:
            return None
        supplied = self.origin[0].predicted[self.origin[1]]
        return None if np.isnan(supplied).all() else supplied

    @property
    def variables(self) -> list[str]:
        """What each is of, by its table."""
        assert self.origin is not None
        table, rows = self.origin
        return [table.names[k] for k in table.kinds[rows]]

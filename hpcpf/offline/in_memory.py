"""The members that a Python program hands to `hpcpf.analyse`.

Both kinds have this rank's `rows`, `settle` their layout once those are dealt out to the ranks, and
give back analysed rows `like` those that came. NaN in them stands for the values that came.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.states.bounds import with_variable_keys
from hpcpf.formats.states.comparison import missing_values
from hpcpf.formats.states.datasets import MemberDataset
from hpcpf.formats.states.settings import Reading
from hpcpf.geometry.grid import Grid, state_shapes
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.settings.analysis import AnalysisSettings


class ArrayMembers:
    """Members as rows, with a description of their own."""

    clock = None

    def __init__(self, states: ArrayLike, grid: Any, settings: AnalysisSettings) -> None:
        if not isinstance(grid, Grid | Layout):
            raise InputError(
                f"grid must be an hpcpf.Grid, not {type(grid).__name__}. Names of variables go "
                "with an xarray Dataset."
            )
        if settings.prior != Reading():
            raise InputError("`prior.` settings apply only if states is an xarray Dataset.")
        try:
            values: Array = np.ma.filled(np.ma.asarray(states, float), np.nan)
        except (ValueError, TypeError) as error:
            raise InputError(
                "states must be an array of numbers, with members of one shape."
            ) from error
        shapes = state_shapes(grid) if isinstance(grid, Grid) else [(grid.state_size,)]
        if values.shape[1:] not in shapes and values.shape != (0,):
            raise InputError(
                f"states has the shape {values.shape}. After the members, this grid needs "
                f"{' or '.join(map(str, shapes))}."
            )
        self._shape, self.rows = values.shape, values.reshape(len(values), grid.state_size)
        self._layout = with_variable_keys(Layout.of(grid), settings.variables)

    def settle(self, ensemble: Ensemble, dealt: Callable[[Array], Array]) -> Layout:
        layout = self._layout.without(missing_values(ensemble, self._layout, lambda k: "states"))
        if layout.active is not None and not layout.active.any():
            raise InputError("states is NaN everywhere. It needs some points that are not land.")
        return layout

    def like(self, rows: Array) -> Array:
        return np.where(np.isnan(rows), self.rows, rows).reshape(self._shape)


class DatasetMembers:
    """Members in an xarray Dataset, which describes itself."""

    def __init__(self, states: Any, names: Any, settings: AnalysisSettings) -> None:
        if isinstance(names, Grid | Layout):
            raise InputError(
                "a Dataset needs no grid. In its place, list the variables to analyse."
            )
        self._members = MemberDataset(states, names, settings.prior, settings.variables)
        self._members.require_members()
        self.clock = self._members.clock
        self.rows, self.like = self._members.states(slice(None)), self._members.with_states

    def settle(self, ensemble: Ensemble, dealt: Callable[[Array], Array]) -> Layout:
        description = self._members.description
        description.average_levels(ensemble, lambda entry: dealt(self._members.rows(entry)))
        return description.settle(ensemble, lambda member: "the Dataset")

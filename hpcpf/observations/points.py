"""What a user's operator or likelihood is told of the observations."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.nowhere import Nowhere
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.network import Network, Stencils


class Points:
    """Where a cycle's observations are."""

    def __init__(self, network: Network) -> None:
        self._network = network.physical()
        #: by variable, a network for each of its layers, and whether they make a last axis
        self._samplers: dict[str, tuple[list[Network], bool]] = {}

    def __len__(self) -> int:
        return self._network.size

    @property
    def grid(self) -> Grid | Layout:
        layout = self._network.layout
        points = layout.analysed[0].points
        return points.declared if isinstance(points, Nowhere) else layout.grid or layout

    @property
    def coordinates(self) -> dict[str, Array]:
        return self._network.coordinates

    @property
    def indices(self) -> Indices:
        """The flat index of the grid point nearest to each."""
        return self._network.layout.split(self._network.main_elements)[1]

    def sample(self, states: Array, variable: str | None = None) -> Array:
        """Each state's values at the points: of each observation's own variable, or of this one.

        A `variable` that has levels gives its whole column at each point, along a last axis.
        """
        if variable is None:
            return self._network.sample(states)
        if variable not in self._samplers:
            self._samplers[variable] = self._sampler(variable)
        networks, stacked = self._samplers[variable]
        if not stacked:
            return networks[0].sample(states)
        return np.stack([network.sample(states) for network in networks], axis=-1)

    def _sampler(self, variable: str) -> tuple[list[Network], bool]:
        network, layout = self._network, self._network.layout
        field = next((f for f in layout if variable in (f.name, *f.layer_names)), None)
        if field is None or field.points.names != layout.names:
            raise ValueError(f"'{variable}' is not among the variables {layout.variables}")
        points, first = field.points, layout.first_layer(field.name)
        if layout.grid and points.regular:
            at = points.at(network.stencils.positions)
        elif points.names:
            at = points.locate(np.column_stack([self.coordinates[name] for name in points.names]))
        else:
            at = points.at(np.zeros((network.size, 1)))
        if field.auxiliary:  # which `active` leaves out
            layout = layout.changed(lambda each: replace(each, auxiliary=False))

        def layer(k: int) -> Network:
            return Network(layout, Stencils.of(layout, at, np.full((network.size, 1), first + k)))

        if variable in field.layer_names:
            return [layer(field.layer_names.index(variable))], False
        return list(map(layer, range(field.layers))), True


class Reports(Points):
    """The same with what was observed, for a model's `log_likelihood` and `observe`.

    `names` gives what each is of, unless that is always the variable that it reads.
    """

    def __init__(
        self, points: Points, values: Array, names: Callable[[], list[str]] | None = None
    ) -> None:
        self._network, self._samplers, self._names = points._network, points._samplers, names
        self.values = values.view()
        self.values.flags.writeable = False

    @cached_property
    def variables(self) -> np.ndarray:
        layout, layers = self._network.layout, self._network.stencils.layers
        if self._names:
            return np.array(self._names())
        return np.array(layout.variables)[layout.layer_fields[layers]]

    def sample(self, states: Array, variable: str | None = None) -> Array:
        if variable is None and self._names:
            known = self._network.layout.variables
            if others := sorted(set(self.variables.tolist()) - set(known)):
                raise ValueError(
                    f"the observed '{others[0]}' is no variable of the state. Name one, as in "
                    f"points.sample(states, '{known[-1]}')"
                )
        return super().sample(states, variable)

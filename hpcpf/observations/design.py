"""The observing system of a twin experiment: the ``[observations]`` table."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.points import Rectangle
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observer
from hpcpf.observations.general import GeneralErrors
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network, Stencils
from hpcpf.observations.operators import Operator
from hpcpf.observations.options import ObservationOptions
from hpcpf.options import meant, option, suggest


@dataclass(frozen=True)
class ObservationDesign(ObservationOptions):
    """The networks of Ades and van Leeuwen (2015), section 4.2, and random ones."""

    every: int = option(
        50,
        "model steps between analyses; with a `file` the default is 0, which analyses only at the "
        "observations' times",
        minimum=0,
        maximum=10**9,
    )
    asynchronous: bool = option(
        False,
        "compare each observation with the forecast at its own time, but assimilate it at the next"
        " multiple of `every`",
    )
    network: str = option(
        "regular",
        "where a twin observes: every `stride`-th grid point, `count` random grid points, or "
        "`count` random places between them",
        choices=("regular", "random", "scattered"),
    )
    stride: int = option(2, "spacing of a regular network, in grid points", minimum=1)
    offset: float = option(
        0.0, "shifts a regular network by this many grid points along each axis", minimum=0
    )
    count: int = option(0, "number of points in a random or scattered network", minimum=0)
    unobserved: str = option(
        "none",
        "leave the south-east quadrant or the east half without observations",
        choices=("none", "quadrant", "half"),
    )
    variables: tuple[str, ...] = option((), "the variables that a twin observes; all by default")
    true_error_length: float = option(
        0.0,
        "give a twin's errors the correlation exp(−distance/this), whatever the filter assumes",
        minimum=0,
    )

    def check(self, layout: Layout) -> None:
        """Refuse settings that do not suit each other or the grid."""
        if any(each.predicted or each.window for each in self.each):
            raise InputError(
                "observations.predicted and observations.window are only for 'hpcpf analyse'. "
                "Remove them."
            )
        if self.asynchronous and not (self.given and self.every):
            raise InputError(
                "observations.asynchronous needs observations.file, and observations.every for its "
                "windows."
            )
        of_values = self.relative_error and not self.law.is_positive
        if not self.given and (self.thin or self.average or of_values):
            raise InputError(
                "observations.thin, average and relative_error need observations.file."
            )
        if self.given and self.variables:
            raise InputError("observations.variables is for twins. With a file, use `types`.")
        if self.true_error_length and self.are_general:
            raise InputError("observations.true_error_length needs plain Gaussian errors.")
        names = [field.name for field in layout.analysed]
        for name in self.variables:
            if not meant(name, names, "observations.variables"):
                cure = suggest(name, names, "The state has")
                raise InputError(f"observations.variables has '{name}'. {cure}")
        for each in self.each:
            each.require_clear_case(names)
        if self.given:
            return
        for points in layout.point_sets:
            between = self.offset or self.network == "scattered" or self.unobserved != "none"
            if between and not isinstance(points, Rectangle):
                raise InputError(
                    f'a twin on a {points.kind} needs observations.network = "regular" or '
                    '"random", '
                    "with no offset and nothing unobserved."
                )
            self._check(points.grid)

    def _check(self, grid: Grid) -> None:
        if not self.every:
            raise InputError("observations.every must be at least 1, unless there is a file.")
        if self.unobserved == "quadrant" and len(grid.shape) < 2:
            raise InputError(
                'observations.unobserved = "quadrant" needs two dimensions. Use "half".'
            )
        if self.network == "regular":
            if self.count:
                raise InputError('observations.count needs observations.network = "random".')
            if self.offset >= self.stride:
                raise InputError("observations.offset must be less than observations.stride.")
        elif self.offset:
            raise InputError('observations.offset needs observations.network = "regular".')
        elif self.network == "scattered":
            if not self.count:
                raise InputError("a scattered network needs observations.count.")
        elif (available := self._points_observed(grid, 1)) < self.count or not self.count:
            raise InputError(
                f"observations.count must be between 1 and {available}, the number of grid points "
                f"in the observed region, not {self.count}."
            )

    def size(self, layout: Layout) -> int:
        """The number of observations in a cycle, found without building the network.

        Those that would fall on land are counted too.
        """
        return sum(
            field.layers * (self.count or self._points_observed(field.points.grid, self.stride))
            for field in self._observed(layout)
        )

    def draw_network(self, layout: Layout, rng: np.random.Generator) -> Network:
        """Every layer is observed at the same positions of its points, except on land."""
        at = {points: points.at(self._positions(points.grid, rng)) for points in layout.point_sets}
        parts = [
            Stencils.of(layout, at[field.points], np.full((len(at[field.points].places), 1), layer))
            for field in self._observed(layout)
            for layer in layout.first_layer(field.name) + np.arange(field.layers)
        ]
        stencils = Stencils.joined(parts)
        return Network(layout, stencils if layout.active is None else stencils[stencils.wet >= 0.5])

    def twin_observer(self, layout: Layout, operator: Operator, seed: int) -> Observer:
        network = self.draw_network(layout, Stream(seed, "network").generator())
        return self.observer(network, operator, np.full(network.size, self.error_std or 0.0))

    def true_errors(self, observer: Observer) -> Likelihood:
        """What a twin draws from. `grf` is the filter's device, and describes no real error."""
        network, std = observer.network, np.full(observer.network.size, self.error_std or 0.0)
        if self.are_general:
            law = replace(self.law, relative=self.relative_error)
            return GeneralErrors((law,), network.stencils.sets, std)
        if self.true_error_length:
            return self._exponential(network, std, self.true_error_length)
        return Likelihood(std) if self.error_kind == "grf" else observer.errors.with_std(std)

    def _observed(self, layout: Layout) -> list[Field]:
        known = [field.name for field in layout.analysed]
        names = [meant(name, known, "observations.variables") for name in self.variables]
        return [field for field in layout.analysed if not names or field.name in names]

    def _positions(self, grid: Grid, rng: np.random.Generator) -> Array:
        if self.network == "scattered":
            positions, ends = np.empty((0, len(grid.shape))), np.add(grid.shape, grid.periodic) - 1
            while len(positions) < self.count:
                drawn = ends * rng.random((self.count, len(ends)))
                positions = np.concatenate([positions, self._visible(grid, drawn)])
            return positions[np.lexsort(positions[: self.count].T[::-1])]
        axes = self._axes(grid, self.stride if self.network == "regular" else 1)
        lattice = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        positions = self._visible(grid, lattice + self.offset)
        if self.network == "random":
            return positions[np.sort(rng.choice(len(positions), self.count, replace=False))]
        return positions

    def _axes(self, grid: Grid, stride: int) -> list[range]:
        """A regular network along each axis, before its offset is added."""
        return [
            range(0, math.ceil(n - self.offset) if wraps else n - math.ceil(self.offset), stride)
            for n, wraps in zip(grid.shape, grid.periodic, strict=True)
        ]

    def _visible(self, grid: Grid, positions: Array) -> Array:
        east = positions[:, -1] >= grid.shape[-1] // 2
        south = positions[:, 0] < grid.shape[0] // 2
        hidden = {"none": np.zeros_like(east), "half": east, "quadrant": east & south}
        return np.asarray(positions[~hidden[self.unobserved]])

    def _points_observed(self, grid: Grid, stride: int) -> int:
        counts = [len(axis) for axis in self._axes(grid, stride)]
        low = [len(range(0, math.ceil(n // 2 - self.offset), stride)) for n in grid.shape]
        rows = math.prod(counts[:-1])
        hidden_rows = {"none": 0, "half": rows, "quadrant": low[0]}[self.unobserved]
        return rows * counts[-1] - hidden_rows * (counts[-1] - low[-1])

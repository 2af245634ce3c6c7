"""How the variables of someone's NetCDF file make a state on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import attribute, decimals, is_numeric, role, store, unpacked
from hpcpf.geometry.coordinates import standard_name
from hpcpf.geometry.grid import Grid, Region, Stack
from hpcpf.kernels.arrays import Array
from hpcpf.options import suggest

#: Dimensions with these names are not horizontal.
_UPRIGHT = {"z", "depth", "height", "altitude", "pressure", "plev", "lev", "level", "layer", "time"}


@dataclass(frozen=True)
class Layout:
    region: Region
    member_dimension: str

    def read(self, dataset: Any, members: slice) -> Array:
        """Some members' states, with NaN on land. A file with no member dimension has one."""
        parts = []
        for name in self.region.stacks:
            variable = dataset[name]
            values = unpacked(variable, self._index(variable, members))
            count = members.stop - members.start
            parts.append(values.transpose(self._order(variable)).reshape(count, -1))
        return np.concatenate(parts, axis=1)

    def write(self, dataset: Any, first: int, states: Array) -> int:
        """The inverse of `read`. Returns the number of values clipped."""
        layers, clipped = states.reshape(len(states), -1, self.region.grid.points), 0
        for name, stack in self.region.stacks.items():
            variable = dataset[name]
            order, index = (
                self._order(variable),
                self._index(variable, slice(first, first + len(states))),
            )
            lengths = zip(variable.dimensions, variable.shape, strict=True)
            shape = [len(states) if d == self.member_dimension else n for d, n in lengths]
            values = layers[:, stack.layers].reshape([shape[axis] for axis in order])
            clipped += store(variable, index, values.transpose(np.argsort(order)))
        return clipped

    def difference(self, other: "Layout") -> str:
        """What makes `other` a different grid, if anything."""
        mine, theirs = self._axes(), other._axes()
        for name in mine | theirs:
            a, b = mine.get(name, np.empty(0)), theirs.get(name, np.empty(0))
            if a.shape != b.shape:
                return f"{name} has shape {b.shape}, not {a.shape}"
            if not np.allclose(a, b, rtol=2e-7, atol=1e-6 * np.ptp(a)):
                return f"{name} has other values"
        return ""

    def _axes(self) -> dict[str, Array]:
        stacks = self.region.stacks.items()
        further = {f"'{d}' of '{n}'": v for n, stack in stacks for d, v in stack.axes.items()}
        return {f"'{n}'": v for n, v in self.region.grid.coordinates.items()} | further

    def _index(self, variable: Any, members: slice) -> tuple[slice, ...]:
        return tuple(
            members if d == self.member_dimension else slice(None) for d in variable.dimensions
        )

    def _order(self, variable: Any) -> list[int]:
        """The variable's axes as members, further dimensions and the grid."""
        rank = {d: k + 1 for k, d in enumerate(self.region.grid.dimensions)}
        rank[self.member_dimension] = -1
        return sorted(range(variable.ndim), key=lambda axis: rank.get(variable.dimensions[axis], 0))


def find_layout(
    dataset: Any,
    names: Sequence[str],
    member_dimension: str,
    coordinates: Sequence[str] = (),
    periodic: Sequence[str] = (),
) -> Layout:
    """Work out the grid from the first of `names`. Messages leave the file's name to the caller."""
    variables = [find_variable(dataset, name) for name in names]
    own = [d for d in variables[0].dimensions if d != member_dimension]
    if coordinates:
        found = _chosen(dataset, coordinates, own)
    else:
        found = _geographic(dataset, variables[0], own) or _plain(dataset, own)
    dimensions = tuple(dict.fromkeys(d for _, _, along in found.values() for d in along))
    stacks = {}
    layers: list[str] = []
    for variable in variables:
        if not dimensions or not set(dimensions) <= set(variable.dimensions):
            raise InputError(
                f"'{variable.name}' has the dimensions {variable.dimensions}, and the grid "
                f"{dimensions}. All of prior.variables must lie on one horizontal grid."
            )
        further = [d for d in variable.dimensions if d not in (*dimensions, member_dimension)]
        axes = {d: _axis(dataset, d) for d in further if len(dataset.dimensions[d]) != 1}
        stack = stacks[variable.name] = Stack(len(layers), axes)
        layers += [
            variable.name + f" {k}" * bool(axes) for k in range(stack.layers.stop - stack.first)
        ]
        if not variable.size:
            raise InputError(f"'{variable.name}' is empty.")
    for name in periodic:
        if name not in dimensions:
            raise InputError(
                f"prior.periodic has '{name}'. {suggest(name, dimensions, 'The grid has')}"
            )
    shape = [len(dataset.dimensions[d]) for d in dimensions]
    values = {name: array for name, (_, array, _) in found.items()}
    grid = Grid(shape, dimensions, [d in periodic for d in dimensions], layers, values)
    aliases = dict(zip((name for name, _, _ in found.values()), grid.geometry.names, strict=True))
    units = {aliases.get(n, n): attribute(v, "units") for n, v in dataset.variables.items()}
    return Layout(Region(grid, stacks, aliases=aliases, units=units), member_dimension)


def layout_on(dataset: Any, grid: Grid, member_dimension: str) -> Layout:
    """The layout of a file that must hold states of a model's `grid`."""
    variables = [find_variable(dataset, name) for name in grid.variables]
    lengths = dict(zip(variables[0].dimensions, variables[0].shape, strict=True))
    own = [
        d for d, n in lengths.items() if d in grid.dimensions or (n > 1 and d != member_dimension)
    ]
    theirs = {role(v) or name.lower(): v for name, v in dataset.variables.items() if is_numeric(v)}
    matches = {name: theirs.get(standard_name(name).lower()) for name in grid.coordinates}
    along = [v.dimensions[0] for v in matches.values() if v is not None and v.ndim == 1]
    dimensions = next(tuple(d) for d in (along, grid.dimensions, own) if sorted(d) == sorted(own))
    for variable in variables:
        if tuple(lengths[d] for d in dimensions) != grid.shape or set(variable.dimensions) != set(
            lengths
        ):
            raise InputError(
                f"'{variable.name}' has the shape {variable.shape} along {variable.dimensions}, "
                f"and the model's grid {grid.shape} along {grid.dimensions}. Make them agree, and "
                f"put members along '{member_dimension}' or in a file each."
            )
    for name, values in grid.coordinates.items():
        found = values if matches[name] is None else unpacked(matches[name])
        if found.shape == values.shape and not np.allclose(
            found, values, atol=1e-5 * np.ptp(values)
        ):
            raise InputError(f"its coordinate '{name}' is not the model's. Make them agree.")
    names = [variable.name for variable in variables]
    return Layout(Region.of(Grid(grid.shape, dimensions, variables=names)), member_dimension)


def find_variable(dataset: Any, name: str) -> Any:
    """By its name, in any case if that is unambiguous."""
    usable = [key for key, variable in dataset.variables.items() if is_numeric(variable)]
    alike = [name] if name in usable else [key for key in usable if key.lower() == name.lower()]
    if len(alike) != 1:
        raise InputError(f"there is no variable '{name}'. {suggest(name, usable, 'The file has')}")
    return dataset[alike[0]]


#: By the grid's name for each coordinate: the file's name, the values and their dimensions.
Found = dict[str, tuple[str, Array, tuple[str, ...]]]


def _chosen(dataset: Any, names: Sequence[str], own: list[str]) -> Found:
    found: Found = {}
    for name in names:
        if name in own and name not in dataset.variables:
            found[name] = name, _axis(dataset, name), (name,)
        else:
            variable = find_variable(dataset, name)
            found[role(variable) or name] = _coordinate(variable)
    return _in_order(found, own)


def _geographic(dataset: Any, field: Any, own: list[str]) -> Found:
    """Latitude and longitude: those that the field names, or else any on its dimensions."""
    found: Found = {}
    for name in (*attribute(field, "coordinates").split(), *own, *dataset.variables):
        variable = dataset.variables.get(name)
        if variable is not None and is_numeric(variable) and role(variable) not in ("", *found):
            along = _long_dimensions(variable)
            if along and set(along) <= set(own):
                found[role(variable)] = _coordinate(variable)
    if len(found) == 1:  # a section along one of them has plain distances
        return {}
    if found and len({d for _, _, along in found.values() for d in along}) != 2:
        raise InputError(
            "latitude and longitude do not span two dimensions, and unstructured grids cannot be "
            "read. To measure distances along dimensions instead, name them in prior.coordinates."
        )
    return _in_order(found, own)


def _plain(dataset: Any, own: list[str]) -> Found:
    def upright(name: str) -> bool:
        variable = dataset.variables.get(name)
        marked = attribute(variable, "axis") in ("Z", "T") or attribute(variable, "positive")
        return bool(marked) or name.lower() in _UPRIGHT

    long = [d for d in own if len(dataset.dimensions[d]) > 1] or own
    named = [d for d in long if d.lower() in ("x", "y")]
    level = named * (len(named) == 2) or [d for d in long if not upright(d)] or long
    return {d: (d, _axis(dataset, d), (d,)) for d in level[-2:]}


def _in_order(found: Found, own: list[str]) -> Found:
    if len({along for _, _, along in found.values() if len(along) > 1}) > 1:
        raise InputError("the coordinates must have their dimensions in the same order.")
    rank = {d: k for k, d in enumerate(own)}
    return dict(sorted(found.items(), key=lambda item: [rank.get(d, 0) for d in item[1][2]]))


def _coordinate(variable: Any) -> tuple[str, Array, tuple[str, ...]]:
    along = _long_dimensions(variable)
    shape = [n for d, n in zip(variable.dimensions, variable.shape, strict=True) if d in along]
    return variable.name, decimals(variable).reshape(shape), along


def _long_dimensions(variable: Any) -> tuple[str, ...]:
    lengths = zip(variable.dimensions, variable.shape, strict=True)
    return tuple(d for d, n in lengths if n != 1 or variable.ndim == 1)


def _axis(dataset: Any, name: str) -> Array:
    variable = dataset.variables.get(name)
    if variable is not None and variable.dimensions == (name,) and is_numeric(variable):
        return decimals(variable)
    return np.arange(float(len(dataset.dimensions[name])))

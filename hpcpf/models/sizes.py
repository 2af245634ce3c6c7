"""Keys that hold one value for all variables or a table by variable, and the sizes of noise."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.options import by_name, suggest

T = TypeVar("T")

#: Standard deviations. Text names a file that has one for each element.
Sizes = float | str | dict[str, float | str]
Distances = float | dict[str, float]


class NoiseFiles:
    """What the files that describe some noise hold. `cycling/inputs.py` reads them."""

    def __init__(
        self, sizes: Mapping[tuple[str, str], Array] | None = None, sample: Array | None = None
    ) -> None:
        #: standard deviations, by file and variable, with zero on land
        self.sizes = sizes or {}
        #: rows whose outer products sum to the sample's covariance, with zero on land
        self.sample = sample

    def __deepcopy__(self, memo: object) -> "NoiseFiles":
        """They are large, and never change."""
        return self


def by_variable(value: T | Mapping[str, T], layout: Layout, key: str) -> dict[str, T]:
    """A value for each analysed variable, or for those that a table names, in the state's order."""
    names = [field.name for field in layout.analysed]
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    table = by_name(value, layout.variables, key)
    for name in table:
        if name not in names:
            what = "auxiliary, and gets no noise" if name in layout.variables else "no variable"
            cure = suggest(name, names, "The analysed variables are")
            raise InputError(f"{key}.{name}: '{name}' is {what}. {cure}")
    return {name: table[name] for name in names if name in table}


def sizes_by_variable(sizes: Sizes, layout: Layout, key: str) -> dict[str, float | str]:
    """Those of the variables that get any noise."""
    each: dict[str, float | str] = by_variable(sizes, layout, key)
    return {name: size for name, size in each.items() if size}


def size_files(sizes: Sizes) -> list[str]:
    values = sizes.values() if isinstance(sizes, dict) else [sizes]
    return list(dict.fromkeys(value for value in values if isinstance(value, str) and value))


def by_element(sizes: Mapping[str, float | str], layout: Layout, files: NoiseFiles) -> Array:
    """The standard deviation of each element of the state."""
    stds = np.zeros(layout.state_size)
    for name, size in sizes.items():
        own = files.sizes[size, name] if isinstance(size, str) else size
        stds[layout.slices[name]] = own * layout[name].water
    return stds

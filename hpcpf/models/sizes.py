"""Keys that hold one value for all variables or a table by variable, and the sizes of noise."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.sampled import Sample
from hpcpf.options import by_name, suggest

T = TypeVar("T")

#: Standard deviations. Text names a file that has one for each element.
Sizes = float | str | dict[str, float | str]
Distances = float | dict[str, float]


class NoiseFiles:
    """What the files that describe some noise hold. `cycling/noise_files.py` reads them."""

    def __init__(
        self,
        sizes: Mapping[tuple[str, str], Array] | None = None,
        sample: Sample | None = None,
        digest: str = "",
    ) -> None:
        #: standard deviations, by file and variable, with zero on land
        self.sizes = sizes or {}
        self.sample = sample
        #: of the values that were read; empty until then
        self.digest = digest

    @property
    def values(self) -> int:
        """How many numbers it holds."""
        fields = sum(stds.size for stds in self.sizes.values())
        return fields + (self.sample.modes.size if self.sample else 0)

    def __deepcopy__(self, memo: object) -> "NoiseFiles":
        """They are large, and never change."""
        return self


def by_variable(value: T | Mapping[str, T], layout: Layout, key: str) -> dict[str, T]:
    """A value for each analysed variable, or for those that a table names, in the state's order."""
    names = [field.name for field in layout.analysed]
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for word in value:
        if len(alike := [name for name in layout.variables if name.lower() == word.lower()]) > 1:
            raise InputError(
                f"{key}.{word} fits both {' and '.join(alike)}, since keys ignore letter case. "
                "Rename one of these variables."
            )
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
    """The standard deviation of each element of the state.

    With a sample, a number is the root mean square over the variable, in the sample's pattern.
    """
    stds = np.zeros(layout.state_size)
    for name, size in sizes.items():
        own, water = layout.slices[name], layout[name].water
        if isinstance(size, str):
            stds[own] = files.sizes[size, name]
        elif files.sample:
            pattern = files.sample.stds[own]
            stds[own] = size * (pattern / root_mean_square(pattern[water]))
        else:
            stds[own] = size * water
    return stds


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.square(values).mean()))

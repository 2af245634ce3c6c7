"""Arrays whose values stay in a GRIB file until they are asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.grib.grids import Grid
from hpcpf.formats.grib.messages import Address, Messages
from hpcpf.kernels.arrays import Array, Indices

#: In place of a field's number, where the file has none.
ABSENT = -1


@dataclass(frozen=True)
class Computed:
    """Such as the latitudes, which take long to find."""

    shape: tuple[int, ...]
    part: Callable[[Any], Array]
    dtype = np.dtype(float)

    def __getitem__(self, index: Any) -> Array:
        return np.array(self.part(index))


@dataclass(frozen=True)
class Fields:
    """One variable's fields, along its members, times and levels. An absent one is all NaN."""

    messages: Messages
    grid: Grid
    addresses: list[Address]
    #: each field's index among `addresses`
    numbers: Indices
    #: why it cannot be read, if so
    problem: str = ""
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.numbers.shape, *self.grid.shape)

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1,) * self.numbers.ndim + self.grid.shape

    def __getitem__(self, index: Any) -> Array:
        numbers, within = self._split(index)
        values = np.full(numbers.shape + np.broadcast_to(0, self.grid.shape)[within].shape, np.nan)
        for at, number in np.ndenumerate(numbers):
            if number != ABSENT:
                values[at] = self._field(number)[within]
        return values

    def __setitem__(self, index: Any, values: Array) -> None:
        numbers, within = self._split(index)
        for at, number in np.ndenumerate(numbers):
            if number != ABSENT:
                field = self._field(number)
                if not np.array_equal(field[within], values[at], equal_nan=True):
                    field[within] = values[at]
                    self.messages.change(self.addresses[number], self.grid.flat(field))

    def _field(self, number: np.integer) -> Array:
        return self.grid.shaped(self.messages.values(self.addresses[number]))

    def _split(self, index: Any) -> tuple[Indices, tuple[Any, ...]]:
        """The fields that an index of numbers and slices takes, and the part of each."""
        if self.problem:
            raise InputError(self.problem)
        index = tuple(k for k in (index if isinstance(index, tuple) else (index,)) if k is not ...)
        return np.asarray(self.numbers[index[: self.numbers.ndim]]), index[self.numbers.ndim :]

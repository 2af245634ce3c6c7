"""Giving each observation the value of its profile, station or row of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import attribute, is_numeric, unpacked
from hpcpf.kernels.arrays import Indices


class Spreader:
    """Spreads variables over the elements of `field`, also by way of CF's ragged arrays."""

    def __init__(self, dataset: Any, field: Any) -> None:
        self.shape, self._lengths = field.shape, {d: len(v) for d, v in dataset.dimensions.items()}
        self._own = dict(zip(field.dimensions, np.indices(field.shape, sparse=True), strict=True))
        #: by dimension, each element's index along it, which is its length if the element has none
        self._indices: dict[str, Indices] = dict(self._own)
        links = [v for v in dataset.variables.values() if is_numeric(v) and v.ndim == 1]
        for link in links * 2:  # a profile's trajectory may be listed before its samples
            samples, instances = (attribute(link, f"{n}_dimension") for n in ("sample", "instance"))
            if samples in self._indices and link.dimensions[0] not in self._indices:
                self._add(link.dimensions[0], samples, self._contiguous(link, samples))
            elif (
                instances in self._lengths.keys() - self._indices
                and link.dimensions[0] in self._indices
            ):
                self._add(instances, link.dimensions[0], self._indexed(link, instances))

    def is_direct(self, dimensions: Sequence[str]) -> bool:
        return all(d in self._own or self._lengths[d] == 1 for d in dimensions)

    def reaches(self, dimensions: Sequence[str]) -> bool:
        return all(d in self._indices or self._lengths[d] == 1 for d in dimensions)

    def __call__(self, dimensions: Sequence[str], values: np.ndarray) -> np.ndarray:
        if not self.reaches(dimensions):
            raise InputError(
                f"a variable along {tuple(dimensions)} does not fit the observations. Put it on "
                "the dimensions of the observed values."
            )
        if not self.is_direct(dimensions):
            blank = np.nan if values.dtype.kind == "f" else 0
            values = np.pad(values, [(0, 1)] * values.ndim, constant_values=blank)
        picked = values[tuple(self._indices.get(d, 0) for d in dimensions)]
        return np.broadcast_to(picked, self.shape).flatten()

    def _add(self, dimension: str, known: str, indices: Indices) -> None:
        self._indices[dimension] = np.append(indices, self._lengths[dimension])[
            self._indices[known]
        ]

    def _contiguous(self, link: Any, samples: str) -> Indices:
        counts, total = np.nan_to_num(unpacked(link)), self._lengths[samples]
        if (counts < 0).any() or counts.sum() > total:
            raise InputError(
                f"the counts in '{link.name}' add up to {counts.sum():.0f}, and '{samples}' has "
                f"{total} entries. Check that the file is whole."
            )
        return np.repeat(
            np.arange(len(counts) + 1), np.append(counts, total - counts.sum()).astype(int)
        )

    def _indexed(self, link: Any, instances: str) -> Indices:
        indices, count = unpacked(link), self._lengths[instances]
        if ((indices < 0) | (indices >= count)).any():
            raise InputError(
                f"'{link.name}' must count from 0 to {count - 1} along '{instances}'. Correct it."
            )
        return np.nan_to_num(indices, nan=count).astype(np.int64)

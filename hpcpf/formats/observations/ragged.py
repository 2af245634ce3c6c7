"""Giving each observation the value of its profile, station or row of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import attribute, is_numeric, unpacked
from hpcpf.kernels.arrays import Indices


class Spreader:
    """Spreads variables over the elements of `field`, also by way of CF's ragged arrays."""

    def __init__(self, field: Any, variables: Sequence[Any]) -> None:
        """`variables` are all that may be spread, or that may link one dimension to another."""
        self.shape = field.shape
        self._lengths = {
            dimension: length
            for variable in (*reversed(variables), field)
            for dimension, length in zip(variable.dimensions, variable.shape, strict=True)
        }
        self._own = dict(zip(field.dimensions, np.indices(field.shape, sparse=True), strict=True))
        #: by dimension, each element's index along it, which is its length if the element has none
        self._indices: dict[str, Indices] = dict(self._own)
        #: the variables that link dimensions, by those that they lead to
        self.links: dict[str, Any] = {}
        #: by linked dimension, the one of `field` that leads to it
        self.roots = {dimension: dimension for dimension in field.dimensions}
        self._add_positions()
        links = [v for v in variables if is_numeric(v) and v.ndim == 1]
        for link in links * 2:  # a profile's trajectory may be listed before its samples
            self._follow(link)

    def _add_positions(self) -> None:
        """OceanSITES gives the position at each time on dimensions of their own."""
        for dimension in ("LATITUDE", "LONGITUDE", "POSITION"):
            is_new = dimension not in self._own and "TIME" in self._own
            if is_new and self._lengths.get(dimension) == self._lengths["TIME"]:
                self._own[dimension] = self._indices[dimension] = self._own["TIME"]
                self.roots[dimension] = "TIME"

    def _follow(self, link: Any) -> None:
        samples, instances = (attribute(link, f"{n}_dimension") for n in ("sample", "instance"))
        along, new = link.dimensions[0], self._lengths.keys() - self._indices
        gathered = attribute(link, "compress").split()
        if samples in self._indices and along in new:
            self._add(along, samples, self._contiguous(link, samples), link)
        elif samples in new and attribute(self.links.get(along), "sample_dimension"):
            self._add_parallel(link, samples, self.links[along])
        elif instances in new and along in self._indices:
            self._add(instances, along, self._indexed(link, instances), link)
        elif gathered and set(gathered) <= new and along in self._indices:
            shape = [self._lengths[dimension] for dimension in gathered]
            parts = np.unravel_index(unpacked(link).astype(np.int64), shape)
            for dimension, indices in zip(gathered, parts, strict=True):
                self._add(dimension, along, indices, link)

    def is_direct(self, dimensions: Sequence[str]) -> bool:
        return all(d in self._own or self._lengths[d] == 1 for d in dimensions)

    def varying(self, dimensions: Sequence[str]) -> set[str]:
        """The dimensions of `field` along which a variable on these may vary."""
        return {self.roots[d] for d in dimensions if d in self.roots and self._lengths[d] > 1}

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

    def _add(self, dimension: str, known: str, indices: Indices, link: Any) -> None:
        self.links[dimension], self.roots[dimension] = link, self.roots[known]
        self._indices[dimension] = np.append(indices, self._lengths[dimension])[
            self._indices[known]
        ]

    def _add_parallel(self, link: Any, samples: str, own: Any) -> None:
        """The World Ocean Database gives each variable its own samples, in casts that have it."""
        theirs, ours = (np.nan_to_num(unpacked(v)).astype(np.int64) for v in (link, own))
        known = attribute(own, "sample_dimension")
        fits = ours.sum() == self._lengths[known] and theirs.sum() <= self._lengths[samples]
        if fits and ((ours == theirs) | (ours == 0)).all():
            shifts = (np.cumsum(theirs) - theirs) - (np.cumsum(ours) - ours)
            self._add(samples, known, np.arange(ours.sum()) + shifts.repeat(ours), link)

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

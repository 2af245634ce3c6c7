"""Keeping the variables within their bounds: by clipping, and by analysing transformed values."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.transforms import TRANSFORMS
from hpcpf.observations.batch import Observations


def clip(ensemble: Ensemble, layout: Layout) -> int | None:
    """Returns how many values of all ranks were outside, or nothing if there are no bounds."""
    bounded, count = [field for field in layout.analysed if field.bounds], 0
    for field in bounded:
        low, high = field.bounds.minimum, field.bounds.maximum
        for values in ensemble.states[:, layout.slices[field.name]]:
            outside = ((values < low) | (values > high)) & np.isfinite(values)
            outside &= True if field.wet is None else field.wet.ravel()
            values[outside] = np.clip(values[outside], low, high)
            count += int(outside.sum())
    return int(ensemble.comm.sum_counts(np.array([count]))[0]) if bounded else None


def clip_columns(columns: Array, elements: Indices, layout: Layout) -> int:
    """`clip` in place, for a row of values at each of `elements`. They may have a middle axis."""
    if not any(field.bounds for field in layout.analysed):
        return 0
    bounds = np.array([(field.bounds.minimum, field.bounds.maximum) for field in layout], float)
    fields = layout.layer_fields[layout.split(elements)[0]]
    return _clip(columns.reshape(len(columns), math.prod(columns.shape[1:])), fields, bounds)


@kernel
def _clip(columns: Array, fields: Indices, bounds: Array) -> int:
    count = 0
    for item in range(len(columns)):
        low, high = bounds[fields[item], 0], bounds[fields[item], 1]
        for k in range(columns.shape[1]):
            value = columns[item, k]
            if (value < low or value > high) and abs(value) < np.inf:
                columns[item, k] = low if value < low else high
                count += 1
    return count


@contextmanager
def transformed(ensemble: Ensemble, cycle: Cycle) -> Iterator[None]:
    """Within this context the states are transformed, and the observer undoes that to predict.

    So are a smoother's earlier ones.
    """
    domain, observations = cycle.domain, cycle.observations
    fields = list(_by_field(cycle.layout, domain.items))
    columns = ensemble.yield_columns(domain)
    times = [[_Image(each, *own) for own in fields] for each in _at_each_time(columns, ensemble)]
    cycle.observations = _undoing(observations, cycle, times[0])
    ensemble.take_columns(domain, columns)
    del columns
    yield
    cycle.observations = observations
    columns = ensemble.yield_columns(domain)
    for each, images in zip(_at_each_time(columns, ensemble), times, strict=True):
        for image in images:
            image.undo(each)
    ensemble.take_columns(domain, columns)


def _at_each_time(columns: Array, ensemble: Ensemble) -> list[Array]:
    return [columns, *(() if ensemble.past is None else ensemble.past.swapaxes(0, 1))]


class _Image:
    """Making one transforms a field's `rows` of the columns in place."""

    def __init__(self, columns: Array, field: Field, rows: Indices) -> None:
        self.rows, self.prior, self.bounds = rows, columns[rows], field.bounds
        self.method = TRANSFORMS[field.bounds.transform]
        self.values = columns[rows] = self.method.forward(self.prior, field.bounds)

    def undo(self, columns: Array) -> None:
        """A value that has not changed gets its old bits back."""
        now = columns[self.rows]
        back = self.method.inverse(now, self.bounds, np.sort(self.prior, axis=1))
        columns[self.rows] = np.where(now == self.values, self.prior, back)


def _by_field(layout: Layout, elements: Indices) -> Iterator[tuple[Field, Indices]]:
    """Each field that has a transform, and which of `elements` are its own."""
    for field in layout.analysed:
        if field.bounds.transform:
            own = layout.slices[field.name]
            yield field, np.flatnonzero((elements >= own.start) & (elements < own.stop))


def _undoing(observations: Observations, cycle: Cycle, images: list[_Image]) -> Observations:
    """Inverses depend on the forecast at their elements.

    A rank that samples whole particles needs that at all which are observed. One that serves halos
    needs its own.
    """
    observer, layout, comm = observations.observer, cycle.layout, cycle.domain.comm
    elements = np.concatenate([cycle.domain.items[image.rows] for image in images])
    read = slice(None) if observer.root else np.isin(elements, observer.network.elements)
    elements, priors = elements[read], np.concatenate([image.prior for image in images])[read]
    if not observer.root:
        elements, priors = comm.allgather(elements), comm.allgather(priors)
    order = np.argsort(elements)
    elements, priors = elements[order], np.sort(priors[order], axis=1)

    def inverse(wanted: Indices, values: Array) -> Array:
        values = values.copy()
        for field, rows in _by_field(layout, wanted):
            prior = (
                None
                if observer.operator.sample
                else priors[np.searchsorted(elements, wanted[rows])]
            )
            values[rows] = TRANSFORMS[field.bounds.transform].inverse(
                values[rows], field.bounds, prior
            )
        return values

    network = replace(observer.network, inverse=inverse)
    return replace(observations, observer=replace(observer, network=network))

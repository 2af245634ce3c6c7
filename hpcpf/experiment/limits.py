"""Keeping the variables within their bounds: by clipping, and by analysing transformed values."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpcpf.filters.base import Cycle
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.transforms import TRANSFORMS
from hpcpf.observations.batch import Observations
from hpcpf.parallel.ensemble import Ensemble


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


@contextmanager
def transformed(ensemble: Ensemble, cycle: Cycle) -> Iterator[None]:
    """Within this context the states are transformed, and the observer undoes that to predict."""
    layout, domain, observations = cycle.layout, cycle.domain, cycle.observations
    columns = ensemble.yield_columns(domain)
    parts = [(field, rows, columns[rows]) for field, rows in _by_field(layout, domain.items)]
    images = []
    for field, rows, prior in parts:
        images.append(TRANSFORMS[field.bounds.transform].forward(prior, field.bounds))
        columns[rows] = images[-1]
    cycle.observations = _undoing(observations, cycle, parts)
    ensemble.take_columns(domain, columns)
    del columns
    yield
    cycle.observations = observations
    columns = ensemble.yield_columns(domain)
    for (field, rows, prior), image in zip(parts, images, strict=True):
        method = TRANSFORMS[field.bounds.transform]
        back = method.inverse(columns[rows], field.bounds, np.sort(prior, axis=1))
        columns[rows] = np.where(columns[rows] == image, prior, back)
    ensemble.take_columns(domain, columns)


def _by_field(layout: Layout, elements: Indices) -> Iterator[tuple[Field, Indices]]:
    """Each field that has a transform, and which of `elements` are its own."""
    for field in layout.analysed:
        if field.bounds.transform:
            own = layout.slices[field.name]
            yield field, np.flatnonzero((elements >= own.start) & (elements < own.stop))


def _undoing(
    observations: Observations, cycle: Cycle, parts: list[tuple[Field, Indices, Array]]
) -> Observations:
    """Inverses depend on the forecast at their elements.

    A rank that samples whole particles needs that at all which are observed. One that serves halos
    needs its own.
    """
    observer, layout, comm = observations.observer, cycle.layout, cycle.domain.comm
    elements = np.concatenate([cycle.domain.items[rows] for _, rows, _ in parts])
    read = slice(None) if observer.root else np.isin(elements, observer.network.elements)
    elements, priors = elements[read], np.concatenate([prior for _, _, prior in parts])[read]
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

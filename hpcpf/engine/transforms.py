"""Analysing transformed values of bounded or skewed variables.

The transform and its inverse depend on all members at an element. So both are applied where the
transposed state has those, and an observation gets physical values from there.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.traits import Trait
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel
from hpcpf.numerics.transforms import TRANSFORMS
from hpcpf.observations.batch import Observations

#: With this part of its values on the bound, most points have a member there, even among 10.
_MOSTLY_NOTHING = 0.1


class _Image:
    """Making one transforms a field's `rows` of the columns in place."""

    def __init__(self, columns: Array, field: Field, rows: Indices) -> None:
        self.field, self.rows, self.bounds = field, rows, field.bounds
        self.method, self.prior = TRANSFORMS[field.bounds.transform], columns.take(rows, axis=0)
        self.values = columns[rows] = self.method.forward(self.prior, field.bounds)

    def physical(self, rows: Indices, values: Array) -> Array:
        """The inverse of some `values`, which stand at some of its `rows`."""
        prior = self.prior.take(np.searchsorted(self.rows, rows), axis=0)
        return self.method.inverse(values, self.bounds, prior)

    def inverse(self, columns: Array) -> Array:
        """The same for all its rows of the `columns`."""
        return self.method.inverse(columns.take(self.rows, axis=0), self.bounds, self.prior)


class Images:
    """Making one transforms in place the `columns`, which have a row for each of the `elements`."""

    def __init__(self, layout: Layout, elements: Indices, columns: Array) -> None:
        self._layout = layout
        self.each = [_Image(columns, *own) for own in _by_field(layout, elements)]

    def physical(self, columns: Array) -> Array:
        """A copy of such columns, with the transforms undone."""
        physical = columns.copy()
        for image in self.each:
            physical[image.rows] = image.inverse(columns)
        return physical

    def undo(self, columns: Array) -> None:
        """The same in place. A value that has not changed gets its old bits back."""
        for image in self.each:
            _put_back(columns, image.rows, image.values, image.prior, image.inverse(columns))

    def on_bounds(self) -> Indices:
        """For each analysed field under a logarithm, its values on the minimum, and all of them."""
        counts = np.zeros((len(self._layout.analysed), 2), np.int64)
        for image in self.each:
            if image.bounds.transform == "log":
                found = np.count_nonzero(image.prior <= image.bounds.minimum), image.prior.size
                counts[self._layout.analysed.index(image.field)] = found
        return counts


class Transforms(Stage[list[Images]]):
    """Its result has the images of the forecast, and then of a smoother's past."""

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.cycle.observations) > 0

    def before(self, analysis: Analysis) -> tuple[Analysis, list[Images]]:
        ensemble, cycle = analysis.ensemble, analysis.cycle
        domain, physical = cycle.domain, None
        if cycle.observations.observer.operator.sample:  # which then needs no transposition
            physical = ensemble.physical_states(domain)
        times = [
            Images(domain.layout, domain.items, each) for each in _at_each_time(ensemble, domain)
        ]
        cycle.warnings += logarithms_of_nothing(times[0].on_bounds(), domain)
        ensemble.mark_transformed(partial(_inverse, domain, times[0].each), physical)
        if Trait.ON_TILES not in analysis.method.traits:
            cycle = replace(cycle, observations=_undoing(cycle, times[0].each))
        return replace(analysis, cycle=cycle), times

    def after(self, analysis: Analysis, result: list[Images]) -> None:
        ensemble, domain = analysis.ensemble, analysis.cycle.domain
        for each, images in zip(_at_each_time(ensemble, domain), result, strict=True):
            images.undo(each)
        ensemble.mark_transformed(None)


def logarithms_of_nothing(on_bounds: Indices, domain: Domain) -> list[str]:
    """In the logarithm, members on the bound lie so far off that increments explode.

    Returns warnings, from this rank's `Images.on_bounds`.
    """
    counts = domain.comm.sum_counts(on_bounds.ravel()).reshape(-1, 2)
    return [
        f"many values of '{field.name}' lie on its minimum, where a logarithm can blow the "
        f'analysis up. Set variables.{field.name}.transform = "quantile", or "none"'
        for field, (on_bound, values) in zip(domain.layout.analysed, counts, strict=True)
        if on_bound > _MOSTLY_NOTHING * values
    ]


def _at_each_time(ensemble: Ensemble, domain: Domain) -> list[Array]:
    columns = ensemble.columns_to_change(domain)
    return [columns] if ensemble.past is None else [columns, *ensemble.past.swapaxes(0, 1)]


def _by_field(layout: Layout, elements: Indices) -> Iterator[tuple[Field, Indices]]:
    """Each field that has a transform, and which of `elements` are its own."""
    for field in layout.analysed:
        if field.bounds.transform:
            own = layout.slices[field.name]
            yield field, np.flatnonzero((elements >= own.start) & (elements < own.stop))


def _inverse(domain: Domain, images: list[_Image], elements: Indices, values: Array) -> Array:
    """For elements of this rank's tiles."""
    values = values.copy()
    for image, (_, own) in zip(images, _by_field(domain.layout, elements), strict=True):
        values[own] = image.physical(domain.rows[elements[own]], values[own])
    return values


def _undoing(cycle: Cycle, images: list[_Image]) -> Observations:
    """For a user's filter that works on rows, and may ask for the predictions of any states.

    Every rank gets what the inverse needs at the elements that are read: four numbers each for
    `log` and `logit`, and all members for `quantile`.
    """
    domain, observer, tables = cycle.domain, cycle.observations.observer, []
    for image in images:
        elements, prior = domain.items[image.rows], image.prior
        if not observer.operator.sample:
            read = np.isin(elements, observer.network.elements)
            elements, prior = elements[read], prior[read]
        essentials = image.method.essentials(np.sort(prior, axis=1), image.bounds)
        elements, essentials = domain.comm.allgather(elements), domain.comm.allgather(essentials)
        tables.append((np.sort(elements), essentials[np.argsort(elements)]))

    def inverse(wanted: Indices, values: Array) -> Array:
        values = values.copy()
        fields = _by_field(domain.layout, wanted)
        for image, (elements, essentials), (_, own) in zip(images, tables, fields, strict=True):
            own = own[np.isin(wanted[own], elements)]  # land is not transformed
            prior = essentials[np.searchsorted(elements, wanted[own])]
            values[own] = image.method.inverse(values[own], image.bounds, prior)
        return values

    network = replace(observer.network, inverse=inverse)
    return replace(cycle.observations, observer=replace(observer, network=network))


@kernel
def _put_back(columns: Array, rows: Indices, before: Array, prior: Array, inverse: Array) -> None:
    for i in range(len(rows)):
        for k in range(columns.shape[1]):
            unchanged = columns[rows[i], k] == before[i, k]
            columns[rows[i], k] = prior[i, k] if unchanged else inverse[i, k]

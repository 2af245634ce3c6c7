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
from hpcpf.numerics.transforms import TRANSFORMS
from hpcpf.observations.batch import Observations

#: With this part of its values on the bound, most points have a member there, even among 10.
_MOSTLY_NOTHING = 0.1


class _Image:
    """Making one transforms a field's `rows` of the columns in place."""

    def __init__(self, columns: Array, field: Field, rows: Indices) -> None:
        self.rows, self.prior, self.bounds = rows, columns[rows], field.bounds
        self.method = TRANSFORMS[field.bounds.transform]
        self.values = columns[rows] = self.method.forward(self.prior, field.bounds)

    def physical(self, rows: Indices, values: Array) -> Array:
        """The inverse of some `values`, which stand at some of its `rows`."""
        prior = self.prior[np.searchsorted(self.rows, rows)]
        return self.method.inverse(values, self.bounds, np.sort(prior, axis=1))

    def undo(self, columns: Array) -> None:
        """A value that has not changed gets its old bits back."""
        now = columns[self.rows]
        columns[self.rows] = np.where(now == self.values, self.prior, self.physical(self.rows, now))


class Transforms(Stage[list[list[_Image]]]):
    """Its result has the images of each field: of the forecast, and then of a smoother's past."""

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.cycle.observations) > 0

    def before(self, analysis: Analysis) -> tuple[Analysis, list[list[_Image]]]:
        ensemble, cycle = analysis.ensemble, analysis.cycle
        domain, physical = cycle.domain, None
        if cycle.observations.observer.operator.sample:  # which then needs no transposition
            physical = ensemble.physical_states(domain)
        fields = list(_by_field(domain.layout, domain.items))
        cycle.warnings += _logarithms_of_nothing(ensemble, domain, fields)
        times = [[_Image(each, *own) for own in fields] for each in _at_each_time(ensemble, domain)]
        ensemble.mark_transformed(partial(_inverse, domain, times[0]), physical)
        if Trait.ON_TILES not in analysis.method.traits:
            cycle = replace(cycle, observations=_undoing(cycle, times[0]))
        return replace(analysis, cycle=cycle), times

    def after(self, analysis: Analysis, result: list[list[_Image]]) -> None:
        ensemble = analysis.ensemble
        for each, images in zip(
            _at_each_time(ensemble, analysis.cycle.domain), result, strict=True
        ):
            for image in images:
                image.undo(each)
        ensemble.mark_transformed(None)


def _logarithms_of_nothing(
    ensemble: Ensemble, domain: Domain, fields: list[tuple[Field, Indices]]
) -> list[str]:
    """In the logarithm, members on the bound lie so far off that increments explode."""
    columns, warnings = ensemble.columns_to_change(domain), []
    for field, rows in fields:
        if field.bounds.transform == "log":
            counts = [
                np.count_nonzero(columns[rows] <= field.bounds.minimum),
                len(rows) * ensemble.size,
            ]
            on_bound, values = ensemble.comm.sum_counts(np.array(counts))
            if on_bound > _MOSTLY_NOTHING * values:
                warnings.append(
                    f"many values of '{field.name}' lie on its minimum, where a logarithm can blow "
                    f'the analysis up. Set variables.{field.name}.transform = "quantile", or "none"'
                )
    return warnings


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

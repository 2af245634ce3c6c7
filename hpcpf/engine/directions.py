"""Analysing directions, for which 359° lies beside 1°.

Each member's value is moved by whole turns to lie within half a turn of the ensemble's mean there,
and each observation likewise beside its prediction. The filter then sees plain numbers.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import sum_over_particles
from hpcpf.filters.traits import Trait
from hpcpf.formats.directions import beside
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.batch import Observations


@dataclass(frozen=True)
class _Unwrapped:
    field: Field
    #: this rank's members, as they came and as the filter gets them
    prior: Array
    values: Array
    #: the ensemble's mean
    centre: Array
    #: where its range starts: at zero, or half a turn below
    start: float


@dataclass(frozen=True)
class _Moved:
    fields: list[_Unwrapped]
    #: what was added to each observation
    shifts: Array


class Directions(Stage[_Moved]):
    def before(self, analysis: Analysis) -> tuple[Analysis, _Moved]:
        ensemble, cycle, batch = analysis.ensemble, analysis.cycle, analysis.batch
        layout = cycle.domain.layout
        fields = [_unwrap(ensemble, layout, field) for field in layout.analysed if field.period]
        shifts = np.zeros(len(batch.observations.values))
        truth = None if batch.truth is None else batch.truth.copy()
        for each in fields:
            own = layout.slices[each.field.name]
            shifts += _shifts(analysis, each, own)
            if truth is not None:
                truth[own] = beside(truth[own], each.centre, each.field.period)
        whole = Observations(batch.observations.observer, batch.observations.values + shifts)
        offered = replace(cycle.observations, values=whole.values[~batch.withheld])
        batch, cycle = (
            replace(batch, observations=whole, truth=truth),
            replace(cycle, observations=offered),
        )
        return replace(analysis, batch=batch, cycle=cycle), _Moved(fields, shifts)

    def after(self, analysis: Analysis, result: _Moved) -> None:
        """A value that has not changed gets its old bits back."""
        states, layout = analysis.ensemble.states, analysis.cycle.domain.layout
        for each in result.fields:
            now = states[:, layout.slices[each.field.name]]
            wrapped = each.start + (now - each.start) % each.field.period
            now[:] = np.where((now == each.values) | ~each.field.water, each.prior, wrapped)
        screened = analysis.findings.screened
        if screened and screened.moments is not None:
            screened.moments[:, ::2] -= result.shifts[:, None]


def _unwrap(ensemble: Ensemble, layout: Layout, field: Field) -> _Unwrapped:
    values = ensemble.states[:, layout.slices[field.name]]
    prior, scale = values.copy(), 2 * np.pi / field.period
    terms = (np.nan_to_num([np.sin(scale * row), np.cos(scale * row)]) for row in prior)
    sums = sum_over_particles(ensemble.comm, ensemble.partition, terms, 2 * field.size).reshape(
        2, -1
    )
    signed = ensemble.comm.anyone(bool(((prior < 0) & field.water).any()))
    start = -field.period / 2 if signed else 0.0
    centre = start + (np.arctan2(*sums) / scale - start) % field.period
    values[:] = np.where(field.water, beside(prior, centre, field.period), prior)
    return _Unwrapped(field, prior, values.copy(), centre, start)


def _shifts(analysis: Analysis, unwrapped: _Unwrapped, own: slice) -> Array:
    """What brings the field's observations beside their predictions.

    A prediction is off by a constant if the points that it is read from lie across the seam.
    """
    observations, period = analysis.batch.observations, unwrapped.field.period
    network, layout = observations.observer.network, analysis.cycle.domain.layout
    shifts, number = (
        np.zeros(len(observations.values)),
        layout.variables.index(unwrapped.field.name),
    )
    rows = network.layout.layer_fields[network.stencils.layers] == number
    rows &= network.weights.any(axis=1) & _is_plain(analysis)
    if analysis.ensemble.comm.anyone(bool(rows.any())) and _looks_ahead(analysis):
        analysis.cycle.remarks.append(
            f"'{unwrapped.field.name}' is a direction, which is unwrapped for the analysis but not "
            "during the forecast, where this filter or the window uses its observations too. Near "
            "the seam of its range they mislead. Observe the vector's components instead"
        )
    carried = rows & (network.elements[:, 0] >= layout.state_size)
    predictions = analysis.ensemble.states[:, (columns := network.elements[carried, 0])]
    analysis.ensemble.states[:, columns] = beside(predictions, observations.values[carried], period)
    rows &= ~carried
    corners, weights = unwrapped.centre[network.elements[rows] - own.start], network.weights[rows]
    main = np.take_along_axis(corners, weights.argmax(axis=1)[:, None], axis=1)
    aligned = beside(corners, main, period)
    values = observations.values[rows]
    near = beside(values, (weights * aligned).sum(axis=1), period)
    shifts[rows] = near - values + (weights * (corners - aligned)).sum(axis=1)
    return shifts


def _is_plain(analysis: Analysis) -> Mask:
    """The observations that are of the value itself, and of no function of it."""
    observer = analysis.batch.observations.observer
    parts = getattr(observer.operator, "parts", ())
    if not parts:
        return np.full(observer.network.size, observer.operator.linear)
    return np.array([part.linear for part in parts])[observer.network.stencils.sets]


def _looks_ahead(analysis: Analysis) -> bool:
    return Trait.STEPS_MODEL in analysis.method.traits or analysis.batch.steps is not None

"""Putting values back on their variable's bounds."""

import math

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.shares import balance_columns, balance_rows
from hpcpf.ensemble.transposition import Domain
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.kernels.compiled import kernel


def clip(ensemble: Ensemble, domain: Domain) -> int:
    """In whichever form the values are. Returns how many of all ranks were outside."""
    layout = domain.layout
    if not layout.has_bounds:
        return 0
    if ensemble.has_rows:
        count = balance_rows(ensemble.states, layout) + _clip_rows(ensemble.states, layout)
    else:
        count = clip_columns(ensemble.columns_to_change(domain), domain.items, layout)
    return ensemble.comm.total(count)


def clip_columns(columns: Array, elements: Indices, layout: Layout) -> int:
    """`clip` in place, for a row of values at each of `elements`. They may have a middle axis."""
    if not layout.has_bounds:
        return 0
    bounds = np.array([(field.bounds.minimum, field.bounds.maximum) for field in layout], float)
    fields = layout.layer_fields[layout.split(elements)[0]]
    flat = columns.reshape(len(columns), math.prod(columns.shape[1:]))
    return balance_columns(flat, elements, layout) + _clip(flat, fields, bounds)


def _clip_rows(states: Array, layout: Layout) -> int:
    count = 0
    for field in (field for field in layout.analysed if field.bounds):
        low, high = field.bounds.minimum, field.bounds.maximum
        values = states[:, layout.slices[field.name]]
        outside = ((values < low) | (values > high)) & np.isfinite(values)
        if field.wet is not None:
            outside &= field.wet.ravel()
        values[outside] = np.clip(values[outside], low, high)
        count += int(outside.sum())
    return count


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

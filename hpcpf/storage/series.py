"""series.nc: what a program's members have simulated at every step, with their weights."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from hpcpf.kernels.arrays import Array, Indices
from hpcpf.storage.dates import Dating, add_dates
from hpcpf.storage.files import new_netcdf
from hpcpf.storage.variables import add_axis, add_variable

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
#: For the forecast and the analysis: the ending of their names, and what they are weighed by.
_STAGES = (("_forecast", "before its cycle's observations"), ("", "with its cycle's observations"))


def write_series(
    path: Path,
    times: Array,
    cycles: Indices,
    units: Mapping[str, str],
    stages: Array,
    dating: Dating | None,
) -> None:
    """The axes of `stages` are as in `SeriesRecord`, and `units` has each variable in turn."""
    with new_netcdf(path, "The members' simulated series") as dataset:
        add = partial(add_variable, dataset)
        add_axis(dataset, "time", "model time at the step's end", times)
        add_axis(dataset, "realization", "particle", np.arange(stages.shape[2]))
        add_axis(dataset, "quantile", "probability", np.array(QUANTILES))
        add("cycle", ("time",), "analysis cycle, counted from 1", cycles)
        for (suffix, when), stage in zip(_STAGES, stages, strict=False):
            weights, members = stage[..., -1], ("time", "realization")
            add(f"weight{suffix}", members, f"each particle's weight, {when}", weights)
            for k, (name, unit) in enumerate(units.items()):
                values, own = stage[..., k], f"{name}{suffix}"
                mean = (weights * values).sum(axis=1)
                spread = np.sqrt((weights * (values - mean[:, None]) ** 2).sum(axis=1))
                add(own, members, f"each particle's {name}, {when}", values, unit)
                add(f"{own}_mean", ("time",), f"mean of {name}, {when}", mean, unit)
                meaning = f"standard deviation of {name}, {when}"
                add(f"{own}_spread", ("time",), meaning, spread, unit)
                found = np.where(np.isnan(mean)[:, None], np.nan, _quantiles(values, weights))
                along = ("time", "quantile")
                add(f"{own}_quantile", along, f"quantiles of {name}, {when}", found, unit)
        add_dates(dataset, dating)


def _quantiles(values: Array, weights: Array) -> Array:
    """In each row, the least value up to which the weights reach each of the `QUANTILES`."""
    order = np.argsort(values, axis=1, kind="stable")
    reached = np.take_along_axis(weights, order, 1).cumsum(axis=1)
    firsts = np.column_stack([(reached >= each - 1e-12).argmax(axis=1) for each in QUANTILES])
    return np.take_along_axis(values, np.take_along_axis(order, firsts, 1), 1)

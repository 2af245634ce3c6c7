"""Small priors whose values are known, and what observations were compared with in them."""

import warnings

import numpy as np
import xarray as xr

import hpcpf

LAT, LON = np.arange(40.0, 46), np.arange(10.0, 17)
AXES = {"lat": LAT, "lon": LON}
PLANE = ("lat", "lon")
#: Four members, whose mean is the field itself.
OFFSETS = np.array([-0.3, -0.1, 0.1, 0.3])


def members(values, dimensions, **attributes):
    values = np.asarray(values, float)
    return ("realization", *dimensions), np.add.outer(OFFSETS, values), attributes


def everywhere(column):
    """The same column, or value, at all points."""
    return np.multiply.outer(np.asarray(column, float), np.ones((len(LAT), len(LON))))


def prior(coordinates=None, **variables):
    return xr.Dataset(variables, AXES | (coordinates or {}))


def analysed(dataset, names, settings=None, method="none", **columns):
    count = max(np.size(column) for column in columns.values())
    rows = {"lat": 42.0, "lon": 12.0, "value": 0.0, "error_std": 1e4} | columns
    rows = {name: np.broadcast_to(column, count) for name, column in rows.items()}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return hpcpf.analyse(dataset, names, rows, method, settings)


def predicted(analysis):
    """The ensemble's mean prediction of each observation, or its status if it was not used."""
    feedback = analysis.feedback
    means = np.round(np.asarray(feedback["value"] - feedback["forecast_departure"]), 6)
    return [
        m if s == "used" else s for m, s in zip(means.tolist(), feedback["status"], strict=True)
    ]


def warnings_of(analysis):
    return analysis.summary["warnings"]

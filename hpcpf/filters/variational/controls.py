"""Running the model through a window again, from a start that an analysis has changed.

If that is `bounded`, its values are first put back on their variables' bounds.
"""

import numpy as np

from hpcpf.ensemble.bounds import clip
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.columns import inflate
from hpcpf.filters.cycle import Cycle, Window
from hpcpf.kernels.arrays import Array


def first_controls(
    ensemble: Ensemble, cycle: Cycle, window: Window, inflation: float, bounded: bool = False
) -> Array:
    """The inflated columns of the window's start, beside those of what the forecast had added.

    Both are transformed alike, so that a linear model gives the Kalman filter's analysis.
    """
    parts = [cycle.domain.to_columns(_lengthened(window.start, cycle))]
    if not window.repeats_forecast:
        forecast = ensemble.states
        rerun(ensemble, cycle, window, parts[0][:, None], bounded)
        parts.append(cycle.domain.to_columns(forecast - ensemble.states))
        ensemble.states = forecast
    return np.stack([inflate(part, inflation) for part in parts], axis=1)


def rerun(
    ensemble: Ensemble, cycle: Cycle, window: Window, controls: Array, bounded: bool = False
) -> None:
    """Make the ensemble the forecast from these `controls`."""
    states = _lengthened(window.start, cycle)
    cycle.domain.to_rows(np.ascontiguousarray(controls[:, 0]), states)
    ensemble.states = np.ascontiguousarray(states[:, : window.start.shape[1]])
    if bounded:
        clip(ensemble, cycle.domain.state)
    window.run(ensemble)
    if controls.shape[1] > 1:
        added = np.zeros_like(ensemble.states)
        cycle.domain.to_rows(np.ascontiguousarray(controls[:, 1]), added)
        ensemble.states += added


def _lengthened(states: Array, cycle: Cycle) -> Array:
    """A copy, with room for the predictions that the state may carry at the analysis."""
    return np.pad(states, ((0, 0), (0, cycle.domain.tiling.size - states.shape[1])))

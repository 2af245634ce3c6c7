"""Someone's own model, held to the protocol."""

import math
import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from hpcpf.errors import InputError, PluginErrors, RunError
from hpcpf.geometry.grid import Grid, state_shapes
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array

_RESERVED = ("time", "cycle", "realization", "log_weight")


class UserModel:
    """Steps in place, checks what comes back, and blames failures on the model's `file`."""

    def __init__(self, inner: Any, file: str) -> None:
        self.inner, self.name = inner, type(inner).__name__
        self._labelled = PluginErrors(f"the model {self.name}", file)
        for part in ("grid", "initial_state", "step"):
            if part not in dir(inner):
                raise InputError(
                    f"the model {self.name} has no `{part}`. It needs grid, initial_state and step."
                )
        with PluginErrors(f"the model {self.name}", file, InputError):
            self.grid: Grid | Layout = inner.grid() if callable(inner.grid) else inner.grid
            dt: Any = getattr(inner, "dt", 1.0)
        if not isinstance(self.grid, Grid | Layout):
            raise InputError(
                f"{self.name}.grid must be an hpcpf.Grid or come from hpcpf.describe, not "
                f"{self.grid!r:.60}."
            )
        if not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
            raise InputError(f"{self.name}.dt must be a number greater than 0, not {dt!r:.60}.")
        self.dt = float(dt)
        self.linear = getattr(inner, "linear", False) is True
        self._check_names()
        if hasattr(inner, "tangent") != hasattr(inner, "adjoint"):
            raise InputError(
                f"the model {self.name} needs both `tangent` and `adjoint`, or neither."
            )
        if hasattr(inner, "tangent"):
            self.tangent = partial(self._derivative, "tangent")
            self.adjoint = partial(self._derivative, "adjoint")

    def initial_state(self, rng: np.random.Generator) -> Array:
        with self._labelled:
            state = self.inner.initial_state(rng)
            by_name = isinstance(state, Mapping)
            state = (
                {n: np.array(state[n], float) for n in self.grid.variables}
                if by_name
                else np.array(state, float)
            )
        layout = Layout.of(self.grid)
        if by_name:
            state = np.concatenate([self._flat(field, state[field.name]) for field in layout])
        shapes = state_shapes(self.grid) if isinstance(self.grid, Grid) else [(layout.state_size,)]
        if state.shape not in shapes:
            raise InputError(
                f"{self.name}.initial_state returned the shape {state.shape}. Its grid needs "
                f"{' or '.join(map(str, shapes[:2]))}, or a mapping of each variable to its values."
            )
        state = state.ravel()
        if layout.active is not None:
            state[np.isnan(state) & ~layout.active] = 0.0
        if not np.isfinite(state).all():
            raise InputError(f"{self.name}.initial_state returned NaN or infinity. Use 0 on land.")
        return np.asarray(state)

    def _flat(self, field: Field, values: Array) -> Array:
        if values.shape != (shape := tuple(field.sizes.values())):
            raise InputError(
                f"{self.name}.initial_state gave '{field.name}' the shape {values.shape}, not "
                f"{shape}."
            )
        return field.flat(values)

    def step(self, states: Array, time: float) -> None:
        with self._labelled:
            result = self.inner.step(states, time)
            if result is None:
                return
            result = np.asarray(result, float)
        if result.shape != states.shape:
            raise RunError(
                f"{self.name}.step was given the shape {states.shape}, a row for each particle, "
                f"and returned {result.shape}. Return the same shape, or work in place."
            )
        states[:] = result

    def _derivative(self, method: str, states: Array, vectors: Array, time: float) -> Array:
        states, vectors = np.broadcast_to(states, vectors.shape).copy(), vectors.copy()
        with self._labelled:
            result = getattr(self.inner, method)(states, vectors, time)
            result = vectors if result is None else np.ascontiguousarray(result, float)
        if result.shape != vectors.shape:
            raise RunError(
                f"{self.name}.{method} must return the shape {vectors.shape}, not {result.shape}."
            )
        return result

    def _check_names(self) -> None:
        """They become the names of variables in NetCDF files."""
        grid = self.grid
        axes: set[str] = set()
        for field in Layout.of(grid):
            axes.update(field.sizes)
            if not field.auxiliary:
                axes.update(field.points.coordinates)
        for name in (*grid.variables, *sorted(axes)):
            if not name.isidentifier() or name in _RESERVED or name in axes & set(grid.variables):
                raise InputError(
                    f"{self.name}.grid cannot use the name '{name}'. Use letters, digits and "
                    f"underscores, each name once, and none of {', '.join(_RESERVED)}."
                )

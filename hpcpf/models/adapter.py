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
from hpcpf.models.base import Model
from hpcpf.options import suggest

_RESERVED = ("time", "cycle", "realization", "log_weight")
_OF_OBSERVATIONS = ("log_likelihood", "observe")
_OF_RANDOM = ("initialise", "log_transition")


class UserModel:
    """Steps in place, checks what comes back, and blames failures on the model's `file`."""

    def __init__(self, inner: Any, file: str) -> None:
        self.inner, self.name = inner, type(inner).__name__
        self.labelled = PluginErrors(f"the model {self.name}", file)
        offered = {name for name in dir(inner) if not _is_stub(inner, name)}
        #: whether it has `simulate` and no `step`. Only then are all its other methods heeded
        self.is_random = "simulate" in offered and "step" not in offered
        self._methods = offered & {*_OF_OBSERVATIONS, *(_OF_RANDOM if self.is_random else ())}
        if "initialise" in self._methods:
            offered.add("initial_state")
        for part in ("grid", "initial_state", "simulate" if self.is_random else "step"):
            if part not in offered:
                raise InputError(
                    f"the model {self.name} has no `{part}`. It needs grid, initial_state and "
                    "step, or grid, initialise and simulate."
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
        self.linear = getattr(inner, "linear", False) is True and not self.is_random
        self._check_names()
        #: the elements of each variable that is set to zero after a time of observation
        self.accumulators = self._accumulators() if self.is_random else []
        if self.is_random:
            return
        if hasattr(inner, "tangent") != hasattr(inner, "adjoint"):
            raise InputError(
                f"the model {self.name} needs both `tangent` and `adjoint`, or neither."
            )
        if hasattr(inner, "tangent"):
            self.tangent = partial(self._derivative, "tangent")
            self.adjoint = partial(self._derivative, "adjoint")

    def has(self, method: str) -> bool:
        """Of those that a model may lack."""
        return method in self._methods

    def initial_state(self, rng: np.random.Generator) -> Array:
        with self.labelled:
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
        self._change("step", states, time)

    def simulate(self, states: Array, at: Any) -> None:
        self._change("simulate", states, at)

    def initialise(self, states: Array, at: Any) -> None:
        states[:] = 0.0
        self._change("initialise", states, at)
        if (active := Layout.of(self.grid).active) is not None:
            states[np.isnan(states) & ~active] = 0.0
        if not np.isfinite(states).all():
            raise RunError(f"{self.name}.initialise gave NaN or infinity. Check its parameters.")

    def reset_accumulators(self, states: Array) -> None:
        for elements in self.accumulators:
            states[:, elements] = 0.0

    def of_observations(self, method: str, states: Array, points: Any, at: Any) -> Array:
        """What `log_likelihood` or `observe` gives. It may not change the states."""
        with self.labelled:
            result = np.asarray(getattr(self.inner, method)(_read_only(states), points, at), float)
        if result.shape != (shape := (len(states), len(points))):
            raise RunError(
                f"{self.name}.{method} must return a row for each state and a column for each "
                f"observation, which is the shape {shape}, and returned {result.shape}. Give "
                "arrays of one value a row a second axis, as in x[:, None]."
            )
        return result

    def log_transition(self, before: Array, after: Array, at: Any) -> Array:
        with self.labelled:
            result = self.inner.log_transition(_read_only(before), _read_only(after), at)
            result = np.asarray(result, float)
        if result.shape != (len(before),) or not (result < np.inf).all():
            raise RunError(
                f"{self.name}.log_transition must return a number or -inf for each of its "
                f"{len(before)} rows. It returned NaN or the shape {result.shape}."
            )
        return result

    def _change(self, method: str, states: Array, when: Any) -> None:
        with self.labelled:
            result = getattr(self.inner, method)(states, when)
            if result is None or result is states:
                return
            result = np.asarray(result, float)
        if result.shape != states.shape:
            raise RunError(
                f"{self.name}.{method} was given the shape {states.shape}, a row for each "
                f"particle, and returned {result.shape}. Return the same shape, or work in place."
            )
        states[:] = result

    def _accumulators(self) -> list[slice]:
        names, slices = getattr(self.inner, "accumulators", ()), Layout.of(self.grid).slices
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in slices:
                cure = suggest(str(name), slices, "Its grid has")
                raise InputError(f"{self.name}.accumulators has {name!r:.40}. {cure}")
        return [slices[name] for name in names]

    def _derivative(self, method: str, states: Array, vectors: Array, time: float) -> Array:
        states, vectors = np.broadcast_to(states, vectors.shape).copy(), vectors.copy()
        with self.labelled:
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
                    f"underscores, and none of {', '.join(_RESERVED)}. Variables and the axes, "
                    f"which are {', '.join(sorted(axes)) or 'none'}, need different names."
                )


def _is_stub(model: Any, name: str) -> bool:
    """Whether it only inherits that method from the protocol."""
    return (
        name in ("step", "initial_state") and getattr(type(model), name, None) is vars(Model)[name]
    )


def _read_only(states: Array) -> Array:
    view = states.view()
    view.flags.writeable = False
    return view

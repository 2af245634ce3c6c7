"""A model with the Basic Model Interface of CSDMS (Hutton, Piper and Tucker 2020).

That cannot set a model's time, so each member needs an instance of its own. But if the variables
hold all of the state, any instance that stands at the right time will do. So they are kept by their
time, and one that is behind is stepped up to where it is needed.
"""

import os
import pkgutil
import runpy
import sys
import weakref
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError, PluginErrors
from hpcpf.formats.states.datasets import layout_of
from hpcpf.formats.states.settings import Reading
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.options import option, suggest

#: The check for hidden state compares instances after so many steps.
_TRIAL_STEPS = 2


@dataclass(frozen=True)
class Bmi:
    """A Python class with the Basic Model Interface."""

    component: str = option("", "the class, as `package.module:Class` or `file.py:Class`")
    config: str = option("", "the file that its `initialize` gets")
    variables: tuple[str, ...] = option((), "the names of all that lasts from step to step")

    def __post_init__(self) -> None:
        if ":" not in self.component or not self.variables:
            raise InputError(
                'a bmi model needs model.component, as in "heat:BmiHeat", and the names of its '
                "state in model.variables."
            )
        if self.config and not os.path.exists(self.config):
            raise InputError(f"model.config: there is no file {self.config}. Check its path.")

    @property
    def dt(self) -> float:
        return self._instances.dt

    @property
    def grid(self) -> Grid | Layout:
        return self._instances.layout

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self._instances.first.copy()

    def step(self, states: Array, time: float) -> None:
        instances = self._instances
        steps = (time - instances.start) / instances.dt
        if round(steps) < 0 or abs(steps - round(steps)) > 1e-3:
            raise InputError(
                f"{self.component} starts at its time {instances.start:g}, and has no step from "
                f"{time:g}. Set run.start_time = {instances.start:.15g}."
            )
        with instances.labelled:
            for state in states:
                instances.step(state, round(steps))

    @cached_property
    def _instances(self) -> "_Instances":
        return _Instances(self)


class _Instances:
    def __init__(self, settings: Bmi) -> None:
        self.name, self.config, self.names = settings.component, settings.config, settings.variables
        self._class, file = _load(settings.component)
        self.labelled = PluginErrors(f"the component {self.name}", file)
        #: by the steps that they have taken
        self._idle: dict[int, list[Any]] = defaultdict(list)
        weakref.finalize(self, _finalize, self._idle)
        with PluginErrors(f"the component {self.name}", file, InputError):
            one = self._take(0)
            self._require_names(one)
            self.start, self.dt = float(one.get_current_time()), float(one.get_time_step())
            if not self.dt > 0:
                raise InputError(f"{self.name} has the time step {self.dt:g}. Set one in its file.")
            self._buffers = {name: _buffer(one, name) for name in self.names}
            if not any(buffer.dtype.kind == "f" for buffer in self._buffers.values()):
                raise InputError(
                    "model.variables are all whole numbers, which cannot hold an analysis. Wrap "
                    f"{self.name} in a model of your own, with `simulate`."
                )
            self.layout = self._layout(one)
            self.first = np.empty(self.layout.state_size)
            self._get(one, self.first)
            self._disturbed = self.first * (
                1 + 0.01 * np.random.default_rng(0).random(len(self.first))
            )
            self._disturbed += 0.01 * (not self.first.any())
            self._require_no_hidden_state(one, self._take(0))
            self._witness, self._witnessed = self._take(0), 0
            weakref.finalize(self, _finalize, {0: [self._witness]})

    def step(self, state: Array, steps: int) -> None:
        """In place, from the time after so many steps."""
        instance, before = self._take(steps), state.copy()
        self._advance(instance, state)
        if steps >= self._witnessed:
            self._ask_witness(before, state, steps)
        if abs(instance.get_current_time() - self.start - (steps + 1) * self.dt) > 0.01 * self.dt:
            raise InputError(
                f"{self.name} stands at time {instance.get_current_time():g} after {steps + 1} "
                f"steps of {self.dt:g}. Give it steps of one length, and a later end, in its file."
            )
        self._idle[steps + 1].append(instance)

    def _ask_witness(self, before: Array, after: Array, steps: int) -> None:
        """One more instance, with another past, must step as a member does every second time."""
        for _ in range(self._witnessed, steps):
            self._witness.update()
        self._witnessed, own = steps + 1, before if steps % 2 else self._disturbed.copy()
        self._advance(self._witness, own)
        if steps % 2:
            self._require_same(own, after)

    def _take(self, steps: int) -> Any:
        done = max((k for k in self._idle if k <= steps), default=None)
        if done is None:
            instance, done = self._class(), 0
            instance.initialize(self.config or None)
        else:
            instance = self._idle[done].pop()
            if not self._idle[done]:
                del self._idle[done]
        for _ in range(done, steps):
            instance.update()
        return instance

    def _advance(self, instance: Any, state: Array) -> None:
        for name, values in self.layout.fields(state[None]).items():
            instance.set_value(name, values.astype(self._buffers[name].dtype).ravel())
        instance.update()
        self._get(instance, state)

    def _get(self, instance: Any, state: Array) -> None:
        for name, values in self.layout.fields(state[None]).items():
            instance.get_value(name, self._buffers[name])
            values[...] = self._buffers[name].reshape(values.shape)

    def _require_names(self, instance: Any) -> None:
        known = dict.fromkeys([*instance.get_input_var_names(), *instance.get_output_var_names()])
        for name in (name for name in self.names if name not in known):
            raise InputError(
                f"model.variables has '{name}', which {self.name} lacks. "
                f"{suggest(name, known, 'It has')}"
            )

    def _require_no_hidden_state(self, one: Any, other: Any) -> None:
        """Two instances step different states, and then the same."""
        states = np.array([self.first, self._disturbed])
        for _ in range(_TRIAL_STEPS):
            self._advance(one, states[0])
            self._advance(other, states[1])
        if np.array_equal(*states):
            raise InputError(
                f"{self.name} forgets what set_value gives it for model.variables, so no analysis "
                "would reach it. Name the variables that it steps from."
            )
        states[1] = states[0]
        self._advance(one, states[0])
        self._advance(other, states[1])
        _finalize({0: [one, other]})
        self._require_same(*states)

    def _require_same(self, one: Array, other: Array) -> None:
        for name, (a, b) in self.layout.fields(np.array([one, other])).items():
            if not np.array_equal(a, b, equal_nan=True):
                raise InputError(
                    f"{self.name} has hidden state or is random: two instances that were given the "
                    f"same state differ in '{name}' after a step. Add all that lasts from step to "
                    "step to model.variables."
                )

    def _layout(self, instance: Any) -> Layout:
        import xarray as xr

        if all(len(buffer) == 1 for buffer in self._buffers.values()):
            return Layout.of(Grid((), variables=self.names))
        dataset, places = xr.Dataset(), dict[tuple[int, str], str]()
        for name, buffer in self._buffers.items():
            place = instance.get_var_grid(name), instance.get_var_location(name)
            suffix = places.setdefault(place, f"_{len(places)}" if places else "")
            axes = _axes(instance, name, len(buffer))
            coordinates = {
                f"{axis}{suffix}": (f"{along}{suffix}", values, {"axis": axis.upper()})
                for axis, (along, values) in axes.items()
            }
            sizes = {along: len(values) for along, values, _ in coordinates.values()}
            instance.get_value(name, buffer)
            values = np.array(buffer, float).reshape(*sizes.values())
            dataset[name] = xr.DataArray(values, coordinates, list(sizes))
        return layout_of(dataset, self.names, (), Reading(), {})


def _axes(instance: Any, name: str, size: int) -> dict[str, tuple[str, Array]]:
    """By coordinate, the dimension that it lies along and its values."""
    grid = instance.get_var_grid(name)
    kind, rank = instance.get_grid_type(grid), instance.get_grid_rank(grid)
    names, axes = "zyx"[3 - rank :], dict[str, tuple[str, Array]]()
    if kind in ("uniform_rectilinear", "rectilinear"):
        shape, spacing, origin = np.zeros(rank, np.int32), np.zeros(rank), np.zeros(rank)
        instance.get_grid_shape(grid, shape)
        if kind == "uniform_rectilinear":
            instance.get_grid_spacing(grid, spacing)
            instance.get_grid_origin(grid, origin)
        for k, axis in enumerate(names if shape.prod() == size else ""):
            axes[axis] = axis, origin[k] + spacing[k] * np.arange(shape[k])
            if kind == "rectilinear":
                getattr(instance, f"get_grid_{axis}")(grid, axes[axis][1])
    elif rank == 2 and instance.get_var_location(name) == "node":
        for axis in names:
            axes[axis] = "node", np.zeros(size)
            getattr(instance, f"get_grid_{axis}")(grid, axes[axis][1])
    if not axes:
        raise InputError(
            f"the component does not say where the {size:,} values of '{name}' lie. hpcpf takes "
            "single numbers, or fields on the nodes of a rectangle or of a plane mesh. Wrap it in "
            "a model of your own."
        )
    return axes


def _buffer(instance: Any, name: str) -> np.ndarray:
    kind = np.dtype(instance.get_var_type(name))
    return np.zeros(instance.get_var_nbytes(name) // kind.itemsize, kind)


def _load(component: str) -> tuple[Any, str]:
    """The class, and its file."""
    source, _, name = component.rpartition(":")
    if source.endswith(".py") and not os.path.isfile(source):
        raise InputError(f"model.component: there is no file {source}. Check its path.")
    with PluginErrors(f"loading model.component {component}", source, InputError):
        if source.endswith(".py"):
            found = runpy.run_path(source).get(name)
        else:
            found = pkgutil.resolve_name(component)
            source = getattr(sys.modules.get(found.__module__), "__file__", None) or source
    if not hasattr(found, "get_value"):
        raise InputError(f"model.component: {component} is no class with BMI's methods. Name one.")
    return found, source


def _finalize(idle: dict[int, list[Any]]) -> None:
    for instance in (instance for instances in idle.values() for instance in instances):
        with suppress(Exception):  # the results are whole by now
            instance.finalize()

"""The land that an ensemble's own values reveal: missing values, and constants that are no data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.parallel.ensemble import Ensemble

#: A constant that fills less than this part of a field is not taken for its land.
_LEAST_LAND = 0.005


def first_member(ensemble: Ensemble) -> Array:
    comm, states = ensemble.comm, ensemble.states
    return comm.broadcast(states[0].copy() if comm.is_root else np.empty(states.shape[1]))


def missing_in_all(ensemble: Ensemble, layout: Layout, origin: Callable[[int], str]) -> Mask:
    """Where the members are NaN, in which they must agree. `origin` names a member's source."""
    comm, states = ensemble.comm, ensemble.states
    missing = np.isnan(first_member(ensemble))
    active = np.ones(len(missing), bool) if layout.active is None else layout.active
    agree = not any(((np.isnan(state) != missing) & active).any() for state in states)
    if comm.sum_counts(np.array([int(not agree)]))[0]:  # the majority says who is at fault
        missing = 2 * comm.sum_counts(np.isnan(states).sum(axis=0)) > ensemble.size

    def check() -> None:
        for member, state in zip(ensemble.mine, states, strict=True):
            wrong = ((np.isnan(state) != missing) | (abs(state) > 1e30)) & active
            if wrong.any():
                element = int(wrong.argmax())
                name = layout.variables[
                    layout.layer_fields[layout.split(np.array([element]))[0][0]]
                ]
                fault = (
                    "is huge"
                    if abs(state[element]) > 1e30
                    else "differs from the other members in what is missing or huge"
                )
                raise InputError(
                    f"{origin(member)}: '{name}' of member {member} {fault}, at {wrong.sum():,} of "
                    "its values. All need the same land, marked by _FillValue, missing_value or "
                    "NaN."
                )

    comm.together(check)
    return np.asarray(missing & active)


def same_in_all(ensemble: Ensemble, first: Array) -> Mask:
    differs = np.zeros(len(first), bool)
    for state in ensemble.states:
        differs |= state != first
    if ensemble.size == 1:
        return differs & False
    return ensemble.comm.sum_counts(differs.astype(np.int64)) == 0


@dataclass(frozen=True)
class Undeclared:
    """What is found of a field's land where no mask declares any."""

    land: Mask | None = None
    source: str = ""
    warning: str = ""


def undeclared_land(
    field: Field, values: Array, same: Mask, possible: Sequence[tuple[str, Mask]]
) -> Undeclared:
    """`values` are one member's, with a row for each layer and NaN on the land that is known.

    One of the `possible` masks is the field's if all members hold one constant on one side of it.
    """
    known = np.isfinite(values)
    for name, mask in possible:
        for dry in (~mask & known, mask & known):
            if dry.any() and same[dry].all() and not np.ptp(values[dry]) and not same[known].all():
                return Undeclared(dry, name)
    if found := _constant(field, values, same):
        return found
    for name, mask in possible:
        if name.lower() == "mask" and (~mask & known).any() and (mask & known).any():
            return Undeclared(
                warning=f"'{name}' may be the mask of '{field.name}', but is not used as that. Set "
                f'variables.{field.name}.mask to it, or to "none"'
            )
    return Undeclared()


def _constant(field: Field, values: Array, same: Mask) -> Undeclared | None:
    """A value that all members share at many points, and that the rest keep clear of.

    Ice, cloud and rain are zero over wide areas too, but come close to zero elsewhere.
    """
    known = np.isfinite(values)
    varying, fixed = values[known & ~same], values[known & same]
    if not (len(varying) and len(fixed)):
        return None
    constants, counts = np.unique(fixed, return_counts=True)
    constant, share = constants[counts.argmax()] + 0.0, counts.max() / known.sum()
    low, high, on_earth = varying.min(), varying.max(), isinstance(field.points.space, Sphere)
    apart = max(low - constant, constant - high) > 0.1 * (high - low)
    signed = constant == 0 and low < 0 < high and on_earth and not field.bounds
    is_fraction = field.bounds.minimum == constant and field.bounds.maximum < np.inf
    if share < _LEAST_LAND or counts.max() < 2 or is_fraction or not (apart or signed):
        return None
    start = f"'{field.name}' is {constant:g} in every member at {share:.0%} of its points, which"
    cure = f"Add the mask's file to prior.grid_files, or set variables.{field.name}.mask"
    if not (apart and on_earth):
        return Undeclared(warning=f"{start} look like land, but count as data. {cure}")
    warning = f'{start} are taken for land. {cure}; "none" takes them for data'
    return Undeclared(same & (values == constant), f"the constant {constant:g}", warning)

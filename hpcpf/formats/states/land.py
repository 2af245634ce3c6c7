"""The land that an ensemble's own values reveal: missing values, and constants that are no data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel
from hpcpf.parallel.ensemble import Ensemble

#: A constant that fills less than this part of a field is not taken for its land.
_LEAST_LAND = 0.005
#: Larger magnitudes stand for no value.
HUGE = 1e30


@dataclass(frozen=True)
class Comparison:
    """The first member, where all members are NaN, and where all have its value."""

    first: Array
    missing: Mask
    same: Mask


def compare_members(
    ensemble: Ensemble,
    layout: Layout,
    origin: Callable[[int], str],
    clean: Callable[[Array], bool] = lambda state: False,
) -> Comparison:
    """They must agree in what is NaN. `origin` names a member's source.

    `clean` may first turn more of a state into NaN, and says whether it has.
    """
    comm, size = ensemble.comm, ensemble.state_size
    active = np.ones(size, bool) if layout.active is None else layout.active
    first = next(ensemble.rows()).copy() if comm.is_root else np.empty(size, ensemble.precision)
    clean(comm.broadcast(first))
    differs, wrong = np.zeros(size, bool), 0
    for row, state in enumerate(ensemble.rows()):
        if clean(state):
            ensemble.keep(row, state)
        wrong += _compare(state, first, active, differs)
    if comm.sum_counts(np.array([wrong]))[0]:  # the majority says who is at fault
        counts = sum(map(np.isnan, ensemble.rows()), np.zeros(size, np.int64))
        missing = 2 * comm.sum_counts(counts) > ensemble.size
        comm.together(lambda: _blame(ensemble, layout, origin, missing, active))
    same = ~comm.any(differs) & (ensemble.size > 1)
    return Comparison(first, np.isnan(first) & active, same)


@kernel
def _compare(state: Array, first: Array, active: Mask, differs: Mask) -> int:
    """Returns how many values are huge, or NaN in just one of the two."""
    wrong = 0
    for i in range(len(state)):
        a, b = state[i], first[i]
        differs[i] |= a != b
        wrong += active[i] & (((a != a) != (b != b)) | (abs(a) > HUGE))
    return wrong


@kernel
def blank_huge(values: Array) -> int:
    """Turn huge values into NaN, and count them."""
    count = 0
    for i in range(len(values)):
        huge = abs(values[i]) > HUGE
        values[i] = np.nan if huge else values[i]
        count += huge
    return count


def _blame(
    ensemble: Ensemble, layout: Layout, origin: Callable[[int], str], missing: Mask, active: Mask
) -> None:
    for member, state in zip(ensemble.mine, ensemble.rows(), strict=True):
        huge = abs(state) > np.float64(HUGE)
        if (wrong := ((np.isnan(state) != missing) | huge) & active).any():
            element = int(wrong.argmax())
            name = layout.variables[layout.layer_fields[layout.split(np.array([element]))[0][0]]]
            fault = (
                "is huge"
                if huge[element]
                else "differs from the other members in what is missing or huge"
            )
            raise InputError(
                f"{origin(member)}: '{name}' of member {member} {fault}, at {wrong.sum():,} of its "
                "values. All need the same land, marked by _FillValue, missing_value or NaN."
            )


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

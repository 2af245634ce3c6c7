"""Observed temperatures, turned into the kind that the state holds: in situ or potential."""

from collections.abc import Sequence

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.formats.units import conversion
from hpcpf.geometry.heights import Heights
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import HEIGHT, PRESSURE
from hpcpf.intake.placing import Placing
from hpcpf.intake.rows import Rows
from hpcpf.kernels.arrays import Array
from hpcpf.observations.network import Stencils

_AIR = {"air_temperature": "in situ", "air_potential_temperature": "potential"}
_SEA = {
    "sea_water_temperature": "in situ",
    "sea_water_potential_temperature": "potential",
    "sea_water_conservative_temperature": "conservative",
}
#: θ (1 + ε q), as WRF and MPAS step it, with the vapour's mixing ratio q.
_MOIST, _EPSILON = "moist_air_potential_temperature", 461.6 / 287
#: R / cp of dry air, and the pressure to which potential temperatures refer.
_KAPPA, _REFERENCE_PASCALS = 2 / 7, 1e5
_FREEZING = 273.15
#: The ocean's mean absolute salinity, in g/kg. One g/kg off moves a temperature from 2,000 m by
#: 0.003 K.
_SALINITY = 35.16504
#: A temperature that is above this is in kelvin.
_WARMEST_CELSIUS = 100.0


def settle_temperatures(table: Table, layout: Layout, direct: Sequence[bool]) -> None:
    """Only the sets that are `direct` observe a field itself, and no function of it."""
    for rows in Rows.of_each_field(table, layout):
        wanted = rows.field.standard_name
        if wanted not in (*_AIR, *_SEA, _MOIST):
            continue
        for name, standard, some in rows.of_sets(direct).by_quantity():
            _settle(some, layout, name, standard)


def dried(
    stencils: Stencils, rows: Rows, layout: Layout, measure: str, direct: Sequence[bool]
) -> Stencils:
    """The rows' `stencils`, which read the vapour too where a dry temperature meets a moist one.

    If y is the observed θ, then θ (1 + ε q) − ε y q is linear in the state, and departs from y by
    (θ − y)(1 + ε q). That last factor is within 4% of 1.
    """
    field = rows.field
    if field.standard_name != _MOIST or not (vapour := _vapour(layout, field)):
        return stencils
    dry = np.zeros(len(rows.table), bool)
    for _, standard, some in rows.of_sets(direct).by_quantity():
        dry[some.numbers] = standard in _AIR
    if not rows.holding.anywhere(wanted := dry[rows.numbers] & rows.usable):
        return stencils
    some = rows.subset(wanted)
    theirs = Placing(Rows(rows.table, vapour, some.numbers), layout).stencils(measure)
    some.understood("humidity", f"{vapour.name} is taken out of {field.name}")
    scale = conversion(vapour.units, "1").scale
    factors = -_EPSILON * scale * (some.column("value") + field.offset)
    return stencils.combined(wanted, np.ones(len(some)), theirs, factors)


def _vapour(layout: Layout, field: Field) -> Field | None:
    wanted = "humidity_mixing_ratio", list(field.axes)
    return next((f for f in layout.analysed if (f.standard_name, list(f.axes)) == wanted), None)


def _settle(rows: Rows, layout: Layout, name: str, observed: str) -> None:
    field, wanted = rows.field, rows.field.standard_name
    if observed in _AIR and wanted == _MOIST and not _vapour(layout, field):
        rows.refuse(
            True,
            f"'{field.name}' is a moist potential temperature, which cannot be compared with "
            f"{observed} without the humidity. Add the vapour's mixing ratio to prior.variables, "
            'with variables.NAME.standard_name = "humidity_mixing_ratio" if its file gives none.',
        )
    if observed in _AIR and wanted in (*_AIR, _MOIST) and (observed != wanted or field.offset):
        _convert_air(rows, layout, observed)
    elif observed in _SEA and wanted in _SEA and observed != wanted:
        _convert_sea(rows, layout, observed)
    elif not observed and name.lower() not in ("", field.name.lower()):
        _doubt_unnamed(rows, name)


def _convert_air(rows: Rows, layout: Layout, observed: str) -> None:
    field, factors = rows.field, np.ones(len(rows))
    wanted = field.standard_name.removeprefix("moist_")
    if observed != wanted:
        pressures = np.exp(_levels_at(rows, layout, PRESSURE))
        pressures = np.where(np.isnan(own := rows.column("pressure")), pressures, own)
        rows.refuse(
            np.isnan(pressures) & rows.usable,
            f"{observed} cannot be turned into the {field.standard_name} of '{field.name}' without "
            "a pressure. Give the observations a column pressure, or name the levels' pressures "
            f"in variables.{field.name}.vertical.",
        )
        power = _KAPPA if _AIR[observed] == "in situ" else -_KAPPA
        factors = np.nan_to_num((_REFERENCE_PASCALS / pressures) ** power, nan=1.0)
    zero = _absolute_zero(rows)
    columns = rows.table.columns
    columns["value"][rows.numbers] = (rows.column("value") - zero) * factors + zero - field.offset
    columns["error_std"][rows.numbers] *= factors
    less = f" less {field.offset:g} K" if field.offset else ""
    rows.understood(observed, f"turned into {wanted}{less}")


def _convert_sea(rows: Rows, layout: Layout, observed: str) -> None:
    import gsw

    wanted, zero = rows.field.standard_name, _absolute_zero(rows) + _FREEZING
    heights = np.where(
        np.isnan(own := -rows.column("depth")), _levels_at(rows, layout, HEIGHT), own
    )
    decibars = gsw.p_from_z(-abs(heights), np.nan_to_num(rows.column("lat"), nan=45.0))
    decibars = np.where(np.isnan(decibars), rows.column("pressure") / 1e4, decibars)
    if rows.field.levels and rows.field.levels.dimension:
        rows.refuse(
            np.isnan(decibars) & rows.usable,
            f"{observed} cannot be turned into the {wanted} of '{rows.field.name}' without a "
            "depth. Give the observations a column depth.",
        )
    decibars, values = np.nan_to_num(decibars), rows.column("value") - zero
    with np.errstate(all="ignore"):
        if _SEA[observed] == "in situ":
            values = gsw.pt0_from_t(_SALINITY, values, decibars)
        elif _SEA[observed] == "conservative":
            values = gsw.pt_from_CT(_SALINITY, values)
        if _SEA[wanted] == "in situ":
            values = gsw.pt_from_t(_SALINITY, values, 0.0, decibars)
        elif _SEA[wanted] == "conservative":
            values = gsw.CT_from_pt(_SALINITY, values)
    # An absurd value stays as it is, for the checks against the forecast.
    sound = abs(values + zero - rows.column("value")) < 5
    rows.table.columns["value"][rows.numbers[sound]] = (values + zero)[sound]
    rows.understood(observed, f"turned into {wanted}")


def _doubt_unnamed(rows: Rows, name: str) -> None:
    """Of another name for the field, which may be a thermometer's reading."""
    field = rows.field
    kind = {**_AIR, **_SEA}.get(field.standard_name)
    if kind == "in situ":
        return
    if field.standard_name in _SEA:  # the two differ by about 0.1 K in each kilometre
        if not rows.holding.anywhere(1e-4 * rows.column("depth") > rows.column("error_std") / 2):
            return
        usual = "sea_water_temperature"
    else:
        usual = "air_temperature"
    rows.doubt(
        name,
        f"{rows.table.origin}: '{name}' is taken for what '{field.name}' is, "
        f'{field.standard_name}. If it is a thermometer\'s reading, set {name} = "{usual}" in '
        f'observations.standard_names; if not, set it to "{field.standard_name}"',
    )


def _levels_at(rows: Rows, layout: Layout, measure: str) -> Array:
    """The field's height or ln p at each row, or NaN. Rows that cannot be placed are left out."""
    placing, levels = Placing(rows, layout), rows.field.levels
    if not levels or measure not in levels.values:
        return np.full(len(rows), np.nan)
    stencils = placing.stencils(measure)
    read = Heights.of(layout, measure)[stencils.elements]
    return np.asarray(np.where(stencils.weights > 0, stencils.weights * read, 0.0).sum(axis=1))


def _absolute_zero(rows: Rows) -> float:
    """In the units of the rows' values, which a state's file often does not give."""
    return (
        0.0
        if rows.holding.from_all(np.median, rows.column("value")) > _WARMEST_CELSIUS
        else -_FREEZING
    )

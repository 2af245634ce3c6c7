"""What a variable's values are: its quantity, the ground below it, and the way that it points."""

import math
import re
from dataclasses import replace

import numpy as np

from hpcpf.formats.directions import WIDTHS, component_of, period_of
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.ground import ground_of
from hpcpf.formats.states.known_models import model_of
from hpcpf.formats.states.laying import on_points
from hpcpf.formats.states.settings import VariableSettings
from hpcpf.geometry.layout import Field
from hpcpf.kernels.arrays import Array

_ANGLE = "angle_of_rotation_from_east_to_x"
_NEARLY_A_TURN = 300.0


def with_meaning(field: Field, catalogue: Catalogue, entry: Entry, keys: VariableSettings) -> Field:
    model = model_of(catalogue, entry)
    known = model.standard_names.get(entry.name, "")
    name = keys.standard_name or entry.text("standard_name") or known
    name = "" if name.lower() == "none" else name
    period = keys.period
    if period is None:
        period = period_of(entry.name, name, field.units, entry.text("long_name"))
        if not period:
            _doubt_degrees(catalogue, entry, field.units)
    ground, ground_source = ground_of(catalogue, entry, field, keys.ground)
    angle, angle_source = None, ""
    if component_of(name).along_grid:
        angle, angle_source = _angle(field, catalogue, entry, model.angle)
    return replace(
        field,
        standard_name=name,
        offset=model.offsets.get(entry.name, 0.0) if name == known else 0.0,
        cell_methods=entry.text("cell_methods"),
        period=period,
        ground=ground,
        angle=angle,
        sources={**field.sources, "ground": ground_source, "angle": angle_source}
        | ({} if keys.period is None else {"period": "the settings"}),
    )


def _doubt_degrees(catalogue: Catalogue, entry: Entry, units: str) -> None:
    """Of an angle with no telling name, whose values go nearly all the way round."""
    is_width = WIDTHS.search(f"{entry.name} {entry.text('long_name')}".lower())
    if not is_width and re.fullmatch("°|deg(rees?)?", units.lower()):
        span = np.fmax.reduce(entry.values, None) - np.fmin.reduce(entry.values, None)
        if _NEARLY_A_TURN < span <= 360:
            catalogue.account.doubt(
                entry.name,
                "period",
                f"'{entry.name}' is in degrees and spans {span:.0f} of them, but is not analysed "
                f"as a direction. Set variables.{entry.name}.period to 360 if it is one, or to 0",
            )


def _angle(
    field: Field, catalogue: Catalogue, variable: Entry, names: tuple[str, ...]
) -> tuple[Array | None, str]:
    """From east to the grid's x axis, if a file gives it, and its source."""
    entries = [entry for name in names if (entry := catalogue.find(name, variable))]
    if not names or len(entries) < len(names):
        entries = [e for e in catalogue.entries(variable) if e.text("standard_name") == _ANGLE][:1]
    if not entries:
        return None, ""
    if len(entries) == 2:
        parts = [entry.values for entry in entries]
    else:
        units = entries[0].text("units").lower()
        in_degrees = re.match("deg", units) or np.nanmax(abs(entries[0].values)) > 2.01 * math.pi
        radians = np.radians(entries[0].values) if in_degrees else entries[0].values
        parts = [np.sin(radians), np.cos(radians)]
    sine, cosine = (on_points(catalogue, entries[0], variable, field.points, "", p) for p in parts)
    if sine is None or cosine is None or not np.nan_to_num(np.hypot(sine, cosine)).any():
        return None, ""
    return np.arctan2(sine[0], cosine[0]), " and ".join(entry.name for entry in entries)

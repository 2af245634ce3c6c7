"""What a variable's values are: its quantity, the ground below it, and the way that it points."""

import re
from dataclasses import replace

import numpy as np

from hpcpf.formats.directions import WIDTHS, component_of, period_of
from hpcpf.formats.states.angles import angle_of
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.ground import ground_of
from hpcpf.formats.states.known_models import model_of
from hpcpf.formats.states.settings import VariableSettings
from hpcpf.geometry.layout import Field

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
        angle, angle_source = angle_of(catalogue, entry, field.points, model.angle)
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

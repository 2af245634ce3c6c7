"""Levels that count from a sensor or from the sea floor."""

import numpy as np

from hpcpf.formats.netcdf import attribute
from hpcpf.formats.observations.cf import vertical_labels as labels
from hpcpf.formats.observations.cf.level import COLUMNS, Level
from hpcpf.formats.observations.cf.observed import Observed
from hpcpf.formats.observations.cf.sea_pressure import is_under_water, prefer_sea_pressure
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION
from hpcpf.kernels.arrays import Array

#: A beam that is flatter, in degrees, reaches places well away from its instrument.
_STEEP = 60.0


def add_distances(observed: Observed, levels: dict[str, Level]) -> None:
    """Add a distance from the sensor or from the sea floor to where that is."""
    floor, above = levels.pop(labels.FLOOR, None), levels.get(labels.ABOVE_FLOOR)
    if floor and above and "depth" not in levels:
        levels["depth"] = Level(abs(floor.metres) - above.metres, "m", None, above.varying)
        del levels[labels.ABOVE_FLOOR]
    if not (distance := levels.get(labels.FROM_SENSOR)) or not distance.entry:
        return
    resolved = [
        levels[label].varying for label in COLUMNS if label in levels and label != ELEVATION
    ]
    is_axis = observed.is_coordinate(distance.entry) or labels.is_marked_vertical(distance.entry)
    if not is_axis or any(distance.varying <= along for along in resolved if distance.varying):
        del levels[labels.FROM_SENSOR]
        return
    direction = labels.direction_of(distance.entry)
    upwards = distance.metres * (-1.0 if direction == "down" else _steepness(observed))
    if "depth" in levels or ("pressure" in levels and is_under_water(observed, levels)):
        prefer_sea_pressure(observed, levels, always=True)
        if not (direction or "above" in distance.entry.caption.split()):
            return
        levels["depth"] = Level(levels["depth"].metres - upwards, "m", None, distance.varying)
        levels.pop("pressure", None)
    elif ALTITUDE in levels:  # of an aircraft
        levels[ALTITUDE] = Level(levels[ALTITUDE].metres + upwards, "m", None, distance.varying)
    elif direction != "down" and "sea_water" not in attribute(observed.field, "standard_name"):
        levels[ABOVE_GROUND] = Level(upwards, "m", None, distance.varying)
        levels.pop("pressure", None)
    else:
        return
    del levels[labels.FROM_SENSOR]


def _steepness(observed: Observed) -> Array | float:
    """The sine of the beam's angle above the horizon."""
    for entry in observed.numeric:
        is_angle = attribute(entry, "units").lower().startswith("deg")
        if is_angle and entry.words[:1] in (("elevation",), ("zenith",)):
            angles = observed.values(entry)
            angles = 90 - angles if entry.words[0] == "zenith" else angles
            observed.understood(entry, "the beam's angle")
            if (abs(np.sin(np.radians(angles))) < np.sin(np.radians(_STEEP))).any():
                observed.doubt(
                    entry,
                    f"'{entry.name}' says that the beam slants, but all values of "
                    f"'{observed.field.name}' are placed right above the instrument. Give each "
                    "its own latitude, longitude and altitude, and name those in "
                    "observations.columns",
                )
            return np.asarray(np.sin(np.radians(angles)))
    return 1.0

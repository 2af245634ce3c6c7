"""What a GRIB message says of its field: which quantity, member, time and level."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from hpcpf.formats.grib.grids import Grid

ISOBARIC, HYBRID = "isobaricInhPa", "hybrid"
_DEPTH = {"standard_name": "depth", "units": "m", "positive": "down"}
_SOIL = _DEPTH | {"long_name": "depth below the land's surface"}
#: The attributes of the kinds of level that are heights or pressures.
LEVELS = {
    ISOBARIC: {"standard_name": "air_pressure", "units": "hPa", "positive": "down"},
    "heightAboveGround": {"standard_name": "height", "units": "m", "positive": "up"},
    "heightAboveSea": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "depthBelowSea": _DEPTH,
    "depthBelowLand": _SOIL,
    "depthBelowLandLayer": _SOIL,
}
#: By cfgrib's name for a variable, the standard names that ecCodes may lack.
_STANDARD_NAMES = {
    **dict.fromkeys(("u", "u10", "u100", "u200"), "eastward_wind"),
    **dict.fromkeys(("v", "v10", "v100", "v200"), "northward_wind"),
    **dict.fromkeys(("d2m", "dpt"), "dew_point_temperature"),
    **dict.fromkeys(("msl", "prmsl"), "air_pressure_at_mean_sea_level"),
    **dict.fromkeys(("si10", "ws"), "wind_speed"),
    **dict.fromkeys(("wdir", "wdir10"), "wind_from_direction"),
    "t2m": "air_temperature",
    "r2": "relative_humidity",
    "sh2": "specific_humidity",
    "sp": "surface_air_pressure",
    "sst": "sea_surface_temperature",
    "swh": "sea_surface_wave_significant_height",
    "mwd": "sea_surface_wave_from_direction",
}
_ALONG_THE_GRID = {
    "eastward_wind": "x_wind",
    "northward_wind": "y_wind",
    "eastward_sea_water_velocity": "sea_water_x_velocity",
    "northward_sea_water_velocity": "sea_water_y_velocity",
}
_UNSAID = (None, "", "unknown", "undef", "~")
_PASCALS_PER_HECTOPASCAL, _CENTIMETRES_PER_METRE = 100, 100
#: In edition 1 a layer's bottom is one byte, and this says that it does not fit.
_NO_BOTTOM = 255


@dataclass(frozen=True)
class Quantity:
    """The fields that share all this make one variable."""

    name: str
    kind_of_level: str
    #: instant, accum, max and so on
    statistic: str
    grid: Grid

    @classmethod
    def of(cls, message: Any) -> "Quantity":
        name, level = message.get("cfVarName"), message["typeOfLevel:str"]
        if name in _UNSAID:
            first = ("table2Version", "indicatorOfParameter")
            second = ("discipline", "parameterCategory", "parameterNumber")
            keys = first if message["edition"] == 1 else second
            name = "p" + "_".join(str(message[f"{key}:int"]) for key in keys)
        level = ISOBARIC if level == "isobaricInPa" else level
        return cls(name, level, message["stepType"], Grid.of(message))

    def attributes(self, message: Any) -> dict[str, Any]:
        standard = _STANDARD_NAMES.get(self.name) or message.get("cfName")
        if self.grid.turns_winds(message):
            standard = _ALONG_THE_GRID.get(standard, standard)
        found = {
            "long_name": message.get("name"),
            "standard_name": standard,
            "units": message.get("units"),
        }
        return {key: value for key, value in found.items() if value not in _UNSAID}


@dataclass(frozen=True)
class Position:
    """A field's place within its variable."""

    member: int
    #: when it is valid, in seconds since 1970
    time: float
    #: the two ends of a layer, or twice the same number
    level: tuple[float, float]

    @classmethod
    def of(cls, message: Any) -> "Position":
        date, clock = message["validityDate"], message["validityTime"]
        year, month, day = date // 10000, date // 100 % 100, date % 100
        valid = datetime(year, month, day, clock // 100, clock % 100, tzinfo=UTC)
        return cls(message.get("number:int") or 0, valid.timestamp(), _level(message))


def _level(message: Any) -> tuple[float, float]:
    """In the units of `LEVELS`, for the kinds that are there."""
    kind = message["typeOfLevel:str"]
    if message["edition"] == 2:
        top = _surface(message, "First", 0.0)
        bottom = _surface(message, "Second", top) if kind.endswith("Layer") else top
        divisor = _PASCALS_PER_HECTOPASCAL if kind in (ISOBARIC, "isobaricInPa") else 1
    else:
        top = bottom = message["level:float"]
        if kind.endswith("Layer"):
            top, bottom = message["topLevel:float"], message["bottomLevel:float"]
            bottom = bottom if 0 <= bottom <= _NO_BOTTOM else _NO_BOTTOM
        divisor = _PASCALS_PER_HECTOPASCAL if kind == "isobaricInPa" else 1
        divisor = _CENTIMETRES_PER_METRE if kind.startswith("depthBelowLand") else divisor
    return top / divisor, bottom / divisor


def _surface(message: Any, which: str, otherwise: float) -> float:
    import eccodes

    value, digits = (
        message.get(f"{k}Of{which}FixedSurface") for k in ("scaledValue", "scaleFactor")
    )
    if value in (None, eccodes.CODES_MISSING_LONG):
        return otherwise
    return float(value if digits == eccodes.CODES_MISSING_LONG else f"{value}e{-digits}")

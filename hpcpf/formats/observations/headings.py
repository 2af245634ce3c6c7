"""The words of headings, and what they usually mean."""

import re
import unicodedata
from functools import lru_cache

from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION

ERRORS = ("error_std", "error_variance", "relative_error")
HEIGHTS = (ALTITUDE, ABOVE_GROUND, ELEVATION)
#: The vertical columns, and the units that they are converted to.
LEVEL_UNITS = {"pressure": "Pa"} | dict.fromkeys(("depth", "height", *HEIGHTS), "m")
SYNONYMS = {
    "value": "obs observation observed obs_value observed_value observation_value",
    "error_std": "errorstd error_sd std sd sigma stddev std_dev standard_error standard_deviation "
    "error_standard_deviation obs_error_std",
    "error_variance": "error_var variance obs_error_variance",
    "relative_error": "rel_error rel_err relative_uncertainty fractional_error",
    "variable": "var variable_name",
    "units": "unit value_units",
    "time": "model_time date datetime date_time timestamp",
    "withheld": "withhold",
    "lat": "latitude",
    "lon": "longitude long lng",
    "depth": "depth_below_sea_surface",
    "height": "",
    ALTITUDE: "alt",
    ABOVE_GROUND: "agl height_agl height_above_surface",
    ELEVATION: "elev station_elevation surface_altitude",
    "pressure": "pres air_pressure sea_water_pressure",
}
FLAGS = ("qc", "flag", "qc_flag", "qcflag", "quality", "quality_flag")
#: Headings of seconds since 1970, which serve if nothing else gives the time.
UNIX_TIMES = ("unix_time", "unixtime", "epoch", "epoch_time")
#: Before a vertical column's name: the level that was planned, which fills gaps in the measured.
NOMINAL = "nominal_"
#: What only a table's columns can give: parts of its times, and of its places.
TIME_PARTS = (
    *("date", "year", "month", "day", "day_of_year"),
    *("time_of_day", "hour", "minute", "second", "am_pm", "time_zone"),
)
PLACE_PARTS = tuple(
    f"{axis}_{part}" for axis in ("lat", "lon") for part in ("minutes", "seconds", "hemisphere")
)

_GROUND = re.compile(
    r"(?<![a-z])(a\.?g\.?l\b\.?|agl|above[ _](the[ _])?(ground|surface)([ _]level)?)"
)
_SEA = re.compile(
    r"(?<![a-z])((above[ _])?(a?msl|a\.(m\.)?s\.l\.?|asl)|above[ _](mean[ _])?sea([ _]?level)?)"
    r"(?![a-z])"
)
_JOINED = re.compile(r"(?<![a-z])(m|km|ft)(agl|asl|amsl)(?![a-z])")
_NOUNS = {
    "depth": "depth depths dep dpth deph",
    "height": "height hgt ht",
    ALTITUDE: "altitude alt hght gph",
    ELEVATION: "elevation elev",
    "pressure": "pressure pres press prs plev ctdprs",
}
#: The words that may stand beside one of those, and what they say of it.
_QUALIFIERS = {
    "nominal": "nominal nom planned target design intended",
    "measured": "measured actual true corrected adjusted",
    "sensor": "sensor instrument measurement inlet intake probe",
    "station": "station stn site terrain ground",
    "aloft": "gps gnss geopotential geometric geo baro barometric flight aircraft",
    "": "obs observation observed sample sampling ctd soil level bin below sea surface land the of",
}
#: Whole names: PANGAEA's, Sea-Bird's and those of aircraft's transponders.
_LEVEL_NAMES = {
    "depth": "depth_water depsm depfm",
    "pressure": "prdm prsm",
    ALTITUDE: "geoaltitude baroaltitude",
}
_PLACE = re.compile(
    r"(?:(?:station|stn|site|gps|obs|decimal|dec|ship|buoy|north|south|east|west)_?)*"
    r"(lat|lon)(?:itude|g|gitude)?"
    r"(?:_?(?:dd|dec|decimal|deg|degs|degrees?|wgs_?84|north|south|east|west|[nsew]|ddd?mm))*"
)
_QUANTITIES = (
    "air_temperature air_potential_temperature dew_point_temperature virtual_temperature "
    "wet_bulb_temperature surface_temperature soil_temperature sea_ice_surface_temperature "
    "sea_water_temperature sea_water_potential_temperature sea_water_conservative_temperature "
    "sea_surface_temperature sea_surface_skin_temperature sea_surface_subskin_temperature "
    "sea_surface_foundation_temperature sea_water_salinity sea_water_practical_salinity "
    "sea_water_absolute_salinity sea_surface_salinity eastward_wind northward_wind x_wind y_wind "
    "upward_air_velocity wind_speed wind_speed_of_gust wind_from_direction wind_to_direction "
    "eastward_sea_water_velocity northward_sea_water_velocity sea_water_x_velocity "
    "sea_water_y_velocity surface_eastward_sea_water_velocity surface_northward_sea_water_velocity "
    "sea_water_speed sea_water_velocity_to_direction sea_water_velocity_from_direction "
    "eastward_sea_ice_velocity northward_sea_ice_velocity sea_ice_area_fraction sea_ice_thickness "
    "sea_ice_freeboard surface_snow_thickness surface_snow_amount air_pressure "
    "surface_air_pressure air_pressure_at_mean_sea_level relative_humidity specific_humidity "
    "humidity_mixing_ratio geopotential geopotential_height precipitation_amount "
    "precipitation_flux lwe_thickness_of_precipitation_amount cloud_area_fraction "
    "sea_surface_height_above_geoid sea_surface_height_above_mean_sea_level "
    "sea_surface_height_above_reference_ellipsoid sea_surface_wave_significant_height "
    "sea_surface_wave_from_direction sea_surface_wave_to_direction sea_surface_wave_mean_period"
)
_CONSTITUENT = r"(mole|mass|volume)_(fraction|concentration)_of_\w+_in_(air|dry_air|sea_water|soil)"


@lru_cache(maxsize=512)
def simplified(heading: str) -> str:
    """Lower case, with underscores for spaces and no units in brackets."""
    text = re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", heading[:200]).lower())
    return re.sub(r"[\W_]+", "_", text).strip("_")


def words_of(heading: str) -> list[str]:
    """Those outside its brackets. A capital after a small letter starts one."""
    return simplified(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", heading[:200])).split("_")


def counted_from(column: str, text: str) -> str:
    """The column of heights that `column` is, if `text` says what they count from."""
    if column not in ("height", *HEIGHTS):
        return column
    text = _JOINED.sub(r"\1 \2", text[:300].lower())
    if _GROUND.search(text):
        return ABOVE_GROUND
    return ALTITUDE if _SEA.search(text) and column != ELEVATION else column


def without_datum(text: str) -> str:
    """A heading or a label, less any words such as "above sea level"."""
    plain = _JOINED.sub(r"\1 \2", text[:300].lower())
    bare = _SEA.sub("", _GROUND.sub("", plain))
    return text if bare == plain else re.sub(r"[(\[] *[)\]]", "", bare).strip(" _,;")


def vertical_meaning(name: str, whole: str) -> tuple[str, str]:
    """The vertical column that a heading may give, and whether it is "nominal" or "measured".

    `name` is the `whole` heading without its units and its datum.
    """
    words = [word for word in words_of(name) if word]
    nouns = [column for column, forms in _NOUNS.items() for word in words if word in forms.split()]
    said = [kind for kind, forms in _QUALIFIERS.items() for word in words if word in forms.split()]
    for column, names in _LEVEL_NAMES.items():
        if simplified(name) in names.split():
            return column, ""
    if words in ([], ["z"], ["h"], ["level"]) and counted_from("height", whole) != "height":
        return counted_from("height", whole), ""
    if len(nouns) != 1 or len(said) != len(words) - 1:
        return "", ""
    column = nouns[0]
    if column in ("depth", "pressure"):
        of_the_surface = {"surface", "sea", "land"} & set(words) and "below" not in words
        if "station" in said or "aloft" in said or of_the_surface:
            return "", ""
    elif {"surface", "sea", "soil", "below"} & set(words):
        return "", ""
    elif "station" in said:
        column = ELEVATION
    elif "aloft" in said or ("sensor" in said and column == ELEVATION):
        column = ALTITUDE
    elif "sensor" in said and column == "height":
        column = ABOVE_GROUND
    kind = next((kind for kind in ("nominal", "measured") if kind in said), "")
    return counted_from(column, whole), kind


def place_meaning(heading: str) -> str:
    """The coordinate that a heading such as station_lat or lon_W gives, if any."""
    found = _PLACE.fullmatch(simplified(heading))
    return found[1] if found else ""


def is_standard_name(name: str) -> bool:
    """Whether it is one of CF's names for the quantities that are most often observed."""
    return name in _QUANTITIES.split() or bool(re.fullmatch(_CONSTITUENT, name))


def looks_like_errors(heading: str) -> bool:
    return bool(re.search(r"(^|_)(err|uncert|std)", simplified(heading)))

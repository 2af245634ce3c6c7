"""CF's standard names for what Argo, IODA, DART and plain long names call a quantity."""

import re

from hpcpf.formats.observations.cf.words import matching, words_of

_ARGO = {
    "TEMP": "sea_water_temperature",
    "PSAL": "sea_water_practical_salinity",
    "CNDC": "sea_water_electrical_conductivity",
    "DOXY": "moles_of_oxygen_per_unit_mass_in_sea_water",
    "NITRATE": "moles_of_nitrate_per_unit_mass_in_sea_water",
    "CHLA": "mass_concentration_of_chlorophyll_a_in_sea_water",
    "PH_IN_SITU_TOTAL": "sea_water_ph_reported_on_total_scale",
}
#: By the words of IODA's names, and of long names.
_PLAIN = {
    r"(eastward|zonal) wind|wind eastward": "eastward_wind",
    r"(northward|meridional) wind|wind northward": "northward_wind",
    r"wind speed": "wind_speed",
    r"wind (from )?direction": "wind_from_direction",
    r"wind to direction": "wind_to_direction",
    r"(air|dry bulb) temperature": "air_temperature",
    r"virtual temperature": "virtual_temperature",
    r"air potential temperature": "air_potential_temperature",
    r"dew ?point( temperature)?": "dew_point_temperature",
    r"specific humidity": "specific_humidity",
    r"relative humidity": "relative_humidity",
    r"(water vapor|humidity) mixing ratio": "humidity_mixing_ratio",
    r"(station|surface) pressure": "surface_air_pressure",
    r"(mean )?sea level pressure|pressure reduced to mean sea level": (
        "air_pressure_at_mean_sea_level"
    ),
    r"(sea ?)?water temperature": "sea_water_temperature",
    r"(sea ?)?water potential temperature": "sea_water_potential_temperature",
    r"sea surface temperature": "sea_surface_temperature",
    r"sea surface skin temperature": "sea_surface_skin_temperature",
    r"((sea ?)?water )?salinity": "sea_water_salinity",
    r"sea surface salinity": "sea_surface_salinity",
    r"(eastward|zonal) (current|(sea )?water velocity)|water zonal velocity": (
        "eastward_sea_water_velocity"
    ),
    r"(northward|meridional) (current|(sea )?water velocity)|water meridional velocity": (
        "northward_sea_water_velocity"
    ),
    r"sea ice (area )?(fraction|concentration)": "sea_ice_area_fraction",
    r"(sea )?ice thickness": "sea_ice_thickness",
    r"sea ice freeboard": "sea_ice_freeboard",
    r"(total )?snow depth": "surface_snow_thickness",
    r"soil temperature": "soil_temperature",
    r"significant wave height|wave height significant": "sea_surface_wave_significant_height",
    r"brightness temperature": "brightness_temperature",
}
#: These say where or how a quantity was measured, and not what it is.
_ASIDES = re.compile(r"\b(at )?\d+ ?m\b|\bat\d+ ?m\b|\b(observed|measured|component( of)?|the)\b")
#: By the ends of DART's types, for the air and for the sea.
_DART = {
    "U_WIND_COMPONENT|U_WIND|U_10_METER_WIND": ("eastward_wind", ""),
    "V_WIND_COMPONENT|V_WIND|V_10_METER_WIND": ("northward_wind", ""),
    "U_CURRENT_COMPONENT": ("", "eastward_sea_water_velocity"),
    "V_CURRENT_COMPONENT": ("", "northward_sea_water_velocity"),
    "U_SEAICE_COMPONENT": ("eastward_sea_ice_velocity", ""),
    "V_SEAICE_COMPONENT": ("northward_sea_ice_velocity", ""),
    "SOIL_TEMPERATURE": ("soil_temperature", ""),
    "BRIGHTNESS_TEMPERATURE|TB": ("brightness_temperature", ""),
    "VIRTUAL_TEMPERATURE": ("virtual_temperature", ""),
    "POTENTIAL_TEMPERATURE": ("air_potential_temperature", "sea_water_potential_temperature"),
    "SST|SEA_SURFACE_TEMPERATURE": ("sea_surface_temperature", ""),
    "(SKIN|SURFACE)_TEMPERATURE": ("surface_temperature", ""),
    "TEMPERATURE(_2_METER)?": ("air_temperature", "sea_water_temperature"),
    "DEWPOINT(_2_METER)?": ("dew_point_temperature", ""),
    "SPECIFIC_HUMIDITY(_2_METER)?": ("specific_humidity", ""),
    "RELATIVE_HUMIDITY": ("relative_humidity", ""),
    "(SFC|SURFACE)_PRESSURE": ("surface_air_pressure", ""),
    "SALINITY": ("", "sea_water_salinity"),
    "SEAICE_AGREG_CONCENTR": ("sea_ice_area_fraction", ""),
    "WIND_SPEED": ("wind_speed", ""),
}


def by_words(name: str) -> str:
    """For IODA's names, and for long names."""
    return matching(_PLAIN, " ".join(_ASIDES.sub(" ", words_of(re.sub(r"\(.*", "", name))).split()))


def of_argo(parameter: str) -> str:
    return _ARGO.get(parameter, "")


def of_dart(name: str, is_submerged: bool) -> str:
    """A type with no platform in its name may be a model's own, and so hold anything."""
    for ending, (above, below) in _DART.items():
        if re.fullmatch(rf"(\w+_)?({ending})", name) and name != "TEMPERATURE":
            return (below or above) if is_submerged else (above or below)
    return ""

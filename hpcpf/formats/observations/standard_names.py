"""What two of CF's standard names say of each other."""

import re

from hpcpf.formats.observations.species import in_standard_name

#: Each pattern stands for a quantity that is none of the others. A name has the first that fits.
#: Potential temperature counts as temperature, since the analysis turns one into the other.
_QUANTITIES = (
    r"dew_point_depression",
    r"dew_point_temperature",
    r"wet_bulb_(potential_)?temperature",
    r"virtual_(potential_)?temperature",
    r"equivalent_(potential_)?temperature",
    r"brightness_temperature",
    r"soil_temperature",
    r"^air_(potential_)?temperature",
    r"^sea_(water|surface)_(\w+_)?temperature",
    r"salinity",
    r"relative_humidity",
    r"specific_humidity|humidity_mixing_ratio",
    r"wind_speed_of_gust",
    r"^wind_speed",
    r"sea_water_speed",
    r"sea_ice_speed",
    r"(eastward|northward|x|y)_wind$",
    r"(eastward|northward)_sea_water_velocity|sea_water_[xy]_velocity",
    r"(eastward|northward)_sea_ice_velocity|sea_ice_[xy]_velocity",
    r"(upward|downward)_(air|sea_water)_velocity",
    r"wind_(from|to)_direction",
    r"wave_(from|to)_direction",
    r"sea_water_(velocity_)?(from|to)_direction",
    r"air_pressure_at_(mean_)?sea_level",
    r"^surface_air_pressure",
    r"lwe_thickness_of_surface_snow_amount|^surface_snow_amount",
    r"surface_snow_thickness",
    r"sea_ice_thickness",
    r"sea_ice_freeboard",
    r"sea_ice_draft",
    r"sea_ice_area_fraction",
    r"cloud_area_fraction",
    r"^sea_surface_wave_significant_height",
    r"^sea_surface_swell_wave_significant_height",
    r"^sea_surface_wind_wave_significant_height",
    r"^sea_surface_wave_maximum_height",
    r"^sea_surface_wave_period_at_variance_spectral_density_maximum",
    r"^sea_surface_wave_(mean|zero_upcrossing)_period",
    r"^sea_surface_height",
    r"^sea_water_(potential_)?density",
    r"^sea_water_sigma",
)
#: Names differ if they have different words of one of these groups.
_RIVALS = (
    ("eastward", "northward"),
    ("x", "y"),
    ("upwelling", "downwelling", "net"),
    ("shortwave", "longwave"),
    ("latent", "sensible"),
    ("pm1", "pm2p5", "pm10"),
    ("ellipsoid", "geoid"),
)
#: Names differ if only one has such a part.
_DERIVED = (r"anomaly", r"^tendency_of", r" standard_error$", r"^difference_|_difference")
_OPPOSITES = {"upward": "downward", "into": "out_of"}


def differ(first: str, second: str) -> bool:
    """Whether they are plainly not the same quantity. Names that are not known here may be."""
    names = first, second
    if not all(names) or first == second:
        return False
    if any(bool(re.search(part, first)) != bool(re.search(part, second)) for part in _DERIVED):
        return True
    for words in _RIVALS:
        one, other = (set(words) & set(name.split("_")) for name in names)
        if one and other and one != other:
            return True
    species = {in_standard_name(name.partition("_expressed_as_")[0]) for name in names}
    return len(species - {""}) > 1 or len(set(map(_quantity, names)) - {""}) > 1


def have_opposite_signs(first: str, second: str) -> bool:
    return first != second and any(
        first.replace(word, opposite) == second.replace(word, opposite)
        for word, opposite in _OPPOSITES.items()
    )


def are_opposite_directions(first: str, second: str) -> bool:
    """Whether one is where something comes from, and the other where it goes to."""
    senses = (re.search(r"_from_direction|_to_direction|^direction_of", n) for n in (first, second))
    return sorted("from" in sense[0] for sense in senses if sense) == [False, True]


def _quantity(name: str) -> str:
    return next((pattern for pattern in _QUANTITIES if re.search(pattern, name)), "")

"""Further quantities that cannot be negative, or cannot exceed a whole, known by their names."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    #: whether it is a part of a whole, and else it only cannot be negative
    is_fraction: bool
    #: whether its name can mean nothing else
    is_sure: bool


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns))


_SIGNED = _any_of(
    "tendenc|anomal|change|differ|error|minus|perturb|increm|transport|bias|correct|departure",
    "derivative|gradient|divergence|convergence|covarian|product_of|excess|deficit|residual",
    "(?<![a-z])(log|net(?![a-z])|[xy](?![a-z])|(east|north|west|south)ward|radial)",
    "trough|evaporation|sublimation|balance",
)
#: A description may well have others of those words, as in "from the x and y components".
_DEPARTURES = _any_of(
    r"tendenc|anomal|change|differ|error|minus|perturb|increm|bias|\b(log|net\b|ln\b)",
    "departure|deviation|residual|derivative|gradient|trend|transformed|(standard|normal)i[sz]ed",
)
#: With these words, a speed or a flow is one along some direction.
_COMPONENT = _any_of(
    "zonal|meridional|vertical|component|direction|ward|radial|tangential|normal|along|cross|tid[ae]",
    r"(?<![a-z])(east|north|west|south|[uvwxyz])(?![a-z])|shear|line.of.sight|doppler",
)
_MOTION = re.compile("speed|wspd|wind|gust|si10|streamflow|discharge")
#: A speed that is worked out from components is no component.
_FROM_COMPONENTS = re.compile(r"\b(from|of)\b.* and .*components")
_LOGARITHMIC = re.compile(r"\b(log|ln\b|lg\b|db)")
#: What follows one of these words in a standard name only says where or why.
_QUALIFIER = re.compile(r"_(due_to|in|at|assuming|defined_by|where|from|for|into|onto|on|over)_.*")
_FRACTIONS = _any_of(
    r"\w*(area_fraction|time_fraction|albedo|emissivity|porosity|probability)",
    r"(volume_fraction|fraction|probability)_of_\w+|snow_area_fraction_viewable",
)
_AMOUNTS = _any_of(
    r"\w*(precipitation|(rain|snow|graupel_|hail_)fall|runoff|baseflow|snow_melt)_(amount|rate|flux)",
    r"\w*wave_\w*(height|period|wavelength|spectral_density|directional_spread)(_of_\w+)?",
    r"\w*(speed|thickness|radius|diameter|duration|partial_pressure|fugacity)(_of_\w+)?",
    r"\w*(snow|mixed_layer|optical|pond|secchi|root)_depth(_of_sea_water)?",
    "sea_floor_depth_below_sea_surface|sea_ice_draft|canopy_height|convective_cloud_(base|top)_height",
    r"\w*(humidity|mixing_ratio|salinity|visibility|turbidity|leaf_area_index|reflectance)",
    r"\w*(concentration|(mass|mole)_(fraction|content)|number_content|mixing_ratio)(_of_\w+)?",
    r"\w*(moisture|water|carbon|nitrogen|ice)_content(_of_\w+)?|atmosphere_(mass|moles)_of_\w+",
    r"\w*(ice|snow|canopy_water|sea_water)_(amount|volume|mass|area|extent)|\w*mass_per_unit_area",
    r"\w*(kinetic_energy|convective_available_potential_energy)(_content|_of_\w+)?",
    r"\w*(diffusivity|viscosity|conductivity|roughness_length|grain_size|snow_density)",
    r"\w*(extinction|attenuation|absorption|scattering|drag)_coefficient(_of_\w+)?",
    r"\w*((up|down)welling|incoming|outgoing)_(shortwave|longwave|photosynthetic_\w+)_flux",
    r"(gross_primary_productivity|magnitude|age)_of_\w+|sea_water_(age|alkalinity)\w*",
    "ultraviolet_index|burned_area|fire_area|fire_radiative_power",
)
#: A river's flow, which a tide may turn round
_DISCHARGE = re.compile(r"(outgoing_|incoming_)?water_volume_transport_(in|along)_river_channel")

#: The same in the files of WRF, MPAS, CAM, ECMWF, WAVEWATCH, SWAN, MOM6, NEMO, CICE and land models
_FRACTION_NAMES = _any_of(
    "albedo|albbck|snowc|fsno|xice|icec|sic|cld(tot|low|med|hgh)|[thml]cc|clt"
)
_AMOUNT_NAMES = _any_of(
    r"(rain|snow|graupel|hail)n?cv?|rain(fall)?(_?rate)?|precip(itation)?(_?(rate|amount))?",
    "prec[tcl]|prate|prsn|apcp|swh|hm0|vhm0|hsig|hwave|mwp|pp1d|tm0[12]|t0m1|vtm(02|10)|vtpk",
    "wspd(10)?|wind_?speed|sfcwind|si10|gust",
    "hsnow|heff|thkcello|thknss|e3[tuv](_[nb])?|s[in](volu|thic)",
    r"(ice|snow)volumecategory|snow|snod|snowdp|swe|h2osno|canwat|sh2o|swvl\d|t?lai|vegfra",
    r"pblh|blh|mld|mlotst|hmxl|tke(_[12])?|qke|cape|aod(_?\d+(nm)?)?",
    "chla?|chlor_a|chlorophyll|no3|nh4|po4|phytoplankton|zooplankton|oxygen|pm(10|2_?5)",
    "streamflow|discharge",
)
#: Names that signed quantities have too, with what must be found in "long name [units]"
_SHARED_NAMES = {
    "h": "thickness",
    "h[is]": r"thickness|wave|snow|^ \[m?\]",
    "v_[is]": "volume",
    "pr|tp": r"precip|rain|period|\[(mm|kg)",
    "q[vcri]": r"mixing ratio|humidity|\[k?g[ /]kg",
    "emiss": "emissivity",
}
#: A long name counts only if it has one of these, and no other words than the next.
_AMOUNT_WORDS = re.compile("significant (wave )?height|wind speed|layer thickness|snow depth")
_PLAIN_WORDS = _any_of(
    "at|of|the|and|above|m|met(er|re)s?|height|ground|near|surface|sea|ocean|model|level",
    "mean|total|daily|monthly|hourly|instantaneous|physical|scalar|horizontal",
    "combined|spectral|wind|waves?|swell|hs|hm",
)
#: Names of components, whatever their long names say
_COMPONENT_NAMES = re.compile(r"[uv].*|w(\d*|_.*)|.*_[uvw]\d*")
#: Words that show a short name to mean something else
_OTHER_WORDS = re.compile("elevation|surface height|sea level|heat|topograph|geopotential|flux of")
_MIXING_RATIO = "kg kg^{-1}"


def limit_of(name: str, standard_name: str, long_name: str, units: str) -> Limit | None:
    """A standard name overrules the others. All are in lower case."""
    if _DISCHARGE.fullmatch(standard_name):
        return Limit(is_fraction=False, is_sure=False)
    if _may_be_signed(f"{standard_name} {name}", long_name) or _LOGARITHMIC.search(units):
        return None
    if quantity := _QUALIFIER.sub("", standard_name):
        is_fraction = bool(_FRACTIONS.fullmatch(quantity))
        return Limit(is_fraction, True) if is_fraction or _AMOUNTS.fullmatch(quantity) else None
    if _OTHER_WORDS.search(long_name):
        return None
    if _FRACTION_NAMES.fullmatch(name):
        return Limit(is_fraction=True, is_sure=False)
    if _is_amount(name, long_name, units):
        return Limit(is_fraction=name == "emiss", is_sure=False)
    return None


def _may_be_signed(names: str, long_name: str) -> bool:
    if _SIGNED.search(names) or _DEPARTURES.search(long_name):
        return True
    words = f"{names} {_FROM_COMPONENTS.sub('', long_name)}"
    return bool(_MOTION.search(names) and _COMPONENT.search(words))


def _is_amount(name: str, long_name: str, units: str) -> bool:
    if _AMOUNT_NAMES.fullmatch(name) or units == _MIXING_RATIO:
        return True
    for names, confirmation in _SHARED_NAMES.items():
        if re.fullmatch(names, name) and re.search(confirmation, f"{long_name} [{units}]"):
            return True
    rest, count = _AMOUNT_WORDS.subn("", long_name)
    is_plain = all(map(_PLAIN_WORDS.fullmatch, re.findall("[a-z]+", rest)))
    return bool(count) and is_plain and not _COMPONENT_NAMES.fullmatch(name)

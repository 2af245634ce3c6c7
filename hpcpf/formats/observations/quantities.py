"""From an observed quantity to the state's, where a factor or a formula of the value alone does it.

Some units convert on paper and measure different things, and some do not and measure the same.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.formats import spellings, units
from hpcpf.formats.observations import species, standard_names
from hpcpf.formats.udunits import BASES, Unit, parsed
from hpcpf.formats.units import MASS, MOLE, VOLUME, Conversion, Curve, UnlikeThingsError
from hpcpf.kernels.arrays import Array

_WATER_DENSITY = "1000 kg m-3"
_GRAVITY = "9.80665 m s-2"
#: Moles in a volume of oxygen, and in one of an ideal gas, at 0 °C and one atmosphere.
_OXYGEN_DENSITY, _GAS_DENSITY = "44.6596 mol m-3", "44.62 mol m-3"
#: TEOS-10's reference salinity in g/kg for each unit of practical salinity.
_REFERENCE_SALINITY = 35.16504 / 35

#: A gas in parts so small is mostly measured by volume.
_TRACE = 1e-6

_SALINITY = r".*(salt|salin).*|p?sal|s[onb]?|sss|sos"
_TEMPERATURE_DIFFERENCE = r"(?<!m)anom|difference|depression|standard_error|^change_|\bssta\b"
_WATER = (
    r"precip|rain|water|lwe_|evap|runoff|moisture"
    r"|\b(pr|prate|prcp|apcp|tp|swe|tcwv|tpw|pwv|pwat|iwv|prw)\b"
)
_FROZEN, _MELTED = r"snow|(\b|_)ice|\b(sn?d|swe)\b", r"lwe_|water_equivalent|\bswe\b"
_BASES = {
    MOLE: r"mole_fraction|(\b|_)vmr(\b|_)",
    MASS: r"mass_fraction|specific_humidity|humidity_mixing_ratio|(\b|_)mmr(\b|_)",
    VOLUME: r"volume_fraction",
}
#: What nm is the nautical mile for, and what it is the nanometre for
_FAR = r"visib|distance|fetch|(\b|_)(vis|vsby|range)(\b|_)"
_TINY = r"wavelength|diameter|particle|aerosol|droplet|grain|effective_radius"
_HUMIDITIES = {"specific_humidity", "humidity_mixing_ratio"}


@dataclass(frozen=True)
class Quantity:
    name: str
    units: str
    standard_name: str = ""

    def says(self, pattern: str) -> bool:
        return any(re.search(pattern, name.lower()) for name in (self.standard_name, self.name))

    @property
    def unit(self) -> Unit:
        return units.meanings(self.units)[0]

    @property
    def stated_species(self) -> str:
        return spellings.substance(self.units) or species.in_standard_name(self.standard_name)

    @property
    def species(self) -> str:
        if self.stated_species or self.standard_name:
            return self.stated_species
        return species.in_variable_name(self.name)

    @property
    def basis(self) -> str:
        """What it is a fraction of, if it is one and that is known."""
        named = (basis for basis, pattern in _BASES.items() if self.says(pattern))
        return "" if any(self.unit.powers) else units.basis(self.unit) or next(named, "")


@dataclass(frozen=True)
class Match:
    convert: Conversion
    #: what was done, if it is more than a change of units
    reason: str = ""
    #: what may be wrong with it, and the key that settles that
    doubt: str = ""


def _is_salinity(observed: Quantity, state: Quantity) -> bool:
    if re.fullmatch(_SALINITY, state.name.lower()):
        return True
    if any(each.standard_name.endswith("salinity") for each in (observed, state)):
        return True
    # No trace gas is given in parts per trillion on one side, and per thousand on the other.
    labels = {units.spelled(each.units).lower() for each in (observed, state)}
    return "ppt" in labels and bool(labels & {"1e-3", "0.001", "g/kg", "g kg-1"})


def matched(observed: Quantity, state: Quantity) -> Match:
    """Raises the errors of `units.conversion`."""
    names = observed.standard_name, state.standard_name
    if any("relative_humidity" in name for name in names) and _HUMIDITIES & set(names):
        raise UnlikeThingsError("relative humidity depends on the temperature and the pressure too")
    match = _by_units(observed, state)
    labelled = all(units.spelled(each.units) for each in (observed, state))
    by_mole_and_mass = {name.partition("_")[0] for name in names} == {MOLE, MASS}
    if standard_names.differ(*names) or (by_mole_and_mass and not labelled):
        doubt = (
            f"it is {names[0]}, and the state's is {names[1]}, but they were compared as if they "
            "were the same. If they are, say so in observations.standard_names. If not, leave it "
            "out with observations.types"
        )
        return replace(match, doubt=doubt)
    if isinstance(match.convert, Curve):
        return replace(match, reason="as one of them is logarithmic")
    return _by_names(observed, state, match)


def error_factor(
    label: str, power: int, observed: Quantity, state: Quantity, convert: Conversion, values: Array
) -> Array | float:
    """What brings the errors of `values` to the state's units, from a `label` of their own.

    The label is that of their `power`, and `convert` is the values' conversion.
    """
    salinity = _is_salinity(observed, state)

    def size_in(quantity: Quantity) -> float:
        step = units.conversion(label, quantity.units, power, salinity)
        if isinstance(step, Curve):
            raise UnlikeThingsError("only one of the value and its error is logarithmic")
        return float(abs(step.scale) ** (1 / power))

    if not units.spelled(state.units):
        return size_in(observed)
    if label.strip() == "dB" and units.spelled(observed.units).startswith("dB"):
        return convert.slope(values)  # a difference of dBZ is in dB
    if _is_known(observed) and _is_known(state) and matched(observed, state).reason:
        with suppress(units.UnlikeUnitsError):
            return size_in(observed) * convert.slope(values)
    return size_in(state)


def _by_units(observed: Quantity, state: Quantity) -> Match:
    if _is_salinity(observed, state):
        return Match(units.conversion(observed.units, state.units, 1, True))
    labels = [units.spelled(each.units) for each in (observed, state)]
    if not all(labels) or "psu" in labels:
        return Match(units.conversion(observed.units, state.units))
    if _is_ratio(observed) and _is_ratio(state):
        return _fractions(observed, state)
    if species.are_mole_for_mole(observed.stated_species, state.stated_species):
        convert = units.between([_in_moles(observed)], [_in_moles(state)])
        return Match(convert, f"with a mole of {state.species} for each of {observed.species}")
    if labels[0] == labels[1]:
        return Match(Conversion())
    if "nm" in map(str.lower, labels) and (match := _with_nm(observed, state)):
        return match
    try:
        convert = units.conversion(observed.units, state.units)
    except UnlikeThingsError:
        raise
    except units.UnlikeUnitsError:
        return _bridged(observed, state)
    if observed.unit.angles != state.unit.angles:
        return _angles(observed, state, convert)
    if convert.offset and any(each.says(_TEMPERATURE_DIFFERENCE) for each in (observed, state)):
        return Match(replace(convert, offset=0.0), "a difference, so with no offset")
    for water, snow in ((observed, state), (state, observed)):
        if spellings.says_water(water.units) and snow.standard_name == "surface_snow_thickness":
            raise UnlikeThingsError("the depth of snow is not that of its water")
    return Match(convert)


def _with_nm(observed: Quantity, state: Quantity) -> Match | None:
    """Between nm and a length of a metre or so, or more."""
    both = observed, state
    labels = ["nmi" if each.units.strip().lower() == "nm" else each.units for each in both]
    if not all((units.metres_in(label) or 0) > 0.1 for label in labels):
        return None
    if any(each.says(_FAR) for each in both):
        return Match(units.conversion(labels[0], labels[1]), "with nm as the nautical mile")
    if any(each.says(_TINY) for each in both):
        return None
    doubt = (
        'nm was taken for the nanometre. Write "nanometer" or "nmi", for the nautical mile, in '
        "observations.units or the variable's `units`"
    )
    return Match(units.conversion(observed.units, state.units), doubt=doubt)


def _is_known(quantity: Quantity) -> bool:
    try:
        return bool(quantity.unit)
    except units.UnknownUnitsError:
        return False


def _is_ratio(quantity: Quantity) -> bool:
    return _is_known(quantity) and not any(quantity.unit.powers) and not quantity.unit.base


def _in_moles(quantity: Quantity) -> Unit:
    unit = quantity.unit
    if unit.powers[BASES.index("mol")] or unit.base:
        return unit
    return unit * parsed(f"{species.molar_mass(quantity.species)} g/mol") ** -1


def _fractions(observed: Quantity, state: Quantity) -> Match:
    """Between fractions of mass, moles and volume. A gas has the same of the last two."""
    by_mass = [each for each in (observed, state) if each.basis == MASS]
    if len(by_mass) != 1:
        return Match(units.conversion(observed.units, state.units))
    other = state if by_mass[0] is observed else observed
    label, formula = units.spelled(other.units).lower(), by_mass[0].species or other.species
    in_air = not any(each.says(r"soil|sea_water|sediment") for each in (observed, state))
    plain = units.between([Unit(observed.unit.scale)], [Unit(state.unit.scale)])
    doubt = ""
    if not other.basis:
        if other.says("relative_humidity") or (label == "%" and in_air):
            raise UnlikeThingsError(
                "relative humidity is no fraction of mass, and nor are most percentages. One that "
                'is may be labelled "0.01 kg/kg"'
            )
        is_gas = in_air and bool(species.molar_mass(formula))
        trace = label in ("ppm", "ppb", "ppt") or (is_gas and other.unit.scale <= _TRACE)
        of_soil = label == "%" and (observed.says("soil") or state.says("soil"))
        if not (of_soil or (trace and in_air)):
            return Match(plain)
        doubt = (
            f"{label} may be by volume or by mass, and was taken to be by "
            f"{VOLUME if is_gas else MASS}. Say which in observations.units or the variable's "
            '`units`, as "ppmv", "ppmw" and "0.01 kg/kg" do'
        )
        if not is_gas:
            return Match(plain, doubt=doubt)
    if not in_air or not (mass := species.molar_mass(formula)):
        needed = "the gas, which observations.standard_names can name" if in_air else "densities"
        raise UnlikeThingsError(
            f"a {observed.basis} fraction is not a {state.basis} fraction, and the factor between "
            f"them depends on {needed}"
        )
    factor = (mass / species.DRY_AIR) ** (1 if other is observed else -1)
    reason = f"by the molar masses of {formula} and dry air"
    return Match(Conversion(plain.scale * factor), reason, doubt)


def _angles(observed: Quantity, state: Quantity, convert: Conversion) -> Match:
    """One side has an angle that the other lacks. On paper a radian is 1."""
    angular, other = sorted((observed, state), key=lambda each: -abs(each.unit.angles))
    if angular.unit.angles == 1 and any(angular.unit.dimensions):
        if not re.search(r"(?i)hz|hertz", other.units):
            return Match(convert)  # as with vorticity, in rad/s or 1/s
        turn = math.tau if other is observed else 1 / math.tau
        return Match(Conversion(convert.scale * turn), "with 2π radians to a cycle")
    problem = "only one of them has an angle in it"
    if not re.search(r"(?i)rad|sr", angular.units):
        raise UnlikeThingsError(problem)
    doubt = (
        f"{problem}, and a radian was taken for 1. If that is right, give both the same label in "
        "observations.units or the variable's `units`"
    )
    return Match(convert, doubt=doubt)


def _bridged(observed: Quantity, state: Quantity) -> Match:
    """Between units of different dimensions, where a constant of nature joins them."""
    sources, targets = units.meanings(observed.units), units.meanings(state.units)
    for lighter, heavier, power in ((observed, state, 1), (state, observed, -1)):
        for constant, reason in _constants(lighter, heavier):
            scaled = [unit * parsed(constant) ** power for unit in sources if not unit.base]
            try:
                return Match(units.between(scaled, targets), reason)
            except units.UnlikeUnitsError:
                continue
    if {_has(each, "m", "m/s") for each in (observed, state)} == {True, False} and any(
        _has(each, "kg m-2", "kg m-2 s-1") for each in (observed, state)
    ):
        raise UnlikeThingsError('that needs a density. If it is water\'s, write as in "m of water"')
    raise units.UnlikeUnitsError


def _constants(first: Quantity, second: Quantity) -> list[tuple[str, str]]:
    """What `first` might be multiplied by to give `second`, each with the reason."""
    found, formula = [], second.species or first.species
    if _has(first, "m", "m/s") and _is_depth_of_water(first, second):
        found.append((_WATER_DENSITY, f"as water of {_WATER_DENSITY}"))
    names = first.standard_name + second.standard_name
    if _has(first, "m") and _has(second, "m2 s-2") and (not names or "geopotential" in names):
        found.append((_GRAVITY, f"as geopotential and its height, with g = {_GRAVITY}"))
    weighed = second.species or not (second.standard_name or formula in species.UNCLEAR)
    by_mass = not _is_ratio(second) or second.basis == MASS
    if weighed and by_mass and (mass := species.molar_mass(formula)):
        found.append((f"{mass} g/mol", f"by the molar mass of {formula}"))
    if formula == "O2" and units.basis(first.unit) == VOLUME:
        found.append((_OXYGEN_DENSITY, "by the molar volume of oxygen"))
    if "equivalent_thickness_at_stp" in first.standard_name:
        found.append((_GAS_DENSITY, "as a gas at 0 °C and one atmosphere"))
    return found


def _is_depth_of_water(depth: Quantity, amount: Quantity) -> bool:
    if spellings.says_water(depth.units) or depth.says(_MELTED):
        return True
    if depth.says(_FROZEN) or amount.says(_FROZEN):
        return False
    in_millimetres = re.match(r"(?i)mm|millimet", units.spelled(depth.units))
    unnamed = not depth.standard_name and not amount.standard_name
    return depth.says(_WATER) or amount.says(_WATER) or bool(in_millimetres and unnamed)


def _has(quantity: Quantity, *labels: str) -> bool:
    """Whether it may have the dimensions of one of `labels`."""
    own = {unit.powers for unit in units.meanings(quantity.units)}
    return any(parsed(label).powers in own for label in labels)


def _by_names(observed: Quantity, state: Quantity, match: Match) -> Match:
    """Add what the two standard names call for to a linear conversion."""
    names, convert = (observed.standard_name, state.standard_name), match.convert
    if standard_names.have_opposite_signs(*names):
        return Match(Conversion(-convert.scale, -convert.offset), "with the opposite sign")
    label = next(filter(units.spelled, (state.units, observed.units)), "")
    if standard_names.are_opposite_directions(*names):
        turn = math.tau if label.lower().startswith("rad") else 360.0
        reverse = Curve(
            first=convert, function=lambda x: (x + turn / 2) % turn, derivative=np.ones_like
        )
        return Match(reverse, "turned by 180°")
    if label and set(names) == _HUMIDITIES:
        size = units.conversion(label, "1").scale
        sign = size if names[1] == "specific_humidity" else -size
        moist = Curve(
            first=convert,
            function=lambda x: x / (1 + sign * x),
            derivative=lambda x: (1 + sign * x) ** -2,
        )
        return Match(moist, "with q = r / (1 + r), for the specific humidity and the mixing ratio")
    kinds = [re.fullmatch(r"sea_water_(practical|absolute|reference)_salinity", n) for n in names]
    practical = [kind[1] == "practical" for kind in kinds if kind]
    if sorted(practical) == [False, True]:
        factor = _REFERENCE_SALINITY ** (1 if practical[0] else -1)
        return Match(Conversion(convert.scale * factor), "by TEOS-10's 35.16504 / 35")
    return match

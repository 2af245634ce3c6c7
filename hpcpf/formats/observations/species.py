"""Chemical species: their molar masses, and which one a name speaks of."""

import re

#: In g/mol, as all the masses here.
DRY_AIR = 28.9647
#: By formula: the name within CF's standard names, and the molar mass.
_SPECIES = {
    "CO2": ("carbon_dioxide", 44.0095),
    "CO": ("carbon_monoxide", 28.0101),
    "CH4": ("methane", 16.0425),
    "O3": ("ozone", 47.9982),
    "NO2": ("nitrogen_dioxide", 46.0055),
    "NO": ("nitrogen_monoxide", 30.0061),
    "N2O": ("nitrous_oxide", 44.0128),
    "HNO3": ("nitric_acid", 63.0128),
    "NH3": ("ammonia", 17.0305),
    "SO2": ("sulfur_dioxide", 64.0638),
    "SF6": ("sulfur_hexafluoride", 146.0554),
    "HCHO": ("formaldehyde", 30.0260),
    "C2H6": ("ethane", 30.0690),
    "C5H8": ("isoprene", 68.1170),
    "H2O2": ("hydrogen_peroxide", 34.0147),
    "H2O": ("water_vapor", 18.01528),
    "O2": ("(?:dissolved_)?(?:molecular_)?oxygen", 31.9988),
    "NO3": ("nitrate", 62.0049),
    "NH4": ("ammonium", 18.0385),
    "PO4": ("phosphate", 94.9714),
    "C": ("carbon", 12.0107),
    "N": ("nitrogen", 14.0067),
    "P": ("phosphorus", 30.97376),
    "S": ("sulfur", 32.065),
    "Si": ("silicon", 28.0855),
    "Fe": ("iron", 55.845),
}
#: Variables' names that are not formulas.
_ALIASES = {"go3": "O3", "tco3": "O3", "ch2o": "HCHO", "doxy": "O2"}
#: Such a name does not tell what is weighed: nitrate is often weighed as nitrogen.
UNCLEAR = ("C", "N", "P", "S", "Si", "NO3", "NH4", "PO4")
#: The species that have one atom of an element, and are often expressed as that.
_CARRIERS = {
    "C": ("CO2", "CO", "CH4"),
    "N": ("NO", "NO2", "NO3", "NH3", "NH4"),
    "P": ("PO4",),
    "S": ("SO2",),
}


def molar_mass(formula: str) -> float | None:
    return _SPECIES[formula][1] if formula in _SPECIES else None


def are_mole_for_mole(first: str, second: str) -> bool:
    return first in _CARRIERS.get(second, ()) or second in _CARRIERS.get(first, ())


def in_standard_name(name: str) -> str:
    """The formula of what is weighed or counted: C in "..._of_methane_expressed_as_carbon"."""
    if "specific_humidity" in name or name == "humidity_mixing_ratio":
        return "H2O"
    lead = "expressed_as_" if "expressed_as_" in name else "(?:_of_|^atmosphere_)"
    for formula, (words, _) in _SPECIES.items():
        if re.search(rf"{lead}{words}(?:_in_|_due_|_content|$)", name):
            return formula
    return ""


def in_variable_name(name: str) -> str:
    """The formula for names such as co2, XCO2, SpeciesConc_O3 and ozone_column."""
    name = name.lower()
    words = re.split(r"[\W_]+", name)
    found = {_ALIASES[word] for word in words if word in _ALIASES}
    for formula, (spelt_out, _) in _SPECIES.items():
        short = formula.lower()
        written = name == short if formula == "NO" else {short, f"x{short}"} & set(words)
        if formula not in UNCLEAR and (written or re.search(rf"(^|_){spelt_out}(_|$)", name)):
            found.add(formula)
    return found.pop() if len(found) == 1 else ""

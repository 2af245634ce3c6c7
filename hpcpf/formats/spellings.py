"""From units as models and instruments spell them to the spelling of UDUNITS."""

import re
import unicodedata
from functools import lru_cache

_LONGEST = 100
_DEGREE = r"(?:°|º|deg(?:rees?|s)?)[ _.]*"
_LENGTH = r"(?P<length>[kc]?m|met(?:er|re)s?|ft|feet)"
_DATUM = (
    r"a\.?m?\.?s\.?l\.?|msl|a\.?g\.?l\.?|bsl|bgl|(?:above|below|from|relative to)[ _].*|depth"
    r"|mllw|navd ?88"
)
#: Whole labels, in lower case, that UDUNITS lacks or reads otherwise: to it C is the coulomb, and
#: mb the millibarn.
_LABELS = {
    rf"(?:{_DEGREE}|o)?(c|celsius|centigrade|celcius)": "degC",
    rf"(?:its-?90|ipts-?68),? *{_DEGREE}c|{_DEGREE}c,? *\(?(?:its-?90|ipts-?68)\)?": "degC",
    r"its[- _]?90|ip?ts[- _]?68": "degC",
    rf"(?:{_DEGREE})?(f|fahrenheit)": "degF",
    rf"(?:{_DEGREE})?(k|kelvins?)": "K",
    r"p\.?s\.?u\.?|pss[- _]?(78)?|practical[ _]salinity[ _](units?|scale)|‰|per[ _]?mil+e?": "psu",
    r"parts?[ _]per[ _]thousand|ppth|0/00|o/oo": "psu",
    r"hpa|mb|mbars?|millibars?": "hPa",
    r"db|dbars?|decibars?": "dbar",
    r"pa": "Pa",
    r"kts?|kn": "knot",
    r"ms\^?-1|mps": "m/s",
    r"cfs|cusecs?": "ft3/s",
    r"cumecs?": "m3/s",
    r"mph": "mile/hour",
    r"kph|kmh": "km/hour",
    r"gpm|geopotential[ _]met(?:er|re)s?": "m",
    r"gpdam": "dam",
    r"nmi": "nautical_mile",
    r"in(?:ch|ches)?[ _.]*(?:of )?(?:hg|mercury)": "inHg",
    rf"deg\.?|degs|{_DEGREE}(?:latitude|longitude)": "degree",
    rf"{_DEGREE}\(?(?:t|true|(?:clockwise )?from (?:true )?north)\)?": "degree",
    r"o[ck]tas?|eighths": "0.125",
    r"tenths": "0.1",
    r"dbze?": "dBZ",
    r"dobson[ _]units?|d\.u\.": "DU",
    r"percent|pct|per cent|percentage|% ?rh": "%",
    r"fraction|frac|proportion|\(?0 ?(?:-|to|\.\.) ?1\)?|dimensionless|unitless": "1",
    r"non-?dim(?:ensional)?|area/area": "1",
    r"ppv|v/v|vmr": "mol/mol",
    r"-+|none|n/?a|unknown|\?|~|no[ _]?units?": "",
}
#: Parts of labels, each with what replaces it, in this order.
_PARTS = {
    r"−|–": "-",
    r"(?:\^|\*\*) ?[{(] ?([+-]?\d+) ?[})]": r"^\1",
    r"\$|^delta_": "",
    r"\{([+-]?\d+)\}": r"\1",
    r"(?<=[A-Za-z]) (-\d)\b(?![.\d])": r"\1",
    r"^\[(.+)\]$": r"\1",
    rf"(?i)^{_LENGTH}[ _]?\(?(?:{_DATUM})\)?$": r"\g<length>",
    r"(?i)^tenths of (?:an? )?": "0.1 ",
    rf"(?i)(?<![a-z]){_DEGREE}(?:c|celsius|celcius|centigrade)(?![a-z])": "degC",
    rf"(?i)(?<![a-z]){_DEGREE}(?:f|fahrenheit)(?![a-z])": "degF",
    rf"(?i)(?<![a-z]){_DEGREE}(?:k|kelvin)(?![a-z])": "K",
    r"(?i)\bsq(?:uare|\.)?[ _]([a-z]+)": r"\g<1>2",
    r"(?i)\bcubic[ _]([a-z]+)": r"\g<1>3",
    r"(?i)^(?:/|per )": "1/",
    r"(?i)_per_": "/",
    # To UDUNITS, mm/3h is a third of a millimetre times an hour. 1/10 mm is a tenth of one.
    r"(?i)([a-z%][\d)^*-]*) ?(?:/| per ) ?(\d+(?:\.\d+)?)[ -]?([a-z]+[23]?)(?=$|/)": r"\1/(\2 \3)",
    r"(?<=[a-z]) (\d+)(min|h|hr|d|days?)\^?-1$": r"/(\1 \2)",
    r"\bmb\b": "hPa",
    r"\bdeg\b": "degree",
    r"\bhrs\b": "hr",
    r"\bmins\b": "min",
    r"(?i)\bpsu\b": "psu",
    r"(?i)[ _-]*\(?(?:of )?\bdry(?:[ _-]?air)?\)?": "",
    r"(?i)^log_?10 ?[(\[](?:re )?(.+)[)\]]$": r"lg(re \1)",
    r"(?i)^ln ?[(\[](?:re )?(.+)[)\]]$": r"ln(re \1)",
}
#: What a mass or a number of moles is of, as in mg C m-3.
_SUBSTANCE = re.compile(
    r"^((?:[\d.e^+-]+ )?(?:[kmunpμTPG]|milli|micro|nano|kilo)?(?:g|grams?|mol|moles?))"
    r"(?: of |[ _-])?\(?(?P<substance>CO2|CH4|N2O|NO2|NO3|NH4|PO4|SO2|CO|O2|O3|H2O|Si|Fe|C|N|P"
    r"|(?i:chl(?:[ _-]?a)?|chlorophyll|carbon|nitrogen|phosphorus|oxygen))\)?(?=$|[ /.*])"
)
_FORMULAS = {"carbon": "C", "nitrogen": "N", "phosphorus": "P", "oxygen": "O2"}
_WATER = re.compile(
    r"(?i)(?<=[a-z\d])[ _]*\(?(?:of[ _])?(?:(?:liquid[ _])?water(?:[ _]equivalent)?|h2o|w\.e\.?"
    r"|(?<= )[sl]?we\b)\)?"
)
#: Symbols as they are meant in labels such as KG/M2 and Kg/Kg.
_CASELESS = {
    symbol.lower(): symbol
    for symbols in (
        "m km cm mm ft in s h hr d kg g mg ug ng L mL mol mmol umol nmol W kW J kJ N Pa hPa kPa",
        "dbar mbar rad sr Hz ppm ppb ppt ppmv ppbv pptv kt kts yr min uatm atm DU",
    )
    for symbol in symbols.split()
}
#: What parts of a label may also mean, if the other side's units call for it.
_OTHER_MEANINGS = {
    r"\bSv\b": "sverdrup",
    r"\b[ay]\b": "year",
    r"(?<![A-Za-z])C\b": "degC",
    r"\b([munμ]?)M\b": r"(\1mol/L)",
    r"\b(kg|[mu]?g|[mu]?mol|W|J|N|K|Pa|[ckm]?m)(kg|m|s|h|d|l|L)(?=(?:\^|\*\*)?-\d)": r"\1 \2",
    r"(?<=\d)(?!e-)(?=[a-z]+-\d)": " ",
    r"#|\b(?:number|particles?|cells?)\b": "1",
}
#: As in degC*10, which is ten degrees to UDUNITS and a tenth of one to most of those who write it
_TIMES_TEN = re.compile(
    r"(?i)(?P<unit>.*?[^\s*(])[\s(]*[*x×]\s*(?P<factor>10+(?:\.0*)?|1(?:\.0*)?e\+?\d+|10(?:\^|\*\*)\d+)\)?"
)
_DECIBEL = "0.1 lg(re 1)"
_BY_MASS = {"m": "mg/kg", "b": "ug/kg", "t": "ng/kg"}
_BY_MOLE = {"m": "umol/mol", "b": "nmol/mol", "t": "pmol/mol"}


@lru_cache(maxsize=1024)
def spelled(units: str) -> str:
    """A label in UDUNITS's spelling. It is empty if the label says nothing, as "unknown" does."""
    text = unicodedata.normalize("NFKC", units[:_LONGEST].replace("º", "°")).strip()
    if (whole := _whole(text)) is not None:
        return whole
    for pattern, replacement in _PARTS.items():
        text = re.sub(pattern, replacement, text)
    return text if (whole := _whole(text)) is None else whole


def readings(label: str) -> list[str]:
    """All that a label may mean, the likeliest first. What it is an amount of is left out."""
    text = _SUBSTANCE.sub(r"\1", spelled(label))
    text = re.sub(r"(?i)\bpp([mbt])[ _]?\(?v\)?(?!\w)", lambda m: _parts(_BY_MOLE, m), text)
    text = re.sub(r"(?i)\bpp([mbt])[ _]?\(?[mw]\)?(?!\w)", lambda m: _parts(_BY_MASS, m), text)
    found = [text, _WATER.sub("", text)]
    found.append(re.sub(r"[A-Za-z]+", _in_its_case, found[-1]))
    for other in found[1:]:
        for pattern, replacement in _OTHER_MEANINGS.items():
            other = re.sub(pattern, replacement, other)
        found.append(other)
    if label.strip().lower() == "db":
        found.append(_DECIBEL)
    return list(dict.fromkeys(found))


def substance(label: str) -> str:
    """The formula of what a label such as "mmol N m-3" counts, if it says."""
    name = found["substance"] if (found := _SUBSTANCE.match(spelled(label))) else ""
    return "Chl" if name.lower().startswith("chl") else _FORMULAS.get(name.lower(), name)


def both_scalings(label: str) -> tuple[str, str] | None:
    """The two labels that one such as degC*10 may stand for, the smaller unit first."""
    if not (found := _TIMES_TEN.fullmatch(spelled(label))):
        return None
    return f"1/{found['factor']} {found['unit']}", f"{found['factor']} {found['unit']}"


def says_water(label: str) -> bool:
    return bool(_WATER.search(spelled(label)))


def _whole(text: str) -> str | None:
    return next((v for k, v in _LABELS.items() if re.fullmatch(k, text.lower())), None)


def _parts(ratios: dict[str, str], found: re.Match[str]) -> str:
    return f"({ratios[found[1].lower()]})"


def _in_its_case(found: re.Match[str]) -> str:
    word = found[0]
    return word if word == "Mg" else _CASELESS.get(word.lower(), word)

"""Units in the grammar of UDUNITS, which CF prescribes, and with the names in udunits.toml.

The library itself has no wheel for some clusters. The tests compare the two.
"""

import math
import re
import tomllib
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib.resources import files

BASES = ("m", "kg", "s", "A", "K", "mol", "cd", "rad")
#: Each prefix's name, symbols and power of ten.
_PREFIXES = (
    *(("yotta", "Y", 24), ("zetta", "Z", 21), ("exa", "E", 18), ("peta", "P", 15)),
    *(("tera", "T", 12), ("giga", "G", 9), ("mega", "M", 6), ("kilo", "k", 3), ("hecto", "h", 2)),
    *(("deka", "da", 1), ("deci", "d", -1), ("centi", "c", -2), ("milli", "m", -3)),
    *(("micro", "u μ", -6), ("nano", "n", -9), ("pico", "p", -12), ("femto", "f", -15)),
    *(("atto", "a", -18), ("zepto", "z", -21), ("yocto", "y", -24)),
)
_LOGARITHMS = {"lg": 10.0, "log": 10.0, "ln": math.e, "lb": 2.0}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LETTER = r"(?:[^\W\d]|[°′])"
#: A name may have digits within it. At its end they are an exponent.
_NAME = rf"[%'\"]|{_LETTER}(?:[\w°′]*{_LETTER})?"
_SHIFT = r"\s*(?:@|\b(?i:after|from|since|ref)\b)\s*"
_MOST_POWER = 255

Powers = tuple[int, ...]


class UnknownUnitsError(Exception):
    """A label is no unit that is known."""


@dataclass(frozen=True)
class Unit:
    """A value v stands for `scale` × (v + `origin`) of the base units.

    If the unit is logarithmic, it stands for `reference` × `base` ** (`scale` × v) of them.
    """

    scale: float = 1.0
    #: of each of `BASES`
    powers: Powers = (0,) * len(BASES)
    origin: float = 0.0
    base: float = 0.0
    reference: float = 1.0
    #: the powers of its factors, without their signs. They tell kg/kg from m3/m3
    factors: frozenset[Powers] = frozenset()

    @property
    def dimensions(self) -> Powers:
        """Without the radian, which is 1 on paper."""
        return self.powers[:-1]

    @property
    def angles(self) -> int:
        return self.powers[-1]

    @property
    def is_number(self) -> bool:
        return not (any(self.powers) or self.base or self.factors)

    def scaled(self, factor: float) -> "Unit":
        return replace(self, scale=self.scale * factor, origin=self.origin / factor)

    def __mul__(self, other: "Unit") -> "Unit":
        if self.is_number:
            return other.scaled(self.scale)
        if other.is_number:
            return self.scaled(other.scale)
        if self.base or other.base:
            raise ValueError("a product with a logarithm")
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        return Unit(self.scale * other.scale, powers, factors=self.factors | other.factors)

    def __pow__(self, power: int) -> "Unit":
        if power == 1:
            return self
        if self.base or abs(power) > _MOST_POWER:
            raise ValueError("no such power")
        factors = frozenset(tuple(p * abs(power) for p in each) for each in self.factors)
        return Unit(self.scale**power, tuple(p * power for p in self.powers), factors=factors)


@lru_cache(maxsize=1024)
def parsed(text: str) -> Unit:
    """A time since a date is not a unit here."""
    parser = _Parser(text.strip())
    try:
        unit = parser.shifted()
    except (ValueError, ArithmeticError) as error:
        raise UnknownUnitsError(text) from error
    sizes = (unit.scale, unit.reference)
    if parser.rest or not all(sizes) or not all(map(math.isfinite, (*sizes, unit.origin))):
        raise UnknownUnitsError(text)
    return unit


class _Parser:
    def __init__(self, text: str) -> None:
        self.rest = text

    def shifted(self) -> Unit:
        unit = self._product()
        if self._take(_SHIFT):
            if unit.base or unit.powers == parsed("s").powers:
                raise ValueError("a date")
            return replace(unit, origin=unit.origin + float(self._take(_NUMBER)))
        return unit

    def _product(self) -> Unit:
        unit = self._power()
        while self.rest and not re.match(rf"\s*\)|{_SHIFT}", self.rest):
            if self._take(r"\s*/\s*|\s+(?i:per)\s+"):
                unit *= self._power() ** -1
            else:
                self._take(r"\s*[*·]\s*|\.|-(?!\d)|\s+")
                unit *= self._power()
        return unit

    def _power(self) -> Unit:
        unit = self._factor()
        exponent = self._take(r"(?:\^|\*\*)?[+-]?\d+").lstrip("^*")
        return unit ** int(exponent or 1)

    def _factor(self) -> Unit:
        if opening := self._take(r"(?:log|lg|ln|lb)\s*\(\s*(?i:re)\b:?\s*"):
            inner, base = self._enclosed(), _LOGARITHMS[opening.partition("(")[0].strip()]
            if inner.base or inner.scale <= 0:
                raise ValueError("no logarithm")
            return replace(inner, scale=1.0, origin=0.0, base=base, reference=inner.scale)
        if self._take(r"\(\s*"):
            return self._enclosed()
        if number := self._take(_NUMBER):
            return Unit(float(number))
        return _prefixed(self._take(_NAME))

    def _enclosed(self) -> Unit:
        unit = self.shifted()
        if not self._take(r"\s*\)"):
            raise ValueError("an open bracket")
        return unit

    def _take(self, pattern: str) -> str:
        found = re.match(pattern, self.rest)
        taken = found[0] if found else ""
        self.rest = self.rest[len(taken) :]
        return taken


def _prefixed(word: str, symbol_allowed: bool = True) -> Unit:
    names, symbols = _definitions()
    if definition := names.get(word.lower()) or symbols.get(word):
        return _defined(definition)
    for name, _, power in _PREFIXES:
        if word.lower().startswith(name):
            return _prefixed(word[len(name) :], symbol_allowed).scaled(float(f"1e{power}"))
    for _, letters, power in _PREFIXES if symbol_allowed else ():
        for symbol in letters.split():
            if word.startswith(symbol):
                return _prefixed(word[len(symbol) :], False).scaled(float(f"1e{power}"))
    raise ValueError(word)


def _defined(definition: str) -> Unit:
    if definition in BASES:
        unit = Unit(powers=tuple(int(base == definition) for base in BASES))
    else:
        unit = parsed(definition)
    factors = [tuple(map(abs, unit.powers))] if any(unit.powers) else []
    return replace(unit, factors=frozenset(factors))


@cache
def _definitions() -> tuple[dict[str, str], dict[str, str]]:
    """By name, and by symbol."""
    rows = tomllib.loads((files(__package__) / "udunits.toml").read_text("utf-8"))["units"]
    names: dict[str, str] = {}
    symbols: dict[str, str] = {}
    for definition, own_names, own_symbols in rows:
        definition = definition or own_symbols
        for name in own_names.lower().split():
            names[name] = names[_plural(name)] = definition
        symbols |= dict.fromkeys(own_symbols.split(), definition)
    return names, symbols


def _plural(name: str) -> str:
    if re.search(r"[^aeiou]y$", name):
        return name[:-1] + "ies"
    return name + ("es" if name.endswith(("s", "x", "z", "ch", "sh")) else "s")

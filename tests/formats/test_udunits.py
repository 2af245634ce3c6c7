"""Our reading of units against that of UDUNITS itself."""

import time
from itertools import permutations
from pathlib import Path
from unicodedata import normalize
from xml.etree import ElementTree

import numpy as np
import pytest

from hpcpf.formats.udunits import BASES, UnknownUnitsError, parsed
from hpcpf.formats.units import Conversion, conversion

GRAMMAR = (
    "kg m-2 s-1|kg.m-2.s-1|kg/m2/s|kg/(m2 s)|kg m^-2 s^-1|kg*m**-2|kg·m-2|m-s|meter per second|"
    "meters PER hour|W/m^2|1e-3|1.e-3|.001|10^-3|10**3 m|10-3|1e-6 m2 s-1|0.01 m|100m|2 3|m 2|"
    "(m/s)2|(m/s)^2|m2/s2|1/s|1/(m s)|K @ 273.15|kelvin from 10|kilometres|Kilometer|METER|"
    "millibars|hectopascals|microatmospheres|uatm|dam|dbar|mmol m-3|umol/kg|kmeter|kilom|degC/day|"
    "degF/h|mK|% s-1|%/day|s+1|m.5|kg/m2 s|mS/cm|S m-1|mol mol-1|W m-2 sr-1 um-1|m year-1|Pa s-1|"
    "mW m-2 sr-1 (cm-1)-1|K m2 kg-1 s-1|Bq s m-3|J kg-1 K-1|degree_C|m s-1 K|1e-3 kg m-2|ms|-1 m"
)
#: Of CF's standard names.
CANONICAL = (
    "1e-3 s-1|1e-6|Bq m-2|Bq m-3|Hz|J m-2|J kg-1|K Pa s-1|K m s-1|K m-1|K2|N m-1|N m-2|Pa m|Pa-1|"
    "Pa m s-2|Pa2 s-2|W kg-1|W m-2 m-1 sr-1|W m-2 sr-1 (m-1)-1|W s m-2|dBZ|dbar|degree m-1|day|"
    "degree s-1|degree_east|degree_north|degrees|g kg-1|g m-2|kg degree_C m-2|kg m-1 s-1|m-1 sr-1|"
    "kg2 kg-2|m2 s rad-1|m3 s-2|m4 s-1|mol kg-1|mol m-2 s-1 m-1 sr-1|mol m-3 s-1|rad|s m-1|sr|year"
)
ALIKE = (
    "K degC degF degR mK",
    "m km cm mm ft in mile nautical_mile fathom um dam US_survey_foot",
    "Pa hPa kPa bar dbar atm uatm mmHg inHg psi torr cmH2O",
    "m/s cm/s km/h knot mile/hour ft/s mm/day mm/h m/year in/h km/day ft/min",
    "1 % 1e-3 ppm ppb g/kg kg/kg",
    "kg/m2/s kg/m2/day g/m2/h g/m2/year",
    "degree radian arcminute",
    "mol/m2 DU molecule/cm2 umol/m2",
    "W/m2 MJ/m2/day langley/day cal/cm2/min",
    "s min h day year month",
    "m3/s sverdrup ft3/s L/s km3/year",
)


@pytest.fixture(scope="module")
def udunits():
    return pytest.importorskip("cf_units")


def words_of(udunits):
    for path in Path(udunits.__file__).parent.glob("etc/share/*.xml"):
        for unit in ElementTree.parse(path).iter("unit"):
            for tag in ("singular", "plural", "symbol"):
                yield from (word.text.strip() for word in unit.iter(tag))


def disagreements(udunits, labels):
    """Each label that UDUNITS reads must give the same two values in the base units."""
    wrong, count = [], 0
    for label in labels:
        try:
            with udunits.suppress_errors():
                theirs = udunits.Unit(label)
        except ValueError:
            continue
        count += 1
        try:
            ours = parsed(normalize("NFKC", label))
            base = " ".join(f"{b}^{p}" for b, p in zip(BASES, ours.powers, strict=True) if p)
            values = np.array([1.0, 2.0])
            right = theirs.convert(values, udunits.Unit(base or "1"))
        except (UnknownUnitsError, ValueError):
            wrong.append(label)
            continue
        got = ours.scale * (values + ours.origin)
        with np.errstate(over="ignore"):
            got = ours.reference * ours.base**got if ours.base else got
        if not np.allclose(got, right, 1e-14, 0):
            wrong.append(label)
    return wrong, count


def test_every_name_and_symbol_means_what_it_does_to_udunits(udunits):
    words = list(words_of(udunits))
    forms = ("{}", "{}s", "{}es", "k{}", "milli{}", "{}-2", "{} m/s")
    labels = [form.format(word) for word in words for form in forms]
    wrong, count = disagreements(udunits, labels + [word.upper() for word in words])
    assert count > 2500
    assert not wrong


def test_the_grammar_is_that_of_udunits(udunits):
    labels = f"{GRAMMAR}|{CANONICAL}".split("|")
    assert disagreements(udunits, labels) == ([], len(labels))


def test_factors_have_the_bits_that_udunits_gave(udunits):
    wrong = []
    for source, target in (pair for group in ALIKE for pair in permutations(group.split(), 2)):
        first, second = udunits.Unit(source), udunits.Unit(target)
        offset = first.convert(0.0, second)
        scale = (first.convert(1e6, second) - offset) / 1e6
        right = Conversion(float(f"{scale:.14g}"), float(f"{offset:.14g}"))
        if conversion(source, target) != right:
            wrong.append((source, target, conversion(source, target), right))
    assert not wrong


@pytest.mark.parametrize(
    "label",
    [
        *("9**9**9", "m^999999999999", "((((((km255)255)255)255)255)255)", "1e999", "0 m", "1/0"),
        *("(" * 100, "m/", "__import__('os')", "days since 2000", "lg(re 0)", "lg(re 1) m", "()"),
    ],
)
def test_nonsense_is_refused_at_once(label):
    start = time.process_time()
    with pytest.raises(UnknownUnitsError):
        conversion(label, "m")
    assert time.process_time() - start < 0.5

"""A variable's bounds: from the user's keys, its valid range, and what its names say it is."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Entry
from hpcpf.formats.states.limits import limit_of
from hpcpf.formats.states.settings import (
    Variables,
    VariableSettings,
    by_variable,
    refuse_keys_of_files,
)
from hpcpf.formats.units import spelled
from hpcpf.geometry.layout import Bounds, Field, Layout
from hpcpf.kernels.arrays import Array

_SIGNED = re.compile(r"tend|anomal|change|flux|differ|error|minus|perturb|increm|transport|log")
_FRACTIONS = re.compile(r".*area_fraction(_in_\w+)?|volume_fraction_of_\w+")
_AMOUNTS = re.compile(
    r".*(humidity|mixing_ratio|salinity|(mass|mole)_(fraction|concentration|content)_of_\w+"
    r"|number_concentration_of_\w+|moisture_content\w*|(ice|snow)_(thickness|amount|volume)"
    r"|leaf_area_index)"
)
#: The same by the names in WRF, MPAS, FV3, ROMS, CICE, NEMO, MITgcm and JULES.
_FRACTION_NAMES = re.compile(r"aicen?|siconca?|siarea|a_i|at_i|seaice|icefrac|cldfra")
_AMOUNT_NAMES = re.compile(
    r"qn?(vapor|cloud|rain|ice|snow|graup|hail)|sphum|huss?|hice|vicen?|vsnon?|sithick|siheff"
    r"|sihsnow|snowh|smois|smcl|soil_wet|layerthickness"
)
_RATIOS = re.compile(r"k?g[ /]kg(\**\^?-1)?")
#: Units in which `_whole` knows the whole, unlike oktas
_PLAIN_FRACTION = re.compile(r"|1|%|([a-z]+)(\d?)(/\1\2| \1[*^]*-[123])|m[*^]+(\d)[ /]m[*^]+-?\4")
#: By these parts of their range, values may pass a further guess: a sure one, and any other.
_SURE_SLACK, _UNSURE_SLACK = 0.5, 1e-3


def guessed_bounds(
    variable: Entry, keys: VariableSettings, sample: Array, valid: tuple[float, float]
) -> tuple[Bounds, list[str]]:
    """The bounds that its own names, units and `valid` range suggest, and warnings.

    `sample` holds one member's extremes. A guess is dropped if they are far outside it.
    """
    name, units = variable.name.lower(), keys.units or variable.text("units")
    standard = (keys.standard_name or variable.text("standard_name")).lower()
    standard = "" if standard == "none" else standard
    bounds, warnings = Bounds(), []
    if not _SIGNED.search(
        f"{standard} {name} {variable.text('long_name').lower()}".replace("ology", "")
    ):
        source = "its standard_name" if standard else "its name"
        if _FRACTIONS.fullmatch(standard) or _FRACTION_NAMES.fullmatch(name):
            bounds = Bounds(0.0, _whole(units, sample), source=source)
        elif _AMOUNTS.fullmatch(standard) or _AMOUNT_NAMES.fullmatch(name):
            bounds = Bounds(0.0, source=source)
        elif _RATIOS.fullmatch(units) and not standard:
            bounds = Bounds(0.0, source="its units")
    if far_outside(sample, bounds.minimum, bounds.maximum).any():
        warnings.append(
            f"'{variable.name}' should be {in_words(bounds)}, to judge by {bounds.source}, but "
            f"runs from {sample.min():.4g} to {sample.max():.4g}, so it gets no such bounds. If "
            f"it has a bound, set variables.{variable.name}.minimum; if not, set that to -inf"
        )
        bounds = Bounds()
    low, high = valid
    if low > bounds.minimum or high < bounds.maximum:
        source = " and ".join(filter(None, [bounds.source, "its valid range"]))
        bounds = Bounds(max(low, bounds.minimum), min(high, bounds.maximum), source=source)
    return bounds, warnings


def with_further_guess(
    field: Field, variable: Entry, keys: VariableSettings, sample: Array, every: Callable[[], Array]
) -> Bounds:
    """Narrow the field's bounds by `limit_of`, unless its values contradict that.

    `sample` holds one member's extremes, and `every` gives those of all. All ranks call this
    together.
    """
    bounds, standard = field.bounds, field.standard_name.removeprefix("none")
    texts = variable.name, standard, variable.text("long_name"), field.units
    limit = limit_of(*(text.lower() for text in texts))
    if not limit or keys.minimum is not None or bounds.transform == "logit":
        return bounds
    slack = _SURE_SLACK if limit.is_sure else _UNSURE_SLACK
    if not limit.is_sure and not far_outside(sample, 0.0, math.inf, slack).any():
        sample = every()
    if far_outside(sample, 0.0, math.inf, slack).any() or bounds.maximum <= 0:
        return bounds
    low, high, whole = max(bounds.minimum, 0.0), bounds.maximum, _whole(field.units, sample)
    is_fraction = limit.is_fraction and _PLAIN_FRACTION.fullmatch(spelled(field.units))
    if is_fraction and keys.maximum is None and low < whole >= sample.max() / (1 + slack):
        high = min(high, whole)
    if (low, high) == (bounds.minimum, bounds.maximum):
        return bounds
    source = " and ".join(filter(None, [bounds.source, "its quantity" if standard else "its name"]))
    return replace(bounds, minimum=low, maximum=high, source=source)


def _whole(units: str, sample: Array) -> float:
    """The upper bound of a fraction."""
    percent = spelled(units) == "%" or (not units and sample.max(initial=0) > 2)
    return 100.0 if percent else 1.0


def with_keys(name: str, bounds: Bounds, keys: VariableSettings) -> Bounds:
    """The user's keys override what was guessed."""
    if keys.minimum is not None:
        bounds = replace(bounds, minimum=keys.minimum, source="the settings")
    if keys.maximum is not None:
        bounds = replace(bounds, maximum=keys.maximum, source="the settings")
    if keys.transform == "log" and (keys.minimum is None or bounds.minimum == -math.inf):
        bounds = replace(
            bounds, minimum=max(bounds.minimum, 0.0), source=bounds.source or "the transform"
        )
    if keys.transform == "logit" and not bounds:
        bounds = Bounds(0.0, 1.0, source="the transform")
    if keys.transform == "logit" and bounds.maximum - bounds.minimum == math.inf:
        raise InputError(
            f"variables.{name}.transform is logit, which needs a minimum and a maximum. Set both."
        )
    if bounds.minimum >= bounds.maximum:
        raise InputError(
            f"'{name}' would have to lie between {bounds.minimum:g} and {bounds.maximum:g}, which "
            f"is impossible. Set variables.{name}.minimum and maximum, with the minimum below the "
            "maximum."
        )
    return replace(bounds, transform=keys.transform) if keys.transform != "none" else bounds


def with_variable_keys(layout: Layout, settings: Variables) -> Layout:
    """Apply the user's [variables] tables to a layout that comes from a model or a `Grid`."""
    if not settings:
        return layout
    refuse_keys_of_files(settings)
    if layout.redescribe:
        return layout.redescribe(settings)
    keys = by_variable(settings, [field.name for field in layout.analysed])

    def changed(field: Field) -> Field:
        if not (own := keys.get(field.name)):
            return field
        if own.coordinates or own.vertical or own.mask:
            raise InputError(
                f"[variables.{field.name}] names coordinates or a mask, and a Grid has no dataset "
                "in which to look them up. Describe the state with hpcpf.describe."
            )
        return replace(
            field, units=own.units or field.units, bounds=with_keys(field.name, field.bounds, own)
        )

    return layout.changed(changed)


def far_outside(
    values: Array, low: float, high: float, part: float = 0.5, among: Array | None = None
) -> np.ndarray:
    """Which values lie beyond the bounds by more than `part` times the distance between those.

    With only one bound, the distance is from that to the furthest value. If `values` are only some
    of a field's, `among` has the extremes of all.
    """
    if low == -math.inf and high == math.inf:
        return np.zeros(values.shape, bool)
    span = high - low
    if span == math.inf:
        every = values if among is None else among
        span = float(np.nan_to_num(every - low if low > -math.inf else high - every).max(initial=0))
    return np.asarray((values < low - part * span) | (values > high + part * span))


def in_words(bounds: Bounds) -> str:
    if bounds.maximum == math.inf:
        return f"at least {bounds.minimum:g}"
    if bounds.minimum == -math.inf:
        return f"at most {bounds.maximum:g}"
    return f"between {bounds.minimum:g} and {bounds.maximum:g}"

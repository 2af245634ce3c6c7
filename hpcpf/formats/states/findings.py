"""The account of a state: what was found for each variable, and all that was met on the way."""

import numpy as np

from hpcpf.account import Account
from hpcpf.formats.states.bounds import in_words
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import GROUND, PRESSURE
from hpcpf.geometry.space import Sphere


def account_of(layout: Layout) -> Account:
    account = Account()
    for field in layout:
        for name, text in _findings(field).items():
            account.understood(field.name, name, text)
    account.extend(layout.account)
    return account


def _findings(field: Field) -> dict[str, str]:
    shape = " by ".join(f"{n} along {name}" for name, n in field.sizes.items() if n > 1)
    if field.auxiliary:
        return {"": f"auxiliary; {shape or 'one value'}"}
    masked = 0.0 if field.wet is None else 1 - field.wet.mean()
    bounds = f"{in_words(field.bounds)}, by {field.bounds.source}" if field.bounds else "none"
    facts = {
        "": shape,
        "coordinates": _points(field),
        "levels": _levels(field),
        "ground": field.sources.get("ground", ""),
        "quantity": _quantity(field),
        "units": field.units or "not stated",
        "masked": f"{masked:.1%}" + (f", by {by}" if (by := field.sources.get("mask")) else ""),
        "bounds": bounds
        + (f"; {field.bounds.transform} transform" if field.bounds.transform else ""),
    }
    return {name: text for name, text in facts.items() if text}


def _quantity(field: Field) -> str:
    parts = [field.standard_name + (f" less {field.offset:g}" if field.offset else "")]
    if field.period:
        parts.append(f"circular, with a period of {field.period:.4g}")
    if angle := field.sources.get("angle"):
        parts.append(f"turned by {angle}")
    return "; ".join(filter(None, parts))


def _points(field: Field) -> str:
    points = field.points
    source = field.sources.get("coordinates") or " and ".join(points.names)
    unit = " km" if isinstance(points.space, Sphere) else ""
    return f"{source}; a {points.kind}, with points about {points.usual_spacing:.3g}{unit} apart"


def _levels(field: Field) -> str:
    levels = field.levels
    if not levels or not (levels.dimension or levels.values):
        return f"one; {levels.source}" if levels and levels.source else "none"
    count = (
        f"{field.sizes[levels.dimension]} along {levels.dimension}" if levels.dimension else "one"
    )
    spans = []
    for measure, values in levels.values.items():
        if field.wet is not None and values.shape[1] > 1:
            values = values[:, field.wet.any(axis=0)]
        ends = np.array([np.nanmin(values), np.nanmax(values)])
        if measure == PRESSURE:
            spans.append("pressure {:.0f} to {:.0f} Pa".format(*np.exp(ends)))
        elif ends.sum() < 0:
            spans.append("depth {:.5g} to {:.5g} m".format(*0.0 - ends[::-1]))
        else:
            zero = "the ground" if levels.above == GROUND else levels.above
            spans.append("height {:.5g} to {:.5g} m".format(*ends) + (zero and f" above {zero}"))
    return (
        f"{count}; {' and '.join(spans)}, from {levels.source}"
        if spans
        else f"{count}; {levels.source}"
    )

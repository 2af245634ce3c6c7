"""The estimates of the observations' errors, for the summary and in words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.geometry.layout import Layout
from hpcpf.geometry.space import in_words
from hpcpf.observations.estimates.record import ANCHORED, Record, Records
from hpcpf.observations.estimates.scale import LIMIT

#: So many of a channel's biased stations are listed, and so many of those named in a warning.
_LISTED, _NAMED = 100, 3
#: A station has failed if so many of its last reports were outliers of one sign.
_FAILED = 5
#: What is worth a warning: errors that are off by this factor, a bias of this part of the errors,
#: and this share of outliers. Less than these costs an analysis about a tenth.
_FACTOR, _BIAS, _OUTLIERS = 1.25, 0.3, 0.01


def summary_of(records: Records | None, layout: Layout, applied: bool) -> list[dict[str, Any]]:
    """Estimates that were not `applied` have served the alarm alone."""
    return [
        {"set": name, "variable": variable, "applied": applied} | _entry(record, layout)
        for (name, variable), record in (records or {}).items()
        if record.evidence["weight"][0] > 0
    ]


def _entry(record: Record, layout: Layout) -> dict[str, Any]:
    estimate = {name: float(record.estimate[name][0]) for name in record.estimate.dtype.names or ()}
    scale = math.sqrt(estimate["variance"])
    stations = record.stations.copy()
    failed = (stations["doubted"] > 0) & (stations["streak"] >= _FAILED)
    stations["bias"][failed] += stations["shock"][failed] * estimate["stated"]
    stations["others"][failed] = 1.0
    biased = stations[stations["bias"] != 0]
    worst = biased[np.argsort(-abs(biased["bias"]), kind="stable")[:_LISTED]]
    return {
        "scale": scale,
        "error_std": scale * estimate["stated"],
        "bias": estimate["removed"] + estimate["unanchored"],
        "bias_removed": estimate["removed"],
        "bias_counted": estimate["counted"],
        "outlier_share": estimate["outliers"] / max(estimate["reports"], 1.0),
        "biased_stations": len(biased),
        "stations": [
            {"place": _place(own, layout), "bias": float(own["bias"])}
            | {"removed": bool(own["others"] > ANCHORED)}
            for own in worst
        ],
    }


def _place(station: np.void, layout: Layout) -> str:
    place = in_words(layout.space, layout.names, np.array([station[axis] for axis in "xyz"]))
    field = list(layout)[layout.layer_fields[layer := int(station["layer"])]]
    if field.layers > 1:
        return f"{place}, level {layer - layout.first_layer(field.name)}"
    return place


def warnings_of(entry: Mapping[str, Any]) -> list[str]:
    """Of one of the entries of `summary_of`."""
    subject = f"the observations of '{entry['variable']}'"
    if entry["set"]:
        subject += f" in '{entry['set']}'"
    found = [_of_scale(entry), _of_bias(entry), _of_stations(entry), _of_outliers(entry)]
    if not any(found):
        return []
    if entry["applied"]:
        return [f"{subject}: {text}" for text in found if text]
    cure = 'The filter took them as stated. Correct them, or set observations.error_scale = "auto"'
    return [f"{subject}: {'; '.join(filter(None, found))}. {cure}"]


def _of_scale(entry: Mapping[str, Any]) -> str:
    if 1 / _FACTOR < entry["scale"] < _FACTOR:
        return ""
    text = f"the errors of this set look {entry['scale']:#.2g} times what you stated"
    text = text.replace(". times", " times")
    if max(entry["scale"], 1 / entry["scale"]) ** 2 > 0.99 * LIMIT:
        text += ", which is as far as the estimate goes (check their units)"
    return text + (f", and were taken as {entry['error_std']:.3g}" if entry["applied"] else "")


def _of_bias(entry: Mapping[str, Any]) -> str:
    removed, rest = entry["bias_removed"], entry["bias"] - entry["bias_removed"]
    least, texts = _BIAS * entry["error_std"], []
    if abs(removed) > least:
        done = ", which was removed" if entry["applied"] else ""
        texts.append(f"they have a bias of {removed:+.3g} beside the other sets{done}")
    if abs(rest) > least:
        texts.append(f"they have a bias of {rest:+.3g} against the forecasts")
        if entry["applied"]:
            counted = abs(entry["bias_counted"]) > abs(rest) / 2
            texts[-1] += (
                ". No other set shows whether that is theirs or the model's. It was "
                + ("counted as their error" if counted else "taken for the model's")
                + ("; set their error_scale = 1 if they are right" if counted else "")
            )
    return ", and ".join(texts)


def _of_stations(entry: Mapping[str, Any]) -> str:
    named = [own for own in entry["stations"] if abs(own["bias"]) > entry["error_std"]]
    if not named:
        return ""
    texts = []
    for own in named[:_NAMED]:
        done = " (removed)" if own["removed"] else " (counted as error)"
        texts.append(f"{own['bias']:+.3g} at {own['place']}{done if entry['applied'] else ''}")
    more = "; summary.json lists more" if len(named) > _NAMED else ""
    cure = ". If the model is at fault there, set error_scale = 1" if entry["applied"] else ""
    return f"some stations have a bias: {'; '.join(texts)}{more}{cure}"


def _of_outliers(entry: Mapping[str, Any]) -> str:
    if entry["outlier_share"] < _OUTLIERS:
        return ""
    done = ", and were given little weight" if entry["applied"] else ""
    return f"{entry['outlier_share']:.1%} look like outliers{done}"

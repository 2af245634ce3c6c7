"""From a `Verifier`'s record to verification.nc and the summary's `forecasts`, on the root."""

import math
from typing import Any

import numpy as np

from hpcpf.cycling.forecasts.verifier import Verifier
from hpcpf.diagnostics import verification
from hpcpf.diagnostics.verification import BASELINES, CHANCES, QUANTILES, SCORES, Observed
from hpcpf.kernels.arrays import Array
from hpcpf.storage.arrays import Labelled

_PLAIN = ("crps", "rmse", "bias", "nse", "coverage_50", "coverage_90")
_OF_THRESHOLDS = ("events", "brier", "brier_open_loop", "brier_climatology")
_FIELD_SCORES = {
    "field_rmse": "root mean square error of the forecast's mean, over the whole state",
    "field_spread": "root of the forecast's mean variance, over the whole state",
    "field_crps": "mean continuous ranked probability score, over the whole state",
}


class Verification:
    def __init__(self, verifier: Verifier) -> None:
        experiment, stations = verifier.experiment, verifier.stations
        self.experiment, self.stations, self.leads = experiment, stations, verifier.leads
        values, periods = np.concatenate(verifier.observed).T
        self.forecasts, burn_in = np.concatenate(verifier.forecasts), experiment.run.burn_in
        rows = [verifier.thresholds[name] for name in stations.variables]
        self.thresholds = np.reshape(rows, (len(rows), verifier.width - CHANCES.start))
        kinds = stations.kinds[stations.numbers]
        late = stations.steps > (verifier.job.feed.end(burn_in) if burn_in else -1)
        counted = late & ~np.isnan(values)
        self.observed = Observed(
            values, stations.steps, stations.numbers, counted, self.thresholds[kinds], periods
        )
        #: by the way of grouping, each score with axes for the leads and the groups
        self.scores = {
            "": self._pooled(np.zeros_like(kinds), 1),
            "variable": self._pooled(kinds, len(stations.variables)),
            "station": self._pooled(stations.numbers, len(stations.labels)),
        }
        fields = np.concatenate(verifier.fields)
        #: in a twin, a row for each lead and then for the open loop
        self.fields = _of_fields(fields[fields[:, 0] > burn_in], len(self.leads) + 1)

    def warnings(self) -> list[str]:
        counts = self.scores[""]["count"][:, 0]
        if not (idle := [str(lead) for lead, n in zip(self.leads, counts, strict=True) if not n]):
            return []
        return [
            f"the forecasts at lead {', '.join(idle[:9])} met no observation after the burn-in. "
            "forecast.leads counts model steps from an analysis"
        ]

    def summary(self) -> dict[str, Any]:
        summary = {}
        for index, lead in enumerate(self.leads):
            entry = self._entry("", index, 0)
            if not np.isnan(self.fields).all():
                entry |= zip(_FIELD_SCORES, map(_number, self.fields[index]), strict=True)
                entry["field_rmse_open_loop"] = _number(self.fields[-1, 0])
            entry["variables"] = {
                name: self._entry("variable", index, k)
                for k, name in enumerate(self.stations.variables)
            }
            summary[str(lead)] = entry
        each = [entry["crps"] for entry in summary.values() if entry["crps"] is not None]
        return {"forecasts": summary, "verified_crps": sum(each) / len(each) if each else None}

    def arrays(self) -> dict[str, Labelled]:
        stations, observed = self.stations, self.observed
        names, labels = np.array(stations.variables, object), np.array(stations.labels, object)
        arrays = {
            "lead": Labelled(("lead",), np.array(self.leads), "model steps after the analysis"),
            "variable": Labelled(("variable",), names, "what is observed"),
            "station": Labelled(("station",), labels, "what is observed, and where"),
            "baseline": Labelled(("baseline",), np.array(BASELINES, object), "a rival forecast"),
            "quantile": Labelled(("quantile",), verification.LEVELS, "level of a quantile"),
            "thresholds": Labelled(("variable", "threshold"), self.thresholds, "value to pass"),
            "station_variable": Labelled(("station",), names[stations.kinds], "what it observes"),
        }
        for group, scores in self.scores.items():
            for name, values in scores.items():
                if group:
                    along = ("lead", group, *_last_axis(name))
                    arrays[f"{name}_by_{group}"] = Labelled(along, values, SCORES[name])
                elif name not in _OF_THRESHOLDS:
                    arrays[name] = Labelled(("lead", *_last_axis(name)), values[:, 0], SCORES[name])
        if not np.isnan(self.fields).all():
            for (name, meaning), values in zip(_FIELD_SCORES.items(), self.fields.T, strict=True):
                arrays[name] = Labelled(("lead",), values[:-1], meaning)
                arrays[f"{name}_open_loop"] = Labelled((), values[-1], f"{name} of the open loop")
        each = ("observation",)
        arrays |= {
            "time": Labelled(each, self.experiment.time_at(observed.steps), "model time"),
            "station_number": Labelled(each, observed.stations, "its station, counted from 0"),
            "observed": Labelled(each, observed.values, "the observed value"),
            "counted": Labelled(each, observed.counted.astype(np.int8), "1 if it is in the scores"),
        }
        if stations.offsets.any():
            stated = arrays["time"].values - stations.offsets[observed.stations]
            arrays["stated_time"] = Labelled(each, stated, "its time as its file has it")
        arrays |= _of_forecasts("forecast", (*each, "lead"), self.forecasts[:, :-1])
        return arrays | _of_forecasts("open_loop", each, self.forecasts[:, -1])

    def _pooled(self, groups: np.ndarray, size: int) -> dict[str, Array]:
        open_loop = self.forecasts[:, -1]
        each = [
            verification.pooled(self.observed, lead, self.forecasts[:, k], open_loop, groups, size)
            for k, lead in enumerate(self.leads)
        ]
        return {name: np.array([scores[name] for scores in each]) for name in SCORES}

    def _entry(self, group: str, index: int, k: int) -> dict[str, Any]:
        own = {name: values[index, k] for name, values in self.scores[group].items()}
        entry: dict[str, Any] = {"count": int(own["count"])}
        entry |= {name: _number(own[name]) for name in _PLAIN}
        entry["rank_histogram"] = own["rank_histogram"].astype(int).tolist()
        entry["skill"] = {
            baseline: {
                "crps": _number(own["baseline_crps"][b]),
                "skill": _number(own["skill"][b]),
                "interval": [_number(own[end][b]) for end in ("skill_low", "skill_high")],
            }
            for b, baseline in enumerate(BASELINES)
        }
        if group and not np.isnan(self.thresholds[k]).all():
            entry["thresholds"] = {
                f"{threshold:.15g}": {name: _number(own[name][t]) for name in _OF_THRESHOLDS}
                for t, threshold in enumerate(self.thresholds[k])
                if not np.isnan(threshold)
            }
        return entry


def _of_fields(rows: Array, count: int) -> Array:
    scores = np.full((count, len(_FIELD_SCORES)), np.nan)
    for index in np.unique(rows[:, 1]).astype(int):
        mse, variance, crps = rows[rows[:, 1] == index, 2:].mean(axis=0)
        scores[index] = math.sqrt(mse), math.sqrt(variance), crps
    return scores


def _of_forecasts(name: str, along: tuple[str, ...], kept: Array) -> dict[str, Labelled]:
    return {
        f"{name}_mean": Labelled(along, kept[..., verification.MEAN], "its predicted mean"),
        f"{name}_crps": Labelled(along, kept[..., verification.CRPS], "its CRPS"),
        f"{name}_rank": Labelled(along, kept[..., verification.RANK], "its rank, from 0 to 1"),
        f"{name}_quantile": Labelled((*along, "quantile"), kept[..., QUANTILES], "its quantile"),
        f"{name}_chance": Labelled(
            (*along, "threshold"), kept[..., CHANCES], "its chance of passing the threshold"
        ),
    }


def _last_axis(score: str) -> tuple[str, ...]:
    if score in _OF_THRESHOLDS:
        return ("threshold",)
    if score == "rank_histogram":
        return ("tenth",)
    return ("baseline",) if score.startswith(("skill", "baseline")) else ()


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None

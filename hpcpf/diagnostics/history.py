"""The scores of all cycles, and what each means."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.observations.estimates.report import warnings_of

_STATE_SCORES = {
    "rmse": "root mean square error of the {} mean",
    "mse": "mean square error of the {} mean",
    "spread": "root of the mean variance of the {}",
    "variance": "mean variance of the {}",
    "crps": "mean continuous ranked probability score of the {}",
}

DESCRIPTIONS = {
    **{name: text.format("analysis") for name, text in _STATE_SCORES.items()},
    **{f"forecast_{name}": text.format("forecast") for name, text in _STATE_SCORES.items()},
    **{f"smoothed_{name}": text.format("smoothed state") for name, text in _STATE_SCORES.items()},
    "verified_crps": "mean over forecast.leads of the forecasts' CRPS at the observations",
    "rank_flatness": "part of the rank histogram that overlaps a flat one",
    "log_evidence": "logarithm of the observations' density, given the earlier ones",
    "ess": "effective sample size before resampling",
    "likelihood_power": "mean power of the likelihood that the weights took",
    "forecast_ess": "effective sample size of the forecast",
    "innovation_mean": "mean of observation minus forecast",
    "innovation_rms": "root mean square of observation minus forecast",
    "unscreened_rms": "innovation_rms, with what gross_error has rejected too",
    "innovation_ratio": "mean square innovation over its expected value",
    "residual_mean": "mean of observation minus analysis",
    "residual_rms": "root mean square of observation minus analysis",
    "withheld_rms": "root mean square of withheld observation minus analysis",
    "forecast_withheld_rms": "root mean square of withheld observation minus forecast",
    "model_norm": "mean length of f(x) - x in the last stochastic step",
    "noise_norm": "mean length of the model error in the last stochastic step",
    "relaxation_norm": "mean length of the relaxation in the last stochastic step",
    "equal_weights_norm": "mean length of the equivalent-weights move",
    "lost": "1 if the innovations show that the filter has lost track",
    "radius": "localization radius that was estimated",
    "vertical_radius": "vertical radius that was estimated; inf for no vertical taper",
    "inflation": "mean factor on the forecast anomalies that was estimated",
    "error_scale": "mean factor on the observations' stated errors that was estimated",
    "outliers": "observations that were taken for outliers",
    "stages": "stages in which the likelihood was tempered",
    "unconverged": "minimisations that did not converge",
    "tau_squared": "Snyder's tau squared of the forecast",
    "clipped_values": "values that were put back on their variable's bounds",
    "failed_particles": "particles that stopped being finite",
}

PARAMETER_SERIES = {
    "mean": "analysis mean of the parameter {}",
    "spread": "analysis standard deviation of the parameter {}",
    "truth": "true value of the parameter {}",
}


def series_of(parameter: str, part: str) -> str:
    return f"parameter_{parameter}_{part}"


#: The scores that a state of several variables also has for each.
VARIABLE_SERIES = ("rmse", "spread", "forecast_rmse", "forecast_spread")


def series_of_variable(variable: str, score: str) -> str:
    """A forecast's begins with that word, so that no variable's name makes two alike."""
    prefix, joint, score = score.rpartition("_")
    return f"{prefix}{joint}variable_{variable}_{score}"


#: Two such fit in NetCDF's 256 bytes, even with four bytes to a letter.
_LONGEST_NAME = 28


def series_of_channel(name: str, variable: str) -> str:
    """That of the `error_scale` of one variable in one set, if a cycle has several."""
    words = (
        (name[:_LONGEST_NAME], variable[:_LONGEST_NAME]) if name else (variable[:_LONGEST_NAME],)
    )
    return re.sub(r"\W", "_", "_".join(("error_scale", *words)))


def flatness(rank_counts: Indices) -> float:
    """The part of a rank histogram that overlaps the flat one: 1 if it is flat."""
    return float(np.minimum(rank_counts / max(rank_counts.sum(), 1), 1 / len(rank_counts)).sum())


def collapsed(ess: Array | float, particles: int) -> int:
    """In how many cycles the effective sample size fell below 2, or half way to 1 of 2."""
    return int(np.sum(ess < min(2, (1 + particles) / 2)))


#: With no more in a cycle, a collapse is the model's or the errors' fault, and not the filter's.
_FEW_OBSERVATIONS = 2


def closing_warnings(summary: Mapping[str, Any]) -> list[str]:
    warnings = [text for own in summary.get("observation_errors", ()) for text in warnings_of(own)]
    if summary.get("unconverged"):
        warnings.append(f"{summary['unconverged']:,} minimisations did not converge.")
    if summary["collapsed_cycles"]:
        cure = "or a filter meant for many observations"
        if summary.get("observations", {}).get("used", 0) <= _FEW_OBSERVATIONS * summary["cycles"]:
            cure = "more noise in the model, or observations' errors with heavier tails"
        warnings.append(
            f"the weights collapsed in {summary['collapsed_cycles']} of {summary['cycles']} "
            f"cycles: the effective sample size fell below 2 of {summary['particles']}, so the "
            f"spread there says little. Use more particles, {cure}."
        )
    return warnings


def _require_storable(name: object) -> None:
    """A user's filter may record any score, and the run must not fail at its end for that."""
    sound = isinstance(name, str) and re.fullmatch(r"(\w|[^\0-\x7f])[^/\0-\x1f\x7f]*(?<! )", name)
    if not sound or name in ("time", "cycle", "rank", "rank_histogram"):
        raise InputError(
            f"the filter records a score called {name!r}, which diagnostics.nc cannot hold. Use "
            "letters, digits and underscores, and none of time, cycle, rank and rank_histogram."
        )


class History:
    """One series for each score. A score that a cycle did not record is NaN there."""

    def __init__(self, cycles: int, particles: int) -> None:
        self._capacity = cycles
        self._series: dict[str, Array] = {}
        #: the number of cycles recorded
        self.cycles = 0
        #: the analyses' rank histogram after the burn-in
        self.rank_counts = np.zeros(particles + 1, np.int64)

    def append(self, scores: dict[str, float]) -> None:
        self.cycles += 1
        self.add(self.cycles, scores)

    def add(self, cycle: int, scores: dict[str, float]) -> None:
        """To those of a cycle that has been appended."""
        for name, value in scores.items():
            if name not in self._series:
                _require_storable(name)
                self._series[name] = np.full(self._capacity, np.nan)
            self._series[name][cycle - 1] = value

    def restore(self, cycles: int, series: dict[str, Array]) -> None:
        self.cycles = cycles
        for name, values in series.items():
            self._series[name] = np.append(values, np.full(self._capacity - cycles, np.nan))

    @property
    def series(self) -> dict[str, Array]:
        return {name: self._series[name][: self.cycles] for name in sorted(self._series)}

    def means(self, burn_in: int) -> dict[str, float | None]:
        """The time mean of each score after `burn_in` cycles, where it has one."""
        kept = {name: s[burn_in:][np.isfinite(s[burn_in:])] for name, s in self.series.items()}
        return {name: float(s.mean()) if len(s) else None for name, s in kept.items()}

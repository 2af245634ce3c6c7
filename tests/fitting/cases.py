"""The Nile with unknown q and r, whose answers a Kalman filter and quadrature give."""

import json
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from tests.series import nile

Q, R = (
    {"distribution": "uniform", "minimum": 0, "maximum": 150},
    {"distribution": "uniform", "minimum": 50, "maximum": 250},
)


@dataclass
class Noisy(nile.Level):
    r: float = 120.0

    def log_likelihood(self, states, points, at):
        r = np.reshape(at.parameters["r"], (-1, 1))
        return -0.5 * ((points.values - states) / r) ** 2 - np.log(r * math.sqrt(math.tau))

    def observe(self, states, points, at):
        return at.rng.normal(states, np.reshape(at.parameters["r"], (-1, 1)))


def experiment(folder, method, model=Noisy, years=99):
    tables = nile.experiment(folder, model, years) | {"fit": {"method": method}}
    del tables["ensemble"]["size"]
    if model is nile.Still:
        return tables | {"parameters": {"model_error.std": Q, "observations.error_std": R}}
    if issubclass(model, Noisy):
        del tables["observations"]["error_std"]
        return tables | {"parameters": {"q": Q, "r": R}}
    return tables | {"parameters": {"q": Q, "observations.error_std": R}}


def log_likelihood(q, r, years=99, values=nile.FLOW):
    mean, variance, total = values[0], nile.R**2, 0.0
    for value in values[1 : years + 1]:
        variance = variance + q**2
        expected = variance + r**2
        total = total - 0.5 * ((value - mean) ** 2 / expected + np.log(math.tau * expected))
        mean, variance = mean + variance / expected * (value - mean), variance * r**2 / expected
    return total


GRID = np.meshgrid(np.arange(0.25, 150, 0.5), np.arange(50.25, 250, 0.5), indexing="ij")


@cache
def surface(years=99):
    return log_likelihood(*GRID, years)


def posterior(years=99, prior=1.0):
    """The means and the spreads of q and r, and the evidence."""
    top, prior = surface(years).max(), np.broadcast_to(prior, GRID[0].shape)
    weights = np.exp(surface(years) - top) * prior / prior.sum()
    means = np.array([np.average(own, weights=weights) for own in GRID])
    spreads = [
        np.average((own - mean) ** 2, weights=weights) ** 0.5
        for own, mean in zip(GRID, means, strict=True)
    ]
    return means, np.array(spreads), top + np.log(weights.sum())


def assert_posterior(summary, years=99, prior=1.0):
    found = sorted(
        summary["parameters"].items(), key=lambda pair: pair[0][-1] == "r" or "obs" in pair[0]
    )
    means, spreads, _ = posterior(years, prior)
    assert (abs([own["mean"] for _, own in found] - means) < 0.2 * spreads).all()
    np.testing.assert_allclose([own["spread"] for _, own in found], spreads, rtol=0.15)


def outcome(folder):
    """All of a fit that must not depend on the ranks, or on where it was stopped."""
    summary = json.loads((folder / "summary.json").read_text())
    del summary["ranks"], summary["wall_seconds"]
    return {"summary": summary} | {path.name: path.read_bytes() for path in folder.glob("*.nc")}

"""One analysis of given arrays, and slow pieces to check it with."""

import dataclasses

import numpy as np

from hpcpf.engine.batch import Batch
from hpcpf.engine.stage import Analysis, Entered
from hpcpf.engine.tuning import Tuning
from hpcpf.filters.registry import FILTERS
from tests.support import cycle_for, ensemble_of

PLAIN = {"inflation": 1.0, "jitter": 0.0, "rtps": 0.0, "min_ess": 0.0, "rotate": False}


def options_of(name):
    return {field.name for field in dataclasses.fields(FILTERS[name])}


def plain(name, **options):
    """The filter with nothing added to its equations."""
    return FILTERS[name](**{k: v for k, v in PLAIN.items() if k in options_of(name)} | options)


def analyse(method, prior, observations, comm=None, seed=1):
    """The analysis of all particles, and the cycle."""
    ensemble = ensemble_of(prior, comm)
    cycle = cycle_for(ensemble, observations, seed=seed)
    cycle.carried = method.carry(len(cycle.domain.items))
    analysis, entered = Analysis(ensemble, cycle, method, Batch.empty(cycle.layout)), Entered()
    analysis = entered.enter([Tuning()] if method.estimated else [], analysis)
    analysis.method.analyse(ensemble, analysis.cycle)
    entered.leave()
    return ensemble.gather(ensemble.states), cycle


def gaspari_cohn(distance, radius):
    """Eq. 9 of Shen et al. as it stands."""
    z = np.maximum(2 * distance / radius, 1e-300)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, np.maximum(outer, 0), 0))


def distances(grid, positions):
    """From every grid point to each of `positions`."""
    gaps = abs(np.indices(grid.shape).reshape(len(grid.shape), -1).T[:, None] - positions)
    return np.linalg.norm(
        np.where(grid.periodic, np.minimum(gaps, grid.shape - gaps), gaps), axis=2
    )


def smooth_prior(grid, count, seed=0):
    noise = np.random.default_rng(seed).standard_normal((count, len(grid.variables), *grid.shape))
    for axis in range(2, noise.ndim):
        noise = (noise + np.roll(noise, 1, axis) + np.roll(noise, -1, axis)) / np.sqrt(3)
    return 2 + noise.reshape(count, -1)

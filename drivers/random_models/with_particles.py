"""The two models for `particles`. Run this with the Python that has it: MODEL PARTICLES CYCLES.

With `fit` as the model, and then ITERATIONS, it runs PMMH on the volatility.
"""

import math
import sys
import time
from typing import Any

import numpy as np
import particles
import problems
from particles import distributions, mcmc, state_space_models
from problems import BETA, DAYS, FIRST_CASES, GAMMA, IMPORTED, PEOPLE, REPORTED


class Epidemic(particles.FeynmanKac):
    """With the same NumPy statements as hpcpf's."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(len(values))
        self.values, self.rng = values, np.random.Generator(np.random.SFC64(1))

    def M0(self, size: int) -> np.ndarray:
        return self.M(0, np.tile([PEOPLE - FIRST_CASES, FIRST_CASES, 0], (size, 1)))

    def M(self, t: int, before: np.ndarray) -> np.ndarray:
        s, i, cases = before[:, 0].copy(), before[:, 1].copy(), np.zeros(len(before), int)
        for _ in range(DAYS):
            infected = self.rng.binomial(s, -np.expm1(-BETA * (i + IMPORTED) / PEOPLE))
            recovered = self.rng.binomial(i, -math.expm1(-GAMMA))
            s -= infected
            i += infected - recovered
            cases += recovered
        return np.column_stack([s, i, cases])

    def logG(self, t: int, before: Any, states: np.ndarray) -> np.ndarray:
        mean, count = REPORTED * states[:, 2] + 0.1, self.values[t]
        return np.asarray(count * np.log(mean) - mean - math.lgamma(count + 1))


def run(model: str, size: int, values: np.ndarray) -> float:
    if model == "epidemic":
        formula = Epidemic(values)
    else:
        law = state_space_models.StochVol(mu=problems.MU, rho=problems.RHO, sigma=problems.SIGMA)
        formula = state_space_models.Bootstrap(ssm=law, data=values)
    method = particles.SMC(fk=formula, N=size, resampling="systematic", ESSrmin=1.0)
    method.run()
    return float(method.logLt)


def pmmh(size: int, values: np.ndarray, iterations: int) -> float:
    prior = distributions.StructDist(
        {n: distributions.Uniform(*own) for n, own in problems.BOUNDS.items()}
    )
    start = np.array([(problems.MU, problems.RHO, problems.SIGMA)], prior.dtype)
    # Its steps are short, since it runs no filter for a proposal that lies outside the prior.
    chain = mcmc.PMMH(
        iterations,
        ssm_cls=state_space_models.StochVol,
        prior=prior,
        data=values,
        smc_options={"ESSrmin": 1.0},
        Nx=size,
        theta0=start,
        adaptive=False,
        rw_cov=1e-6 * np.eye(3),
    )
    chain.run()
    return float(chain.chain.lpost[-1])


if __name__ == "__main__":
    name, size, values = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    series = problems.observations("volatility" if name == "fit" else name, values)
    run("volatility" if name == "fit" else name, size, series[:3])  # compiles
    started = time.process_time()
    found = pmmh(size, series, int(sys.argv[4])) if name == "fit" else run(name, size, series)
    print(time.process_time() - started, found)

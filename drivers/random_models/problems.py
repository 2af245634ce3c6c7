"""The two benchmarks' constants and data, which every system reads. It needs NumPy alone."""

import math

import numpy as np

#: Stochastic volatility: x' = mu + rho (x - mu) + sigma z, and y is normal with variance exp(x).
MU, RHO, SIGMA = -1.0, 0.97, 0.18
#: A fit's priors are uniform between these.
BOUNDS = {"mu": (-3.0, 1.0), "rho": (0.5, 0.999), "sigma": (0.02, 1.0)}
#: An epidemic in days. A week's report is Poisson, with a mean of REPORTED times its recoveries.
PEOPLE, FIRST_CASES, BETA, GAMMA, IMPORTED, REPORTED, DAYS = 50_000, 20, 0.3, 0.25, 2.0, 0.1, 7
STEPS_PER_CYCLE = {"volatility": 1, "epidemic": DAYS}


def observations(model: str, cycles: int) -> np.ndarray:
    rng, values = np.random.default_rng(1), np.empty(cycles)
    x, s, i = rng.normal(MU, SIGMA / math.sqrt(1 - RHO**2)), PEOPLE - FIRST_CASES, FIRST_CASES
    for k in range(cycles):
        if model == "volatility":
            x = MU + RHO * (x - MU) + SIGMA * rng.standard_normal()
            values[k] = rng.normal(0, math.exp(x / 2))
            continue
        cases = 0
        for _ in range(DAYS):
            infected = rng.binomial(s, -math.expm1(-BETA * (i + IMPORTED) / PEOPLE))
            recovered = rng.binomial(i, -math.expm1(-GAMMA))
            s, i, cases = s - infected, i + infected - recovered, cases + recovered
        values[k] = rng.poisson(REPORTED * cases + 0.1)
    return values

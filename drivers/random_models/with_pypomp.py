"""The two models for pypomp. Run this with the Python that has it: MODEL PARTICLES CYCLES.

It keeps its defaults: single precision, and its own approximate binomial sampler.
"""

import math
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
import problems
import pypomp
from problems import FIRST_CASES, IMPORTED, PEOPLE, REPORTED
from pypomp.random import fast_binomial


def first_volatility(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
    spread = theta_["sigma"] / jnp.sqrt(1 - theta_["rho"] ** 2)
    return {"x": theta_["mu"] + spread * jax.random.normal(key)}


def step_volatility(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
    x, mu = X_["x"], theta_["mu"]
    return {"x": mu + theta_["rho"] * (x - mu) + theta_["sigma"] * jax.random.normal(key, x.shape)}


def density_volatility(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
    return -0.5 * (math.log(math.tau) + X_["x"] + Y_["y"] ** 2 * jnp.exp(-X_["x"]))


def first_epidemic(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
    return {"S": float(PEOPLE - FIRST_CASES), "I": float(FIRST_CASES), "C": 0.0}


def step_epidemic(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
    s, i, keys = X_["S"], X_["I"], jax.random.split(key)
    infected = fast_binomial(keys[0], s, -jnp.expm1(-theta_["beta"] * (i + IMPORTED) / PEOPLE))
    recovered = fast_binomial(keys[1], i, -jnp.expm1(-theta_["gamma"]) * jnp.ones_like(i))
    return {"S": s - infected, "I": i + infected - recovered, "C": X_["C"] + recovered}


def density_epidemic(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
    mean = REPORTED * X_["C"] + 0.1
    return Y_["y"] * jnp.log(mean) - mean - jax.scipy.special.gammaln(Y_["y"] + 1)


def build(model: str, cycles: int) -> Any:
    steps = problems.STEPS_PER_CYCLE[model]
    table = pd.DataFrame({"y": problems.observations(model, cycles)})
    table.index = (table.index + 1.0) * steps
    if model == "epidemic":
        theta = {"beta": problems.BETA, "gamma": problems.GAMMA}
        parts: Any = ["S", "I", "C"], first_epidemic, step_epidemic, density_epidemic, ["C"]
    else:
        theta = {"mu": problems.MU, "rho": problems.RHO, "sigma": problems.SIGMA}
        parts = ["x"], first_volatility, step_volatility, density_volatility, None
    names, first, step, density, accumulators = parts
    return pypomp.Pomp(
        *(table, pypomp.PompParameters(theta), names, 0.0, first, pypomp.vectorized(step)),
        dmeas=density,
        nstep=steps,
        accumvars=accumulators,
    )


def run(pomp: Any, size: int, seed: int) -> float:
    pomp.pfilter(J=size, key=jax.random.key(seed))
    return float(pomp.results()["logLik"].iloc[0])


if __name__ == "__main__":
    built, particles = build(sys.argv[1], int(sys.argv[3])), int(sys.argv[2])
    run(built, particles, 0)  # compiles
    started = time.process_time()
    found = run(built, particles, 1)
    print(time.process_time() - started, found)

"""The two models for pypomp. Run this with the Python that has it: MODEL PARTICLES CYCLES.

It keeps its defaults: single precision, and its own approximate binomial sampler. With `fit` as
the model, and then ITERATIONS, it runs IF2 on the volatility.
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


def to_free(theta: Any) -> Any:
    return {n: jnp.log((theta[n] - a) / (b - theta[n])) for n, (a, b) in problems.BOUNDS.items()}


def from_free(theta: Any) -> Any:
    return {n: a + (b - a) * jax.nn.sigmoid(theta[n]) for n, (a, b) in problems.BOUNDS.items()}


def build(model: str, cycles: int, fitted: bool = False) -> Any:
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
        par_trans=pypomp.ParTrans(to_free, from_free) if fitted else None,
    )


def run(pomp: Any, size: int, seed: int) -> float:
    pomp.pfilter(J=size, key=jax.random.key(seed))
    return float(pomp.results()["logLik"].iloc[0])


def if2(pomp: Any, size: int, seed: int, iterations: int) -> float:
    noise = pypomp.RWSigma(dict.fromkeys(problems.BOUNDS, 0.02)).geometric_cooling(0.5)
    pomp.mif(J=size, M=iterations, rw_sd=noise, key=jax.random.key(seed))
    return float(pomp.traces()["rho"].iloc[-1])


if __name__ == "__main__":
    fits, particles = sys.argv[1] == "fit", int(sys.argv[2])
    built = build("volatility" if fits else sys.argv[1], int(sys.argv[3]), fits)
    for seed in range(2):  # the first compiles
        started = time.process_time()
        found = (
            if2(built, particles, seed, int(sys.argv[4])) if fits else run(built, particles, seed)
        )
    print(time.process_time() - started, found)

"""The cases of stress.py: small twins, each as keys that change the preset lorenz96-letkf."""

from typing import Any

Case = dict[str, Any]


def case(base: Case, **changes: Any) -> Case:
    names = {
        "N": "ensemble.size",
        "initial": "ensemble.initial",
        "std": "observations.error_std",
        "errors": "observations.error_kind",
    }
    return base | {names.get(key, f"observations.{key}"): v for key, v in changes.items()}


def length(cycles: int, burn_in: int) -> Case:
    return {"run.cycles": cycles, "run.burn_in": burn_in}


def noise(table: str, std: float, kind: str = "white") -> Case:
    return {f"{table}.kind": kind, f"{table}.std": std}


L96 = case(length(600, 100) | {"ensemble.initial_spread": 1}, N=20)
L63 = case(L96 | {"model.name": "lorenz63"} | length(400, 40), every=25, std=2**0.5)
KS = case(L96 | {"model.name": "kuramoto-sivashinsky"} | length(400, 100), N=10, every=2)
VORTICITY = case(
    {"model.name": "vorticity", "model.size": 64, "model.precision": "float32"}
    | noise("model_error", 0.025, "soar")
    | {"ensemble.initial_spread": 0.025}
    | length(20, 0),
    every=25,
    stride=2,
    std=0.05,
)
SQG = case(
    {"model.name": "sqg", "model.size": 32, "model.dt": 2400, "ensemble.initial_spread": 3}
    | {"model.spin_up": 60}
    | length(40, 0),
    N=16,
    every=5,
    network="random",
    count=256,
)
FORGOTTEN = {"model_error.kind": "none"}

#: `auto` was developed on these.
DEVELOPMENT: dict[str, Case] = {
    "l96 standard": L96,
    "l96 7 members": case(L96, N=7),
    "l96 half observed, long gaps": case(L96 | length(300, 40), N=40, stride=2, every=8, std=0.7),
    "l96 precise": case(L96, N=10, stride=2, std=0.01),
    "l96 Laplace": case(L96, N=40, errors="laplace"),
    "l96 abs": case(L96 | length(400, 50), N=40, operator="abs", every=2),
    "l96 log-abs": case(L96, operator="log-abs", std=0.5),
    "l96 model error forgotten": L96 | FORGOTTEN | noise("truth_model_error", 1.0),
    "l96 cold start": case(L96 | length(200, 20), N=10, initial="climatology", every=2, stride=2),
    "l96 arctan, cold": case(
        L96 | length(200, 50), operator="arctan", std=0.05, every=2, initial="noise"
    ),
    "l63 standard": case(L63, N=10),
    "ks 6 members": case(KS, N=6),
    "vorticity dense": VORTICITY,
    "vorticity half observed": case(VORTICITY, unobserved="half"),
    "vorticity log-abs": case(VORTICITY, operator="log-abs"),
    "sqg arctan": case(SQG, operator="arctan", std=0.01),
}
#: These were kept out of its development, but for "ks scattered", in which it first blew up.
HELD_OUT: dict[str, Case] = {
    "l96 80 members": case(L96 | length(400, 100), N=80),
    "l96 5 members, 200 variables": case(L96 | {"model.size": 200} | length(300, 60), N=5),
    "l96 sparse": case(L96, N=30, stride=4, std=0.5),
    "l96 rough": case(L96, std=3),
    "l96 east unobserved": case(L96 | {"model.size": 80}, unobserved="half"),
    "l96 square": case(L96, operator="square", std=3, every=2),
    "l96 abs, Laplace": case(L96, operator="abs", errors="laplace"),
    "l96 correlated errors": case(L96, errors="exponential", error_length=2),
    "l96 model error overstated": L96 | noise("model_error", 1.0) | noise("truth_model_error", 0.3),
    "l96 abs, cold": case(L96 | length(400, 100), N=40, operator="abs", initial="climatology"),
    "l63 square": case(L63, N=30, operator="square", std=10, every=10),
    "ks scattered": case(KS, N=16, network="scattered", count=30, every=4, std=0.3),
    "vorticity sparse": case(VORTICITY, N=32, stride=8),
    "vorticity model error understated": VORTICITY | {"truth_model_error.std": 0.075},
    "vorticity cold start": case(VORTICITY, initial="climatology", stride=4),
    "sqg square": case(SQG, operator="square", std=49),
}
CASES = DEVELOPMENT | HELD_OUT

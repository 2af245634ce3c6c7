"""The cases of stress.py: small twins, each as keys that change the preset lorenz96-letkf."""

import math
from typing import Any

from stress_models import Lorenz2005, TwoScale
from stress_twin import Instrument

from hpcpf.models.lorenz import Lorenz96

Case = dict[str, Any]
#: Two keys are no settings, and the filter is not told of them: what truly observes, in place of
#: the twin's network, and the model of the truth, if it is not that of the forecasts.
INSTRUMENTS, TRUE_MODEL = "instruments", "true model"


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

#: The earlier cases, whose errors are as stated, in the two halves that alarm.py reports.
#: `auto` has been developed on both.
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
EARLIER = DEVELOPMENT | HELD_OUT


def seen(base: Case, *instruments: Instrument, truth: Any = None, **changes: Any) -> Case:
    return (
        case(base, **changes) | {INSTRUMENTS: instruments} | ({TRUE_MODEL: truth} if truth else {})
    )


def model(name: str, **options: Any) -> Case:
    own = {f"model.{key}": value for key, value in options.items()}
    return L96 | length(300, 80) | FORGOTTEN | {"model.name": name} | own


RING = model("lorenz96")
FLAME = case(model("kuramoto-sivashinsky", size=64, length=16 * math.pi), N=12, every=2)
BUTTERFLY = case(model("lorenz63") | length(500, 100), N=10, every=20)
SMOOTH = case(model("stress_models:Lorenz2005"), N=12, every=2)
CLOSED = model("stress_models:Closed")
LAYERS = case(model("stress_models:Layers", size=16, levels=5) | length(240, 60), N=10)
WATER = case(
    model("stress_models:ShallowWater", size=48)
    | noise("model_error", 0.012, "soar")
    | {"ensemble.initial_spread": 0.05},
    N=16,
    every=2,
)
CLOUDS = case(
    model("stress_models:Convection") | length(240, 60) | {"variables.r.minimum": 0},
    N=20,
    initial="climatology",
)
ALL_LEVELS = tuple(range(5))

#: Cases with flaws, on which `auto` was developed. "errors x3" are three times what is stated.
FLAWED_DEVELOPMENT: dict[str, Case] = {
    "l96 errors x3": seen(RING, Instrument(1.0, 3)),
    "ks errors /3": seen(FLAME, Instrument(0.5, 1 / 3, stride=2)),
    "l96 sparse, long gaps, errors x2": seen(
        RING | {"model.dt": 0.025}, Instrument(0.7, 2, stride=2), N=30, every=8
    ),
    "water u errors x2, h errors /2": seen(
        WATER, Instrument(0.04, 2, stride=4), Instrument(0.02, 1 / 2, variable="h", stride=4)
    ),
    "two-scale errors x2": seen(CLOSED, Instrument(0.7, 2), truth=TwoScale()),
    "l96 all biased": seen(RING, Instrument(1.0, bias=1.0)),
    "ks one set biased": seen(
        FLAME,
        Instrument(0.5, name="anchor", stride=8),
        Instrument(0.5, name="biased", stride=2, offset=1, bias=1.5),
    ),
    "l96 biased stations": seen(
        RING, Instrument(1.0, station_biases=((3, 3.0), (14, -3.0), (15, 2.0), (30, 4.0)))
    ),
    "layers outliers": seen(LAYERS, Instrument(1.0, levels=(0, 2, 4), tails="outliers")),
    "l96 wrong forcing, Student": seen(
        RING, Instrument(1.0, tails="student"), truth=Lorenz96(forcing=9.0)
    ),
    "l96 swath": seen(RING, Instrument(0.5, swath=(10, 7))),
    "convection radar": seen(CLOUDS, Instrument(5e-6, variable="r")),
    "layers top only": seen(LAYERS | {"model.levels": 4}, Instrument(0.3, levels=(3,)), N=16),
}
#: These were kept out of its development, as was Lorenz's 2005 model, l05.
FLAWED_HELD_OUT: dict[str, Case] = {
    "l05 sparse, long gaps, errors x3": seen(SMOOTH, Instrument(1.0, 3, stride=6), N=20, every=4),
    "layers errors /3": seen(LAYERS, Instrument(0.7, 1 / 3, levels=ALL_LEVELS, stride=2)),
    "l63 errors x2": seen(BUTTERFLY, Instrument(2.0, 2)),
    "ks one set x3, one /2": seen(
        FLAME,
        Instrument(0.9, 3, name="rough", stride=4),
        Instrument(0.4, 1 / 2, name="fine", stride=4, offset=2),
    ),
    "l05 wrong forcing, errors /2": seen(
        SMOOTH, Instrument(1.0, 1 / 2, stride=2), truth=Lorenz2005(forcing=14.0)
    ),
    "l05 all biased": seen(SMOOTH, Instrument(1.0, stride=2, bias=-0.8)),
    "l96 one set biased": seen(
        RING,
        Instrument(0.7, name="anchor", stride=2),
        Instrument(1.0, name="biased", bias=-1.5),
    ),
    "ks biased stations": seen(
        FLAME, Instrument(0.5, stride=3, station_biases=((5, -3.0), (12, 4.0), (18, 3.0)))
    ),
    "water outliers": seen(
        WATER,
        Instrument(0.03, variable="v", stride=4, tails="outliers"),
        Instrument(0.02, variable="h", stride=2, tails="outliers"),
    ),
    "two-scale Student": seen(CLOSED, Instrument(1.0, tails="student"), truth=TwoScale(), every=2),
    "l05 swath": seen(SMOOTH, Instrument(1.0, swath=(30, 43)), N=16),
    "convection coarse radar": seen(
        CLOUDS | {"model.size": 80}, Instrument(4e-6, variable="r", stride=2), N=16
    ),
    "water wind only": seen(
        WATER, Instrument(0.03, stride=4), Instrument(0.03, variable="v", stride=4), N=12
    ),
}
GROUPS = {"earlier": EARLIER, "development": FLAWED_DEVELOPMENT, "held-out": FLAWED_HELD_OUT}
CASES = EARLIER | FLAWED_DEVELOPMENT | FLAWED_HELD_OUT

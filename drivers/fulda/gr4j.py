"""GR4J (Perrin, Michel and Andréassian 2003), with snow.

A step is a day, and time counts days since 1979. The stores are in mm, and the flow Q in m³/s. The
defaults are for the Fulda at Grebenau, at the end of 1984. Its data come from
github.com/thouska/spotpy, under the LICENSE beside them.
"""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

import hpcpf

#: The unit hydrographs hold water for up to so many days, which allows x4 up to half of that.
DAYS = 10
STORES = ("snow", "soil", "routing", "bias", "Q")
SLOW, QUICK = slice(len(STORES), len(STORES) + DAYS), slice(len(STORES) + DAYS, None)


@dataclass
class GR4J:
    x1: float = hpcpf.option(380.0, "the production store's capacity, mm", above=0)
    x2: float = hpcpf.option(-0.22, "the exchange with groundwater, mm/day")
    x3: float = hpcpf.option(47.7, "the routing store's capacity, mm", above=0)
    x4: float = hpcpf.option(3.13, "the unit hydrograph's time, days", minimum=0.5, maximum=5)
    freezing: float = 1.4  # °C
    melting: float = 4.17  # mm a day for each degree
    area: float = 2976.41  # km²
    latitude: float = 50.7
    first_snow: float = 2.2
    first_soil: float = 254.35
    first_routing: float = 27.16
    first_bias: float = 0.0
    first_Q: float = 27.2
    routing_noise: float = 0.02  # of the store, each day
    soil_noise: float = 0.0
    bias_noise: float = 0.0  # of a factor on the flow, which remembers `bias_days`
    bias_days: float = 10.0

    grid = hpcpf.Grid(
        (), variables=(*STORES, *(f"{name}{k}" for name in ("slow", "quick") for k in range(DAYS)))
    )

    def initialise(self, states: np.ndarray, at: Any) -> None:
        for k, name in enumerate(STORES):
            states[:, k] = at.parameters[f"first_{name}"]

    def simulate(self, states: np.ndarray, at: Any) -> None:
        p, (snow, soil, routing, bias, flow) = at.parameters, states.T[: len(STORES)]
        noise = at.rng.standard_normal((3, len(states)))
        routing *= np.exp(p["routing_noise"] * (noise[0] - p["routing_noise"] / 2))
        soil[:] = np.minimum(
            soil * np.exp(p["soil_noise"] * (noise[1] - p["soil_noise"] / 2)), p["x1"]
        )
        bias[:] = bias * np.exp(-1 / p["bias_days"]) + p["bias_noise"] * noise[2]

        warmth, fall = at.forcing["tmean"] - p["freezing"], at.forcing["Prec"]
        water = np.where(warmth > 0, fall + np.minimum(snow, p["melting"] * warmth), 0.0)
        snow += fall - water
        demand = evaporation(at.time, at.forcing["tmean"], p["latitude"])
        runoff = produce(soil, water - demand, p["x1"])

        slow, quick = unit_hydrographs(p["x4"])
        to_store = delay(states[:, SLOW], 0.9 * runoff, slow)
        direct = delay(states[:, QUICK], 0.1 * runoff, quick)
        exchange = p["x2"] * (routing / p["x3"]) ** 3.5
        routing[:] = np.maximum(routing + to_store + exchange, 0)
        released = leak(routing, p["x3"])
        flow[:] = (released + np.maximum(direct + exchange, 0)) * np.exp(bias) * p["area"] / 86.4


def evaporation(time: float, temperature: Any, latitude: float) -> Any:
    """Oudin's, in mm, from the radiation above the atmosphere (FAO-56, equations 21 to 25)."""
    day = (date(1979, 1, 1) + timedelta(time)).timetuple().tm_yday
    angle, north = math.tau * day / 365, np.radians(latitude)
    sun = 0.409 * math.sin(angle - 1.39)
    sunset = np.arccos(-np.tan(north) * math.tan(sun))
    height = sunset * np.sin(north) * math.sin(sun) + np.cos(north) * math.cos(sun) * np.sin(sunset)
    radiation = 24 * 60 / math.pi * 0.082 * (1 + 0.033 * math.cos(angle)) * height
    return radiation / 2.45 * np.maximum(temperature + 5, 0) / 100


def produce(soil: np.ndarray, net: np.ndarray, x1: Any) -> np.ndarray:
    """Wet or dry the production store, and return what passes it or percolates."""
    rain, full = np.maximum(net, 0), soil / x1
    wet, dry = np.tanh(rain / x1), np.tanh((rain - net) / x1)
    stored = x1 * (1 - full**2) * wet / (1 + full * wet)
    soil += stored - soil * (2 - full) * dry / (1 + (1 - full) * dry)
    return np.asarray(rain - stored + leak(soil, 9 / 4 * x1))


def leak(store: np.ndarray, scale: Any) -> np.ndarray:
    out = store * (1 - 1 / np.sqrt(np.sqrt(1 + np.square(np.square(store / scale)))))
    store -= out
    return np.asarray(out)


def unit_hydrographs(x4: Any) -> tuple[np.ndarray, np.ndarray]:
    t = np.minimum(np.arange(DAYS + 1) / np.reshape(x4, (-1, 1)), 2)
    quick = np.where(t < 1, t**2.5 / 2, 1 - (2 - t) ** 2.5 / 2)
    return np.diff(np.minimum(t, 1) ** 2.5), np.diff(quick)


def delay(queue: np.ndarray, inflow: np.ndarray, ordinates: np.ndarray) -> np.ndarray:
    """Spread the inflow over the coming days, and return today's share of all."""
    due = queue + inflow[:, None] * ordinates
    queue[:, :-1], queue[:, -1] = due[:, 1:], 0.0
    return np.asarray(due[:, 0])

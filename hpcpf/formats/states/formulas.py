"""CF's parametric vertical coordinates (CF conventions, appendix D).

Terms are in metres and pascals, under their names in lower case. Each has a row for each level or
one for all, and a column for each point or one for all.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hpcpf.geometry.levels import HEIGHT, PRESSURE
from hpcpf.kernels.arrays import Array

Terms = Mapping[str, Array]


@dataclass(frozen=True)
class Formula:
    measure: str
    #: gives heights in metres, or pressures in pascals
    levels: Callable[[Terms], Array]
    #: the terms that may be left out, and are then zero; without any other there are no levels
    optional: tuple[str, ...] = ()


def _hybrid_pressure(t: Terms) -> Array:
    fixed = t["a"] * t["p0"] if "a" in t and "ap" not in t else t.get("ap", np.zeros(1))
    return fixed + t["b"] * t["ps"] if "b" in t else fixed


def _sigma(t: Terms) -> Array:
    return t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"])


def _sleve(t: Terms) -> Array:
    return t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]


def _ocean_s(t: Terms) -> Array:
    a, b, s = t["a"], t["b"], t["s"]
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    c = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * bottom if a.any() else s
    return np.asarray(t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * c)


def _ocean_g1(t: Terms) -> Array:
    s = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return s + t["eta"] * (1 + s / t["depth"])


def _ocean_g2(t: Terms) -> Array:
    s = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * s


def _sigma_over_z(t: Terms) -> Array:
    upper = t["eta"] + t["sigma"] * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    numbers = np.arange(len(t["zlev"]))[:, None]
    return np.where(
        numbers < t["nsigma"] if "nsigma" in t else np.isnan(t["zlev"]), upper, t["zlev"]
    )


def _double_sigma(t: Terms) -> Array:
    z1, z2, depth, sigma = t["z1"], t["z2"], t["depth"], t["sigma"]
    f = (z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(2 * t["a"] / (z1 - z2) * (depth - t["href"]))
    numbers = np.arange(1, len(sigma) + 1)[:, None]
    depths = np.where(numbers <= t["k_c"], sigma * f, f + (sigma - 1) * (depth - f))
    return np.asarray(-abs(depths), float)


FORMULAS = {
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula(PRESSURE, _hybrid_pressure),
    "atmosphere_sigma_coordinate": Formula(PRESSURE, _sigma, ("ptop",)),
    "atmosphere_ln_pressure_coordinate": Formula(PRESSURE, lambda t: t["p0"] * np.exp(-t["lev"])),
    "atmosphere_hybrid_height_coordinate": Formula(
        HEIGHT, lambda t: t["a"] + t["b"] * t["orog"], ("b", "orog")
    ),
    "atmosphere_sleve_coordinate": Formula(HEIGHT, _sleve, ("b1", "zsurf1", "b2", "zsurf2")),
    "ocean_sigma_coordinate": Formula(
        HEIGHT, lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]), ("eta",)
    ),
    "ocean_s_coordinate": Formula(HEIGHT, _ocean_s, ("eta", "a", "b", "depth_c")),
    "ocean_s_coordinate_g1": Formula(HEIGHT, _ocean_g1, ("eta", "depth_c")),
    "ocean_s_coordinate_g2": Formula(HEIGHT, _ocean_g2, ("eta", "depth_c")),
    "ocean_sigma_z_coordinate": Formula(HEIGHT, _sigma_over_z, ("eta",)),
    "ocean_double_sigma_coordinate": Formula(HEIGHT, _double_sigma),
}

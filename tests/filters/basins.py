"""A linear model on small layouts, with its places, levels and matrices written out apart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import Delaunay

import hpcpf
from tests.filters.cases import gaspari_cohn
from tests.states import great_circle

DEPTHS, LAND, STEPS = np.array([5.0, 20, 60]), -999.0, 2
RADIUS, VERTICAL_RADIUS = 350.0, 45.0
#: The variables' sizes.
UNITS = {"a": 1e6, "b": 1e-6}
DOWN = {"positive": "down", "units": "m"}
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def coast(terrain=False):
    """`a` has levels and a sloping floor. `b` lies at the surface, between its points."""
    lat, lon = np.meshgrid(60.0 + np.arange(4), 177.0 + 2 * np.arange(5), indexing="ij")
    y, x = np.mgrid[:4, :5]
    wet = x + y < 7 - np.arange(3)[:, None, None]
    depth = DEPTHS[:, None, None] * (1 + terrain * (0.11 * x + 0.07 * y))
    coordinates = {
        "lat": ("lat", lat[:, 0], NORTH),
        "lon": ("lon", lon[0], EAST),
        "lon_b": ("lon_b", lon[0, 1:] - 1, EAST),
        "depth": (("z", "lat", "lon"), depth, DOWN) if terrain else ("z", DEPTHS, DOWN),
    }
    shore = wet[0, :, 1:]
    state = {"a": (("z", "lat", "lon"), wet), "b": (("lat", "lon_b"), shore)}
    return state, coordinates, [(lat, lon, depth, wet), (lat[:, 1:], lon[:, 1:] - 1, 0.0, shore)]


def mesh():
    """Round the pole, with two nodes in one place."""
    rng = np.random.default_rng(0)
    lat, lon = 90 - 3 * np.sqrt(rng.random(16)), 360 * rng.random(16)
    lat[-1], lon[-1] = lat[0], lon[0]
    faces = Delaunay(((90 - lat) * [np.cos(np.radians(lon)), np.sin(np.radians(lon))]).T).simplices
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat"}
    coordinates = {
        "lat": ("node", lat, NORTH),
        "lon": ("node", lon, EAST),
        "depth": ("z", DEPTHS, DOWN),
        "mesh": ((), 0, topology | {"face_node_connectivity": "faces"}),
        "faces": (("face", "three"), faces),
    }
    wet, on = np.arange(16) >= np.array([[0], [2], [5]]), {"mesh": "mesh", "location": "node"}
    state = {"a": (("z", "node"), wet, on), "b": (("node",), wet[0], on)}
    return state, coordinates, [(lat, lon, DEPTHS[:, None], wet), (lat, lon, 0.0, wet[0])]


SHAPES = {"coast": coast, "terrain": lambda: coast(terrain=True), "mesh": mesh}


@dataclass
class Basin:
    """It remembers one value of the last state, counts its steps, and keeps a particle's `tag`.

    Its derivatives are NaN on land, and do not bear that in their input.
    """

    shape: str = "coast"

    def __post_init__(self):
        state, coordinates, where = SHAPES[self.shape]()
        fields = {
            name: (dimensions, np.where(wet, 1.0, np.nan), *more)
            for name, (dimensions, wet, *more) in state.items()
        }
        example = xr.Dataset(fields, coordinates).assign(last=0.0, steps=0.0, tag=0.0)
        vertical = {"variables.a.vertical": "depth"}
        self.grid = hpcpf.describe(example, list(UNITS), ["last", "steps", "tag"], vertical)
        columns = [
            np.broadcast_arrays(*each, unit)
            for each, unit in zip(where, UNITS.values(), strict=True)
        ]
        *known, wet, units = (np.concatenate(each, None) for each in zip(*columns, strict=True))
        self.wet, self.land, self.units = np.flatnonzero(wet), np.flatnonzero(~wet), units[wet]
        self.lat, self.lon, self.depth = (values[wet] for values in known)
        mixing = 0.8 * np.eye(wet.sum()) + 0.15 * np.roll(np.eye(wet.sum()), 1, axis=1)
        self.matrix = np.zeros((len(wet) + 3,) * 2)
        self.matrix[np.ix_(self.wet, self.wet)] = self.units[:, None] * mixing / self.units
        self.matrix[-3, self.wet[3]], self.matrix[self.wet[4], -3] = 1.0, 0.5

    def initial_state(self, rng):
        return self.members(1)[0]

    def members(self, count):
        rng = np.random.default_rng(count)
        states = np.full((count, len(self.matrix)), LAND)
        noise = rng.standard_normal((count, len(self.wet))) + rng.standard_normal((count, 1))
        states[:, self.wet] = self.units * (3 + noise)
        states[:, -3:-1], states[:, -1] = (2 * UNITS["a"], 0), np.arange(count)
        return states

    def step(self, states, time):
        moved = np.append(self.wet, -3)
        for state in states:
            state[moved] = (self.matrix @ state)[moved]
        states[:, -2] += 1

    def tangent(self, states, vectors, time):
        return self._derivative(self.matrix, vectors)

    def adjoint(self, states, vectors, time):
        return self._derivative(self.matrix.T, vectors)

    def _derivative(self, matrix, vectors):
        images = np.array([matrix @ vector for vector in vectors]).reshape(vectors.shape)
        images[:, self.land] = np.nan
        return images

    def taper(self, radius=RADIUS, vertical_radius=VERTICAL_RADIUS):
        distances = great_circle(self.lat, self.lon, self.lat[:, None], self.lon[:, None])
        rises = abs(self.depth - self.depth[:, None])
        return gaspari_cohn(distances, radius) * gaspari_cohn(rises, vertical_radius)

    @property
    def observed(self):
        """Among the wet elements."""
        return np.arange(2, len(self.wet) - 1, 5)

    def table(self, shift=0.0):
        """The errors are half of the variables' units."""
        at, units = self.observed, self.units[self.observed]
        return pd.DataFrame(
            {
                "variable": np.where(units > 1, "a", "b"),
                "lat": self.lat[at],
                "lon": self.lon[at],
                "depth": self.depth[at],
                "value": units * (3 + shift + np.cos(at)),
                "error_std": units / 2,
            }
        )


def settings(shape, name, count, **options):
    keys = {"name": name, "radius": RADIUS, "vertical_radius": VERTICAL_RADIUS} | options
    return {
        "model.name": f"{__file__}:Basin",
        "model.shape": shape,
        "model_error.kind": "none",
        "ensemble.size": count,
    } | {f"filter.{key}": value for key, value in keys.items()}

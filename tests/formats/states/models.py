"""Small ensembles laid out as real models' files are, with the true places of their variables."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, Delaunay

from tests.states import smooth

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


@dataclass
class Model:
    members: xr.Dataset
    #: by variable: latitudes, longitudes and where it is wet, which broadcast to its shape
    truth: dict
    #: an observation of the first variable, away from its points
    seen: dict
    radius: float
    grid: xr.Dataset | None = None
    #: the dimension along which a member is cut into files
    tiles: str = ""
    prior: dict = field(default_factory=dict)


def variable(dimensions, lat, lon, wet=True, levels=(), **attributes):
    """Land holds zero. Values grow by a hundredth for each unit of `levels`."""
    values = 20 + smooth(lat, lon)
    if len(levels):
        levels = np.asarray(levels)
        levels = levels.reshape(-1, *[1] * (values.ndim - 1)) if levels.ndim == 1 else levels
        values = values[:, None] + levels / 100
    return ("realization", *dimensions), np.where(wet, values, 0.0), attributes


def sheared(y, x):
    return 50 + 0.5 * y + 0.1 * x, 176 + 0.8 * x - 0.1 * y


def wrapped(lon):
    return (lon + 180) % 360 - 180


def roms():
    """A C grid over the date line, with only the centres' places, and CROCO's attributes."""
    y, x = np.mgrid[:20, :22].astype(float)
    rho, u = sheared(y, x), sheared(y[:, 1:], x[:, 1:] - 0.5)
    wet, h, s = x + y < 30, 100 + 10 * x, np.array([-0.9, -0.5, -0.1])
    z = (10 * s[:, None, None] + h * -(s**2)[:, None, None]) / (10 + h) * h
    members = xr.Dataset(
        {
            "temp": variable(("s_rho", "eta_rho", "xi_rho"), *rho, wet, -z),
            "u": variable(("eta_rho", "xi_u"), *u, wet[:, 1:] & wet[:, :-1]),
        },
        attrs={"Vtransform": 2, "hc": 10.0, "sc_r": s, "Cs_r": -(s**2)},
    )
    fields = {"lat_rho": rho[0], "lon_rho": wrapped(rho[1]), "h": h, "mask_rho": wet * 1.0}
    grid = xr.Dataset({name: (("eta_rho", "xi_rho"), values) for name, values in fields.items()})
    truth = {"temp": (*rho, wet), "u": (*u, wet[:, 1:] & wet[:, :-1])}
    return Model(members, truth, {"lat": 53.3, "lon": -179.9, "depth": 60}, 400, grid)


def nemo_restart():
    """All variables share their dimensions, and the mesh mask calls its levels otherwise."""
    y, x = np.mgrid[:19, :21].astype(float)
    at = {"t": sheared(y, x), "u": sheared(y, x + 0.5), "v": sheared(y + 0.5, x)}
    depth = np.array([5.0, 20, 60])
    wet = {p: x + y < 30 - 5 * np.arange(3)[:, None, None] - k for k, p in enumerate(at)}
    members = xr.Dataset(
        {f"{p}n": variable(("nav_lev", "y", "x"), *at[p], wet[p], depth) for p in at}
        | {"nav_lat": (("y", "x"), at["t"][0]), "nav_lon": (("y", "x"), at["t"][1])},
        {"nav_lev": depth},
    ).expand_dims("time_counter", 1)
    members["nav_lat"], members["nav_lon"] = members.nav_lat[:, 0], members.nav_lon[:, 0]
    grid = xr.Dataset({f"{p}mask": (("t", "z", "y", "x"), wet[p][None].astype("i1")) for p in at})
    grid["gphiu"], grid["glamu"] = ((("t", "y", "x"), values[None]) for values in at["u"])
    truth = {f"{p}n": (*at[p], wet[p]) for p in at}
    return Model(members, truth, {"lat": 53.3, "lon": 179.1, "depth": 30}, 400, grid)


def mom():
    """Nominal axes, and the true places in a static file."""
    y, x = np.mgrid[:20, :20].astype(float)
    lat, lon = sheared(y, x)
    members = xr.Dataset(
        {"Temp": variable(("Layer", "yh", "xh"), lat, lon, x < 15, [10, 50])},
        {
            "yh": ("yh", 50 + y[:, 0], NORTH),
            "xh": ("xh", x[0], EAST),
            "Layer": ("Layer", [10.0, 50], {"units": "meter", "positive": "down"}),
        },
    )
    fields = {"geolat": lat, "geolon": lon, "wet": (x < 15) * 1.0}
    grid = xr.Dataset({name: (("yh", "xh"), values) for name, values in fields.items()})
    seen = {"lat": 54.1, "lon": 181.0, "depth": 20}
    return Model(members, {"Temp": (lat, lon, x < 15)}, seen, 400, grid)


def tripolar():
    """The top row is folded onto itself, two columns repeat, and some land has no coordinates."""
    y, x = np.mgrid[:16, :62].astype(float)
    a, b = 0.1 * (15.5 - y), 2 * np.pi * x / 60 + 0.05
    plane = 8 * np.cosh(a + 1j * b)
    lat, lon, wet = 90 - abs(plane), np.degrees(np.angle(plane)), (y > 2) | (abs(x - 30) > 5)
    members = xr.Dataset(
        {"sst": variable(("j", "i"), lat, lon, np.where(wet, 1, 0))},
        {
            "lat": (("j", "i"), np.where(wet, lat, np.nan)),
            "lon": (("j", "i"), np.where(wet, lon, np.nan)),
        },
    )
    members["sst"] = members.sst.where(wet)
    return Model(members, {"sst": (lat, lon, wet)}, {"lat": 87.0, "lon": 0.5}, 600)


def fibonacci(count):
    k = np.arange(count) + 0.5
    return np.degrees(np.arcsin(1 - 2 * k / count)), wrapped(137.50776 * k)


def mpas():
    """Radians, levels last, and heights at the interfaces."""
    lat, lon = fibonacci(1500)
    phi, lam = np.radians(lat), np.radians(lon)
    places = np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
    faces = np.array([0.0, 100, 300, 700])[:, None] + 50 * np.cos(phi)
    dimensions, values, _ = variable(
        ("nVertLevels", "nCells"), lat, lon, True, (faces[1:] + faces[:-1]) / 2
    )
    members = xr.Dataset(
        {
            "theta": (dimensions, values),
            "latCell": ("nCells", phi),
            "lonCell": ("nCells", lam % (2 * np.pi)),
            "zgrid": (("nVertLevelsP1", "nCells"), faces),
            "cellsOnVertex": (("nVertices", "vertexDegree"), ConvexHull(places).simplices + 1),
        }
    ).transpose("realization", "nCells", ...)
    truth = {"theta": (lat[:, None], lon[:, None], True)}
    return Model(members, truth, {"lat": 89.5, "lon": 10, "height": 250}, 3000)


def ugrid():
    """Values at nodes and at faces, whose centres are not given."""
    lat, lon = np.random.default_rng(1).random((2, 500)) * [[2], [3]] + [[10], [20]]
    faces = Delaunay(np.column_stack([lat, lon])).simplices
    centres = lat[faces].mean(axis=1), lon[faces].mean(axis=1)
    mesh = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_node_connectivity": "tri"}
    members = xr.Dataset(
        {
            "level": variable(("node",), lat, lon, mesh="mesh", location="node"),
            "speed": variable(("face",), *centres, mesh="mesh", location="face"),
        }
    ).rename(level="surge")
    grid = xr.Dataset(
        {
            "mesh": ((), 0, mesh),
            "x": ("node", lon, EAST),
            "y": ("node", lat, NORTH),
            "tri": (("face", "three"), faces),
        }
    )
    truth = {"surge": (lat, lon, True), "speed": (*centres, True)}
    return Model(members, truth, {"lat": 11, "lon": 21.5}, 100, grid)


def cubed_sphere():
    """Six files for each member, and six grid files with other names for the dimensions."""
    a, b = np.meshgrid(*[np.tan((np.arange(14) - 6.5) * np.pi / 28)] * 2)
    sides = [np.roll([s + 0 * a, a, b], k, axis=0) for k in range(3) for s in (1, -1)]
    x, y, z = np.moveaxis(sides, 1, 0)
    lat, lon = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    members = xr.Dataset({"T": variable(("tile", "yaxis_1", "xaxis_1"), lat, lon)})
    along = "tile", "grid_yt", "grid_xt"
    grid = xr.Dataset(
        {
            "grid_latt": (along, lat, {"units": "degrees_N"}),
            "grid_lont": (along, lon, {"units": "degrees_E"}),
        }
    )
    return Model(members, {"T": (lat, lon, True)}, {"lat": 35.3, "lon": 45.1}, 3000, grid, "tile")


def rotated_pole():
    """Axes alone, wrongly labelled as true degrees. The pole makes the rotation a quarter turn."""
    rlat, rlon = np.arange(-10.0, 11), np.arange(-12.0, 13)
    phi, lam = np.radians(np.meshgrid(rlat, rlon, indexing="ij"))
    lat = np.degrees(np.arcsin(np.cos(phi) * np.cos(lam)))
    lon = np.degrees(np.arctan2(np.cos(phi) * np.sin(lam), -np.sin(phi)))
    pole = {"grid_north_pole_latitude": 0.0, "grid_north_pole_longitude": 180.0}
    members = xr.Dataset(
        {"t": variable(("rlat", "rlon"), lat, lon, grid_mapping="pole"), "pole": ((), 0, pole)},
        {"rlat": ("rlat", rlat, NORTH), "rlon": ("rlon", rlon, EAST)},
    )
    return Model(members, {"t": (lat, lon, True)}, {"lat": 86.3, "lon": 70}, 700)


def sgrid():
    """Only the nodes' places are given."""
    y, x = np.mgrid[:18, :19].astype(float)
    nodes, faces = sheared(y, x), sheared(y[1:, 1:] - 0.5, x[1:, 1:] - 0.5)
    grid = {
        "cf_role": "grid_topology",
        "node_dimensions": "m n",
        "node_coordinates": "a b",
        "face_dimensions": "mc: m (padding: none) nc: n (padding: none)",
    }
    members = xr.Dataset(
        {
            "c": variable(("nc", "mc"), *faces, grid="grid", location="face"),
            "grid": ((), 0, grid),
            "a": (("n", "m"), nodes[1], EAST),
            "b": (("n", "m"), nodes[0], NORTH),
        }
    )
    return Model(members, {"c": (*faces, True)}, {"lat": 54.1, "lon": 181.0}, 400)


MODELS = [roms, nemo_restart, mom, tripolar, mpas, ugrid, cubed_sphere, rotated_pole, sgrid]

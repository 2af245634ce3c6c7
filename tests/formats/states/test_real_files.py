"""Public model files: one observation must give ρ cov(x, h) d / (ρ var(h) + r) at every point.

Places, masks and levels are worked out here by hand, from each model's own documentation.
"""

import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from netCDF4 import Dataset

from tests.states import analyse_in, expected_increment, great_circle

REAL = Path(os.environ.get("HPCPF_REFERENCE_DATA", "/nowhere")) / "real"
pytestmark = pytest.mark.skipif(not REAL.is_dir(), reason="needs HPCPF_REFERENCE_DATA")
MEMBERS = 5


@dataclass
class Variable:
    file: str
    lat: np.ndarray
    lon: np.ndarray
    wet: np.ndarray | bool = True
    #: the table's column, and its value at every element
    level: tuple = ()
    bounds: tuple = (-np.inf, np.inf)


@dataclass
class Case:
    variables: dict
    radius: float
    record: int | None = None
    grid_files: list = field(default_factory=list)


def get(file, name, index=...):
    with Dataset(REAL / file) as dataset:
        variable = dataset[name]
        variable.set_auto_mask(False)
        return np.asarray(variable[index], float)


def wrf():
    def of(name):
        return get("wrf.nc", name, ... if name.startswith("XL") else 2)

    pressure, height = of("P") + of("PB"), (of("PH") + of("PHB")) / 9.81
    mass = of("XLAT"), of("XLONG")
    at_u = np.pad(pressure, ((0, 0), (0, 0), (1, 1)), "reflect", reflect_type="odd")
    variables = {
        "T": Variable("wrf.nc", *mass, level=("pressure", pressure)),
        "U": Variable(
            "wrf.nc",
            of("XLAT_U"),
            of("XLONG_U"),
            level=("pressure", (at_u[..., 1:] + at_u[..., :-1]) / 2),
        ),
        "V": Variable("wrf.nc", of("XLAT_V"), of("XLONG_V")),
        "QVAPOR": Variable(
            "wrf.nc", *mass, level=("height", (height[1:] + height[:-1]) / 2), bounds=(0, np.inf)
        ),
    }
    return Case(variables, 300, record=2)


def roms():
    def of(name):
        return get("roms.nc", name)

    def midway(values, axis):
        ahead = np.diff(values, axis=axis)
        return values + np.concatenate([ahead, ahead.take([-1], axis)], axis) / 2

    lat, lon, h, zeta = of("lat_rho"), of("lon_rho"), of("h"), of("zeta")[0]
    s = (of("hc") * of("s_rho")[:, None, None] + h * of("Cs_r")[:, None, None]) / (of("hc") + h)
    depth = "depth", -(zeta + (zeta + h) * s)
    variables = {
        "salt": Variable("roms.nc", lat, lon, of("mask_rho") > 0.5, depth),
        "u": Variable("roms.nc", midway(lat, 1), midway(lon, 1), of("mask_u") > 0.5),
        "v": Variable("roms.nc", midway(lat, 0), midway(lon, 0), of("mask_v") > 0.5),
    }
    return Case(variables, 40)


def gyre():
    variables = {}
    for name, letter in (("toce", "t"), ("uoce", "u"), ("voce", "v")):
        file = f"nemo_gyre_{letter.upper()}.nc"
        wet = get("nemo_gyre_mesh_mask.nc", f"{letter}mask") > 0
        depth = "depth", get(file, f"depth{letter}")[:, None, None]
        variables[name] = Variable(file, get(file, "nav_lat"), get(file, "nav_lon"), wet, depth)
    return Case(variables, 600, grid_files=["nemo_gyre_mesh_mask.nc"])


def orca():
    file = "nemo_orca2.nc"
    wet = abs(get(file, "votemper")) < 1e3
    return Case({"votemper": Variable(file, get(file, "nav_lat"), get(file, "nav_lon"), wet)}, 1500)


def rotated():
    file = "um_rotated.nc"
    phi, lam = np.radians(
        np.meshgrid(get(file, "grid_latitude"), get(file, "grid_longitude"), indexing="ij")
    )
    pole = np.radians(37.5)
    lat = np.arcsin(np.sin(phi) * np.sin(pole) + np.cos(phi) * np.cos(pole) * np.cos(lam))
    towards = np.sin(pole) * np.cos(phi) * np.cos(lam) - np.cos(pole) * np.sin(phi)
    lon = 177.5 - 180 + np.degrees(np.arctan2(np.cos(phi) * np.sin(lam), towards))
    a, b = (get(file, name)[:, None, None] for name in ("level_height", "sigma"))
    height = "height", a + b * get(file, "surface_altitude")
    return Case(
        {"air_potential_temperature": Variable(file, np.degrees(lat), lon, level=height)}, 3
    )


def mitgcm():
    def of(name):
        return get("mitgcm.nc", name)

    depth = "depth", -of("Z")[:, None, None]
    variables = {
        name: Variable("mitgcm.nc", of(f"Y{point}"), of(f"X{point}"), of(f"HFac{side}") > 0, depth)
        for name, point, side in (("Temp", "C", "C"), ("U", "U", "W"), ("V", "V", "S"))
    }
    variables["Eta"] = Variable("mitgcm.nc", of("YC"), of("XC"), of("HFacC")[0] > 0)
    return Case(variables, 20, record=-1)


def fesom():
    lat, lon, count = (get("fesom_mesh.nc", name) for name in ("lat", "lon", "nlevels_nod2D"))
    wet, depth = np.arange(47)[:, None] < count - 1, get("fesom_temp.nc", "nz1")[:, None]
    variable = Variable("fesom_temp.nc", lat, lon, wet, ("depth", depth))
    return Case({"temp": variable}, 2500, grid_files=["fesom_mesh.nc"])


def cam():
    return Case(
        {"T850": Variable("cam_se.nc", get("cam_se.nc", "lat"), get("cam_se.nc", "lon"))}, 900
    )


def jules():
    lat, lon = get("jules.nc", "latitude"), get("jules.nc", "longitude")
    level = "level", np.arange(4)[:, None, None]
    return Case(
        {"smcl": Variable("jules.nc", lat, lon, level=level, bounds=(0, np.inf))}, 200, record=5
    )


def sea_ice():
    lat, lon = get("sea_ice.nc", "latitude"), get("sea_ice.nc", "longitude")
    wet = abs(get("sea_ice.nc", "siconc", 0)) < 1e3
    return Case({"siconc": Variable("sea_ice.nc", lat, lon, wet, bounds=(0, 100))}, 700, record=2)


def values_in(path, name, case):
    with Dataset(path) as dataset:
        dataset[name].set_auto_mask(False)
        values = np.asarray(dataset[name][:], float)
        step = abs(getattr(dataset[name], "scale_factor", 0.0))
    return values if case.record is None else values[case.record], step


def perturb(folder, case):
    """Smooth changes at sea, which stay within what each variable can store."""
    rng = np.random.default_rng(0)
    for member in range(MEMBERS):
        (home := folder / f"mem{member}").mkdir()
        for file in {variable.file for variable in case.variables.values()}:
            shutil.copyfile(REAL / file, home / file)
        for name, variable in case.variables.items():
            values, _ = values_in(REAL / variable.file, name, case)
            wet = np.broadcast_to(variable.wet, values.shape)
            wave = np.sin(variable.lat * 111 / case.radius + 6 * rng.random())
            centre = (values[wet].min() + values[wet].max()) / 2
            changed = centre + 0.6 * (values - centre) + 0.1 * np.ptp(values[wet]) * wave
            with Dataset(home / variable.file, "a") as dataset:
                dataset[name].set_auto_mask(False)
                index = ... if case.record is None else case.record
                dataset[name][index] = np.where(wet, changed, values)


def spots(variable, shape):
    """Elements in the interior, at a coast or an edge, at the sea floor, and at both ends."""
    wet = np.broadcast_to(variable.wet, shape)
    found = np.argwhere(wet)
    chosen = [found[len(found) // 3], found[0], found[-1]]
    for axis in range(wet.ndim):
        if len(last := np.argwhere(wet & ~np.roll(wet, -1, axis))):
            chosen.append(last[len(last) // 2])
    if len(seam := found[found[:, -1] == 0]):
        chosen.append(seam[len(seam) // 2])
    return list(dict.fromkeys(map(tuple, chosen)))


QUICK = [roms, gyre, mitgcm, fesom, jules, orca]
SLOW = [pytest.param(make, marks=pytest.mark.slow) for make in (wrf, rotated, cam, sea_ice)]


@pytest.mark.parametrize("make", [*QUICK, *SLOW])
@pytest.mark.slow
def test_one_observation_gives_the_formulas_increment(tmp_path, make):
    case = make()
    perturb(tmp_path, case)

    def ensemble(folder, name):
        files = (folder / f"mem{k}" / case.variables[name].file for k in range(MEMBERS))
        return np.array([values_in(file, name, case)[0] for file in files])

    priors = {name: ensemble(tmp_path, name) for name in case.variables}
    prior = {
        "members": "mem*",
        "files": sorted({variable.file for variable in case.variables.values()}),
        "variables": list(case.variables),
        "grid_files": [str(REAL / file) for file in case.grid_files],
    } | ({} if case.record is None else {"record": case.record})
    trials = [
        (name, spot)
        for k, (name, variable) in enumerate(case.variables.items())
        for spot in spots(variable, priors[name].shape[1:])[: None if k == 0 else 1]
        if variable.level or priors[name].squeeze().ndim <= 3
    ]
    for observed, spot in trials:
        variable, h = case.variables[observed], priors[observed][:, *spot]

        def here(values, shape=priors[observed].shape[1:], spot=spot):
            return float(np.broadcast_to(values, shape)[spot])

        std, lat, lon = h.std(), here(variable.lat), here(variable.lon)
        row = {
            "lat": lat,
            "lon": lon,
            "variable": observed,
            "value": h.mean() + std,
            "error_std": std,
        }
        row |= {variable.level[0]: here(variable.level[1])} if variable.level else {}
        outcome = analyse_in(tmp_path, prior, [row], radius=case.radius)
        assert (outcome.summary["observations"]["used"], outcome.warnings) == (1, []), spot
        for name, other in case.variables.items():
            before, after = priors[name], ensemble(tmp_path / "out", name)
            wet = np.broadcast_to(other.wet, before.shape[1:])
            np.testing.assert_array_equal(after[:, ~wet], before[:, ~wet])
            assert other.bounds[0] <= after[:, wet].min() <= after[:, wet].max() <= other.bounds[1]
            distance = np.broadcast_to(great_circle(other.lat, other.lon, lat, lon), wet.shape)
            expected = expected_increment(before[:, wet], h, std, std, distance[wet], case.radius)
            step = values_in(REAL / other.file, name, case)[1] + 2e-7 * abs(before[:, wet]).max()
            np.testing.assert_allclose(
                (after - before)[:, wet].mean(axis=0),
                expected,
                atol=step + 1e-3 * abs(expected).max(),
                err_msg=f"{name}, from {observed} at {spot}",
            )

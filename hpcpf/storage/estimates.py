"""The file in which one analysis hands its estimates to the next."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import new_netcdf, open_netcdf

_TITLE = "Estimates of inflation and radius"
_MEANINGS = {
    "places": "where some elements of the state lie, by which another grid is told apart",
    "log_inflation": "ln of the factor on the variance of each element of the state",
    "inflation": "ln of that factor for the whole domain, and its precision",
    "ranges": "each layer's first mean, then its range, then what the analyses have added to it",
    "radius": "ln of the mean radius, the number of analyses, and the errors' saturation",
    "vertical_radius": "ln of the mean vertical radius, its gain over none, the number of "
    "analyses, and its unit: 0 for levels, 1 for metres, 2 for ln p",
    "error_scale": "factor on the stated errors, for each of the summary's observation_errors",
    "error_bias": "bias of the observations, for each of the summary's observation_errors",
    "error_records": "running sums from which the next analysis goes on estimating those two",
}


def write_estimates(path: Path, estimates: Mapping[str, Array]) -> None:
    with new_netcdf(path, _TITLE) as file:
        for name, values in estimates.items():
            file.createDimension(f"{name}_index", len(values))
            variable = file.createVariable(name, np.float64, f"{name}_index")
            variable[:], variable.long_name = values, _MEANINGS[name]


def read_estimates(path: Path) -> dict[str, Array]:
    if not path.is_file():
        raise InputError(
            f"prior.estimates names {path}, which does not exist. Leave the key out of a first "
            "analysis."
        )
    with open_netcdf(path) as file:
        if getattr(file, "title", "") != _TITLE:
            raise InputError(
                f"prior.estimates: {path} is not an estimates.nc that 'hpcpf analyse' wrote. Name "
                "the one in the previous analysis's folder."
            )
        return {name: np.array(variable[:], float) for name, variable in file.variables.items()}


def require_fitting(estimates: Mapping[str, Array], layout: Layout) -> None:
    """Refuse the estimates of another state."""
    state_size, places = layout.state_size, layout.landmarks
    sizes = {"log_inflation": state_size, "inflation": 2, "radius": 3, "places": len(places)}
    sizes["vertical_radius"] = 4
    sizes |= {name: np.size(estimates[name]) for name in estimates if name.startswith("error_")}
    sizes["ranges"] = 3 * len(layout.layer_starts)
    for name, values in estimates.items():
        fits = np.shape(values) == (sizes.get(name),) and np.isfinite(values).all()
        if not fits or (
            name == "places" and not np.allclose(values, places, 1e-5, 1e-5 * abs(places).max())
        ):
            raise InputError(
                f"the estimates do not fit this state of {state_size:,} values: their '{name}' is "
                "for another state, or is damaged. Pass the estimates of an analysis of the same "
                "variables on the same grid, or none."
            )

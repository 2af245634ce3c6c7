"""MPI-parallel particle filters for data assimilation.

The Python interface is what `__all__` lists. Subpackages are private.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from hpcpf.errors import HpcpfError, InputError, RunError, Stopped
from hpcpf.version import __version__

if TYPE_CHECKING:
    from hpcpf.api import Analysis, analyse, check_model, describe, fit, forecast, run
    from hpcpf.cycling.assimilator import Assimilator
    from hpcpf.filters.base import Filter
    from hpcpf.filters.local.localized import Localized
    from hpcpf.filters.resampling import ResamplingFilter
    from hpcpf.filters.transform.base import Transform
    from hpcpf.geometry.grid import Grid
    from hpcpf.models.base import Model
    from hpcpf.observations.adapter import ObservationOperator
    from hpcpf.options import option
    from hpcpf.storage.results import Results, open_run

# HDF5's locks fail on some cluster file systems, and no file here is read while it is written.
# It reads this variable once, when netCDF4 is imported.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

__all__ = [
    "Analysis",
    "Assimilator",
    "Filter",
    "Grid",
    "HpcpfError",
    "InputError",
    "Localized",
    "Model",
    "ObservationOperator",
    "ResamplingFilter",
    "Results",
    "RunError",
    "Stopped",
    "Transform",
    "__version__",
    "analyse",
    "check_model",
    "describe",
    "fit",
    "forecast",
    "open_run",
    "option",
    "run",
]

# Imported at first use, which keeps the command line quick to start.
_HOMES = {
    "api": ("Analysis", "analyse", "check_model", "describe", "fit", "forecast", "run"),
    "cycling.assimilator": ("Assimilator",),
    "filters.base": ("Filter",),
    "filters.local.localized": ("Localized",),
    "filters.resampling": ("ResamplingFilter",),
    "filters.transform.base": ("Transform",),
    "models.base": ("Model",),
    "geometry.grid": ("Grid",),
    "observations.adapter": ("ObservationOperator",),
    "options": ("option",),
    "storage.results": ("Results", "open_run"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"hpcpf.{module}"), name)
    raise AttributeError(f"module 'hpcpf' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

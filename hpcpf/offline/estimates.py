"""What one analysis hands to the next: from a filter's memory to plain arrays, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError
from hpcpf.filters.base import Filter
from hpcpf.filters.memory import InflationEstimate, Memory, RadiusEstimate, VerticalEstimate
from hpcpf.kernels.arrays import Array
from hpcpf.observations.estimates.record import packed, unpacked
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.estimates import require_fitting


def recalled(
    method: Filter, estimates: Mapping[str, Array], domain: Domain, of_errors: bool
) -> Memory:
    """The memory of a filter that is handed the `estimates` of the analysis before."""
    memory = Memory(method.carry(domain.length))
    if method.estimated or of_errors:
        require_fitting(estimates, domain.layout)
    if of_errors and "error_records" in estimates:
        try:
            memory.errors = unpacked(np.asarray(estimates["error_records"], float))
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            raise InputError(
                "the estimates' 'error_records' are damaged. Pass the estimates as the last "
                "analysis gave them, or none."
            ) from error
    if method.estimated:
        if "radius" in estimates:
            memory.radius = RadiusEstimate._make(estimates["radius"])
        if "vertical_radius" in estimates:
            memory.vertical_radius = VerticalEstimate._make(estimates["vertical_radius"])
        if "inflation" in estimates:
            memory.inflation = InflationEstimate._make(estimates["inflation"])
        if "log_inflation" in estimates:
            memory.log_inflation = domain.for_items(np.asarray(estimates["log_inflation"]).take)
        if "ranges" in estimates:
            memory.ranges = np.array(estimates["ranges"], float)
    return memory


def estimates_of(
    memory: Memory, domain: Domain, errors: Sequence[Mapping[str, Any]], comm: Communicator
) -> dict[str, Array]:
    """`errors` are the summary's `observation_errors`. All ranks call this together."""
    estimates = {}
    if memory.radius:
        estimates["radius"] = np.array(memory.radius, float)
    if memory.vertical_radius:
        estimates["vertical_radius"] = np.array(memory.vertical_radius, float)
    if memory.inflation:
        estimates["inflation"] = np.array(memory.inflation, float)
    if memory.ranges is not None:
        estimates["ranges"] = memory.ranges
    if memory.log_inflation is not None:
        estimates["places"] = domain.layout.landmarks
        estimates["log_inflation"] = domain.share(memory.log_inflation)
    if errors:
        estimates["places"] = domain.layout.landmarks
        estimates["error_scale"] = np.array([entry["scale"] for entry in errors])
        estimates["error_bias"] = np.array([entry["bias"] for entry in errors])
        estimates["error_records"] = comm.from_root(lambda: packed(memory.errors or {}))
    return estimates

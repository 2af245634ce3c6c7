"""The model error of a forecast's last piece, which is all that a proposal can move."""

import numpy as np

from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.formats.paths import some_of
from hpcpf.kernels.arrays import Mask
from hpcpf.numerics.covariance import Covariance
from hpcpf.observations.innovation import InnovationCovariance, is_uniform
from hpcpf.observations.likelihood import Likelihood

#: What the proposals need that treat the last step in closed form.
LINEAR_GAUSSIAN = (Need.MODEL_ERROR, Need.LINEAR_OPERATOR, Need.GAUSSIAN_ERRORS)


def last_error(cycle: Cycle) -> Covariance:
    """Q of the last piece, for a filter that needs model error."""
    return cycle.dynamics.error_of(cycle.last_piece)


def noise_inputs(cycle: Cycle) -> Mask:
    """The elements of the white noise that L reads: none for land, or for a variable without error.

    Lᵀ leaves no other element of an irregular vector zero.
    """
    error, size = cycle.dynamics.error, cycle.layout.state_size
    assert error is not None

    def find() -> Mask:
        return np.asarray(error.root_transpose(2 + np.cos(np.arange(size) ** 2.0)[None])[0] != 0)

    return cycle.observations.observer.derived((error, "inputs"), find)


def warn_if_powerless(cycle: Cycle, evens_weights: bool) -> None:
    """A proposal moves nothing but the model error. All else must come from the weights."""
    observer = cycle.observations.observer
    if is_uniform(last_error(cycle)) or observer.operator.sample:
        return
    variances, observed = innovation_covariance(cycle).model_variances, observer.network.by_field()
    still = [f"'{field.name}'" for field, rows in observed if not variances[rows].any()]
    if not still or (len(still) < len(observed) and not evens_weights):
        return
    outcome = (
        "and since it evens out the weights, it all but ignores those observations"
        if evens_weights
        else "and only weighs them, as 'bootstrap' does"
    )
    warning = (
        f"the model error is zero wherever {some_of(still)} is observed, so the filter cannot move "
        f"the particles there, {outcome}. Give what is observed some in model_error.std"
    )
    if warning not in cycle.warnings:
        cycle.warnings.append(warning)


def innovation_covariance(cycle: Cycle) -> InnovationCovariance:
    """H Q Hᵀ + R with the Q of `last_error`. The newest is kept while the network stays."""
    error, observer = last_error(cycle), cycle.observations.observer
    last: dict[tuple[Covariance, Likelihood], InnovationCovariance]
    last, key = observer.derived("innovation covariance", dict), (error, observer.errors)
    if key not in last:
        last.clear()
        last[key] = InnovationCovariance(error, observer)
    return last[key]

"""The keys of ``[observations]`` that do not describe a twin's network."""

from dataclasses import dataclass

from hpcpf.numerics.arrays import Array
from hpcpf.observations.batch import Observer
from hpcpf.observations.error_models import ERROR_MODELS
from hpcpf.observations.network import Network
from hpcpf.observations.operators import Operator
from hpcpf.options import option


@dataclass(frozen=True)
class ObservationOptions:
    file: str = option("", "given observations: a table, CF point NetCDF, or DART's obs_seq")
    operator: str = option(
        "identity", "what is observed: `identity`, `abs`, `log-abs`, `square`, or your own"
    )
    error_std: float | None = option(
        None,
        "standard deviation of errors that have none of their own; 0.05 in a twin",
        minimum=1e-100,
        maximum=1e100,
    )
    error_kind: str = option("gaussian", "the errors' distribution", choices=ERROR_MODELS)
    gross_error: float = option(
        0.0, "reject innovations beyond this many standard deviations; 0 for never", minimum=0
    )
    withhold: float = option(
        0.0, "the chance that an observation serves for verification alone", minimum=0, maximum=1
    )
    types: dict[str, str] = option(
        {}, 'the variable that each of a file\'s own names stands for, or "" to leave it out'
    )
    missing_values: tuple[float, ...] = option(
        (-999.0, -9999.0, -99999.0, -888888.0, 1e20), "numbers that stand for no value"
    )
    decimal: str = option("auto", "a table's decimal mark", choices=("auto", ".", ","))
    time_units: str = option(
        "", "one unit of model time and its origin, for dates: `6 hours since 2020-01-01`"
    )
    qc_threshold: float = option(3.0, "DART: the worst incoming quality flag that is accepted")
    vertical: str = option(
        "none",
        "DART: what the grid's vertical coordinate is",
        choices=("none", "level", "pressure", "height"),
    )

    def observer(self, network: Network, operator: Operator, std: Array) -> Observer:
        return Observer(network, operator, ERROR_MODELS[self.error_kind](std))

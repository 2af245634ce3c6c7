"""The keys of ``[observations]`` that do not describe a twin's network."""

from dataclasses import dataclass
from functools import partial

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.correlations import exponential, random_field
from hpcpf.observations.batch import Observer
from hpcpf.observations.error_models import CorrelatedErrors, ErrorModel, LaplaceErrors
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
    error_kind: str = option(
        "gaussian",
        "the errors that the filter assumes",
        choices=("gaussian", "laplace", "grf", "exponential"),
    )
    error_length: float = option(
        0.0,
        "the length ℓ of `grf` or `exponential`, in the grid's coordinates",
        minimum=0,
        maximum=1e30,
    )
    error_order: float = option(1.0, "the power κ of `grf`", above=0, maximum=8)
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

    def __post_init__(self) -> None:
        if self.error_length and self.error_kind not in ("grf", "exponential"):
            raise InputError('observations.error_length needs error_kind = "grf" or "exponential".')
        if self.error_order % 1 and (self.file or self.withhold or self.gross_error):
            raise InputError(
                "observations.error_order must be a whole number with a file, withhold or "
                "gross_error, since those leave irregular networks."
            )

    def observer(self, network: Network, operator: Operator, std: Array) -> Observer:
        return Observer(network, operator, self._errors(network, std))

    def _errors(self, network: Network, std: Array) -> ErrorModel:
        if not self.error_length:
            return (LaplaceErrors if self.error_kind == "laplace" else ErrorModel)(std)
        if self.error_kind == "exponential":
            return CorrelatedErrors(std, network, partial(exponential, length=self.error_length))
        make = partial(random_field, length=self.error_length, order=self.error_order)
        return CorrelatedErrors(std, network, make)

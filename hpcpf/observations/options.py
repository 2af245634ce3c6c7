"""The keys of ``[observations]`` that do not describe a twin's network, and those of its sets."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.correlations.choice import LARGEST_DENSE, NEIGHBOURS, exponential, random_field
from hpcpf.observations.batch import Observer, Scope
from hpcpf.observations.general import GeneralErrors
from hpcpf.observations.laws import LAWS, Law
from hpcpf.observations.likelihood import LIKELIHOODS, CorrelatedGaussian, Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.operators import Operator
from hpcpf.options import Auto, filled, option

MOST_SETS = 1000
DATE_ORDERS = ("auto", "dmy", "mdy", "ymd", "excel")


@dataclass(frozen=True)
class SetOptions:
    """What may differ from one set of observations to the next."""

    name: str = option("", "the name of a set of observations, in feedback.csv and in messages")
    file: str = option(
        "", "a file of observations, or a pattern of files. Without one, the run is a twin"
    )
    operator: str = option(
        "identity",
        "the function of the state that is observed: `identity`, `abs`, `log-abs`, `square`, "
        "`arctan`, or your own",
    )
    predicted: str = option(
        "", "a pattern of files with each member's predicted observations, in place of an operator"
    )
    variable: str = option("", "what a table observes, if it does not say")
    error_kind: str = option(
        "gaussian",
        "the law of the errors. `grf` (Gaussian random field) and `exponential` are correlated in "
        "space, and `model` is the model's `log_likelihood`, the default if it has no `step`",
        choices=(*LIKELIHOODS, *(kind for kind in LAWS if kind not in LIKELIHOODS)),
    )
    degrees_of_freedom: float = option(4.0, "those of `student` errors", above=2, maximum=1e6)
    dispersion: float | None = option(
        None,
        "for `negative-binomial`, whose variance is m + m²/dispersion at the mean m",
        minimum=1e-6,
        maximum=1e9,
    )
    detection_limit: float | None = option(None, "a value at or below it says only that")
    likelihood_floor: float = option(
        0.0,
        "added to each observation's likelihood, so that none is impossible",
        minimum=0,
        maximum=1,
    )
    error_std: float | None = option(
        None,
        "standard deviation of the errors, where the file gives none; 0.05 in a twin",
        minimum=1e-100,
        maximum=1e100,
    )
    error_scale: float | None = option(
        None,
        'a factor on the stated errors, or "auto" to estimate it and to find biases and outliers. '
        'By default it is "auto" for the filter `auto`, and 1 for the others',
        minimum=1e-6,
        maximum=1e6,
        auto=True,
    )
    relative_error: float = option(
        0.0,
        "a further error, as a fraction of the observed value, or under `lognormal` and `gamma` of "
        "the predicted one; the two variances are added",
        minimum=0,
        maximum=1e6,
    )
    gross_error: float = option(
        0.0,
        "reject observations over this many standard deviations from the forecast; 0 for never",
        minimum=0,
    )
    withhold: float = option(
        0.0,
        "the probability that an observation is not assimilated, but kept to verify the result",
        minimum=0,
        maximum=1,
    )
    types: dict[str, str] = option(
        {},
        'maps the file\'s names to the state\'s, as in `{ TEMP = "temp" }`; "" leaves a name out',
    )
    columns: dict[str, str] = option(
        {},
        'says what a column or variable of the file gives, as in `{ Z = "altitude" }`; "" marks '
        "one that has no bearing",
    )
    headings: tuple[str, ...] = option(
        (), 'the names of all columns, in order, for a table that has no header; "" skips one'
    )
    standard_names: dict[str, str] = option(
        {}, "CF's names for the observed quantities, where the file has none or wrong ones"
    )
    place: dict[str, float | str] = option(
        {},
        "coordinates or a level that the file lacks, as in `{ lat = 44.6, lon = -124.3 }` or "
        '`{ gauge = "Ash" }`',
    )
    stations: tuple[str, ...] | dict = option(
        (),
        "the only stations of a table that are read: a list, or a table that gives each the "
        'model\'s name for it, as in `{ 06934500 = "Ash" }`',
    )
    group: str = option("", "the group that holds the observations, in a NetCDF-4 file")
    sheet: str = option("", "the sheet that holds the observations, in an .xlsx workbook")
    units: str | dict = option(
        "", "the values' units, or a table of them by variable, if the file has none or wrong ones"
    )
    missing_values: tuple[float, ...] = option(
        (-999.0, -9999.0, -99999.0, -888888.0, 1e20), "numbers that mark a missing value"
    )
    decimal: str = option("auto", "a table's decimal mark", choices=("auto", ".", ","))
    time_units: str = option(
        "",
        "the length of a unit of model time, and the date of time 0, as in `6 hours since "
        "2020-01-01`",
    )
    calendar: str = option("", "the model's CF calendar, if it is not that of the observations")
    time_zone: str = option(
        "", "the zone of times that name none, as in `-05:00` or `Europe/Oslo`; else UTC"
    )
    date_order: str = option(
        "auto",
        "the order of day, month and year in a table's dates such as 03/08/20, or `excel` for "
        "a spreadsheet's serial numbers",
        choices=DATE_ORDERS,
    )
    time_offset: float | str = option(
        0.0,
        'added to each observation\'s time: model time, or a length such as `"1 day"` for values '
        "that are the result of the day that their date begins",
    )
    window: float = option(
        0.0,
        "`hpcpf analyse`: use only observations within this many hours of the prior's time; 0 for "
        "all",
        minimum=0,
    )
    window_ends: str = option(
        "both",
        "the ends that belong to the `window`. With one, consecutive analyses share no observation",
        choices=("both", "start", "end"),
    )
    qc_threshold: float = option(
        3.0, "DART and IODA: the worst incoming quality flag that is accepted"
    )
    good_flags: tuple[int, ...] = option(
        (), "tables, CF, Argo and IODA: the only quality flags that are accepted"
    )
    vertical: str = option(
        "none",
        "DART: what the grid's vertical axis is, if its file does not say",
        choices=("none", "level", "pressure", "height"),
    )
    radius: float | None = option(
        None,
        "these observations' own localization radius, in place of filter.radius",
        above=0,
        infinite=True,
    )
    vertical_radius: float | None = option(
        None, "the same for filter.vertical_radius", above=0, infinite=True
    )
    updates: tuple[str, ...] = option((), "the only variables that these observations may change")
    thin: float = option(
        0.0, "keep only one of the observations within this distance; 0 keeps all", minimum=0
    )
    average: float = option(
        0.0, "merge the observations within this distance into their mean; 0 merges none", minimum=0
    )

    def __post_init__(self) -> None:
        if self.thin and self.average:
            raise InputError(
                "observations.thin and observations.average exclude each other. Remove one."
            )
        if self.predicted and self.operator != "identity":
            raise InputError(
                'observations.predicted replaces the operator. Write operator = "identity".'
            )
        if isinstance(self.stations, list):  # as the default is, once config.toml has stored it
            object.__setattr__(self, "stations", tuple(self.stations))
        labels = self.units.values() if isinstance(self.units, dict) else [self.units]
        if not all(isinstance(label, str) for label in labels):
            raise InputError('observations.units must be text, as in "degC", or a table of such.')

    @property
    def has_errors(self) -> bool:
        return self.error_std is not None or self.relative_error > 0

    @property
    def is_general(self) -> bool:
        """Whether its errors are no sum of the prediction and Gaussian or Laplace noise."""
        limited = self.detection_limit is not None or self.likelihood_floor > 0
        return limited or self.error_kind not in LIKELIHOODS

    @cached_property
    def law(self) -> Law:
        """Correlated errors count as Gaussian here."""
        kind = LAWS.get(self.error_kind, LAWS["gaussian"])
        shape = (
            self.dispersion if self.error_kind == "negative-binomial" else self.degrees_of_freedom
        )
        relative = self.relative_error * (self.error_scale or 1.0)
        limit = -np.inf if self.detection_limit is None else self.detection_limit
        return kind(relative, shape or 0.0, limit, self.likelihood_floor)

    def check_law(self, key: str) -> None:
        """`key` is that of its table."""
        kind = self.error_kind
        if kind == "negative-binomial" and self.dispersion is None:
            raise InputError(
                f"{key}.dispersion is missing. The variance of `negative-binomial` at the mean m "
                "is m + m²/dispersion."
            )
        if kind == "model" and self.detection_limit is not None:
            raise InputError(
                f"{key}.detection_limit has no effect on the model's own likelihood. Remove it, "
                "and let log_likelihood allow for the limit."
            )
        if self.law.is_positive and self.detection_limit is not None and self.detection_limit <= 0:
            raise InputError(f"{key}.detection_limit must be above 0 for `{kind}` errors.")
        if self.average and self.is_general:
            raise InputError(
                f"{key}.average needs errors that are simply Gaussian or Laplace. Use thin."
            )

    def require_clear_case(self, variables: Sequence[str], observed: Sequence[str] = ()) -> None:
        """Refuse the keys that ignore case, where that would take one variable for another."""
        listed = {
            "updates": (self.updates, variables),
            "types": (self.types, variables),
            "units": (self.units if isinstance(self.units, dict) else (), observed),
        }
        for key, (words, names) in listed.items():
            for word in words:
                alike = [name for name in names if name.lower() == word.lower()]
                if len(alike) > 1 and not set(alike) <= set(words):
                    raise InputError(
                        f"observations.{key} has '{word}', which fits both {' and '.join(alike)}, "
                        "since it ignores letter case. Rename one of these variables."
                    )

    def units_for(self, *names: str) -> str:
        """Those that the user states for what is called by any of `names`."""
        if isinstance(self.units, str):
            return self.units
        return next((str(self.units[n.lower()]) for n in names if n.lower() in self.units), "")


@dataclass(frozen=True)
class ObservationOptions(SetOptions):
    error_length: float = option(
        0.0,
        "the correlation length ℓ of `grf` or `exponential`, in the grid's coordinates",
        minimum=0,
        maximum=1e30,
    )
    error_order: float = option(
        1.0, "the power κ in the correlation (1 − ℓ²Δ)^κ of `grf`", above=0, maximum=8
    )
    error_neighbours: int = option(
        0,
        "approximate an exponential correlation from so many neighbours of each observation. 0 is "
        f"exact on periodic lattices and up to {LARGEST_DENSE:,} places, and else takes "
        f"{NEIGHBOURS}",
        minimum=0,
        maximum=200,
    )
    sets: tuple[dict[str, Any], ...] = option(
        (), "`[[observations.sets]]`, each with any of the keys from `name` to `average`"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.error_length and self.error_kind not in ("grf", "exponential"):
            raise InputError('observations.error_length needs error_kind = "grf" or "exponential".')
        if len(self.sets) > MOST_SETS:
            raise InputError(
                f"there are over {MOST_SETS:,} observations.sets. Use a pattern of files."
            )
        self._check_laws()
        names = [each.name for each in self.each]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two observations.sets are called '{twice[0]}'. Rename one.")

    def _check_laws(self) -> None:
        for number, each in enumerate(self.each, 1):
            each.check_law(f"observations.sets.{number}" if self.sets else "observations")
        kinds = {each.error_kind for each in self.each}
        if self.dispersion is not None and "negative-binomial" not in kinds:
            raise InputError('observations.dispersion needs error_kind = "negative-binomial".')
        if self.error_length and (self.are_general or kinds != {self.error_kind}):
            raise InputError(
                "observations.error_length correlates Gaussian errors of all sets. Remove it, or "
                "any set's own error_kind, detection_limit and likelihood_floor."
            )
        if self.are_general and any(isinstance(each.error_scale, Auto) for each in self.each):
            raise InputError(
                'observations.error_scale = "auto" needs errors that are all Gaussian or all '
                "Laplace, with no detection_limit or likelihood_floor. Give a number."
            )

    @cached_property
    def are_general(self) -> bool:
        """Whether the errors need `GeneralErrors`."""
        mixed = len({type(each.law) for each in self.each}) > 1
        return mixed or any(each.is_general for each in self.each)

    @property
    def are_gaussian(self) -> bool:
        return not self.are_general and self.each[0].error_kind != "laplace"

    @property
    def by_model(self) -> bool:
        """Whether the model gives the likelihood of any set."""
        return any(each.error_kind == "model" for each in self.each)

    @property
    def given(self) -> bool:
        """Whether the observations come from files, and not from a twin."""
        return bool(self.file or self.sets)

    @cached_property
    def each(self) -> list[SetOptions]:
        """The sets, with these keys as defaults. Without any, these keys make the only one."""
        defaults, made = {f.name: getattr(self, f.name) for f in fields(SetOptions)}, []
        for number, table in enumerate(self.sets, 1):
            values = filled(SetOptions, table, f"observations.sets.{number}", "A set")
            own: dict[str, Any] = {"name": f"set {number}"} | {key: values[key] for key in table}
            rivals = ("thin", "average"), ("average", "thin"), ("predicted", "operator")
            reset = {other: values[other] for key, other in rivals if key in table}
            made.append(SetOptions(**defaults | reset | own))
            if not made[-1].file:
                raise InputError(
                    f'observations.sets.{number}.file is missing. Write file = "obs.csv".'
                )
        return made or [SetOptions(**defaults)]

    @property
    def scopes(self) -> tuple[Scope, ...]:
        """Empty if no set has one of its own."""
        scopes = tuple(
            Scope(s.radius, s.vertical_radius, tuple(map(str.lower, s.updates))) for s in self.each
        )
        return scopes if any(scope != Scope() for scope in scopes) else ()

    def estimates_errors(self, by_default: bool) -> list[bool]:
        """For each set. Those of `grf` are a device of the filter's, and no estimate of any."""
        by_default = by_default and not self.are_general
        by_default = by_default and not (self.error_kind == "grf" and self.error_length)
        scales = (each.error_scale for each in self.each)
        return [by_default if scale is None else isinstance(scale, Auto) for scale in scales]

    def observer(self, network: Network, operator: Operator, std: Array) -> Observer:
        """`std` is as stated."""
        return Observer(network, operator.of(network), self.errors(network, std), self.scopes)

    def errors(self, network: Network, std: Array) -> Likelihood:
        if any(each.error_scale not in (None, 1) for each in self.each):
            std = (
                std
                * np.array([each.error_scale or 1.0 for each in self.each])[network.stencils.sets]
            )
        if self.are_general:
            return GeneralErrors(tuple(each.law for each in self.each), network.stencils.sets, std)
        if (kind := LIKELIHOODS[self.each[0].error_kind]).independent:
            return kind(std)
        if not self.error_length:
            return Likelihood(std)
        if self.error_kind == "exponential":
            return self._exponential(network, std, self.error_length)
        make = partial(random_field, length=self.error_length, order=self.error_order)
        return CorrelatedGaussian(std, network, make)

    def _exponential(self, network: Network, std: Array, length: float) -> Likelihood:
        make = partial(exponential, length=length, neighbours=self.error_neighbours)
        return CorrelatedGaussian(std, network, make)

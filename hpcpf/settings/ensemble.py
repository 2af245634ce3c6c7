"""The keys of ``[ensemble]``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.models.context import BLOCK_VALUES
from hpcpf.models.error import ModelError
from hpcpf.models.sizes import Sizes, sizes_by_variable
from hpcpf.numerics.covariance import Covariance
from hpcpf.options import build, option

SPREAD, _FACTOR = "ensemble.initial_spread", "ensemble.sample_factor"


@dataclass(frozen=True)
class EnsembleSettings:
    size: int = option(32, "number of particles", minimum=1)
    initial: str = option(
        "perturbed",
        "how the first particles are drawn: the truth plus noise, independent initial states of "
        "the model, or noise around zero",
        choices=("perturbed", "climatology", "noise"),
    )
    initial_spread: Sizes = option(
        0.025,
        "standard deviation of that noise, correlated like the model error: a number, a file that "
        "is laid out like the state, or a table of those by variable",
        minimum=0,
        maximum=1e150,
    )
    file: str = option(
        "", "read the first particles from this NetCDF file or pattern of files instead"
    )
    member_dimension: str = option(
        "realization", "the dimension of members, if one file holds them all"
    )
    expand: bool = option(
        False,
        "copy the members that are given, even if that is one, until there are `size`, and add "
        "that noise to each, within the variables' bounds",
    )
    sample_factor: float = option(
        0.0,
        "the noise is the spread of `model_error.sample` times this; 0 to go by `initial_spread`. "
        "With `expand`, a sample and no `initial_spread`, the default is 1",
        minimum=0,
        maximum=1e100,
    )
    block: int = option(
        0,
        "the particles that a model's `simulate` gets at once, which no two ranks share. It keys "
        f"the random numbers. 0 for as many as have {BLOCK_VALUES:,} values",
        minimum=0,
    )

    @property
    def has_noise(self) -> bool:
        return bool(self.initial_spread or self.sample_factor)

    @property
    def spread_key(self) -> str:
        """The key that gives the noise its size."""
        return _FACTOR if self.sample_factor else SPREAD

    @property
    def is_careful(self) -> bool:
        """Whether the noise heeds bounds and doubtful land. One number alone keeps its old bits."""
        return self.expand or bool(self.sample_factor) or not isinstance(self.initial_spread, float)

    def noisy(self, layout: Layout) -> list[str]:
        """The variables that get noise."""
        return list(sizes_by_variable(self.sample_factor or self.initial_spread, layout, SPREAD))

    def covariance(self, error: ModelError, layout: Layout) -> Covariance:
        """That of the noise, whose correlation is the model `error`'s."""
        if self.sample_factor:
            return error.with_factor(self.sample_factor)
        return error.with_std(layout, self.initial_spread, SPREAD)


def ensemble_of(
    table: Mapping[str, Any], error: ModelError, of_prior: bool, parted: bool
) -> EnsembleSettings:
    """Check the TOML table. `size` is zero if the files are to tell it.

    The members are those `of_prior`, or else a Python model's. Equal members are `parted` if they
    get parameters or model error of their own.
    """
    stated = bool({"initial_spread", "sample_factor"} & table.keys())
    defaults: dict[str, float] = {}
    if table.get("expand") and error.sample and not stated:
        # With no model error of ours, its factor can only be meant for the first ensemble.
        defaults["sample_factor"] = 1 if error.is_ours else error.sample_factor or 1
    if of_prior or defaults or table.get("sample_factor"):
        defaults["initial_spread"] = 0
    settings = build(EnsembleSettings, {**defaults, **table}, "ensemble")
    if settings.sample_factor and not error.sample:
        raise InputError(f"{_FACTOR} needs model_error.sample. Set that, or use {SPREAD}.")
    if settings.sample_factor and settings.initial_spread:
        raise InputError(f"{_FACTOR} and {SPREAD} both give the noise's size. Remove one.")
    if of_prior and (settings.file or settings.initial != "perturbed"):
        raise InputError(
            "the first members are those of [prior]. Remove ensemble.file and ensemble.initial."
        )
    if settings.is_careful and not settings.file and settings.initial == "climatology":
        raise InputError(
            'ensemble.initial = "climatology" draws members that get no noise. Remove it, or '
            f"remove ensemble.expand and {settings.spread_key}."
        )
    if settings.expand and of_prior and not (parted or stated or settings.has_noise):
        raise InputError(
            f"ensemble.expand would make equal copies, since {SPREAD} is 0 by default. Set it, "
            "as in initial_spread = { temp = 0.5 }."
        )
    if "size" in table or not (settings.file or of_prior):
        return settings
    if settings.expand:
        raise InputError("ensemble.expand needs ensemble.size. Set it to the members wanted.")
    return replace(settings, size=0)

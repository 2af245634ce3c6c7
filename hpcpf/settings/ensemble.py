"""The keys of ``[ensemble]``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.models.sizes import Sizes, sizes_by_variable
from hpcpf.options import build, option

SPREAD = "ensemble.initial_spread"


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

    @property
    def is_careful(self) -> bool:
        """Whether the noise heeds bounds and doubtful land. One number alone keeps its old bits."""
        return self.expand or isinstance(self.initial_spread, dict | str)

    def noisy(self, layout: Layout) -> list[str]:
        """The variables that get noise."""
        return list(sizes_by_variable(self.initial_spread, layout, SPREAD))


def ensemble_of(table: Mapping[str, Any], of_prior: bool, parted: bool) -> EnsembleSettings:
    """Check the TOML table. `size` is zero if the files are to tell it.

    The members are those `of_prior`, or else a Python model's. Equal members are `parted` if they
    get parameters or model error of their own.
    """
    defaults = {"initial_spread": 0} if of_prior else {}
    settings = build(EnsembleSettings, {**defaults, **table}, "ensemble")
    if of_prior and (settings.file or settings.initial != "perturbed"):
        raise InputError(
            "the first members are those of [prior]. Remove ensemble.file and ensemble.initial."
        )
    if settings.expand and not settings.file and settings.initial != "perturbed":
        raise InputError(
            f'ensemble.expand perturbs members that are given, and ensemble.initial = "'
            f'{settings.initial}" draws new ones. Remove one of the two keys.'
        )
    if settings.expand and of_prior and not (parted or "initial_spread" in table):
        raise InputError(
            f"ensemble.expand would make equal copies, since {SPREAD} is 0 by default. Set it, "
            "as in initial_spread = { temp = 0.5 }."
        )
    if "size" in table or not (settings.file or of_prior):
        return settings
    if settings.expand:
        raise InputError("ensemble.expand needs ensemble.size. Set it to the members wanted.")
    return replace(settings, size=0)

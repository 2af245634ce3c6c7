"""The keys of ``[fit]``."""

from dataclasses import dataclass

from hpcpf.errors import InputError
from hpcpf.options import option


@dataclass(frozen=True)
class FitSettings:
    method: str = option(
        "pmmh",
        "particle marginal Metropolis–Hastings, iterated filtering, or SMC²",
        choices=("pmmh", "if2", "smc2"),
    )
    iterations: int | None = option(
        None,
        "of each chain or search. By default 2,000 for `pmmh`, and 60 for `if2`, where 0 only "
        "scores the starts",
        minimum=0,
        maximum=10**7,
    )
    chains: int = option(
        4, "the chains of `pmmh`, or the searches of `if2`", minimum=1, maximum=10**4
    )
    samples: int = option(1000, "the parameter particles of `smc2`", minimum=10, maximum=10**6)
    warm_up: int | None = option(
        None,
        "the first iterations of `pmmh`, in which it adapts. By default half of all",
        minimum=0,
    )
    choose_size: bool | None = option(
        None,
        "whether `pmmh` and `smc2` change the number of particles to suit the noise of the "
        "log-likelihood. By default they do unless `ensemble.size` is given",
    )
    cooling: float = option(
        0.1, "the noise of `if2` in its last iteration, over that in its first", above=0, maximum=1
    )
    replicates: int = option(
        8, "the filters that score the end of each search of `if2`", minimum=2, maximum=10**4
    )
    profiles: tuple[str, ...] = option(
        (), "the parameters that `if2` gives a profile likelihood and a confidence interval"
    )
    shared_by_place: bool = option(
        False,
        "whether the iterated block filter hands the model each place's own copy of a shared "
        "parameter, in the shape (rows, places), and not their mean. It then climbs faster",
    )

    def __post_init__(self) -> None:
        if self.shared_by_place and self.method != "if2":
            raise InputError(
                'fit.shared_by_place needs fit.method = "if2". Set that, or remove it.'
            )
        if self.profiles and self.method != "if2":
            raise InputError('fit.profiles needs fit.method = "if2". Set that, or remove them.')
        if self.method == "pmmh" and self.length - self.adapting < 4:
            raise InputError(
                f"fit.iterations is {self.length}, and `pmmh` needs at least 4 after its warm-up "
                f"of {self.adapting}. Raise it, or lower fit.warm_up."
            )

    @property
    def length(self) -> int:
        """`iterations`, or its default."""
        if self.iterations is None:
            return 60 if self.method == "if2" else 2000
        return self.iterations

    @property
    def adapting(self) -> int:
        return self.length // 2 if self.warm_up is None else self.warm_up

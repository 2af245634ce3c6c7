"""The keys of ``[forecast]``."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.options import Rule, checked, meant, option, suggest

MOST_LEADS, MOST_LEVELS = 1000, 99


@dataclass(frozen=True)
class ForecastSettings:
    leads: tuple[int, ...] = option(
        (),
        "after each analysis, issue forecasts so many model steps ahead, and verify them",
        minimum=1,
        maximum=10**9,
    )
    with_error: bool = option(True, "whether a predicted observation includes its error")
    open_loop: bool = option(
        True, "also run the first ensemble on with no assimilation, to compare with"
    )
    thresholds: Any = option(
        (),
        "values whose chance of being passed is forecast: a list for all that is observed, or a "
        "table of lists by variable",
    )
    quantiles: tuple[float, ...] = option(
        (0.05, 0.25, 0.5, 0.75, 0.95), "those that `hpcpf forecast` writes", above=0, maximum=1
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "leads", tuple(sorted(set(self.leads))))
        object.__setattr__(self, "quantiles", tuple(sorted(set(self.quantiles))))
        if isinstance(self.thresholds, tuple):  # as TOML gives it back
            object.__setattr__(self, "thresholds", list(self.thresholds))
        if len(self.leads) > MOST_LEADS:
            raise InputError(f"forecast.leads has over {MOST_LEADS:,} leads. Name fewer.")
        if not 0 < len(self.quantiles) <= MOST_LEVELS:
            raise InputError(f"forecast.quantiles needs from 1 to {MOST_LEVELS} numbers.")
        if any(len(own) > MOST_LEVELS for own in self._by_name.values()):
            raise InputError(f"forecast.thresholds has over {MOST_LEVELS} values. Name fewer.")

    @cached_property
    def _by_name(self) -> dict[str, list[float]]:
        """The name is empty for those of all that is observed."""
        named = self.thresholds if isinstance(self.thresholds, dict) else {"": self.thresholds}
        return {
            name: sorted(set(checked("forecast.thresholds", own, tuple[float, ...], Rule(""))))
            for name, own in named.items()
        }

    def thresholds_of(self, observed: Sequence[str], others: Sequence[str]) -> dict[str, Array]:
        """For each variable of either kind, ascending. All are filled with NaN to one length."""
        found = {name: self._by_name.get("", []) for name in observed}
        found |= {name: [] for name in others if name not in found}
        for word in filter(None, self._by_name):
            if (name := meant(word, found, "forecast.thresholds")) is None:
                cure = suggest(word, found, "The state and the observations have")
                raise InputError(f"forecast.thresholds has '{word}'. {cure}")
            found[name] = sorted({*found[name], *self._by_name[word]})
        width = max(map(len, found.values()), default=0)
        return {name: np.array(own + [np.nan] * (width - len(own))) for name, own in found.items()}

    def under_way(self, every: int) -> int:
        """The most ensembles that a run holds beside its own, with analyses `every` steps apart."""
        return -(-max(self.leads) // max(every, 1)) + self.open_loop if self.leads else 0

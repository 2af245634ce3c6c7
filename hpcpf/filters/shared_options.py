"""Options that many filters offer, and that their base class heeds.

A user's filter may have an option of the same name for its own ends. That is none of these.
"""

import dataclasses
from typing import Any, Generic, TypeVar, cast

from hpcpf.options import Rule

T = TypeVar("T")


class SharedOption(Generic[T]):
    """`neutral` is the value that has no effect."""

    def __init__(self, name: str, neutral: T, doc: str, **limits: Any) -> None:
        self.name, self.neutral, self.rule = name, neutral, Rule(doc, **limits)

    def field(self, default: T | None = None) -> Any:
        """Declare it in a filter."""
        metadata = {"rule": self.rule, "shared": True}
        default = self.neutral if default is None else default
        return dataclasses.field(default=default, metadata=metadata)

    def is_offered_by(self, method: object) -> bool:
        declared = getattr(method, "__dataclass_fields__", {}).get(self.name)
        return declared is not None and "shared" in declared.metadata

    def of(self, method: object) -> T:
        return cast(T, getattr(method, self.name)) if self.is_offered_by(method) else self.neutral


LAG = SharedOption(
    "lag",
    0,
    "smooth so many earlier analyses with each cycle's observations",
    minimum=0,
    maximum=1000,
)
ROTATE = SharedOption("rotate", False, "rotate the analysis at random, keeping mean and covariance")
MIN_ESS = SharedOption(
    "min_ess",
    0.0,
    "temper the likelihood until the ESS is this fraction of the ensemble; 0 for never",
    minimum=0,
    maximum=1,
)
JITTER = SharedOption(
    "jitter",
    0.0,
    "noise after the analysis, in units of forecast spread × √((1 − ESS/N)/N)",
    minimum=0,
    maximum=1e6,
)
STAGES = SharedOption(
    "stages", 1, "parts of the likelihood, which are assimilated in turn", minimum=1, maximum=1000
)

# Those of the filters that split the likelihood between a particle filter and a Kalman filter
SHARE_ESS = SharedOption(
    "min_ess",
    0.0,
    "lower the particle filter's share until the ESS is this fraction of the ensemble",
    minimum=0,
    maximum=1,
)
PARTICLE_SHARE = SharedOption(
    "particle_share",
    1.0,
    "the most of the likelihood that the particle filter takes",
    minimum=0,
    maximum=1,
)

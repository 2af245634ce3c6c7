"""Names that the exported filter classes had in a release, and that users' subclasses may use."""

from collections.abc import Callable
from typing import Any

from hpcpf.filters.traits import Trait

#: Methods and properties, and what they are called now.
_RENAMED = {
    "coast": "finish_forecast",
    "demands": "all_needs",
    "drift": "forecast_unobserved",
    "reach": "localization",
    "sweep": "one_pass",
}
#: Flags of `Filter`, and what the traits say in their place.
_FLAGS: dict[str, Callable[[Trait], bool]] = {
    "evens_weights": lambda traits: Trait.EVENS_WEIGHTS in traits,
    "is_plain": lambda traits: Trait.NATIVE_STATE not in traits,
    "takes_transforms": lambda traits: not traits & (Trait.NATIVE_STATE | Trait.RERUNS),
    "tunable": lambda traits: Trait.TUNES in traits,
    "works_in_pieces": lambda traits: Trait.STREAMS in traits,
    "works_on_shares": lambda traits: Trait.SHARES in traits,
}


def add_flags(cls: type) -> None:
    for name, read in _FLAGS.items():
        setattr(cls, name, property(lambda method, read=read: read(method.traits)))  # type: ignore[misc]


def link_names(cls: Any) -> None:
    """What a class defines under either name, it has under both."""
    own = dict(vars(cls))
    for old, new in _RENAMED.items():
        if old in own and new not in own:
            setattr(cls, new, own[old])
        elif new in own and old not in own:
            setattr(cls, old, own[new])

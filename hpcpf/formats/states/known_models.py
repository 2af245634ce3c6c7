"""What is known of the common models' files, beyond what their attributes say."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hpcpf.formats.states.catalogue import Catalogue, Entry


@dataclass(frozen=True)
class KnownModel:
    name: str = ""
    #: by variable, the CF standard name of what it holds
    standard_names: Mapping[str, str] = field(default_factory=dict)
    #: by variable, what must be added to its stored values to give that quantity
    offsets: Mapping[str, float] = field(default_factory=dict)
    #: the variable with the angle from east to the grid's x axis, or those with its sine and cosine
    angle: tuple[str, ...] = ()


def model_of(catalogue: Catalogue, variable: Entry) -> KnownModel:
    """The model that wrote the variable's file. It has no name if that is not known."""
    return KnownModel()

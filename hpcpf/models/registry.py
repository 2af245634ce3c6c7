"""Models by name."""

from hpcpf.models.base import Model
from hpcpf.models.vorticity import Vorticity

MODELS: dict[str, type[Model]] = {"vorticity": Vorticity}

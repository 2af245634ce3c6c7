"""Models by name."""

from hpcpf.models.base import Model
from hpcpf.models.diagonal import Diagonal
from hpcpf.models.lorenz import Lorenz63, Lorenz96
from hpcpf.models.spde import LinearSPDE
from hpcpf.models.vorticity import Vorticity

MODELS: dict[str, type[Model]] = {
    "vorticity": Vorticity,
    "lorenz96": Lorenz96,
    "lorenz63": Lorenz63,
    "linear-spde": LinearSPDE,
    "diagonal": Diagonal,
}

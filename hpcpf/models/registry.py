"""Models by name."""

from hpcpf.models.base import Model
from hpcpf.models.diagonal import Diagonal
from hpcpf.models.kuramoto_sivashinsky import KuramotoSivashinsky
from hpcpf.models.lorenz import Lorenz63, Lorenz96
from hpcpf.models.spde import LinearSPDE
from hpcpf.models.sqg import SQG
from hpcpf.models.vorticity import Vorticity

MODELS: dict[str, type[Model]] = {
    "vorticity": Vorticity,
    "lorenz96": Lorenz96,
    "lorenz63": Lorenz63,
    "sqg": SQG,
    "kuramoto-sivashinsky": KuramotoSivashinsky,
    "linear-spde": LinearSPDE,
    "diagonal": Diagonal,
}

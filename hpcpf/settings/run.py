"""The keys of ``[run]`` and ``[output]``."""

from dataclasses import dataclass

import numpy as np

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Indices
from hpcpf.options import option
from hpcpf.parallel.watchdog import PATIENCE_SECONDS


@dataclass(frozen=True)
class RunSettings:
    cycles: int = option(
        23,
        "number of cycles; with a file of observations the default is 0, which runs to their end",
        minimum=0,
        maximum=10**9 - 1,
    )
    start_time: float = option(0.0, "model time of the initial ensemble")
    burn_in: int = option(
        0, "the first cycles, left out of the summary and rank histogram", minimum=0
    )
    walltime: float = option(
        0.0,
        "stop with a checkpoint before this many seconds, or H:MM:SS, have passed; 0 for never",
        minimum=0,
        duration=True,
    )
    watchdog: float = option(
        PATIENCE_SECONDS,
        "end the job if a host is out of reach for this many seconds, or H:MM:SS; 0 for never",
        minimum=0,
        duration=True,
    )

    def __post_init__(self) -> None:
        if 0 < self.cycles <= self.burn_in:
            raise InputError(
                f"run.burn_in ({self.burn_in}) must be less than run.cycles ({self.cycles})."
            )


@dataclass(frozen=True)
class OutputSettings:
    fields_every: int = option(1, "cycles between saved fields; 0 for none", minimum=0)
    points: tuple[tuple[int, ...], ...] = option(
        (), "grid points, as [[y, x], …], at which every particle's value is saved", minimum=0
    )
    observations: bool = option(False, "write a twin's observations to observations.csv")
    checkpoint_every: int = option(
        0, "cycles between checkpoints; 0 to go by time alone", minimum=0
    )
    checkpoint_seconds: float = option(
        1800.0,
        "also write a checkpoint this many seconds after the last one; 0 for never",
        minimum=0,
        duration=True,
    )
    scores: str = option(
        "all",
        "`none` skips the scores and the alarm, which are most of a small model's time",
        choices=("all", "none"),
    )

    def flat_points(self, layout: Layout) -> Indices:
        grid = layout.grid
        if not self.points:
            return np.empty(0, np.int64)
        if grid is None or grid.variables != layout.variables:
            raise InputError("output.points needs all variables on one grid, with no levels.")
        if not self.fields_every:
            raise InputError("output.points are saved with the fields. Set output.fields_every.")
        if {"point", "weight"} & {*grid.dimensions, *grid.coordinates}:
            raise InputError("output.points needs a grid with no axis named point or weight.")
        for point in self.points:
            if len(point) != len(grid.shape) or np.greater_equal(point, grid.shape).any():
                raise InputError(
                    f"output.points cannot hold {list(point)}. Write "
                    f"[[{', '.join(grid.dimensions)}], …] with indices below {list(grid.shape)}."
                )
        flat = [np.ravel_multi_index(point, grid.shape) for point in self.points]
        return np.unique(np.array(flat, np.int64))

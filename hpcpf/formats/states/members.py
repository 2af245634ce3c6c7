"""An ensemble in someone's NetCDF files: one with a member dimension, or one for each member.

Each rank reads its own members alone. What is written are copies with the values changed, so that
everything else in the files survives.
"""

import glob
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.netcdf import attribute, is_numeric, open_input, unpacked
from hpcpf.formats.states.layout import Layout, find_layout, find_variable, layout_on
from hpcpf.geometry.grid import Grid, Region
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.options import option
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.storage.files import replacing


@dataclass(frozen=True)
class PriorSettings:
    files: tuple[str, ...] = option((), "one file, a pattern such as `member_*.nc`, or a list")
    variables: tuple[str, ...] = option((), "those to analyse; the others are copied")
    member_dimension: str = option("realization", "the dimension along which one file has members")
    periodic: tuple[str, ...] = option(
        (), "dimensions that wrap; a circle of longitude is detected"
    )
    coordinates: tuple[str, ...] = option(
        (), "the variables or dimensions that give horizontal positions, if the guess is wrong"
    )

    def __post_init__(self) -> None:
        for key, example in (("files", '"prior.nc"'), ("variables", '["sst"]')):
            if not getattr(self, key):
                raise InputError(f"prior.{key} is missing. Write {key} = {example} under [prior].")
        if len(set(self.variables)) < len(self.variables):
            raise InputError("prior.variables names a variable twice. Remove one.")


class MemberFiles:
    """Making one reads the first file's description. The methods involve all ranks.

    The grid is that of the files, unless a model's is given.
    """

    def __init__(self, settings: PriorSettings, grid: Grid | None = None) -> None:
        self.settings, self.grid, self.paths = settings, grid, _expand(settings.files)
        first, dimension = self.paths[0], settings.member_dimension
        with self._open(first) as (dataset, self.layout):
            fields = [find_variable(dataset, name) for name in settings.variables]
            self.count, self.log_weights, self.time = len(self.paths), None, None
            if self.count == 1:
                if lacking := [field for field in fields if dimension not in field.dimensions]:
                    raise InputError(
                        f"'{lacking[0].name}' has no dimension '{dimension}', but "
                        f"{lacking[0].dimensions}. Set member_dimension, or give a file for each "
                        "member."
                    )
                self.count = len(dataset.dimensions[dimension])
                if getattr(dataset.variables.get("log_weight"), "dimensions", ()) == (dimension,):
                    self.log_weights = np.nan_to_num(
                        unpacked(dataset["log_weight"]), nan=-np.inf, neginf=-np.inf
                    )
            clock = dataset.variables.get("time")
            if (
                attribute(dataset, "source").startswith("hpcpf")
                and clock is not None
                and is_numeric(clock)
            ):
                self.time = float(unpacked(clock).flat[0])

    def read(self, ensemble: Ensemble) -> Mask:
        """Fill `ensemble`, with zeros on land, and return where the land is."""
        ensemble.comm.together(lambda: self._read_mine(ensemble))
        land = take_land(
            ensemble, self.layout.region, lambda k: str(self.paths[k % len(self.paths)])
        )
        if self.log_weights is not None:
            ensemble.reweight(self.log_weights)
        return land

    def first(self, count: int) -> Array:
        """The first members, for this rank alone."""
        ensemble = Ensemble(Communicator(), count, self.layout.region.grid.state_size)
        self._read_mine(ensemble)
        return ensemble.states

    def targets(self, folder: Path) -> list[Path]:
        if len(self.paths) == 1:
            return [folder / "ensemble.nc"]
        shared = os.path.commonpath([path.parent for path in self.paths])
        return [folder / path.relative_to(shared) for path in self.paths]

    def write(self, ensemble: Ensemble, land: Mask | None, folder: Path) -> int:
        """Write copies with the ensemble's values. Returns how many values were clipped."""
        comm, targets, clipped = ensemble.comm, self.targets(folder), 0
        if land is not None:
            ensemble.states[:, land] = np.nan
        if len(targets) > 1:
            for member, state in zip(ensemble.mine, ensemble.states, strict=True):
                with _copy(self.paths[member], targets[member]) as dataset:
                    clipped += self.layout.write(dataset, 0, state[None])
        elif comm.is_root:
            with _copy(self.paths[0], targets[0]) as dataset:
                for first, states in ensemble.stream_to_root():
                    clipped += self.layout.write(dataset, first, states)
                if self.log_weights is not None:
                    dataset["log_weight"][:] = ensemble.log_weights
        else:
            list(ensemble.stream_to_root())
        return int(comm.sum_counts(np.array([clipped]))[0])

    @contextmanager
    def _open(self, path: Path) -> Iterator[tuple[Any, Layout]]:
        settings = self.settings
        with open_input(path) as dataset:
            try:
                if self.grid:
                    yield dataset, layout_on(dataset, self.grid, settings.member_dimension)
                    return
                yield (
                    dataset,
                    find_layout(
                        dataset,
                        settings.variables,
                        settings.member_dimension,
                        settings.coordinates,
                        settings.periodic,
                    ),
                )
            except InputError as error:
                raise InputError(f"{path}: {error}") from error

    def _read_mine(self, ensemble: Ensemble) -> None:
        if len(self.paths) == 1:
            with open_input(self.paths[0]) as dataset:
                for members, rows in ensemble.batches(2**22):
                    some = slice(members.start, members.stop)
                    ensemble.states[rows] = self.layout.read(dataset, some)
            return
        for member, state in zip(ensemble.mine, ensemble.states, strict=True):
            with self._open(self.paths[member]) as (dataset, layout):
                if difference := self.layout.difference(layout):
                    raise InputError(
                        f"its grid is not that of {self.paths[0].name}: {difference}. Put all "
                        "members on one grid."
                    )
                if len(dataset.dimensions.get(self.settings.member_dimension, [0])) > 1:
                    raise InputError("it holds several members. Give one file, or one for each.")
                state[:] = self.layout.read(dataset, slice(0, 1))


def take_land(ensemble: Ensemble, region: Region, origin: Callable[[int], str]) -> Mask:
    """Where all members are NaN. Those elements become zero; `origin` names a member's source."""
    comm, states = ensemble.comm, ensemble.states
    land = comm.broadcast(np.isnan(states[0]) if comm.is_root else np.empty(states.shape[1], bool))

    def check() -> None:
        for member, state in zip(ensemble.mine, states, strict=True):
            wrong = (np.isnan(state) != land) | (abs(state) > 1e30)
            if wrong.any() or land.all():
                layer, stacks = wrong.argmax() // region.grid.points, region.stacks
                name = next(name for name in stacks if layer < stacks[name].layers.stop)
                raise InputError(
                    f"{origin(member)}: '{name}' of member {member} is huge, or differs from "
                    "member 0 in what is missing. All need the same land, marked by _FillValue, "
                    "missing_value or NaN, and some points that are not land."
                )

    comm.together(check)
    states[:, land] = 0.0
    return land


@contextmanager
def _copy(source: Path, target: Path) -> Iterator[Any]:
    from netCDF4 import Dataset

    with replacing(target) as partial:
        shutil.copyfile(source, partial)
        with Dataset(partial, "a") as dataset:
            yield dataset


def _expand(patterns: Sequence[str]) -> list[Path]:
    """Matches come in natural order, with member_2 before member_10."""

    def natural(name: str) -> list[str]:
        return [part.zfill(30) for part in re.split(r"(\d+)", name)]

    paths = []
    for pattern in patterns:
        whole = Path(pattern).absolute()
        base = next(folder for folder in whole.parents if os.path.isdir(folder))
        below = glob.glob(str(whole.relative_to(base)), root_dir=base)
        found = [whole] if os.path.isfile(whole) else [base / n for n in sorted(below, key=natural)]
        if not found:
            raise InputError(
                f"no file matches {pattern}. Paths count from the file that names them."
            )
        paths += found
    if len(set(paths)) < len(paths):
        raise InputError("prior.files names a file twice. Remove one.")
    return [Path(os.path.normpath(path)) for path in paths]

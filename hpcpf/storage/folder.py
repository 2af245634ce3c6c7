"""The layout of a run's folder."""

import glob
import json
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.storage.files import unusable_folder
from hpcpf.storage.names import require_possible, require_room
from hpcpf.storage.trees import is_store, remove_tree

FIGURES = (
    "maps.png",
    "scores.png",
    "rank_histogram.png",
    "ess.png",
    "variables.png",
    "parameters.png",
    "local_ess.png",
    "spectrum.png",
    "trajectory.png",
    "density.png",
    "animation.gif",
    "observations.png",
    "departures.png",
    "profiles.png",
    "report.html",
    *(f"compared_{name}.png" for name in ("scores", "rank_histogram", "spectrum", "density")),
    "comparison.html",
)
_FIGURES_OF_FORECASTS = ("series.png", "fan.png", "skill.png", "forecast_ranks.png")
_FIGURES_OF_FITS = ("traces.png", "pairs.png", "profiles.png", "simulations.png")
_CYCLE = "cycle_" + "[0-9]" * 9


@dataclass(frozen=True)
class RunFolder:
    path: Path

    def __post_init__(self) -> None:
        require_possible(self.path)

    @property
    def config(self) -> Path:
        return self.path / "config.toml"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def diagnostics(self) -> Path:
        return self.path / "diagnostics.nc"

    @property
    def ensemble(self) -> Path:
        return self.path / "ensemble.nc"

    @property
    def paths(self) -> Path:
        return self.path / "paths.nc"

    @property
    def verification(self) -> Path:
        return self.path / "verification.nc"

    @property
    def forecast(self) -> Path:
        return self.path / "forecast.nc"

    @property
    def forecast_table(self) -> Path:
        return self.path / "forecast.csv"

    @property
    def posterior(self) -> Path:
        return self.path / "posterior.nc"

    @property
    def simulations(self) -> Path:
        return self.path / "simulations.nc"

    @property
    def fitted(self) -> Path:
        return self.path / "fitted.toml"

    @property
    def fit_checkpoint(self) -> Path:
        return self.checkpoints / "fit.npz"

    @property
    def performance(self) -> Path:
        return self.path / "performance.json"

    @property
    def feedback(self) -> Path:
        return self.path / "feedback.csv"

    @property
    def estimates(self) -> Path:
        return self.path / "estimates.nc"

    @property
    def observations(self) -> Path:
        return self.path / "observations.csv"

    @property
    def lock(self) -> Path:
        return self.path / ".lock"

    @property
    def workspace(self) -> Path:
        """Where the members run, if the model is a program."""
        return self.path / "members"

    @property
    def workspace_mark(self) -> Path:
        """An empty file that tells hpcpf's `workspace` from a user's folder of the same name."""
        return self.workspace / ".hpcpf"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    def checkpoint(self, cycle: int) -> Path:
        return self.checkpoints / f"cycle_{cycle:09d}"

    def all_checkpoints(self) -> list[Path]:
        return sorted(self.checkpoints.glob(_CYCLE))

    def fields(self, first_cycle: int) -> Path:
        return self.path / "fields" / f"cycle_{first_cycle:09d}.nc"

    def all_fields(self) -> list[Path]:
        return sorted(self.path.glob(f"fields/{_CYCLE}.nc"))

    def smoothed_fields(self, first_cycle: int) -> Path:
        return self.path / "fields" / "smoothed" / self.fields(first_cycle).name

    def all_smoothed_fields(self) -> list[Path]:
        return sorted(self.path.glob(f"fields/smoothed/{_CYCLE}.nc"))

    @property
    def series(self) -> Path:
        return self.path / "series.nc"

    def series_part(self, cycle: int) -> Path:
        return self.path / "fields" / "series" / f"cycle_{cycle:09d}.npy"

    @property
    def figures(self) -> Path:
        return self.path / "figures"

    def contents(self) -> list[Path]:
        """The files here that a run would write. Any others are the user's."""
        names = [self.summary, *self.all_checkpoints(), self.diagnostics, self.ensemble]
        names += [self.feedback, self.observations, self.estimates, *self.all_smoothed_fields()]
        names += [self.performance, *self.all_fields(), *(self.figures / n for n in FIGURES)]
        if parts := sorted(self.path.glob(f"fields/series/{_CYCLE}.npy")):
            names += [self.series, *parts]  # without them, a series.nc here is the user's
        if self._has_table("smoother"):
            names.append(self.paths)
        if self._has_table("forecast"):
            names += [self.verification, self.forecast, self.forecast_table]
            names += [self.figures / name for name in _FIGURES_OF_FORECASTS]
        if self._has_table("fit"):
            names += [self.fit_checkpoint, self.posterior, self.simulations, self.fitted]
            names += [self.figures / name for name in _FIGURES_OF_FITS]
        if os.path.exists(self.workspace_mark):
            names.append(self.workspace)
        names += [self.config, *(path for member in self.members() for path in member)]
        return [path for path in names if os.path.exists(path)]

    def _has_table(self, name: str) -> bool:
        """If not, a file here with the name of that table's output is the user's."""
        try:
            return f"\n[{name}]\n".encode() in self.config.read_bytes()
        except OSError:
            return False

    def members(self) -> list[list[Path]]:
        """The files of each member that an analysis here has written, as its summary lists them."""
        try:
            listed = [
                list(map(Path, names)) for names in json.loads(self.summary.read_bytes())["members"]
            ]
        except (OSError, ValueError, LookupError, TypeError):
            return []
        inside = all(
            p.parts and not p.is_absolute() and ".." not in p.parts and _is_file(self.path / p)
            for m in listed
            for p in m
        )
        return [[self.path / path for path in member] for member in listed] if inside else []

    def leftovers_like(self, targets: Sequence[Path]) -> list[str]:
        """Warn of files that are named like the members in `targets`, but are not among them."""
        names = (glob.escape(str(target.relative_to(self.path))) for target in targets)
        patterns = {re.sub(r"\d+", "[0-9]*", name) for name in names}
        found = sorted({p for pattern in patterns for p in self.path.glob(pattern)} - set(targets))
        if not found:
            return []
        listed = ", ".join(map(str, found[:3]))
        warning = (
            f"{listed} is named like a member, but this analysis did not write it. Remove it, or "
            "the next analysis may take it for one"
        )
        return [warning]

    def protect(self, inputs: Iterable[Path], more: Iterable[Path] = ()) -> None:
        """Refuse to overwrite any of `inputs`. `more` are files to be written beside the usual."""
        more = list(more)
        for path in more:
            require_room(self.path, len(os.fsencode(f".{path.relative_to(self.path)}.partial")))
        for path in more:
            if not _is_file(path):
                raise InputError(
                    f"the results would replace the folder {path}. Choose another folder with -o."
                )
        written = {
            _identity(path): path for path in (*self.contents(), *more) if os.path.exists(path)
        }
        here = self.path.resolve()
        for path in inputs:
            if is_store(path) and here.is_relative_to(path.resolve()):
                raise InputError(
                    f"the results would lie within the input {path}. Choose another folder with -o."
                )
            above = (path.resolve(), *path.resolve().parents) if path.exists() else ()
            if any(_identity(each) in written for each in above):
                raise InputError(
                    f"the results would replace the input {path}. Choose another folder with -o."
                )

    def require_free(self, overwrite: bool, more: Iterable[Path] = ()) -> None:
        old = [*self.contents(), *filter(Path.exists, more)]
        if old and not overwrite:
            resume = "" if more or self.forecast in old else "go on with --resume, "
            raise InputError(
                f"{self.path} already holds a run ({old[0].relative_to(self.path)}). Choose "
                f"another folder with -o, {resume}or replace it with --overwrite."
            )

    def clear(
        self, overwrite: bool, more: Iterable[Path] = (), spared: Sequence[Path] = ()
    ) -> None:
        """Make the folder ready for a new run."""
        try:
            self.require_free(overwrite, more)
            found = dict.fromkeys([*self.contents(), *filter(Path.exists, more)])
            old = [path for path in found if path not in spared]
            for path in old:
                remove_tree(path)
            parents = {path.parent for path in old} - {self.path, self.checkpoints}
            for parent in sorted(parents, reverse=True):
                if not any(parent.iterdir()):
                    parent.rmdir()
            self.remove_leftovers()
        except OSError as error:
            raise unusable_folder(self.path, error) from error

    def remove_leftovers(self) -> None:
        """Remove what a killed run was in the middle of writing."""
        for path in (
            *self.checkpoints.glob(".draft-*"),
            *self.path.glob(".draft-" + "[0-9a-f]" * 16),
        ):
            shutil.rmtree(path, ignore_errors=True)
        for path in self.path.glob(f"fields/**/.{_CYCLE}.nc.partial"):
            path.unlink()


def _is_file(path: Path) -> bool:
    """Whether it can be a member's file. Any folder but a Zarr store is the user's."""
    return not path.is_dir() or is_store(path)


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino

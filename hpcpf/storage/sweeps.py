"""The folder of a sweep: its runs, what became of each, and the table of all."""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import (
    FORMAT_VERSION,
    check_format,
    new_netcdf,
    open_netcdf,
    reason,
    unusable_folder,
    write_text,
)
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.names import RUN_DEPTH, printable, require_possible, require_room

FIGURES = ("curves.png", "heat_maps.png", "report.html")
#: an empty file that tells a sweep's folder from any other
_MARK = ".sweep"


@dataclass(frozen=True)
class Outcome:
    #: `finished`, `diverged`, or `failed` for a cause that may pass
    status: str
    message: str
    #: the settings as they were given, in TOML
    config: str
    #: of the `members` and `observations` that the run read; the first release kept none
    checksums: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class SweepGrid:
    """Arrays have an axis for each of `keys`, and a last one for the seeds."""

    keys: dict[str, list[str]]
    seeds: list[int]
    #: the one by which settings are ranked
    score: str
    #: NaN where a run has none
    scores: dict[str, Array]
    #: each run's folder within the sweep's, its status, and why it failed
    runs: np.ndarray
    status: np.ndarray
    messages: np.ndarray


@dataclass(frozen=True)
class SweepFolder:
    path: Path

    def __post_init__(self) -> None:
        require_possible(self.path)

    @property
    def netcdf(self) -> Path:
        return self.path / "sweep.nc"

    @property
    def csv(self) -> Path:
        return self.path / "sweep.csv"

    @property
    def figures(self) -> Path:
        return self.path / "figures"

    @property
    def outcomes(self) -> Path:
        return self.path / "outcomes"

    def run(self, label: str) -> RunFolder:
        return RunFolder(self.path / "runs" / label)

    @property
    def exists(self) -> bool:
        return (self.path / _MARK).exists()

    def prepare(self, overwrite: bool, inputs: Sequence[Path], labels: Sequence[str]) -> None:
        """Make the folder. With `overwrite`, remove the old sweep's files, and no others."""
        require_room(self.path, len("runs//") + max(map(len, labels)) + RUN_DEPTH)
        try:
            own = [self.netcdf, self.csv, *(self.figures / name for name in FIGURES)]
            foreign = [*RunFolder(self.path).contents(), *filter(Path.exists, own)]
            if foreign and not self.exists:
                raise InputError(
                    f"{self.path} holds {foreign[0].name}, which is not part of a sweep. Choose "
                    "another folder with -o."
                )
            if overwrite and self.exists:
                self._clear(own, inputs)
            self.path.mkdir(parents=True, exist_ok=True)
            (self.path / _MARK).touch()
        except OSError as error:
            raise unusable_folder(self.path, error, "sweep") from error

    def _clear(self, own: Sequence[Path], inputs: Sequence[Path]) -> None:
        runs = [RunFolder(path.parent) for path in self.path.glob("runs/*seed=*/config.toml")]
        for run in runs:
            run.protect(inputs)
        for run in runs:
            with FolderLock(run):
                run.clear(True)
            run.lock.unlink()
            for empty in (run.checkpoints, run.path / "fields", run.figures, run.path):
                with contextlib.suppress(OSError):  # it holds something of the user's
                    empty.rmdir()
        for path in (*self.outcomes.glob("*seed=*.json"), *own):
            path.unlink(missing_ok=True)

    def write_outcome(self, label: str, outcome: Outcome) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **asdict(outcome)}, indent=2)
        write_text(self.outcomes / f"{label}.json", text + "\n")

    def forget_outcome(self, label: str) -> None:
        (self.outcomes / f"{label}.json").unlink(missing_ok=True)

    def read_outcome(self, label: str) -> Outcome | None:
        """None for a run that has not ended, or whose results have been removed."""
        path, run = self.outcomes / f"{label}.json", self.run(label)
        if not path.exists():
            return None
        try:
            record = dict(json.loads(path.read_bytes()))
            check_format(path, record.pop("format_version", None))
            outcome = Outcome(**record)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"cannot read {path}: {reason(error)}. Remove it, and run the sweep again."
            ) from error
        kept = run.summary if outcome.status == "finished" else run.path
        return outcome if kept.exists() else None

    def write_grid(
        self, grid: SweepGrid, by_setting: Mapping[str, np.ndarray], meanings: Mapping[str, str]
    ) -> None:
        """Write sweep.nc. The arrays in `by_setting` have no axis for the seeds."""
        with new_netcdf(self.netcdf, "Scores of a sweep") as dataset:
            dataset.setncatts({"history": "written by hpcpf sweep", "score": grid.score})
            axes = {key: typed(values) for key, values in grid.keys.items()}
            axes["seed"] = np.array(grid.seeds)
            along = tuple(re.sub(r"\W", "_", key) for key in axes)
            for name, (key, values) in zip(along, axes.items(), strict=True):
                dataset.createDimension(name, len(values))
                _add(dataset, name, (name,), key, values)
            texts = {"run": grid.runs, "status": grid.status, "message": grid.messages}
            for name, values in (texts | grid.scores | dict(by_setting)).items():
                _add(dataset, name, along[: values.ndim], meanings[name], values)

    def read_grid(self) -> SweepGrid:
        if not self.netcdf.exists():
            raise InputError(
                f"{self.path} is an unfinished sweep. Run the same 'hpcpf sweep' command again to "
                "finish it."
            )
        with open_netcdf(self.netcdf) as dataset:
            along = dataset["run"].dimensions
            keys = {dataset[d].long_name: list(map(as_text, dataset[d][:])) for d in along[:-1]}
            scores = {
                name: variable[...]
                for name, variable in dataset.variables.items()
                if variable.dimensions == along and variable.dtype == np.float64
            }
            texts = [dataset[name][...] for name in ("run", "status", "message")]
            keys = _as_labelled(keys, texts[0])
            return SweepGrid(keys, dataset["seed"][:].tolist(), dataset.score, scores, *texts)


def _as_labelled(keys: dict[str, list[str]], runs: np.ndarray) -> dict[str, list[str]]:
    """The values as the runs' names spell them. Older files have a text such as 007 as a number."""
    spelled = {}
    for axis, (key, values) in enumerate(keys.items()):
        spelled[key] = list(values)
        for number, run in enumerate(np.moveaxis(runs, axis, 0).reshape(len(values), -1)[:, 0]):
            pairs = Path(run).name.split(",")[:-1]
            if pairs and re.search(r"~[0-9a-f]{12}$", pairs[-1]):  # cut short
                pairs.pop()
            for name, _, value in (pair.partition("=") for pair in pairs):
                if unquote(name) == key:
                    spelled[key][number] = unquote(value)
    return spelled


def as_text(value: Any) -> str:
    """A setting's value in its standard spelling, so that 1.0 and 1 name the same run."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return json.dumps(value, default=str) if isinstance(value, bool | list | dict) else str(value)


def typed(texts: list[str]) -> np.ndarray:
    """An array of numbers if all the texts are numbers in their standard spelling."""
    for kind in (int, float):
        with contextlib.suppress(ValueError, OverflowError):
            numbers = np.array(list(map(kind, texts)), kind)
            if list(map(as_text, numbers.tolist())) == texts and "nan" not in texts:
                return numbers
    return np.array(texts, object)


def _add(dataset: Any, name: str, along: tuple[str, ...], meaning: str, values: np.ndarray) -> None:
    variable = dataset.createVariable(name, str if values.dtype == object else values.dtype, along)
    variable.long_name = meaning
    variable[...] = np.vectorize(printable, [object])(values) if values.dtype == object else values

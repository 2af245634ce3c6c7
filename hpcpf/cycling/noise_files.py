"""Reading the files that give noise its size or its correlation."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.directions import beside
from hpcpf.formats.paths import expand
from hpcpf.formats.signatures import format_of
from hpcpf.formats.states.alike import Alike, Series, require_room
from hpcpf.formats.states.settings import Reading
from hpcpf.formats.states.times import follows
from hpcpf.kernels.arrays import Array
from hpcpf.models.error import ModelError
from hpcpf.models.sizes import NoiseFiles, Sizes, size_files, sizes_by_variable
from hpcpf.numerics.sampled import Sample
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.ensemble import SPREAD
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.perturbation import PerturbationSettings

Settings = Experiment | PerturbationSettings
#: Values that vary by less than this part of their size differ only by rounding.
_ROUNDING = 1e-14


@dataclass
class NoiseInputs:
    """What was read for the model error, for the truth's and for the first ensemble."""

    ensemble: NoiseFiles | None = None
    truth: NoiseFiles | None = None
    paths: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def given_to(self, experiment: Experiment) -> Experiment:
        error, truth = experiment.model_error, experiment.truth_model_error
        if not self.paths:
            return experiment
        return replace(
            experiment,
            model_error=replace(error, files=self.ensemble) if self.ensemble else error,
            truth_model_error=replace(truth, files=self.truth) if truth and self.truth else truth,
        )


def names_files(experiment: Settings) -> bool:
    errors = experiment.errors
    return any(e.sample or any(map(size_files, _sizes(e, experiment).values())) for e in errors)


def read_noise(experiment: Settings, comm: Communicator) -> NoiseInputs:
    """The root reads, and every rank gets all of it. The experiment's layout must be known."""
    found = comm.from_root(_Reader(experiment).read) if names_files(experiment) else NoiseInputs()
    found.warnings += experiment.model_error.warnings(experiment.layout)
    return found


def _sizes(error: ModelError, experiment: Settings) -> dict[str, Sizes]:
    """All that go with this correlation, by their keys."""
    sizes = {f"{error.section}.std": error.std} if error.is_ours else {}
    if error is experiment.model_error and experiment.draws_noise:
        sizes[SPREAD] = experiment.ensemble.initial_spread
    return sizes


@contextmanager
def _under(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


class _Reader:
    def __init__(self, experiment: Settings) -> None:
        self.experiment, self.layout = experiment, experiment.layout
        reading = experiment.prior or Reading(experiment.ensemble.member_dimension)
        self.alike = Alike(reading, experiment.variables)
        self.found, self.digest = NoiseInputs(), hashlib.sha256()
        #: the truth may share one with the ensemble
        self.samples: dict[tuple[tuple[str, ...], bool], Sample] = {}

    def read(self) -> NoiseInputs:
        self.found.ensemble = self._files_of(self.experiment.model_error)
        if (truth := self.experiment.truth_model_error) and truth.is_ours:
            self.found.truth = self._files_of(truth)
        self.found.paths = list(dict.fromkeys(self.found.paths))
        return self.found

    def _files_of(self, error: ModelError) -> NoiseFiles:
        fields: dict[tuple[str, str], Array] = {}
        for key, sizes in _sizes(error, self.experiment).items():
            for name, file in sizes_by_variable(sizes, self.layout, key).items():
                if isinstance(file, str):
                    with _under(f"{key}.{name}" if isinstance(sizes, dict) else key):
                        fields[file, name] = self._stds(file, name)
        which = error.sample, error.sample_differences
        if error.sample and which not in self.samples:
            self.samples[which] = self._sample(error, f"{error.section}.sample")
        return NoiseFiles(fields, self.samples.get(which), self.digest.hexdigest())

    def _groups(self, patterns: Sequence[str]) -> list[tuple[list[Path], bool]]:
        """Each file alone, or a folder's files together, and whether they give just one state.

        A folder is read as a member's is, so the other records of its restart files are left out.
        """
        groups, prior = [], self.experiment.prior
        for path in expand(patterns, "it"):
            if not path.is_dir() or format_of(path):
                groups.append(([path], False))
            elif prior and prior.members:
                files = expand([str(path / name) for name in prior.files], "prior.files")
                groups.append((files, True))
            else:
                raise InputError(f"{path} is a folder. Name the files in it, as in {path}/*.nc.")
        self.found.paths += [path for group, _ in groups for path in group]
        return groups

    def _stds(self, file: str, name: str) -> Array:
        (paths, _), *others = self._groups([file])
        if others:
            raise InputError(f"{file} matches {len(others) + 1} files. Name one.")
        stds = self.alike.states(paths, [self.layout[name]], one=True)[name].values[0, 0]
        if count := np.count_nonzero(stds < 0):
            raise InputError(
                f"{paths[0]}: '{name}' is negative at {count:,} of the state's points. Give "
                "standard deviations, with 0 for no noise."
            )
        self.digest.update(stds.tobytes())
        return stds

    def _sample(self, error: ModelError, key: str) -> Sample:
        with _under(key):
            states = self._states(error, key)
        self.digest.update(states.data)
        least = _ROUNDING * np.maximum(states.max(axis=(0, 1)), -states.min(axis=(0, 1)))
        count = len(states) * states.shape[1]
        if error.sample_differences:
            states = np.diff(states.swapaxes(0, 1) if len(states) == 1 else states, axis=0)
        rows = states.reshape(-1, self.layout.state_size)
        if len(rows) < 2:
            needed = "3 or more, for their differences" if error.sample_differences else "2 or more"
            found = f"{count} states" if count > 1 else f"{count} state"
            raise InputError(
                f"{key} has {found}, and needs {needed}. Give a pattern "
                "that matches several files, or a file with several times or members."
            )
        for each in self.layout.analysed:
            if each.period:
                _unwrap(rows[:, self.layout.slices[each.name]], each.period)
        sample = Sample.of(rows, least)
        if not sample.stds.any():
            what = "differences between the states" if error.sample_differences else "states"
            raise InputError(f"{key}: the {what} are all the same. Give states that vary.")
        self.found.warnings += self._without_noise(sample, error, key)
        return sample

    def _states(self, error: ModelError, key: str) -> Array:
        """By time, member and element. The files that have a variable follow each other in time."""
        parts: dict[str, list[tuple[Path, Series]]] = defaultdict(list)
        count = 0
        for paths, one in self._groups(error.sample):
            for name, series in self.alike.states(paths, self.layout.analysed, one).items():
                parts[name].append((paths[0], series))
                require_room(count := count + series.values.size)
        shapes = {name: _counts(name, own) for name, own in parts.items()}
        if len(set(shapes.values())) > 1:
            listed = ", ".join(f"{t * m} of '{name}'" for name, (t, m) in shapes.items())
            raise InputError(f"its files have {listed}. Give as many states of each.")
        if error.sample_differences:
            self.found.warnings += _out_of_order(next(iter(parts.values())), key)
        states = np.zeros((*next(iter(shapes.values())), self.layout.state_size))
        for name in list(parts):
            own, water = states[..., self.layout.slices[name]], self.layout[name].water
            np.concatenate([s.values + s.offset * water for _, s in parts.pop(name)], out=own)
        return states

    def _without_noise(self, sample: Sample, error: ModelError, key: str) -> Iterator[str]:
        """Warn of water that the sample leaves alone, which may be land in its files."""
        chosen = error.is_ours and sizes_by_variable(error.std, self.layout, f"{error.section}.std")
        for each in self.layout.analysed:
            still = (sample.stds[self.layout.slices[each.name]] == 0) & each.water
            if not still.any() or (chosen and each.name not in chosen):
                continue
            count, total = still.sum(), each.water.sum()
            if count == total:
                yield f"{key} lacks '{each.name}' or has it constant, so that gets no noise"
            else:
                yield (
                    f"'{each.name}' does not vary in {key} at {count:,} of its {total:,} points, "
                    "which get no noise. Check that the sample has the state's land"
                )


def _counts(name: str, parts: list[tuple[Path, Series]]) -> tuple[int, int]:
    """The times and the members that some files have of a variable."""
    first, members = parts[0][0], parts[0][1].values.shape[1]
    for path, series in parts:
        if series.values.shape[1] != members:
            raise InputError(
                f"{path} has another number of members of '{name}' than {first}. Give files that "
                "are alike."
            )
    return sum(len(series.values) for _, series in parts), members


def _out_of_order(parts: list[tuple[Path, Series]], key: str) -> list[str]:
    moments = [(path, moment) for path, series in parts for moment in series.moments]
    for (_, earlier), (path, later) in pairwise(moments):
        if not follows(later, earlier):
            return [
                f"{key}: the times go back or repeat in {path}, so some differences are no "
                "tendencies. List the files in the order of time, with each time once"
            ]
    return []


def _unwrap(directions: Array, period: float) -> None:
    """Bring each column within half a turn of its mean direction."""
    angles = 2 * np.pi / period * directions
    centres = np.arctan2(np.sin(angles).sum(axis=0), np.cos(angles).sum(axis=0))
    directions[:] = beside(directions, centres * period / (2 * np.pi), period)

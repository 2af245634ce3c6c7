"""Reading the files that give noise its size or its correlation."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.directions import beside
from hpcpf.formats.paths import expand
from hpcpf.formats.signatures import format_of
from hpcpf.formats.states.alike import Alike, require_room
from hpcpf.formats.states.settings import Reading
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
    if not names_files(experiment):
        return NoiseInputs()
    return comm.from_root(_Reader(experiment).read)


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
        stds = self.alike.states(paths, [self.layout[name]], one=True)[name][0, 0]
        if count := np.count_nonzero(stds < 0):
            raise InputError(
                f"{paths[0]}: '{name}' is negative at {count:,} of the state's points. Give "
                "standard deviations, with 0 for no noise."
            )
        self.digest.update(stds.tobytes())
        return stds

    def _sample(self, error: ModelError, key: str) -> Sample:
        with _under(key):
            states = self._states(error.sample)
        self.digest.update(states.data)
        least = _ROUNDING * np.maximum(states.max(axis=(0, 1)), -states.min(axis=(0, 1)))
        count = len(states) * states.shape[1]
        if error.sample_differences:
            states = np.diff(states.swapaxes(0, 1) if len(states) == 1 else states, axis=0)
        rows = states.reshape(-1, self.layout.state_size)
        if len(rows) < 2:
            needed = "3 or more, for their differences" if error.sample_differences else "2 or more"
            raise InputError(
                f"{key} has {count} state{'s' * (count > 1)}, and needs {needed}. Give a pattern "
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

    def _states(self, patterns: Sequence[str]) -> Array:
        """By time, member and element. Files follow each other in time."""
        parts: list[Array] = []
        groups, first = self._groups(patterns), None
        for paths, one in groups:
            found = self.alike.states(paths, self.layout.analysed, one)
            counts = {name: values.shape[:2] for name, values in found.items()}
            if len(set(counts.values())) > 1:
                listed = ", ".join(f"{t * m} of '{name}'" for name, (t, m) in counts.items())
                raise InputError(f"{paths[0]} has {listed}. Give as many states of each.")
            times, members = next(iter(counts.values()))
            first = first or (set(found), members)
            if (set(found), members) != first:
                raise InputError(
                    f"{paths[0]} has other variables or another number of members than "
                    f"{groups[0][0][0]}. Give files that are alike."
                )
            require_room((times + sum(map(len, parts))) * members * self.layout.state_size)
            parts.append(np.zeros((times, members, self.layout.state_size)))
            for name, values in found.items():
                parts[-1][..., self.layout.slices[name]] = values
        return np.concatenate(parts)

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


def _unwrap(directions: Array, period: float) -> None:
    """Bring each column within half a turn of its mean direction."""
    angles = 2 * np.pi / period * directions
    centres = np.arctan2(np.sin(angles).sum(axis=0), np.cos(angles).sum(axis=0))
    directions[:] = beside(directions, centres * period / (2 * np.pi), period)

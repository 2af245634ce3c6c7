"""`hpcpf perturb`: writing the ensemble that a run starts from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcpf.cycling.first_members import noise_warnings
from hpcpf.cycling.inputs import Inputs, read_first_members
from hpcpf.cycling.noise_files import Settings, read_noise
from hpcpf.engine.perturbation import Perturbation
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.splitting import copy_member, require_splittable
from hpcpf.geometry.layout import Layout
from hpcpf.offline.coordinates import suited
from hpcpf.options import shown
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.partition import Partition
from hpcpf.programs.links import real
from hpcpf.programs.origins import Origin, origins_of
from hpcpf.programs.workspace import name_of
from hpcpf.settings.ensemble import SPREAD
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.perturbation import PerturbationSettings
from hpcpf.settings.resources import require_memory_for_analysis
from hpcpf.storage.background import Writer
from hpcpf.storage.drafts import drafting, require_empty
from hpcpf.storage.files import flush, writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.output import Output
from hpcpf.storage.trees import copy_file, copy_store

#: Shows warnings as soon as they are known.
Warn = Callable[[Sequence[str]], None]


@dataclass(frozen=True)
class Written:
    members: int
    #: the keys that make them the first members, and those that would perturb them again
    keys: dict[str, object]
    spent: Sequence[str]

    @property
    def advice(self) -> str:
        keys = ", ".join(f"{key} = {shown(value)}" for key, value in self.keys.items())
        removal = f", and remove {' and '.join(self.spent)}" if self.spent else ""
        return f"Wrote {self.members:,} members. To start from them, set {keys}{removal}."


@dataclass(frozen=True)
class Given:
    """The members that are to be copied and perturbed."""

    settings: Settings
    files: MemberFiles
    states: Ensemble
    origins: Sequence[Origin]
    warnings: list[str]
    #: a twin's, which is copied as it is
    truth: Origin | None = None
    #: whether their folders are copied whole, and not only the files that hold the state
    whole: bool = False


def perturb(settings: Settings, folder: RunFolder, comm: Communicator, warn: Warn) -> Written:
    """All ranks call this together."""
    comm.on_root(lambda: require_empty(folder))
    if isinstance(settings, PerturbationSettings):
        return _write_copies(read_given(settings, comm), folder, warn)
    keys = settings.ensemble
    if (keys.file or settings.prior) and not keys.is_careful and (keys.file or not keys.has_noise):
        raise InputError(
            "this experiment starts from its members as they are, so there is nothing to perturb. "
            f"Set ensemble.expand, ensemble.size and {SPREAD}."
        )
    inputs = read_first_members(settings, comm)
    if inputs.members and not inputs.members.in_one_file:
        return _write_copies(_given_to_run(inputs, inputs.members, comm), folder, warn)
    return _write_one_file(inputs, folder, comm, warn)


def read_given(settings: PerturbationSettings, comm: Communicator) -> Given:
    """All ranks call this together."""
    _, files = suited(
        settings.prior,
        lambda keys: MemberFiles(keys, settings.variables, expanded=True),
        settings.sets,
        comm,
    )
    if files.in_one_file and files.count > 1:
        comm.on_root(lambda: require_splittable(files.members[0][0]))
    require_memory_for_analysis(files.count, files.layout.state_size, 1, comm)
    states = Ensemble(comm, files.count, files.layout.state_size)
    layout = files.read(states)
    settings = comm.together(lambda: replace(settings, layout=layout))
    files.prepare_for_noise(states, settings.ensemble.noisy(layout), settings.variables)
    noise = read_noise(settings, comm)
    if noise.ensemble:
        error = replace(settings.model_error, files=noise.ensemble)
        settings = comm.together(lambda: replace(settings, model_error=error))
    warnings = layout.account.warnings + files.warnings + noise.warnings
    warnings += noise_warnings(settings.ensemble, settings.model_error, files)
    origins = comm.from_root(lambda: origins_of(settings.prior))
    return Given(settings, files, states, origins, warnings)


def _given_to_run(inputs: Inputs, files: MemberFiles, comm: Communicator) -> Given:
    program, states = inputs.program, inputs.given(comm)
    warnings = inputs.warnings + files.warnings
    if not program:
        return Given(inputs.experiment, files, states, list(map(Origin, files.members)), warnings)
    if inputs.earlier:
        warnings.append(
            f"the copies lack the weights and parameters that {inputs.earlier.path} has for "
            "their members. A run with ensemble.expand would go on from those"
        )
    return Given(inputs.experiment, files, states, program.members, warnings, program.truth, True)


def _write_copies(given: Given, folder: RunFolder, warn: Warn) -> Written:
    """Each rank writes its own members, and holds few of them at a time."""
    settings, files, comm = given.settings, given.files, given.states.comm
    comm.on_root(lambda: _require_apart(given, folder))
    warn(given.warnings)
    noise = Perturbation(
        settings.ensemble, settings.model_error, settings.layout, settings.seed, files.spared
    )
    restart, size, clipped = files.restart, settings.ensemble.size, set[str]()
    with drafting(folder, comm) as draft:
        mine = Partition(size, comm.size).of(comm.rank)
        for particles, states in noise.copies(given.states, mine):
            for particle, state in zip(particles.tolist(), states, strict=True):
                target, member = draft / name_of(particle + 1), particle % files.count
                origin = given.origins[0 if files.in_one_file else member]
                with writing(folder.path / target.name):
                    clipped |= restart.write(_copy(given, origin, member, target), state, {})
                    flush(target)
        if given.truth and comm.is_root:
            with writing(folder.path / name_of(0)):
                _copy(given, given.truth, 0, draft / name_of(0))
                flush(draft / name_of(0))
    warn(noise.warnings(comm))
    warn(
        [
            f"the noise takes '{name}' out of the range that its files can store, so they hold "
            f"clipped values. Widen its packing or valid range, or lower the noise"
            for name in sorted(set(comm.all_items(clipped)))
        ]
    )
    if files.log_weights is not None and not given.states.equally_weighted:
        warn(["the members have unequal weights, which files of one member each do not pass on"])
    return _written_copies(given, folder.path.absolute())


def _require_apart(given: Given, folder: RunFolder) -> None:
    """A copy must not lie within what it is a copy of."""
    for origin in filter(None, [*given.origins, given.truth]):
        whole = [origin.path, *origin.outside() - origin.shared]
        for path in whole if given.whole else origin.files:
            if real(folder.path).is_relative_to(real(path)):
                raise InputError(
                    f"{folder.path} lies within the input {path}. Choose another folder with -o."
                )


def _copy(given: Given, origin: Origin, member: int, target: Path) -> list[Path]:
    """Returns the state's files. Members that are single files all get the first one's name."""
    files = given.files
    paths = [target / name for name in (origin if origin.folder else given.origins[0]).names]
    if given.whole and origin.folder:
        origin.copy_to(target)
        for name, path in zip(origin.names, paths, strict=True):
            if not real(path).is_relative_to(real(target)):
                raise InputError(
                    f"{origin.folder / name} is reached through a link that a copy would share. "
                    "Put that file in the member's folder."
                )
        return paths
    for source, path in zip(origin.files, paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        if files.in_one_file and files.count > 1:
            copy_member(source, path, files.settings.member_dimension, member)
        else:
            (copy_store if source.is_dir() else copy_file)(source, path)
    return paths


def _written_copies(given: Given, folder: Path) -> Written:
    settings, first, members = given.settings, given.origins[0], folder / "member_*"
    keys: dict[str, object] = {"ensemble.file": str(members / first.names[0])}
    if settings.prior:
        keys = {"prior.members": str(members)}
        if not first.folder:
            keys["prior.files"] = first.names
        if given.truth:
            keys["prior.truth"] = str(folder / name_of(0))
    if isinstance(settings, Experiment):
        return Written(settings.ensemble.size, keys, _spent(settings))
    return Written(settings.ensemble.size, keys, ["[ensemble]", "[model_error]"])


def _spent(experiment: Experiment) -> list[str]:
    """The keys that would add noise again."""
    keys = experiment.ensemble
    spent = []
    if keys.expand:
        spent.append("ensemble.expand")
    if keys.is_careful or experiment.prior:
        spent.append(keys.spread_key)
    return spent


def _write_one_file(inputs: Inputs, folder: RunFolder, comm: Communicator, warn: Warn) -> Written:
    """A Python model's members, with their weights and parameters, as a run would leave them."""
    experiment, layout = inputs.experiment, inputs.experiment.layout
    require_memory_for_analysis(experiment.ensemble.size, layout.state_size, 1, comm)
    ensemble = Ensemble(comm, experiment.ensemble.size, layout.state_size)
    warn(inputs.warnings + inputs.fill(ensemble))
    if experiment.draws_noise and not experiment.ensemble.is_careful:
        warn(_outside_bounds(ensemble, layout))
    with drafting(folder, comm) as draft:
        batches = ensemble.stream_to_root()
        if comm.is_root:
            output = Output(
                RunFolder(draft), layout, False, np.empty(0, np.int64), Writer(threaded=False)
            )
            output.write_ensemble(
                inputs.members.time if inputs.members else None,
                ensemble.log_weights,
                batches,
                dict(zip(experiment.parameters.each, ensemble.parameters.T, strict=True)),
                "A first ensemble",
            )
        else:
            list(batches)
    keys: dict[str, object] = {"ensemble.file": str(folder.ensemble.absolute())}
    if experiment.ensemble.member_dimension != "realization":
        keys["ensemble.member_dimension"] = "realization"
    return Written(ensemble.size, keys, _spent(experiment))


def _outside_bounds(ensemble: Ensemble, layout: Layout) -> list[str]:
    warnings = []
    for field in layout.analysed:
        values, bounds = ensemble.states[:, layout.slices[field.name]], field.bounds
        outside = ((values < bounds.minimum) | (values > bounds.maximum)) & field.water
        if ensemble.comm.anyone(bool(outside.any())):
            warnings.append(
                f"the noise takes '{field.name}' past its bounds. With ensemble.expand it would "
                "stay within them"
            )
    return warnings

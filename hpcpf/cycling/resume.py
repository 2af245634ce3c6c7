"""Taking a run up again from a checkpoint, on any number of ranks.

Random numbers are keyed by time, so no generator has a state to save.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.ledger import OWN_ROWS
from hpcpf.cycling.recorder import Recorder
from hpcpf.errors import InputError
from hpcpf.filters.shared_options import LAG
from hpcpf.formats.units import spelled
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.options import shown
from hpcpf.settings.experiment import Experiment, load
from hpcpf.settings.loading import Tables, read_text
from hpcpf.storage.checkpoints import (
    CARRIED,
    FORCING,
    OBSERVED,
    PAST,
    RECORD,
    Checkpoint,
    DamageError,
)
from hpcpf.storage.folder import RunFolder

#: The keys that change no result of the cycles already run. Given observations have a checksum.
FREE_KEYS = (
    "run.cycles",
    "run.walltime",
    "run.watchdog",
    "observations.file",
    "forcing.file",
    "output.fields_every",
    "output.checkpoint_every",
    "output.checkpoint_seconds",
    "smoother.method",
    "smoother.paths",
    "forecast.quantiles",
)
FREE_KEYS_OF_COMMANDS = (
    "model.retries",
    "model.timeout",
    "model.min_members",
    "model.discard",
    "model.tolerance",
    "model.series.date_order",
    "model.series.decimal",
)


def identity_of(experiment: Experiment) -> dict[str, Any]:
    """What a manifest says of it, so that no other goes on from there."""
    facts = {
        "config": experiment.to_toml(),
        "layout": _digest(experiment.layout),
        "geometry": _geometry(experiment),
    }
    return facts | ({"noise": digests} if any(digests := _noise_digests(experiment)) else {})


def restore(
    job: Assimilation, recorder: Recorder, folder: RunFolder, to_forecast: bool = False
) -> tuple[Checkpoint | None, list[str]]:
    """Load the newest sound checkpoint, if there is any, and return it with warnings.

    Whoever is only `to_forecast` may have other settings and another forcing. No file changes.
    All ranks call this together.
    """
    experiment, comm, damage = job.experiment, job.domain.comm, []
    for path in comm.on_root(lambda: _candidates(folder, experiment)):
        try:
            checkpoint = Checkpoint.open(Path(path))
            if not to_forecast:
                require_same(experiment, checkpoint.manifest["config"], folder)
            _require_not_past(experiment, checkpoint)
            shared, problem = checkpoint.shared(), ""
            _require_same_state(experiment, checkpoint)
            _require_same_noise(experiment, checkpoint)
            _require_same_form(job, checkpoint)
            if not to_forecast:
                _require_same_forcing(job, checkpoint)
            past_rows = _load_particles(job, checkpoint, shared)
            if (name := f"feed.{OWN_ROWS}") in shared:
                shared[name] = np.concatenate([shared[name], *checkpoint.all_rows(OBSERVED)])
            if recorder.paths:
                mine = np.array(job.state.ensemble.mine, np.int64)
                record = checkpoint.rows(RECORD, mine, checkpoint.shapes[RECORD])
                recorder.paths.record = list(record.swapaxes(0, 1))
            if recorder.verifier:
                recorder.verifier.restore(checkpoint, _named(shared, "forecasts."))
            carried = _carried(job, checkpoint, shared)
            if job.program:
                checkpoint.check_folders(job.program.own_folders(checkpoint))
        except DamageError as error:
            problem = str(error)
        if problem := next(filter(None, comm.all_texts(problem)), ""):
            damage.append(problem)
            continue
        if len(past_rows):
            job.state.ensemble.past = np.stack(list(map(job.domain.to_columns, past_rows)), axis=1)
        _adopt(job, recorder, checkpoint.manifest, shared | carried)
        return checkpoint, [f"{problem}: going back to {path}" for problem in damage]
    if damage:
        raise InputError(
            f"no checkpoint is sound: {'; '.join(damage)}. Restore the files from a backup, or "
            "start again with --overwrite."
        )
    return None, []


def _load_particles(job: Assimilation, checkpoint: Checkpoint, shared: dict[str, Any]) -> Array:
    """Also a smoother's past. If that goes on from each particle's row, it is returned as rows."""
    ensemble, manifest, size = job.state.ensemble, checkpoint.manifest, job.domain.tiling.size
    times = min(LAG.of(job.experiment.filter), manifest["cycle"])
    if PAST in checkpoint.shapes:
        ensemble.past = checkpoint.rows(PAST, _stored_rows(job, shared), (times, ensemble.size))
        times = 0
    if FORCING in checkpoint.shapes:
        mine = np.array(ensemble.mine, np.int64)
        ensemble.forcing_noise = checkpoint.rows(FORCING, mine, checkpoint.shapes[FORCING])
    past_rows = np.empty((times, len(ensemble.mine), size))
    for rows, saved in checkpoint.particles(ensemble.mine):
        ensemble.states[rows] = saved[:, :size]
        past_rows[:, rows] = saved[:, size:].reshape(len(saved), times, size).swapaxes(0, 1)
    return past_rows


def _carried(job: Assimilation, checkpoint: Checkpoint, shared: dict[str, Any]) -> dict[str, Array]:
    """This rank's rows of the arrays that have one for each element."""
    whole = {name: values for name, values in shared.items() if name.startswith(CARRIED)}
    return {name: values.take(job.domain.items, 0) for name, values in whole.items()} | {
        name: checkpoint.rows(name, _stored_rows(job, shared), shape)
        for name, shape in checkpoint.shapes.items()
        if name.startswith(CARRIED)
    }


def _stored_rows(job: Assimilation, shared: dict[str, Any]) -> Indices:
    """Where this rank's elements stand in the arrays that were stored transposed."""
    stored = np.zeros(job.domain.tiling.size, np.int64)
    stored[shared["past_elements"]] = np.arange(len(shared["past_elements"]))
    return stored[job.domain.items]


def _adopt(
    job: Assimilation, recorder: Recorder, manifest: dict[str, Any], shared: dict[str, Any]
) -> None:
    state, ensemble, cycle = job.state, job.state.ensemble, manifest["cycle"]
    ensemble.comm.together(lambda: recorder.ledger.restore(cycle, _named(shared, "feed.")))
    state.cycles, state.warnings = cycle, manifest.get("warnings", [])
    state.step = state.analysed_step = job.feed.end(cycle)
    state.reported_step = max([0, *job.feed.reports(cycle)])
    state.log_evidence = manifest.get("log_evidence")
    ensemble.log_weights, ensemble.weights = shared["log_weights"], shared["weights"]
    ensemble.parameters = shared.get("parameters", ensemble.parameters)
    ensemble.lineage = shared.get("lineage", ensemble.lineage)
    remembered = {name: own for name, own in shared.items() if name.startswith(("kept.", CARRIED))}
    state.memory.restore(remembered, tuned=bool(job.experiment.filter.estimated))
    job.timers.earlier = manifest["seconds"]
    recorder.history.restore(cycle, _named(shared, "score."))
    if ensemble.comm.is_root:
        recorder.history.rank_counts += shared["rank_counts"]


def _named(shared: dict[str, Any], prefix: str) -> dict[str, Array]:
    return {k.removeprefix(prefix): v for k, v in shared.items() if k.startswith(prefix)}


def _candidates(folder: RunFolder, experiment: Experiment) -> list[str]:
    """The checkpoints, newest first. With none, the folder must hold no other run's results."""
    if paths := folder.all_checkpoints():
        return [str(path) for path in reversed(paths)]
    if folder.config.exists():
        require_same(experiment, read_text(str(folder.config)), folder)
    if results := [path for path in (folder.summary, folder.ensemble) if path.exists()]:
        raise InputError(
            f"{folder.path} holds results ({results[0].name}) but no checkpoint to resume from. "
            "Choose another folder with -o, or start again with --overwrite."
        )
    return []


def require_same(experiment: Experiment, config: str, folder: RunFolder) -> None:
    old, new = flat_keys(load(config, str(folder.config)).tables()), flat_keys(experiment.tables())
    both_given = old["observations.file"] and new["observations.file"]
    free_keys = FREE_KEYS + FREE_KEYS_OF_COMMANDS if experiment.prior else FREE_KEYS
    was_and_is = old.get("filter.vertical_radius"), new.get("filter.vertical_radius")
    if new["filter.name"] == "auto" and was_and_is == (np.inf, "auto"):
        old["filter.vertical_radius"] = "auto"  # inf was the default in the releases
    for key in old | new:
        free = key in free_keys and (
            both_given
            if key == "observations.file"
            else key in old or key.startswith("model.series.")
        )
        if not free and old.get(key) != new.get(key):
            raise InputError(
                f"{changed_key(key, old, new, folder)} Only {', '.join(free_keys)} may change."
            )


def changed_key(key: str, old: dict[str, Any], new: dict[str, Any], folder: RunFolder) -> str:
    was, now = (shown(keys[key]) if key in keys else "absent" for keys in (old, new))
    return (
        f"cannot resume {folder.path}: {key} was {was} and is now {now}. Set it back, or choose "
        "another folder with -o."
    )


def _require_not_past(experiment: Experiment, checkpoint: Checkpoint) -> None:
    if (cycle := checkpoint.manifest["cycle"]) > experiment.run.cycles:
        raise InputError(
            f"{checkpoint.path} is at cycle {cycle}, past run.cycles = {experiment.run.cycles}. "
            "Raise run.cycles, or choose another folder with -o."
        )


def _require_same_state(experiment: Experiment, checkpoint: Checkpoint) -> None:
    """A model may take its grid from a file. Older checkpoints show less of what that was."""
    manifest, layout = checkpoint.manifest, experiment.layout
    if "layout" in manifest:
        same = manifest["layout"] == _digest(layout)
    else:
        times = 1 + min(LAG.of(experiment.filter), manifest["cycle"])
        same = next(checkpoint.particles(range(1)))[1].shape[1] == times * layout.state_size
    changed = "" if same else "another grid or other land"
    if same and "geometry" in manifest:
        was, now = manifest["geometry"], _geometry(experiment)
        if was["dt"] != now["dt"]:
            changed = "another time step"
        elif not _are_close(was["places"], now["places"]):
            changed = "a grid with other coordinates"
    if changed:
        owner = "the files of [prior] now have" if experiment.prior else "the model now has"
        raise InputError(
            f"cannot resume from {checkpoint.path}: {owner} {changed}. Put back what has "
            "changed, or choose another folder with -o."
        )


def _require_same_noise(experiment: Experiment, checkpoint: Checkpoint) -> None:
    now = _noise_digests(experiment)
    if checkpoint.manifest.get("noise", now) != now:
        raise InputError(
            f"cannot resume from {checkpoint.path}: a file that gives the noise its size or its "
            "sample now has other values. Put it back, or choose another folder with -o."
        )


def _require_same_forcing(job: Assimilation, checkpoint: Checkpoint) -> None:
    forcing, manifest = job.experiment.contexts.forcing, checkpoint.manifest
    step = job.feed.end(manifest["cycle"])
    if forcing and manifest["forcing"] != job.experiment.contexts.forcing_digest(step):
        raise InputError(
            f"cannot resume from {checkpoint.path}: the forcing in {forcing.series.origin} before "
            f"{forcing.series.when(job.experiment.time_at(step))} has changed, and only later rows "
            "may. Put it back, or choose another folder with -o."
        )


def _require_same_form(job: Assimilation, checkpoint: Checkpoint) -> None:
    """Units are not converted, and a program knows a table's columns by their places."""
    if not (file := job.inputs.forcing_file):
        return
    now = {name.lower(): own for name, own in file.form.items()}
    for name, (column, units) in checkpoint.manifest.get("forcing_form", {}).items():
        own_column, own_units = now.get(name.lower(), (None, ""))
        if job.program and own_column != column:
            place = f" as its column {column + 1}" if column >= 0 else ""
            raise InputError(
                f"the run's forcing had '{name}'{place}, where the program expects it, and "
                f"{file.path} has not. Give it the same form."
            )
        if units and own_units and spelled(units) != spelled(own_units):
            raise InputError(
                f"the run's forcing had '{name}' in {units}, and {file.path} has it in "
                f"{own_units}. Convert it, or spell its units as before."
            )


def _noise_digests(experiment: Experiment) -> list[str]:
    return [error.files.digest for error in experiment.errors]


def _geometry(experiment: Experiment) -> dict[str, Any]:
    return {"dt": experiment.model.dt, "places": experiment.layout.landmarks.tolist()}


def _are_close(was: list[float], now: list[float]) -> bool:
    """Another processor may round them otherwise."""
    return len(was) == len(now) and np.allclose(was, now, 0, 1e-9 * np.abs(now).max())


def _digest(layout: Layout) -> str:
    shapes = repr([(field.name, dict(field.sizes)) for field in layout]).encode()
    land = b"" if layout.active is None else layout.active.tobytes()
    return hashlib.sha256(shapes + land).hexdigest()


def flat_keys(tables: Tables) -> dict[str, Any]:
    """The files of observation sets are left out, since their observations have a checksum."""
    flat: dict[str, Any] = {}
    for name, table in tables.items():
        inner = flat_keys(table) if name in ("variables", "parameters") else table
        flat |= (
            {f"{name}.{k}": v for k, v in inner.items()} if type(table) is dict else {name: table}
        )
    if isinstance(series := flat.get("model.series"), dict):
        del flat["model.series"]
        flat |= {f"model.series.{key}": value for key, value in series.items()}
    sets = flat.pop("observations.sets", ())
    own = ((k, key, value) for k, table in enumerate(sets, 1) for key, value in table.items())
    return flat | {f"observations.sets.{k}.{key}": value for k, key, value in own if key != "file"}

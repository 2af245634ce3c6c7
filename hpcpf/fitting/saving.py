"""A fit's checkpoint: one file, with the method's arrays and what they belong to."""

import hashlib
import json
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.cycling.resume import changed_key, flat_keys
from hpcpf.errors import InputError
from hpcpf.fitting.likelihoods import Likelihoods
from hpcpf.fitting.method import Method
from hpcpf.fitting.plan import load_fit
from hpcpf.storage.files import check_format, reason, replacing
from hpcpf.storage.folder import RunFolder

VERSION = 1
#: The keys that change nothing that has been done. The files' contents have checksums.
_FREE = ("run.", "output.", "observations.file", "forcing.file", "model.retries", "model.timeout")
_FREE_BY_METHOD = {"pmmh": ("fit.iterations", "fit.warm_up"), "if2": ("fit.profiles",), "smc2": ()}


@dataclass(frozen=True)
class Notes:
    """What a fit has found at its start, and its time so far."""

    warnings: list[str]
    #: of a user's model: its file's checksum, some cycles, and one filter's log-likelihood of those
    probe: tuple[str, int, float] | None
    seconds: float = 0.0


def probe(likelihoods: Likelihoods, cycles: int = 0) -> tuple[str, int, float] | None:
    """It tells an edit that changes the model from one that does not."""
    if not (checksum := _checksum_of_model(likelihoods)):
        return None
    cycles, free = (
        cycles or likelihoods.cycles,
        likelihoods.unknowns.starts(likelihoods.generator("starts"), 1),
    )
    found = likelihoods.by_cycle(free, np.zeros(1, np.int64), cycles, again=True)
    return checksum, cycles, float(found[np.isfinite(found)].sum())


def _checksum_of_model(likelihoods: Likelihoods) -> str:
    path = Path(likelihoods.experiment.choices["model"].file)
    return likelihoods.world.on_root(
        lambda: hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
    )


def save(method: Method, folder: RunFolder, notes: Notes) -> None:
    """The root alone calls this."""
    likelihoods = method.likelihoods
    facts = {
        "format_version": VERSION,
        "config": likelihoods.plan.to_toml(),
        "cycles": likelihoods.cycles,
        "tally": asdict(likelihoods.tally),
        "notes": asdict(notes),
    } | _digests(method, likelihoods.cycles)
    arrays: dict[str, Any] = method.saved() | {"facts": np.array(json.dumps(facts))}
    with replacing(folder.fit_checkpoint) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def restore(method: Method, folder: RunFolder) -> Notes:
    """All ranks call this together."""
    likelihoods = method.likelihoods
    saved = likelihoods.world.from_root(lambda: _read(folder))
    facts = json.loads(saved.pop("facts").item())
    check_format(folder.fit_checkpoint, facts.get("format_version"), VERSION)
    _require_same(method, facts["config"], folder)
    cycles, grows = facts["cycles"], method.settings.method == "smc2"
    if cycles > likelihoods.cycles or (cycles < likelihoods.cycles and not grows):
        raise InputError(
            f"cannot resume {folder.path}: it had {cycles:,} cycles, and now has "
            f"{likelihoods.cycles:,}. Only smc2 can take further observations. Put them back, or "
            "start again with --overwrite."
        )
    for name, digest in _digests(method, cycles).items():
        if facts[name] != digest:
            raise InputError(
                f"cannot resume {folder.path}: the {name} of its {cycles:,} cycles have changed. "
                "Put them back, or start again with --overwrite."
            )
    notes = Notes(**facts["notes"])
    if notes.probe and notes.probe[0] != _checksum_of_model(likelihoods):
        now = probe(likelihoods, notes.probe[1])
        if now and now[2] != notes.probe[2]:
            raise InputError(
                f"cannot resume {folder.path}: {likelihoods.experiment.choices['model'].file} has "
                "been edited, and gives other results. Put it back, or start again with "
                "--overwrite."
            )
    vars(likelihoods.tally).update(facts["tally"])
    method.restore(saved)
    return notes


def _read(folder: RunFolder) -> dict[str, np.ndarray]:
    try:
        with np.load(folder.fit_checkpoint) as file:
            return dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot read {folder.fit_checkpoint}: {reason(error)}. Restore it from a backup, or "
            "start again with --overwrite."
        ) from error


def _digests(method: Method, cycles: int) -> dict[str, str]:
    record, contexts = method.likelihoods.record, method.likelihoods.experiment.contexts
    forcing = contexts.forcing.digest(record.end(cycles)) if contexts.forcing else ""
    return {"observations": record.digest(cycles), "forcing's values": forcing}


def _require_same(method: Method, config: str, folder: RunFolder) -> None:
    plan = method.likelihoods.plan
    old, new = flat_keys(load_fit(config, str(folder.config)).tables()), flat_keys(plan.tables())
    free = _FREE + _FREE_BY_METHOD[plan.settings.method]
    for key in old | new:
        is_free = key.startswith(free) and key != "run.start_time"
        if key == "fit.profiles" and old.get(key):
            is_free = False
        if not is_free and old.get(key) != new.get(key):
            raise InputError(changed_key(key, old, new, folder))

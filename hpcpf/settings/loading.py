"""From a preset's name or a file, and ``--set``, to nested tables."""

import copy
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcpf.errors import InputError
from hpcpf.formats.text import encoding_of
from hpcpf.options import Override, meant, suggest

Tables = dict[str, Any]
#: KEY=VALUE texts, or from Python a mapping of dotted keys
Overrides = Sequence[str] | Mapping[str, Any]

_PRESETS = Path(__file__).with_name("presets")
_LARGEST_FILE = 2**20
_FILES = (
    ("observations", "file"),
    ("observations", "predicted"),
    ("ensemble", "file"),
    ("forcing", "file"),
    ("model_error", "sample"),
    ("truth_model_error", "sample"),
    ("prior", "files"),
    ("prior", "members"),
    ("prior", "grid_files"),
    ("prior", "estimates"),
    ("prior", "truth"),
    ("prior", "template"),
)
#: The keys that hold a number or a file, or a table of those by variable.
_SIZES = (("model_error", "std"), ("truth_model_error", "std"), ("ensemble", "initial_spread"))
_BY_VARIABLE = (
    *_SIZES,
    *(
        (s, k)
        for s in ("model_error", "truth_model_error")
        for k in ("distance", "vertical_distance")
    ),
)
_OF_COMMANDS = (("model", "templates"), ("model", "here"))
_COMPONENT = ("model", "component")
_CLASSES = (("model", "name"), ("filter", "name"), ("observations", "operator"))
#: The tables whose keys name a class's options, which may differ in case alone.
_OF_CLASSES = ("model", "filter", "operator", "parameters")
#: The keys in those that are read before the class is known.
_OURS = (("model", "name"), ("filter", "name"), *_OF_COMMANDS)


def presets() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_text(name: str) -> str:
    if name.lower() not in presets():
        raise InputError(f"there is no preset '{name}'. {suggest(name, presets(), 'Presets')}")
    return (_PRESETS / f"{name.lower()}.toml").read_text(encoding="utf-8")


def read_text(experiment: str) -> str:
    """The text of the file `experiment` or, if there is none, of the preset."""
    path = Path(experiment)
    try:
        if path.exists() and not path.is_dir():
            with path.open("rb") as file:
                return _decode(file.read(_LARGEST_FILE + 1), experiment)
    except OSError as error:
        raise InputError(f"cannot read {experiment}: {error.strerror}.") from error
    if experiment.lower() in presets():
        return preset_text(experiment)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a TOML file, such as {path / 'config.toml'}.")
    cure = suggest(experiment, presets(), "Presets")
    raise InputError(f"there is no file or preset '{experiment}'. {cure}")


def parse(text: str, origin: str) -> Tables:
    """Read TOML. Keys may be in any case."""
    try:
        return _fold_keys(tomllib.loads(text), origin)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{origin} is not valid TOML: {error}. Write key = value, with text in straight quotes "
            "and a point in decimals; 'hpcpf show smoke' prints an example."
        ) from error


def combine(source: str | Mapping[str, Any], origin: str, overrides: Overrides) -> Tables:
    """TOML text or nested tables, overridden, and with absolute paths."""
    tables = (
        parse(source, origin) if isinstance(source, str) else _fold_keys(_plain(source), origin)
    )
    final = copy.deepcopy({"prior": {}, **tables})
    apply_overrides(final, overrides)
    in_folders = isinstance(final["prior"], dict) and bool(final["prior"].get("members"))
    _anchor_paths(tables, Path(origin).parent, in_folders)
    apply_overrides(tables, overrides)
    if _is_command(tables):
        tables["model"].setdefault("here", str(Path(origin).absolute().parent))
    _anchor_paths(tables, Path(), in_folders)
    prior = tables.get("prior")
    if "filter" in tables and ("model" in tables or (isinstance(prior, dict) and "files" in prior)):
        _require_unicode(tables, "")
    return tables


def _require_unicode(value: Any, key: str) -> None:
    """For the settings that go into a config.toml, which can hold nothing else."""
    if isinstance(value, dict):
        for name, entry in value.items():
            _require_unicode(name, key or "a key")
            _require_unicode(entry, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for entry in value:
            _require_unicode(entry, key)
    elif isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise InputError(
            f"{key} has {value!a}, which is not UTF-8, so config.toml cannot hold it. Rename the "
            "file or folder, or reach it through a link with a plain name."
        )


def apply_overrides(tables: Tables, overrides: Overrides) -> None:
    """Apply KEY=VALUE settings. Those that start a table afresh come first, wherever they stand."""
    settings: Tables = {}
    if isinstance(overrides, Mapping):
        for key, value in _fold_keys(_plain(overrides), "the settings").items():
            is_table = isinstance(value, dict) and "." not in key
            settings |= {f"{key}.{k}": v for k, v in value.items()} if is_table else {key: value}
        turns = dict.fromkeys(settings, 1)
    else:
        parsed = list(map(parse_override, overrides))
        settings = dict(parsed)
        turns = {key: turn for turn, (key, _) in enumerate(parsed, 1)}
    if "observations.operator" in settings:
        tables.pop("operator", None)
    if "filter.name" in settings:
        tables["filter"] = {}
    model = tables.get("model")
    if isinstance(model, dict) and settings.get("model.name") not in (None, model.get("name")):
        tables["model"] = {}
    for key, value in settings.items():
        parts = key.split(".")
        if parts[0] in _OF_CLASSES and parts[1:]:
            parts[1] = Override.of(parts[1], turns[key], adds=len(parts) > 2)
        *sections, name = parts
        table: Any = tables
        for section in sections:
            by_variable = tuple(sections) in _BY_VARIABLE and section == sections[-1]
            if by_variable and not isinstance(table.get(section), dict):
                table[section] = {}  # in place of one value for all
            table = (
                _set_called(table, section, key)
                if isinstance(table, list)
                else table.setdefault(section, {})
            )
            if not isinstance(table, dict) and not (
                isinstance(table, list) and section != sections[-1]
            ):
                raise InputError(
                    f"--set {key}: '{section}' is a value, and has no keys of its own."
                )
        if isinstance(name, Override):
            table.pop(name, None)
        table[name] = value


def _set_called(sets: list[Any], name: str, key: str) -> Any:
    """By its name, or by its number counted from 1."""
    names = [str(table.get("name")) for table in sets if isinstance(table, dict)]
    name = meant(name, names, f"--set {key}") or name
    for number, table in enumerate(sets, 1):
        if isinstance(table, dict) and name in (str(number), str(table.get("name"))):
            return table
    raise InputError(f"--set {key}: no observation set has the name or the number '{name}'.")


def _anchor_paths(tables: Tables, folder: Path, in_folders: bool) -> None:
    """If the members are `in_folders`, prior.files counts from each of those."""

    def anchored(value: Any, is_class: bool) -> Any:
        if isinstance(value, list):
            return [anchored(entry, is_class) for entry in value]
        if isinstance(value, dict):
            return {name: anchored(entry, is_class) for name, entry in value.items()}
        if not isinstance(value, str) or not value or (is_class and ".py:" not in value):
            return value
        if "\0" in value:
            raise InputError(f"{value!r} is not a path.")
        return str(folder.absolute() / os.path.expanduser(value.strip()))

    keys = [*_FILES, *_SIZES, *_CLASSES]
    prior = tables.get("prior")
    if isinstance(prior, dict) and str(prior.get("model")).strip().lower().endswith(".toml"):
        keys.append(("prior", "model"))
    if _is_command(tables):
        keys += _OF_COMMANDS
    elif model_name(tables) == "bmi":
        keys += [("model", "config"), _COMPONENT]
    for section, key in keys:
        if in_folders and (section, key) == ("prior", "files"):
            continue
        whole = tables.get(section)
        sets = whole.get("sets") if isinstance(whole, dict) else None
        for table in (whole, *(sets if isinstance(sets, list) else [sets])):
            if isinstance(table, dict) and key in table:
                table[key] = anchored(table[key], (section, key) in (*_CLASSES, _COMPONENT))


def _is_command(tables: Tables) -> bool:
    return model_name(tables) in ("command", "coupled")


def model_name(tables: Tables) -> str:
    model = tables.get("model")
    return str(model.get("name")).strip().lower() if isinstance(model, dict) else ""


def _plain(value: Any) -> Any:
    """Python's values as TOML would give them."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if type(value).__module__ == "numpy" else value


def parse_override(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set {override}: write KEY=VALUE, as in --set ensemble.size=64.")
    key = _folded(key)
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return key, float(text)  # TOML has no .5 or 5.
    except ValueError:
        return key, {"true": True, "false": False}.get(text.lower(), text)


def _decode(data: bytes, origin: str) -> str:
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{origin} is over 1 MiB, which no experiment is. Give a TOML file.")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{origin}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _folded(key: str) -> str:
    """A dotted key in lower case, except for the name of a class's option or of a set."""
    key = re.sub(r"""(?<=\.)(["'])(.+?)\1(?=\.|$)""", r"\2", key)  # TOML's quoted keys
    written, parts = key.split("."), key.lower().split(".")
    if parts[0] in _OF_CLASSES and tuple(parts[:2]) not in _OURS:
        parts[1:2] = written[1:2]
    elif parts[:2] == ["observations", "sets"]:
        parts[2:3] = written[2:3]
    return ".".join(parts)


def _fold_keys(table: Tables, origin: str, above: str = "") -> Tables:
    """`above` is the table's dotted key. `options.by_name` settles the keys that keep a case."""
    folded = {}
    for key, value in table.items():
        if not above:
            name = _folded(key)
        elif above == "observations":
            name = _folded(f"{above}.{key}").partition(".")[2]
        elif above in _OF_CLASSES and ((above, key.lower()) not in _OURS or key.lower() in table):
            name = key
        else:
            name = key.lower()
        if name in folded:
            raise InputError(f"{origin}: '{key}' stands twice, in different case. Remove one.")
        own = f"{above}.{name}" if above else name
        if isinstance(value, list) and name.lower().endswith("sets"):
            value = [_fold_keys(v, origin, own) if isinstance(v, dict) else v for v in value]
        folded[name] = _fold_keys(value, origin, own) if isinstance(value, dict) else value
    return folded

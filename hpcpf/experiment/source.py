"""From a preset's name or a file, and ``--set``, to nested tables."""

import codecs
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpcpf.errors import InputError
from hpcpf.options import suggest

Tables = dict[str, Any]

_PRESETS = Path(__file__).with_name("presets")
_LARGEST_FILE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def apply_overrides(tables: Tables, overrides: Sequence[str]) -> None:
    """Apply KEY=VALUE settings. Those that start a table afresh come first, wherever they stand."""
    settings = dict(map(_parse_override, overrides))
    if "filter.name" in settings:
        tables["filter"] = {}
    model = tables.get("model")
    if isinstance(model, dict) and settings.get("model.name") not in (None, model.get("name")):
        tables["model"] = {}
    for key, value in settings.items():
        *sections, name = key.split(".")
        table = tables
        for section in sections:
            table = table.setdefault(section, {})
            if not isinstance(table, dict):
                raise InputError(
                    f"--set {key}: '{section}' is a value, and has no keys of its own."
                )
        table[name] = value


def _parse_override(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set {override}: write KEY=VALUE, as in --set ensemble.size=64.")
    try:
        return key.lower(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return key.lower(), float(text)  # TOML has no .5 or 5.
    except ValueError:
        return key.lower(), {"true": True, "false": False}.get(text.lower(), text)


def _decode(data: bytes, origin: str) -> str:
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{origin} is over 1 MiB, which no experiment is. Give a TOML file.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{origin}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _fold_keys(table: Tables, origin: str) -> Tables:
    folded = {}
    for key, value in table.items():
        if key.lower() in folded:
            raise InputError(f"{origin}: '{key}' stands twice, in different case. Remove one.")
        folded[key.lower()] = _fold_keys(value, origin) if isinstance(value, dict) else value
    return folded

"""Options: dataclass fields that describe and check themselves.

A model, a filter or a section of the configuration is a dataclass whose fields are made by
`option`. `build` turns a TOML table into one, or raises an `InputError` that names the key.
"""

import dataclasses
import difflib
import inspect
import json
import math
import re
import types
import typing
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

from hpcpf.errors import InputError

T = TypeVar("T")

_KINDS = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}
_LARGEST_INTEGER = 2**63 - 1


class Auto(float):
    """An option that is "auto". The number is where its estimate starts."""

    def __repr__(self) -> str:
        return '"auto"'


class Override(str):
    """A key that was set after its table was read. It beats earlier ones in another case."""

    #: counted from 1; those of one turn came together
    turn: int
    #: whether its value is a table that adds to the earlier one
    adds: bool

    @classmethod
    def of(cls, key: str, turn: int, adds: bool) -> "Override":
        made = cls(key)
        made.turn, made.adds = turn, adds
        return made


@dataclasses.dataclass(frozen=True)
class Rule:
    """What an option means and which values it takes."""

    doc: str
    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    choices: Collection[str] = ()
    infinite: bool = False
    #: whether H:MM:SS may stand for a number of seconds
    duration: bool = False
    #: whether "auto" may stand for a number
    auto: bool = False

    def violation(self, value: float) -> str | None:
        """Say what a number must be, if it is not."""
        if math.isnan(value) or (math.isinf(value) and not self.infinite):
            return "finite"
        if self.minimum is not None and value < self.minimum:
            return f"at least {self.minimum}"
        if self.above is not None and value <= self.above:
            return f"greater than {self.above}"
        if self.maximum is not None and value > self.maximum:
            return f"at most {self.maximum}"
        return None


def option(default: Any, doc: str, **limits: Any) -> Any:
    """Declare a dataclass field as an option; `limits` are the other fields of `Rule`."""
    metadata = {"rule": Rule(doc, **limits)}
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=default.copy, hash=False, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def no_option(default: Any) -> Any:
    """Declare a dataclass field that is no key: the program fills it in."""
    return dataclasses.field(default=default, compare=False, repr=False, metadata={"key": False})


def redefault(cls: type, name: str, default: Any) -> Any:
    """Declare again an option that `cls` has, with another default."""
    inherited = next(field for field in dataclasses.fields(cls) if field.name == name)
    return dataclasses.field(
        default=default, metadata=inherited.metadata, kw_only=inherited.kw_only
    )


@dataclasses.dataclass(frozen=True)
class Declared:
    kind: Any
    default: Any
    rule: Rule


def declared(cls: type) -> dict[str, Declared]:
    """The options of a class: a dataclass's fields, or any other's constructor arguments."""
    fields = {f.name: f for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    signature, kinds = _signature_and_kinds(cls, bool(fields))
    found = {}
    for name, parameter in signature.parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        field, default = fields.get(name), parameter.default
        if field and not field.metadata.get("key", True):
            continue
        if field and field.default_factory is not dataclasses.MISSING:
            default = field.default_factory()
        rule = field.metadata.get("rule") if field else None
        found[name] = Declared(kinds.get(name, type(default)), default, rule or Rule(""))
    return found


@cache
def _signature_and_kinds(cls: type, has_fields: bool) -> tuple[inspect.Signature, dict[str, Any]]:
    """Kept, since finding them takes most of the time of loading an experiment."""
    try:
        kinds = typing.get_type_hints(cls if has_fields else cls.__init__)  # type: ignore[misc]
    except (NameError, TypeError):
        kinds = {}
    return inspect.signature(cls), kinds


def meant(word: str, names: Iterable[str], key: str) -> str | None:
    """The one of `names` that `word` stands for: itself, or else the only one in another case."""
    alike = [name for name in names if name.lower() == word.lower()]
    if word in alike:
        return str(word)
    if len(set(alike)) > 1:
        raise InputError(
            f"{key}: '{word}' fits both {' and '.join(alike)}, which differ only in case. Spell it "
            "exactly as one of them."
        )
    return alike[0] if alike else None


def standard(name: str, names: Iterable[str]) -> str:
    """`name` in lower case, unless only its case tells it from another of `names`."""
    alike = {other for other in names if other.lower() == name.lower()}
    return name if len(alike) > 1 else name.lower()


def by_name(table: Mapping[str, Any], names: Collection[str], section: str) -> dict[str, Any]:
    """The table with its keys spelled as in `names`, and any others in lower case."""
    found: dict[str, Any] = {}
    turns: dict[str, int] = {}
    for key in sorted(table, key=lambda key: getattr(key, "turn", 0)):
        name, value = meant(key, names, section) or key.lower(), table[key]
        turn, adds = getattr(key, "turn", 0), getattr(key, "adds", False)
        if turns.get(name) == turn and not adds:
            raise InputError(f"'{section}.{key}' stands twice, in different case. Remove one.")
        if adds and isinstance(found.get(name), dict):
            value = found[name] | value
        found[name], turns[name] = value, turn
    return found


def filled(cls: type, table: Mapping[str, Any], section: str, owner: str = "") -> dict[str, Any]:
    """Check the TOML table `section` and add the defaults. `owner` names `cls` in messages."""
    options, owner = declared(cls), owner or f"[{section}]"
    values = {name: known.default for name, known in options.items()}
    for name, value in by_name(table, options, section).items():
        if name not in options:
            cure = (
                suggest(name, options, f"{owner} takes") if options else f"{owner} has no options."
            )
            raise InputError(f"unknown key '{section}.{name}'. {cure}")
        values[name] = checked(f"{section}.{name}", value, options[name].kind, options[name].rule)
        if isinstance(values[name], Auto):
            values[name] = Auto(options[name].default or 1.0)
    for name, value in values.items():
        if value is inspect.Parameter.empty:
            raise InputError(f"{section}.{name} is missing. {owner} has no default for it.")
    return values


def build(cls: type[T], table: Mapping[str, Any], section: str) -> T:
    return cls(**filled(cls, table, section))


def storable(values: Mapping[str, Any]) -> dict[str, Any]:
    """The options that TOML can hold. Any other can only be a default."""

    def fits(value: Any) -> bool:
        if isinstance(value, list | tuple | dict):
            return all(map(fits, value.values() if isinstance(value, dict) else value))
        return isinstance(value, int | float | str)

    return {n: "auto" if isinstance(v, Auto) else v for n, v in values.items() if fits(v)}


def stored(settings: Any) -> dict[str, Any]:
    """The keys of a dataclass of options, as TOML holds them."""
    keys = declared(type(settings))
    return storable({k: v for k, v in dataclasses.asdict(settings).items() if k in keys})


def checked(key: str, value: Any, kind: Any, rule: Rule) -> Any:
    """Return `value` as a `kind` that obeys `rule`. Kinds that TOML lacks go unchecked."""
    base, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if base in (typing.Union, types.UnionType):
        kinds = [part for part in parts if part is not type(None)]
        return checked(key, value, _kind_meant(key, value, kinds, rule), rule)
    if base in (list, tuple):
        entries = value if isinstance(value, list | tuple) else [value]
        part = parts[0] if parts else Any
        return base(checked(f"each of {key}", entry, part, rule) for entry in entries)
    if base is dict:
        if not isinstance(value, dict):
            raise InputError(f"{key} must be a table, not {shown(value)}. Write [{key}].")
        part = parts[-1] if parts else Any
        return {k: checked(f"{key}.{k}", v, part, rule) for k, v in value.items()}
    if kind not in _KINDS:
        return value
    if rule.auto and isinstance(value, str):
        if value.strip().lower() != "auto":
            raise InputError(f'{key} must be a number or "auto", not {shown(value)}.')
        return Auto(1.0)
    if type(value) is int and abs(value) > _LARGEST_INTEGER:
        raise InputError(f"{key} must be smaller than 2^63.")
    if rule.duration and (clock := re.fullmatch(r"(\d{1,9}):([0-5]\d):([0-5]\d)", str(value))):
        value = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    if rule.duration and type(value) not in (int, float):
        raise InputError(f"{key} must be a number of seconds or H:MM:SS, not {shown(value)}.")
    if kind is float and type(value) is int:
        value = float(value)
    if kind is int and type(value) is float and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) is not kind:
        raise InputError(f"{key} must be {_KINDS[kind]}, not {shown(value)}.")
    if isinstance(value, str) and rule.choices:
        choice = value.strip().lower()
        if choice not in rule.choices:
            cure = suggest(choice, rule.choices, "Choose from")
            raise InputError(f"{key} cannot be {shown(value)}. {cure}")
        return choice
    if isinstance(value, int | float) and (demand := rule.violation(value)):
        raise InputError(f"{key} must be {demand}, not {shown(value)}.")
    return value


def _kind_meant(key: str, value: Any, kinds: list[Any], rule: Rule) -> Any:
    """The one of a union's `kinds` that `value` is written as. A user's own go unchecked."""
    if len(kinds) == 1:
        return kinds[0]
    bases = {typing.get_origin(kind) or kind: kind for kind in kinds}
    names = _KINDS | {dict: "a table"}
    if not rule.doc or not bases.keys() <= names.keys():
        return Any
    for base in (type(value), {int: float, float: int}.get(type(value))):
        if base in bases:
            return bases[base]
    *first, last = (names[base] for base in bases)
    raise InputError(f"{key} must be {', '.join(first)} or {last}, not {shown(value)}.")


def suggest(word: str, known: Iterable[str], lead: str) -> str:
    """Offer the known word nearest to `word`, and list them all after `lead`."""
    words = sorted(known)
    near = difflib.get_close_matches(word, words, n=1) or [w for w in words if word and word in w]
    guess = f"Did you mean '{near[0]}'? " if near else ""
    return f"{guess}{lead}: {', '.join(words)}."


def shown(value: Any) -> str:
    """Write a value much as it would stand in a TOML file."""
    if isinstance(value, float):
        return repr(value) if isinstance(value, Auto) else f"{value:.15g}"
    return (
        "a table" if isinstance(value, dict) else json.dumps(value, default=str, ensure_ascii=False)
    )

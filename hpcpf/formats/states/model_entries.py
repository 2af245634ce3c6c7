"""The keys of a model's entry: a TOML file that says what its variables are, and how they belong
together. The entries in ``models`` come with the package, and `prior.model` may name another.
"""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

from hpcpf.errors import InputError
from hpcpf.formats.states.expressions import Expression
from hpcpf.formats.text import encoding_of
from hpcpf.options import build, option, shown, suggest
from hpcpf.storage.files import reason

T = TypeVar("T")

#: The value of `prior.model` for which no entry is used.
NO_MODEL = "none"
_LARGEST_FILE = 2**20


@dataclass(frozen=True)
class Formula:
    variable: str
    formula: str
    after: tuple[str, ...] = option((), "it applies only if one of these has changed")

    @cached_property
    def expression(self) -> Expression:
        return Expression(self.formula)


@dataclass(frozen=True)
class Column:
    """A variable that is the sum or the mean of another over its levels."""

    variable: str
    of: str
    thickness: tuple[str, ...] = option((), "for a mean, names that the layers' weights may have")
    density: float = option(0.0, "in kg m-3, for when `of` is a mass and `variable` a height")


@dataclass(frozen=True)
class Edges:
    """A velocity normal to the edges of a mesh, whose components are also known in the cells."""

    variable: str
    eastward: str
    northward: str
    angle: str = option("angleEdge", "from east to the normal, in radians")
    cells: str = option("cellsOnEdge", "each edge's two cells, counted from 1")
    places: tuple[str, ...] = option(("latEdge", "lonEdge"), "the edges' latitude and longitude")


@dataclass(frozen=True)
class Categories:
    """Fractions of a cell that add up to at most 1."""

    fractions: str
    dimension: tuple[str, ...]
    volume: str = option("", "the amount without which a category has no area")
    amounts: tuple[str, ...] = option((), "patterns of what is counted per area of the whole cell")
    contents: dict[str, tuple[str, ...]] = option({}, "by amount, those that are in proportion")
    properties: tuple[str, ...] = option((), "patterns of what has a meaning only with an area")


@dataclass(frozen=True)
class Note:
    text: str
    when: tuple[str, ...] = option((), "signs that the file must have")
    analysed: tuple[str, ...] = option(("*",), "one of these variables must be analysed")
    unless: tuple[str, ...] = option((), "none of these may be")
    warn: bool = option(False, "whether the model would lose the analysis")


@dataclass(frozen=True)
class Facts:
    standard_names: dict[str, tuple[str, ...]] = option({}, "the variables that have each name")
    offsets: dict[str, float] = option({}, "what to add to a variable to get its quantity")
    angles: tuple[tuple[str, ...], ...] = option((), "names of the angle, or its sine and cosine")
    together: tuple[tuple[str, ...], ...] = option((), "groups that get the same increments")
    formulas: tuple[Formula, ...] = ()
    depth_means: tuple[Column, ...] = ()
    sums: tuple[Column, ...] = ()
    edges: tuple[Edges, ...] = ()
    categories: tuple[Categories, ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def related(self) -> list[tuple[str, ...]]:
        """For each rule, the variables without which it cannot be applied."""
        return [
            *self.together,
            *((each.variable, *each.expression.names) for each in self.formulas),
            *((each.variable, each.of) for each in (*self.depth_means, *self.sums)),
            *((each.variable, each.eastward, each.northward) for each in self.edges),
            *(tuple(filter(None, (each.fractions, each.volume))) for each in self.categories),
        ]


@dataclass(frozen=True)
class Variant(Facts):
    when: tuple[str, ...] = option((), "signs of the files for which these facts hold")


@dataclass(frozen=True)
class ModelEntry(Facts):
    name: str = ""
    aliases: tuple[str, ...] = option((), "other names for `prior.model`")
    signs: tuple[tuple[str, ...], ...] = option((), "its files have all of any one of these lists")
    variants: tuple[Variant, ...] = ()


_TABLES = {
    "formulas": Formula,
    "depth_means": Column,
    "sums": Column,
    "edges": Edges,
    "categories": Categories,
    "notes": Note,
    "variants": Variant,
}


@cache
def shipped_entries() -> list[ModelEntry]:
    return [read_entry(path) for path in sorted(Path(__file__).with_name("models").glob("*.toml"))]


def entry_path(model: str) -> list[Path]:
    """The user's own entry, if the value of `prior.model` names one."""
    return [Path(model)] if model.lower().endswith(".toml") else []


def chosen_entry(model: str) -> ModelEntry:
    """The entry for a value of `prior.model`. That for `none` is empty."""
    if paths := entry_path(model):
        return read_entry(paths[0])
    known = {n.lower(): entry for entry in shipped_entries() for n in (entry.name, *entry.aliases)}
    known[NO_MODEL] = ModelEntry()
    if (name := model.strip().lower()) not in known:
        raise InputError(
            f"prior.model cannot be {shown(model)}. {suggest(name, known, 'Choose from')} Or name "
            "a .toml file that describes your model."
        )
    return known[name]


def read_entry(path: Path) -> ModelEntry:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise InputError("it is too large to be a model's entry.")
        entry = _built(ModelEntry, tomllib.loads(data.decode(encoding_of(data))), "entry")
    except OSError as error:
        raise InputError(f"prior.model: cannot read {path}: {reason(error)}.") from error
    except (ValueError, RecursionError, InputError) as error:
        raise InputError(f"prior.model: {path}: {error}") from error
    return replace(entry, name=entry.name or path.stem)


def _built(kind: type[T], table: Any, section: str) -> T:
    """`build`, with the lists of tables that `table` holds."""
    if not isinstance(table, Mapping):
        raise InputError(f"{section} must be a table, not {shown(table)}.")
    made: Any = build(kind, table, section)
    inner: dict[str, Any] = {
        key.name: tuple(
            _built(_TABLES[key.name], each, f"{section}.{key.name}[{number}]")
            for number, each in enumerate(getattr(made, key.name), 1)
        )
        for key in fields(made)
        if key.name in _TABLES
    }
    if problem := _problem(made):
        raise InputError(f"{section}{problem}")
    return replace(made, **inner)


def _problem(made: Any) -> str:
    """What the types of the keys do not catch."""
    if isinstance(made, Formula) and set(made.expression.names) <= {made.variable}:
        return ".formula names no other variable, so it would never apply."
    if isinstance(made, Categories) and not made.dimension:
        return ".dimension must name the dimension of the categories."
    if isinstance(made, Edges) and len(made.places) != 2:
        return ".places must name a latitude and a longitude."
    if isinstance(made, Facts) and any(len(group) < 2 for group in made.together):
        return '.together must have lists of two names or more, as in [["now", "before"]].'
    if isinstance(made, Facts) and any(len(names) not in (1, 2) for names in made.angles):
        return '.angles must have lists of one name or two, as in [["angle"], ["sine", "cosine"]].'
    return ""

"""Finding a model, an operator or a filter by name, be it built in or someone's own."""

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from hpcpf.errors import RELATIVE_PATHS, InputError, PluginErrors
from hpcpf.models.adapter import UserModel
from hpcpf.options import Rule, by_name, checked, declared, filled, standard, storable

#: classes that were passed from Python, by the names that they were given
_PASSED: dict[str, type] = {}


@dataclass(frozen=True)
class Choice:
    """What was chosen, with its options filled in."""

    name: str
    options: dict[str, Any]
    instance: Any = field(compare=False)
    #: the file of a class that is not built in
    file: str = field(default="", compare=False)

    @property
    def label(self) -> str:
        return Path(self.name).name

    @property
    def cls(self) -> type:
        return type(self.instance.inner if isinstance(self.instance, UserModel) else self.instance)

    @property
    def option_names(self) -> dict[str, str]:
        """Each option's own spelling, by its name in lower case unless another shares that."""
        return _spelling(self.cls)

    @property
    def numbers(self) -> dict[str, float]:
        """The options that are numbers."""
        return {
            name: value
            for name, value in self.options.items()
            if isinstance(value, int | float) and not isinstance(value, bool)
        }

    def by_option(self, table: Mapping[str, Any], section: str) -> dict[str, Any]:
        """The table with the keys of `option_names`, and any others in lower case."""
        names = self.option_names.values()
        return {standard(key, names): v for key, v in by_name(table, names, section).items()}

    def remade(self, changes: Mapping[str, float]) -> Any:
        """The model with other values for some options, named as `by_option` names them."""
        spelling = self.option_names
        options = self.options | {spelling[name]: value for name, value in changes.items()}
        if not self.file:
            return self.cls(**options)
        with PluginErrors("making the model", self.file):
            return UserModel(self.cls(**options), self.file)

    @property
    def labelled_errors(self) -> AbstractContextManager[None]:
        return PluginErrors(self.label, self.file) if self.file else nullcontext()


@cache
def _spelling(cls: type) -> dict[str, str]:
    names = declared(cls)
    return {standard(name, names): name for name in names}


def choose(
    kind: str, key: str, name: Any, table: Mapping[str, Any], built_in: Mapping[str, Any]
) -> Choice:
    """Make the `kind` that `name`, the value of `key`, stands for, with the options in `table`."""
    name = name_of(name) if isinstance(name, type) else checked(key, name, str, Rule("")).strip()
    if ":" not in name and name.lower() not in built_in:
        if name.endswith(".py"):
            raise InputError(f'{key} must name a class too, as in "{Path(name).name}:MyClass".')
        if name not in (offered := installed(kind)):
            checked(key, name, str, Rule("", choices=[*built_in, *offered]))
            name = name.lower()
        cls = _find(key, offered[name])
    elif ":" in name:
        cls = _PASSED.get(name) or _find(key, name)
    else:
        name, cls = name.lower(), built_in[name.lower()]
        if not isinstance(cls, type):
            return Choice(name, filled(_NoOptions, table, kind, f"The {kind} '{name}'"), cls)
        options = filled(cls, table, kind, f"The {kind} '{name}'")
        return Choice(name, storable(options), cls(**options))
    file = getattr(sys.modules.get(cls.__module__), "__file__", None) or cls.__module__
    options = filled(cls, table, kind, f"The {kind} '{Path(name).name}'")
    with PluginErrors(f"making the {kind}", file, InputError):
        return Choice(name, storable(options), cls(**options), file)


class _NoOptions:
    pass


def installed(kind: str) -> dict[str, str]:
    """The names that packages offer through entry points, and the classes they stand for."""
    from importlib.metadata import entry_points

    return {
        point.name: f"{point.module}:{point.attr}" for point in entry_points(group=f"hpcpf.{kind}s")
    }


def name_of(cls: type) -> str:
    name = f"{cls.__module__}:{cls.__qualname__}"
    _PASSED[name] = cls
    return name


def _find(key: str, name: str) -> type:
    source, _, attribute = name.rpartition(":")
    module = _from_file(key, Path(source)) if source.endswith(".py") else _from_module(key, source)
    found = reduce(lambda owner, part: getattr(owner, part, None), attribute.split("."), module)  # type: ignore[arg-type,return-value]
    if not isinstance(found, type):
        own = [
            k
            for k, v in vars(module).items()
            if isinstance(v, type) and v.__module__ == module.__name__
        ]
        raise InputError(
            f"{key}: {source} has no class '{attribute}'. It has: {', '.join(own) or 'none'}."
        )
    return found


def _from_module(key: str, name: str) -> ModuleType:
    try:
        spec = None if name in sys.modules else importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None and name not in sys.modules:
        raise InputError(
            f"{key}: there is no module '{name}'. Install it, or name a file, as in {name}.py."
        )
    with PluginErrors(f"importing {name}", (spec and spec.origin) or name, InputError):
        return importlib.import_module(name)


def _from_file(key: str, path: Path) -> ModuleType:
    """The file's folder joins the path, so that it can import its neighbours."""
    path = path.absolute()
    name = f"{path.stem.replace('.', '_')}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    if name in sys.modules:
        return sys.modules[name]
    spec = importlib.util.spec_from_file_location(name, path)
    if not (path.is_file() and spec and spec.loader):
        raise InputError(f"{key}: there is no file {path}. {RELATIVE_PATHS}")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        with PluginErrors("importing", str(path), InputError):
            spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module

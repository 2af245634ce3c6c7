"""The keys of ``[prior]`` and of ``[variables.NAME]``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hpcpf.errors import InputError
from hpcpf.formats.clock import Date
from hpcpf.options import Rule, build, checked, option, shown, suggest

LATEST = "latest"


@dataclass(frozen=True)
class Reading:
    """How a dataset's variables are read, whether it lies in files or in memory."""

    member_dimension: str = option(
        "realization", "the dimension of members, if one file holds them all"
    )
    #: a whole number, `LATEST` or None
    record: Any = option(
        None,
        "which time to analyse in files that hold several: 0 is the first, -1 the last, and "
        '`"latest"` the one with the greatest time',
    )
    date: str = option(
        "", "the date and time of the state, where its files give none or a wrong one"
    )
    grid_files: tuple[str, ...] = option((), "further files with coordinates, meshes and masks")
    periodic: tuple[str, ...] = option(
        (), "dimensions that wrap around; a full circle of longitude need not be listed"
    )
    coordinates: tuple[str, ...] = option(
        (), "the variables or dimensions that give horizontal positions, if the guess is wrong"
    )
    coordinate_units: str = option(
        "",
        "the units of the horizontal coordinates, where the files give none or wrong ones",
        choices=("", "degrees", "radians", "m", "km"),
    )
    projection: str = option(
        "",
        "what puts x and y on the Earth: `file` for the grid mapping there, an EPSG code, a PROJ "
        "string or WKT; `none` to stay on the plane",
    )
    group: str = option("", "the group that holds the variables, in a NetCDF-4 or HDF5 file")
    model: str = option(
        "",
        "the model that wrote the files, if the guess is wrong: a known one's name, `none`, or a "
        "TOML file that describes it",
    )
    ignore: tuple[str, ...] = option(
        (), "dimensions, coordinates and attributes that are in doubt, and have no bearing"
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "record", _checked_record(self.record))
        try:
            if self.date:
                Date.of(self.date)
        except ValueError as error:
            raise InputError(
                f'prior.date must be a date such as "2020-01-31 06:00", not {shown(self.date)}.'
            ) from error


@dataclass(frozen=True)
class PriorSettings(Reading):
    members: tuple[str, ...] = option(
        (), "a folder for each member, as a pattern such as `mem*` or a list"
    )
    files: tuple[str, ...] = option(
        (),
        "one file, a pattern such as `member_*.nc`, or a list; with `members`, the files in each "
        "folder",
    )
    variables: tuple[str, ...] = option((), "the variables to analyse; the others are copied")
    estimates: str = option(
        "", 'the previous analysis\'s estimates.nc, to carry on an "auto" inflation or radius'
    )
    order: tuple[str, ...] = option(
        (), 'for a state in a text file: the names of its values in turn, as in `["swe", "ice(3)"]`'
    )
    template: str = option(
        "", "for a state in a text file: a copy of it with `{name}` in place of each variable"
    )
    text: str = option(
        "",
        "for a state in text files that name their variables: by a heading above each column, or "
        "as `name = values`",
        choices=("", "columns", "namelist"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, example in (("files", '"prior.nc"'), ("variables", '["sst"]')):
            if not getattr(self, key):
                raise InputError(f"prior.{key} is missing. Write {key} = {example} under [prior].")
        if len(set(self.variables)) < len(self.variables):
            raise InputError("prior.variables names a variable twice. Remove one.")
        if sum(map(bool, (self.order, self.template, self.text))) > 1:
            raise InputError(
                "prior.order, prior.template and prior.text each say how a text file is read. "
                "Keep one."
            )

    @property
    def is_text(self) -> bool:
        return bool(self.order or self.template or self.text)


@dataclass(frozen=True)
class VariableSettings:
    coordinates: tuple[str, ...] = option((), "the variables that give its horizontal positions")
    vertical: tuple[str, ...] = option(
        (), "the variable that gives its levels, or a list of variables to add up"
    )
    thickness: str = option(
        "", "the variable with its layers' thicknesses, if those give its levels; `none` if not"
    )
    heights_above: str = option(
        "",
        "what its heights count from, if its file does not say",
        choices=("", "ground", "sea level"),
    )
    ground: str = option(
        "", "the variable with the ground's height above sea level; `none` if that is zero"
    )
    mask: str = option(
        "", "a variable that is zero where this one has no value, as on land; `none` for no mask"
    )
    units: str = option("", "its units, where the file has none or wrong ones")
    standard_name: str = option(
        "", "CF's name for its quantity, where the file has none or a wrong one; `none` for none"
    )
    period: float | None = option(
        None, "a full turn, such as 360, if it is a direction or the like; 0 if not", minimum=0
    )
    minimum: float | None = option(None, "its lower bound; `-inf` for none", infinite=True)
    maximum: float | None = option(None, "its upper bound; `inf` for none", infinite=True)
    transform: str = option(
        "none",
        "the analysis works on values transformed in this way",
        choices=("none", "log", "logit", "quantile"),
    )
    part: tuple[Any, ...] = option(
        (),
        'the part of each axis that belongs to the state: a range such as `"2:-2"`, or one index',
    )
    dimensions: tuple[str, ...] = option((), "names for the axes that `part` keeps")


Variables = Mapping[str, VariableSettings]


def variable_settings(tables: Mapping[str, Any]) -> dict[str, VariableSettings]:
    """Each variable's settings from the table ``[variables]``, whose keys are in lower case."""
    made = {}
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(
                f"variables.{name} must be a table, not {shown(table)}. Write [variables.NAME], "
                "with that variable's keys below it."
            )
        keys = made[name] = build(VariableSettings, table, f"variables.{name}")
        low = -math.inf if keys.minimum is None else keys.minimum
        if low >= (math.inf if keys.maximum is None else keys.maximum):
            raise InputError(f"variables.{name}.minimum must be less than its maximum.")
    return made


def by_variable(settings: Variables, names: Sequence[str]) -> dict[str, VariableSettings]:
    """The keys for each of `names`, whatever the letter case."""
    for key in settings:
        alike = [name for name in names if name.lower() == key]
        if not alike:
            cure = suggest(key, names, "The analysed variables are")
            raise InputError(f"[variables.{key}] names no analysed variable. {cure}")
        if len(alike) > 1:
            raise InputError(
                f"[variables.{key}] fits both {' and '.join(alike)}, since keys ignore letter "
                "case. Rename one of these variables."
            )
    return {name: settings.get(name.lower(), VariableSettings()) for name in names}


def refuse_keys_of_files(settings: Variables, reading: Reading | None = None) -> None:
    """Refuse the keys that only make sense for files, for a state that is in memory."""
    if (reading and reading.group) or any(
        keys.part or keys.dimensions for keys in settings.values()
    ):
        raise InputError(
            "the keys `group`, `part` and `dimensions` say how to read a prior's files, and this "
            "state does not come from files. Remove them."
        )


def _checked_record(record: Any) -> Any:
    if not isinstance(record, str):
        return None if record is None else checked("prior.record", record, int, Rule(""))
    if record.strip().lower() != LATEST:
        raise InputError(f'prior.record must be a whole number or "{LATEST}", not {shown(record)}.')
    return LATEST

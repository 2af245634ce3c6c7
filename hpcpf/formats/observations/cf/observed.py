"""An observed variable among the others of its file, and the table that is being made of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.formats.netcdf import attribute, decimals, is_numeric, role, unpacked
from hpcpf.formats.observations.cf.groups import Entry, as_seen_from, referred_to, visible_from
from hpcpf.formats.observations.flags import is_flag
from hpcpf.formats.observations.ragged import Spreader
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table
from hpcpf.geometry.layout import Field
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.observations.status import Status

#: The attributes that name a variable's flags and errors: CF's, and those of other products.
ANCILLARY = (
    "ancillary_variables",
    "ancillary_variable",
    "quality_flag",
    "quality_flags",
    "qc_flag",
    "qc_variable",
)


@dataclass(frozen=True)
class Use:
    """A variable that gives a coordinate, and the rows for which it does."""

    entry: Entry
    column: str
    rows: Mask | bool = True


class Observed:
    def __init__(
        self,
        field: Entry,
        name: str,
        entries: Sequence[Entry],
        origin: str,
        request: Request,
        has_company: bool = False,
    ) -> None:
        #: whether other variables of the file are observed too
        self.has_company = has_company
        self.field, self.origin, self.request, self._all = field, origin, request, entries
        self.visible = visible_from(field, entries)
        paths = {entry.path for entry in self.visible}
        chosen = [e for e in entries if e.folder and request.stated(e.path)]
        chosen += self.linked(field, "coordinates") + self.linked(field, *ANCILLARY)
        self.visible += {
            e.path: as_seen_from(field, e) for e in chosen if e.path not in paths
        }.values()
        self.spread = Spreader(field, self.visible)
        self.coordinates = self.linked(field, "coordinates")
        self.ancillaries = self.linked(field, *ANCILLARY)
        self.uses: list[Use] = []
        #: for the account, what each variable, dimension or attribute was taken for
        self.meanings: dict[str, str] = {}
        values = unpacked(field).ravel()
        self.table = Table.of_variable(origin, name, {"value": values})
        label = attribute(field, "units")
        is_difference = label and "difference" in attribute(field, "units_metadata")
        self.table.units["value"] = f"delta_{label}" if is_difference else label
        self.table.leave_out(np.isnan(values), Status.MISSING)

    @cached_property
    def others(self) -> list[Entry]:
        """Those that may bear on it: first the ones that it names, or that are named after it."""
        named = [entry for entry in self.visible if entry.name.startswith(f"{self.field.name}_")]
        ordered = dict.fromkeys([*self.coordinates, *self.ancillaries, *named, *self.visible])
        return [e for e in ordered if e.path != self.field.path and self.stated(e) != ""]

    @cached_property
    def numeric(self) -> list[Entry]:
        """Those of `others` that have a number for each observation, and are no flags."""
        fitting = (e for e in self.others if is_numeric(e) and self.spread.reaches(e.dimensions))
        return [
            e for e in fitting if self.stated(e) != "flag" and (self.stated(e) or not is_flag(e))
        ]

    @property
    def used(self) -> Mask:
        return np.asarray(self.table.status == Status.USED)

    @property
    def state(self) -> Field | None:
        """The state's variable that it observes, if its name says which."""
        name = self.table.names[0]
        return self.request.field_for(name) if name else None

    def linked(self, owner: Entry, *names: str) -> list[Entry]:
        """The variables that these attributes of `owner` list."""
        references = " ".join(attribute(owner, name) for name in names).replace(",", " ").split()
        found = (
            referred_to(each, owner, self.visible) or referred_to(each, owner, self._all)
            for each in references
            if "/" in each or any(entry.name == each for entry in self.visible)
        )
        return [entry for entry in found if entry]

    def stated(self, entry: Entry | str) -> str | None:
        """What observations.columns says of a variable, dimension or attribute, if anything."""
        names = [entry] if isinstance(entry, str) else [entry.path, entry.name]
        return next((said for said in map(self.request.stated, names) if said is not None), None)

    def column_of(self, entry: Entry) -> str:
        """The column that the user's key, or else its units and names, make of `entry`."""
        if (stated := self.stated(entry)) is not None:
            return stated
        short = entry.name.removeprefix(f"{self.field.name}_")
        return self.request.column(role(entry) or short) or self.request.column(
            attribute(entry, "standard_name")
        )

    def own_column(self, name: str) -> str:
        """The state's spelling of a coordinate or a vertical column, if it takes that one."""
        columns = (*self.request.coordinates, *self.request.vertical)
        return next((column for column in columns if column.lower() == name), "")

    def is_coordinate(self, entry: Entry) -> bool:
        """Whether the observed variable names it as one, or lies along it."""
        return entry in self.coordinates or entry.dimensions == (entry.name,)

    def values(self, entry: Entry) -> Array:
        """One for each observation."""
        return self.spread(entry.dimensions, decimals(entry))

    def varying(self, entry: Entry) -> set[str]:
        return self.spread.varying(entry.dimensions)

    def of_the_file(self, *names: str) -> tuple[str, Any]:
        """The name and value of the nearest attribute of its groups that has one of these names."""
        group = self.field.group()
        while group is not None:
            present = {name.lower(): name for name in group.ncattrs()}
            for name in (present[n] for n in names if n in present and self.stated(n) != ""):
                return name, group.getncattr(name)
            group = group.parent
        return "", None

    def understood(self, entry: Entry | str, meaning: str) -> None:
        """A later meaning replaces an earlier one."""
        self.meanings[entry if isinstance(entry, str) else entry.path] = meaning

    def doubt(self, entry: Entry | str, problem: str) -> None:
        name = entry if isinstance(entry, str) else entry.path
        self.table.account.doubt(self.field.path, name, f"{self.origin}: {problem}")


def setting(entry: Entry | str, column: str) -> str:
    """How the user says what `entry` gives, for a message."""
    name = entry if isinstance(entry, str) else entry.name
    key = name if name.replace("_", "").isalnum() and name.isascii() else f'"{name}"'
    return f'observations.columns = {{ {key} = "{column}" }}'

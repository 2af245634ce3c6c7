"""An ensemble in someone's NetCDF files: one file with a member dimension, or some for each member.

Each rank reads only its own members, and checks that they are on the first member's grid.
"""

import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.paths import expand, odd_names
from hpcpf.formats.signatures import suffix_for
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.companions.revision import Revision
from hpcpf.formats.states.comparison import missing_values
from hpcpf.formats.states.copies import Copies
from hpcpf.formats.states.description import Description
from hpcpf.formats.states.fields import arranged, in_slabs
from hpcpf.formats.states.member_checks import ALL_THE_SAME, odd_times, odd_values
from hpcpf.formats.states.member_paths import member_paths
from hpcpf.formats.states.model_entries import entry_path
from hpcpf.formats.states.model_grid import on_model_grid
from hpcpf.formats.states.parts import open_member
from hpcpf.formats.states.plateaus import doubtful_land
from hpcpf.formats.states.ranges import Stated, stated_ranges
from hpcpf.formats.states.restarts import Restart
from hpcpf.formats.states.settings import PriorSettings, Variables
from hpcpf.formats.states.times import state_clock, time_as_text
from hpcpf.formats.units import spelled
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.memory import available_memory


class MemberFiles:
    """The prior's files. The constructor describes the first member, and `read` reads them all.

    The layout is that of the files, unless a `model`'s is given. If the members are to be
    `expanded`, one file may be one member. All ranks call `precision`, `read` and `write` together.
    """

    def __init__(
        self,
        settings: PriorSettings,
        variables: Variables,
        model: Layout | None = None,
        members: list[list[Path]] | None = None,
        expanded: bool = False,
        auxiliary: Sequence[str] = (),
    ) -> None:
        self.settings, self.members = settings, members or member_paths(settings)
        self.keys = variables
        self.grid_files = expand(settings.grid_files, "prior.grid_files")
        self.count = len(self.members)
        self.in_one_file = self.count == 1 and not settings.members
        #: once they are read, the elements that are to get no noise, since they may be land
        self.spared: Mask | None = None
        #: warnings about the set of members, once they are read
        self.warnings: list[str] = []
        self.log_weights: Array | None = None
        #: the model time, if hpcpf wrote the file
        self.time: float | None = None
        #: the time of each of this rank's members, as text
        self._times: list[str] = []
        #: by variable, the valid ranges in this rank's files
        self._ranges: dict[str, list[Stated]] = {}
        with self._open(0, self.grid_files) as catalogue:
            _require_small(list(map(catalogue.variable, settings.variables)))
            self.description = (
                None
                if model
                else Description(
                    catalogue, settings.variables, variables, auxiliary, expanded=expanded
                )
            )
            if self.description:
                self.layout, self._shared = self.description.layout, self.description.shared
                self._stored = self.layout
            elif model:
                self.layout, self._shared = model, []
                self._stored = Layout(on_model_grid(catalogue, model))
            entries = [catalogue.variable(field.name) for field in self._stored]
            if expanded and (members or settings.member_dimension not in entries[0].stored):
                self.in_one_file = False
            #: whether hpcpf wrote the files
            self._ours = str(catalogue.member[0].attributes[""].get("source")).startswith("hpcpf")
            self._read_scalars(catalogue, entries)
            self._units = {entry.name: entry.text("units") for entry in entries}
            in_parts = any(keys.part for keys in variables.values())
            #: whether the files hold anything but the state, coordinates and single numbers
            self.hold_more = in_parts or has_further_variables(catalogue, self.layout)
            #: what the observations' dates are measured by
            self.clock = state_clock(catalogue, entries)

    @property
    def paths(self) -> list[Path]:
        own = (path for member in self.members for path in member)
        template = [Path(self.settings.template)] if self.settings.template else []
        return [*own, *self.grid_files, *entry_path(self.settings.model), *template]

    @property
    def revision(self) -> Revision:
        """What else changes in the files with the state. It is known once they are read."""
        return self.description.revision if self.description else Revision()

    @property
    def restart(self) -> Restart:
        """What writes a state into a copy of one member's files. It is known once they are read."""
        pairs = zip(self._stored, self.layout, strict=True)
        stored = Layout([replace(field, bounds=own.bounds) for field, own in pairs])
        layout = self.layout if self.description else stored
        return Restart(layout, self.settings, self.keys, self.revision)

    def precision(self, comm: Communicator) -> str:
        """The type, f4 or f8, that is enough to hold every member's values exactly."""

        def single(member: int) -> bool:
            with self._open(member) as catalogue:
                entries = map(catalogue.variable, self.layout.variables)
                return all(file.is_single(entry.name) for entry in entries for file in entry.files)

        mine = comm.together(lambda: all(map(single, range(comm.rank, self.count, comm.size))))
        return "f8" if comm.anyone(not mine) else "f4"

    def read(self, ensemble: Ensemble) -> Layout:
        """Fill `ensemble`, and complete the layout with the land that its values reveal.

        The land becomes zero, except that a model keeps the numbers that it has there.
        """
        comm, description = ensemble.comm, self.description
        if description:
            description.average_levels(
                ensemble, lambda e: comm.together(lambda: self._terms(ensemble, e))
            )
        comm.together(lambda: self._read_mine(ensemble))
        if description:
            self.layout = description.settle(ensemble, self._origin, self._ranges)
        elif missing_values(ensemble, self.layout, self._origin).any():
            raise InputError(
                f"{self.members[0][0]} has missing values, and a model needs a whole state, with "
                "a number at every point. Fill them in."
            )
        if (active := self.layout.active) is not None and ensemble.states.size:
            land = ~self.layout.water if description else np.zeros_like(active)
            kept = np.flatnonzero(~active & ~land)
            for state in ensemble.states:
                state[land] = 0.0
                state[kept] = np.nan_to_num(state[kept])
        if self.log_weights is not None:
            ensemble.reweight(self.log_weights)
        self.warnings = self._member_warnings(ensemble)
        return self.layout

    def prepare_for_noise(
        self, ensemble: Ensemble, noisy: Collection[str], keys: Variables
    ) -> None:
        """Find what is `spared` in the `noisy` variables of the members that have been read."""
        self.spared, warnings = doubtful_land(ensemble, self.layout, noisy, keys, self._origin)
        self.warnings = [w for w in self.warnings if w != ALL_THE_SAME or not noisy] + warnings

    def _member_warnings(self, ensemble: Ensemble) -> list[str]:
        warnings = []
        if not self.in_one_file:
            times = ensemble.comm.all_items(self._times)
            warnings = self._odd_names() + odd_times(times, self._origin)

        def origin(member: int) -> str:
            file = self._origin(member)
            return f"member {member} of {file}" if self.in_one_file else file

        # A run may start from equal members, which its model error parts.
        copies = self._ours or self.log_weights is not None or not self.description
        found = odd_values(ensemble, self.layout, origin, copies)
        return warnings + [w for w in found if self.description or w != ALL_THE_SAME]

    def _odd_names(self) -> list[str]:
        """Warnings of strays and gaps among the members, if a single pattern has found them."""
        folders, files = self.settings.members, self.settings.files
        if len(folders or files) > 1:
            return []
        if folders:
            return odd_names(expand(folders, "prior.members", folders=True), "prior.members")
        key = "prior.files" if self.description else "ensemble.file"
        return odd_names([paths[0] for paths in self.members], key)

    def first(self, count: int) -> Array:
        """The states of the first `count` members, read by this rank alone."""
        ensemble = Ensemble(Communicator(), count, self.layout.state_size)
        self._read_mine(ensemble)
        return np.nan_to_num(ensemble.states)

    def targets(self, folder: Path) -> list[list[Path]]:
        """Where each of `members` is written."""
        if self.in_one_file:
            return [[folder / f"ensemble{suffix_for(self.members[0][0])}"]]
        shared = os.path.commonpath([path.parent for member in self.members for path in member])
        return [[folder / path.relative_to(shared) for path in member] for member in self.members]

    def write(self, ensemble: Ensemble, folder: Path) -> int:
        """Write the ensemble to its `targets`. Returns how many values had to be clipped."""
        copies = Copies(self.layout, self.settings, self.keys, self.revision)
        targets = self.targets(folder)
        if not self.in_one_file:
            return copies.write_members(ensemble, self.members, targets)
        weighted = self.log_weights is not None
        return copies.write_one_file(ensemble, self.members[0][0], targets[0][0], weighted)

    def _origin(self, member: int) -> str:
        paths = self.members[member % len(self.members)]
        return str(paths[0] if len(paths) == 1 else os.path.commonpath(paths))

    def _read_scalars(self, catalogue: Catalogue, entries: Sequence[Entry]) -> None:
        file, dimension = catalogue.member[0], self.settings.member_dimension
        if self.in_one_file:
            if lacking := [entry for entry in entries if dimension not in entry.stored]:
                raise InputError(
                    f"'{lacking[0].name}' has no dimension '{dimension}', but "
                    f"{tuple(lacking[0].stored)}. Set member_dimension, or give a file for each "
                    "member. ensemble.expand and 'hpcpf perturb' make an ensemble from one."
                )
            self.count = entries[0].stored[dimension]
            if not self.count:
                raise InputError(f"it has no members along '{dimension}'.")
            along = list(file.dimensions("log_weight")) if "log_weight" in file.variables else []
            if along == [dimension]:
                logs = file.read("log_weight", (...,), False)
                self.log_weights = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
        if self._ours and "time" in file.variables:
            self.time = float(file.read("time", (...,), False).flat[0])

    @contextmanager
    def _open(self, member: int, grid_files: Sequence[Path] = ()) -> Iterator[Catalogue]:
        paths = self.members[member]
        with open_member(paths, self.settings, self.keys, grid_files=grid_files) as catalogue:
            try:
                yield catalogue
            except InputError as error:
                raise InputError(f"{self._origin(member)}: {error}") from error

    def _each(self, ensemble: Ensemble, read: Callable[[Catalogue, slice, slice], None]) -> None:
        """Pass `read` this rank's members: their files, their indices in those, and their rows."""
        if self.in_one_file:
            with self._open(0) as catalogue:
                for members, rows in ensemble.batches(2**22):
                    read(catalogue, slice(members.start, members.stop), rows)
            return
        for row, member in enumerate(ensemble.mine):
            with self._open(member) as catalogue:
                read(catalogue, slice(0, 1), slice(row, row + 1))

    def _read_mine(self, ensemble: Ensemble) -> None:
        def read(catalogue: Catalogue, members: slice, rows: slice) -> None:
            for field, own in zip(self._stored, self.layout.slices.values(), strict=True):
                entry = catalogue.variable(field.name)
                if self.in_one_file:
                    values = self._arranged(entry, entry.read(members), field.sizes)
                    ensemble.states[rows, own] = field.flat(values)
                else:
                    self._read_field(entry, field, ensemble, rows.start)
                self._require_units(entry, self._units[field.name])
                self._ranges[field.name] += stated_ranges(entry)
            if not self.in_one_file:
                self._require_same_grid(catalogue)
                first = catalogue.variable(self._stored.variables[0])
                self._times.append(time_as_text(catalogue, first))

        self._times, self._ranges = [], {name: [] for name in self._stored.variables}
        self._each(ensemble, read)

    def _read_field(self, whole: Entry, field: Field, ensemble: Ensemble, row: int) -> None:
        if whole.stored.get(whole.member_dimension, 1) > 1:
            raise InputError(
                "it holds several members. Give either one file with all members, or one file "
                "for each member."
            )
        self._require_shape(whole, field.sizes)
        plain = whole.plain
        for entry, slab in in_slabs(whole, self._stored, field):
            if plain:
                whole.packing.blank(values := np.ascontiguousarray(entry.stored_values()))
            else:
                values = entry.read(slice(0, 1))
            values = self._arranged(entry, values, slab.field.sizes)
            ensemble.put(row, slab.elements, slab.field.flat(values)[0])

    def _terms(self, ensemble: Ensemble, term: Entry) -> Array:
        values = np.empty((len(ensemble.mine), term.values.size))

        def read(catalogue: Catalogue, members: slice, rows: slice) -> None:
            entry = self._counterpart(catalogue, term)
            found = self._arranged(entry, entry.read(members, lenient=False), term.sizes)
            values[rows] = found.reshape(len(found), -1)

        self._each(ensemble, read)
        return values

    def _counterpart(self, catalogue: Catalogue, entry: Entry) -> Entry:
        """The first member's `entry` in another member's files."""
        assert self.description is not None
        file = catalogue.member[self.description.catalogue.member.index(entry.files[0])]
        near = Entry(entry.name, (file,), entry.member_dimension)
        if not (found := catalogue.find(entry.name, near)):
            raise InputError(self._unlike(f"it lacks '{entry.name}'"))
        return found if entry.records else Entry(found.name, found.files, found.member_dimension)

    def _require_units(self, entry: Entry, wanted: str) -> None:
        if (units := entry.text("units")) and wanted and spelled(units) != spelled(wanted):
            raise InputError(
                f"its '{entry.name}' is in {units}, and that of {self._origin(0)} in {wanted}. "
                "Give all members the same units."
            )

    def _require_same_grid(self, catalogue: Catalogue) -> None:
        if not self.description:
            on_model_grid(catalogue, self.layout)
        for entry in dict.fromkeys(self._shared):
            other = self._counterpart(catalogue, entry)
            values = self._arranged(other, other.values[None], entry.sizes)[0]
            span = np.nanmax(entry.values) - np.nanmin(entry.values)
            if not np.allclose(values, entry.values, 2e-7, 1e-6 * span, equal_nan=True):
                raise InputError(self._unlike(f"'{entry.name}' has other values"))

    def _arranged(self, entry: Entry, values: Array, sizes: Mapping[str, int]) -> Array:
        """Members' `values` with the first member's order of dimensions, which are `sizes`."""
        self._require_shape(entry, sizes)
        return arranged(entry, values, sizes)

    def _require_shape(self, entry: Entry, sizes: Mapping[str, int]) -> None:
        if not entry.has_shape(sizes):
            raise InputError(
                self._unlike(f"'{entry.name}' has the shape {entry.sizes}, not {dict(sizes)}")
            )

    def _unlike(self, difference: str) -> str:
        return (
            f"its grid is not that of {Path(self._origin(0)).name}: {difference}. Put all members "
            "on one grid."
        )


def _require_small(entries: Sequence[Entry]) -> None:
    """Refuse a member that would not fit in memory, before any of its coordinates is read."""
    size = sum(math.prod(entry.sizes.values()) for entry in entries)
    if 32 * size > available_memory(1):
        raise InputError(
            f"one member has {size:,} values, which is more than memory holds. Analyse fewer "
            "variables."
        )


def has_further_variables(catalogue: Catalogue, layout: Layout) -> bool:
    """Whether a member's files have any but the state's, coordinates and single numbers."""
    for file in catalogue.member:
        for name in set(file.variables) - set(layout.variables):
            sizes = file.dimensions(name)
            if math.prod(sizes.values()) > 1 and name not in sizes:
                return True
    return False

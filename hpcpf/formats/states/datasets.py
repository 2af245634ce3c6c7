"""States in xarray Datasets: one that describes a model's, or an ensemble to analyse."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.netcdf import open_input, stale_attributes
from hpcpf.formats.packing import Packing
from hpcpf.formats.paths import expand
from hpcpf.formats.states.catalogue import Catalogue, Entry, File, MemoryFile
from hpcpf.formats.states.comparison import HUGE
from hpcpf.formats.states.description import Description
from hpcpf.formats.states.settings import Reading, Variables, refuse_keys_of_files
from hpcpf.formats.states.times import state_clock
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.parallel.communicator import Communicator


def is_dataset(states: Any) -> bool:
    return hasattr(states, "data_vars")


class MemberDataset:
    """This rank's members of an ensemble. Without `names`, all variables that have members."""

    def __init__(
        self,
        dataset: Any,
        names: Sequence[str] | None,
        reading: Reading,
        settings: Variables,
        auxiliary: Sequence[str] = (),
        written: bool = True,
    ) -> None:
        self.file, self.dimension = MemoryFile(dataset), reading.member_dimension
        self.reading = reading
        if names is None:
            fields = (
                str(n)
                for n, v in self.file.dataset.data_vars.items()
                if v.dtype.kind == "f" and v.ndim > 1
            )
            names = [name for name in fields if self.dimension in self.file.dimensions(name)]
        if not names:
            raise InputError(
                f"the Dataset has no variable with the dimension '{self.dimension}' to analyse. "
                "Put the members along it, or set prior.member_dimension."
            )
        with ExitStack() as stack:
            paths = expand(reading.grid_files, "prior.grid_files")
            grids = [File(stack.enter_context(open_input(path))) for path in paths]
            catalogue = Catalogue([self.file], grids, reading)
            refuse_keys_of_files(settings, catalogue.reading)
            self.description = Description(
                catalogue, _listed(names), settings, _listed(auxiliary), written
            )
        self.clock = state_clock(catalogue, list(self.description.entries.values()))
        self.count = int(dataset.sizes.get(self.dimension, 1))

    def require_members(self) -> None:
        for entry in self.description.entries.values():
            if self.dimension not in entry.stored:
                raise InputError(
                    f"'{entry.name}' has no dimension '{self.dimension}', but "
                    f"{tuple(entry.stored)}. Put the members along it, or set "
                    "prior.member_dimension."
                )

    def rows(self, entry: Entry) -> Array:
        values = np.broadcast_to(entry.read(slice(None)), (self.count, *entry.sizes.values()))
        return values.reshape(self.count, entry.values.size)

    def states(self, members: slice) -> Array:
        entries = self.description.entries
        return np.hstack([f.flat(entries[f.name].read(members)) for f in self.description.layout])

    def with_states(self, states: Array) -> Any:
        """A copy of the Dataset with these values, except where they are NaN."""
        description, dataset = self.description, self.file.dataset.copy()
        layout, revision = description.layout, description.revision
        for name in dict.fromkeys([*layout.variables, *revision.targets]):
            old = dataset[name]
            data = np.array(old.values, old.dtype if old.dtype.kind == "f" else float)
            dataset[name] = old.variable.copy(data=data)
        for name, values in layout.fields(states).items():
            entry, data = description.entries[name], dataset[name].values
            index, values = entry.index(slice(None)), entry.as_stored(values)
            data[index] = np.where(np.isnan(values), data[index], values)
        changed = set(layout.variables)
        if revision.rules:
            after = Catalogue([MemoryFile(dataset)], [], self.reading)
            for member in range(self.count):
                changed.update(
                    revision.apply(revision.member(layout, after, description.catalogue, member))
                )
        for name in changed:
            companion = name not in layout.variables
            _renew(dataset[name], bool(revision.loose) if companion else name in revision.loose)
        return dataset


def _renew(variable: Any, widens: bool) -> None:
    """Change the attributes that its new values have made false."""
    data = variable.values
    attributes = dict(variable.attrs)
    for key, value in stale_attributes(attributes, lambda: [data]).items():
        attributes.pop(key) if value is None else attributes.update({key: value})
    if widens and data.size:
        kind = np.dtype(variable.encoding.get("dtype", data.dtype))
        known = data[abs(data) < HUGE]
        ends = float(known.min(initial=np.inf)), float(known.max(initial=-np.inf))
        attributes |= Packing(variable.encoding | attributes, kind).widened(*ends)
    variable.attrs = attributes


def layout_of(
    dataset: Any,
    names: Sequence[str],
    auxiliary: Sequence[str],
    reading: Reading,
    settings: Variables,
) -> Layout:
    """The layout of the one state in `dataset`, or of its first member."""
    members = MemberDataset(dataset, names, reading, settings, auxiliary, written=False)
    description = members.description
    ensemble = Ensemble(Communicator(), 1, description.layout.state_size)
    ensemble.states = members.states(slice(0, 1))
    layout = description.settle(ensemble, lambda member: "the Dataset")
    layout.redescribe = lambda more: layout_of(
        dataset, names, auxiliary, reading, {**settings, **more}
    )
    return layout


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(map(str, names))

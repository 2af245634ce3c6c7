"""Writing an analysis as copies of the prior's files, so that all else in them survives.

The copies keep hidden names until every rank has its own on disk, so that a job that is killed does
not leave a smaller ensemble that looks whole.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.formats.netcdf import put
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.companions.revision import Revision, renew_all_attributes
from hpcpf.formats.states.fields import in_slabs, write_field
from hpcpf.formats.states.parts import open_member
from hpcpf.formats.states.ranges import make_room
from hpcpf.formats.states.settings import Reading, Variables
from hpcpf.geometry.layout import Field, Layout
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import Batch


@dataclass(frozen=True)
class Copies:
    """All ranks call a method together. It returns how many values had to be clipped."""

    layout: Layout
    reading: Reading
    keys: Variables
    revision: Revision

    def write_members(
        self, ensemble: Ensemble, sources: list[list[Path]], targets: list[list[Path]]
    ) -> int:
        """Each rank writes its own members. `sources` and `targets` list every member's files.

        A stored ensemble is used up by that.
        """
        own = {t: s for k in ensemble.mine for s, t in zip(sources[k], targets[k], strict=True)}
        with Batch(own) as batch:
            clipped = 0
            for row, member in enumerate(ensemble.mine):
                with self._editing(targets[member], batch) as catalogue:
                    clipped += self._write_member(catalogue, ensemble, row)
                    clipped += self._revise(catalogue, sources[member], 1)
                ensemble.discard(row + 1)
            return _total_once_on_disk(clipped, batch, ensemble)

    def write_one_file(self, ensemble: Ensemble, source: Path, target: Path, weighted: bool) -> int:
        """The root writes all members, and their `log_weight` if they are `weighted`."""
        with Batch({target: source} if ensemble.comm.is_root else {}) as batch:
            clipped = 0
            if ensemble.comm.is_root:
                with self._editing([target], batch) as catalogue:
                    for first, states in ensemble.stream_to_root():
                        clipped += self._write_rows(catalogue, first, states)
                    clipped += self._revise(catalogue, [source], ensemble.size)
                    if weighted:
                        put(catalogue.member[0].variables["log_weight"], ..., ensemble.log_weights)
            else:
                list(ensemble.stream_to_root())
            return _total_once_on_disk(clipped, batch, ensemble)

    @contextmanager
    def _editing(self, targets: Sequence[Path], batch: Batch) -> Iterator[Catalogue]:
        with ExitStack() as stack:
            partials = (stack.enter_context(batch.edit(target)) for target in targets)
            with open_member(partials, self.reading, self.keys, writable=True) as catalogue:
                yield catalogue
                renew_all_attributes(catalogue, self.layout.variables)

    def _revise(self, catalogue: Catalogue, sources: Sequence[Path], members: int) -> int:
        """Bring the companions of the analysed variables into line."""
        if not self.revision.rules:
            return 0
        clipped: Counter[str] = Counter()
        with open_member(sources, self.reading, self.keys) as before:
            for index in range(members):
                member = self.revision.member(self.layout, catalogue, before, index)
                clipped.update(self.revision.apply(member))
        renew_all_attributes(catalogue, clipped.keys() - set(self.layout.variables))
        return clipped.total()

    def _write_member(self, catalogue: Catalogue, ensemble: Ensemble, row: int) -> int:
        return sum(
            self._write_water(entry, slab.field, 0, ensemble.part(row, slab.elements)[None])
            for field in self.layout
            for entry, slab in in_slabs(catalogue.variable(field.name), self.layout, field)
        )

    def _write_rows(self, catalogue: Catalogue, first: int, states: Array) -> int:
        return sum(
            self._write_water(catalogue.variable(name), self.layout[name], first, states[:, own])
            for name, own in self.layout.slices.items()
        )

    def _write_water(self, entry: Entry, field: Field, first: int, rows: Array) -> int:
        """The file keeps its values on land. `rows` are left with NaN there."""
        if field.wet is not None:
            np.copyto(rows, np.nan, where=~field.water)
        if field.name in self.revision.loose:
            make_room(entry, rows)
        return write_field(entry, field, first, rows)


def _total_once_on_disk(clipped: int, batch: Batch, ensemble: Ensemble) -> int:
    """The sum over the ranks also makes each wait for the others before it renames its files."""
    batch.wait()
    return ensemble.comm.total(clipped)

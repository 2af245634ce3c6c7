"""Fractions of a cell that add up to at most 1, with what belongs to each of those categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.shares import Shares
from hpcpf.formats.states.catalogue import Entry, MemoryFile
from hpcpf.formats.states.companions.member import Member, Rule, aligned, differs
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array, Mask

#: A category with less than this has nothing to take a thickness or a temperature from.
_PUNY = 1e-11
#: Fractions whose total is further above a whole than this part are not shares of one cell.
_EXCESS = 0.01


@dataclass
class Balanced(Rule):
    """Only cells that the analysis has changed are touched.

    A category keeps its thickness and its other amounts per unit of its own area. One that appears
    in a cell gets the mean amounts and properties that it has elsewhere in the member.
    """

    targets: Sequence[str]
    origin: str
    fractions: str
    dimension: str
    volume: str
    #: each amount, with the variable that it is proportional to. That comes before it
    amounts: Mapping[str, str]
    properties: Sequence[str]

    def is_obeyed(self, layout: Layout, ensemble: Ensemble) -> bool:
        """Whether the prior's members keep the rule. All ranks call this together."""
        field, broken = layout[self.fractions], False
        if field.bounds.source == "the settings" and field.bounds.maximum > self._limit(layout):
            return False
        axis, limit = list(field.axes).index(self.dimension), self._limit(layout) * (1 + _EXCESS)
        for row in range(len(ensemble.mine)):
            values = np.where(field.water, ensemble.part(row, layout.slices[field.name]), 0.0)
            totals = values.reshape(*map(len, field.axes.values()), -1).sum(axis)
            broken |= bool((totals > limit).any() or (values < 0).any())
        return not ensemble.comm.anyone(broken)

    def in_analysis(self, layout: Layout) -> Layout:
        """With bounds by which the analysis itself keeps the rule, in its own variables."""
        if self.fractions not in layout.variables:
            return layout
        field = layout[self.fractions]
        if self.dimension not in field.axes:
            return layout
        old, limit = field.bounds, self._limit(layout)
        alike = (f for f in layout.analysed if list(f.sizes.items()) == list(field.sizes.items()))
        amounts = tuple(
            f.name for f in alike if f.name in self.amounts and f.points is field.points
        )
        bounds = Shares(
            max(old.minimum, 0.0),
            min(old.maximum, limit),
            old.transform,
            old.source or "its categories",
            dimension=self.dimension,
            total=limit,
            amounts=amounts,
            volume=self.volume if self.volume in amounts else "",
        )
        return layout.changed(lambda f: replace(f, bounds=bounds) if f is field else f)

    def apply(self, member: Member) -> None:
        frame, analysed = member.entry(self.fractions), member.layout.variables
        old, found = (member.read(self.fractions, before) for before in (True, False))
        changed = differs(old, found)
        for name in (name for name in self.amounts if name in analysed):
            changed |= differs(*(member.read_like(name, frame, flag) for flag in (True, False)))
        if not changed.any():
            return
        touched = changed.any(axis=self._axis(frame), keepdims=True)
        wanted = np.where(changed & self._is_void(member, frame, old), 0.0, found)
        wanted *= np.where(touched, self._squeeze(member, frame, wanted), 1.0)
        member.write(self.fractions, np.where(differs(found, wanted), wanted, np.nan))
        final = member.read(self.fractions)
        with np.errstate(all="ignore"):
            factors = np.where(touched & (final <= 0), 0.0, np.where(found > 0, final / found, 1.0))
        for name, basis in self.amounts.items():
            if name in analysed:
                own = member.read(name)
                values = own * aligned(factors, list(frame.sizes), member.entry(name))
                member.write(name, np.where(differs(own, values), values, np.nan))
            else:
                self._scale(member, name, basis)
        for name in self.properties:
            self._fill(member, name)

    def _limit(self, layout: Layout) -> float:
        """A whole cell: 1, or 100 for percentages."""
        field = layout[self.fractions] if self.fractions in layout.variables else None
        percent = field and (field.units in ("%", "percent") or field.bounds.maximum == 100)
        return 100.0 if percent else 1.0

    def _axis(self, frame: Entry) -> int:
        return list(frame.sizes).index(self.dimension)

    def _is_void(self, member: Member, frame: Entry, old: Array) -> Mask:
        """Where a category can have no area, since it has no volume and none to go by."""
        if not self.volume:
            return np.zeros(old.shape, bool)
        if self.volume in member.layout.variables:
            return member.read_like(self.volume, frame, False) <= 0
        others = tuple(set(range(old.ndim)) - {self._axis(frame)})
        return np.asarray(~(old > _PUNY).any(axis=others, keepdims=True))

    def _squeeze(self, member: Member, frame: Entry, fractions: Array) -> Array:
        """Factors after which the total is within its limit, also as it is stored."""
        axis, count = self._axis(frame), frame.sizes[self.dimension]
        limit = self._limit(member.layout)
        file, known = frame.files[0], np.nan_to_num(fractions)
        kind = np.float32 if file.is_single(frame.name) else np.float64
        totals = np.cumsum(known, axis).take([-1], axis)
        rounded: Array = np.cumsum(known, axis, kind).take([-1], axis).astype(float)
        margin = count * float(np.finfo(kind).eps) * limit
        if not isinstance(file, MemoryFile) and frame.packing.kind.kind != "f":
            margin = count * abs(frame.packing.scale) / 2
        excess = (totals > limit) | (rounded > limit)
        return np.where(excess, (limit - margin) / np.where(excess, totals, 1.0), 1.0)

    def _scale(self, member: Member, name: str, basis: str) -> None:
        frame, own = member.entry(name), member.read(name)
        old, new = (member.read_like(basis, frame, before) for before in (True, False))
        with np.errstate(all="ignore"):
            usual = self._sum(member, frame, own, old) / self._sum(member, frame, old, old)
            values = new * np.where(old > _PUNY, own / old, np.nan_to_num(usual))
        member.write(name, np.where(differs(old, new) & ~np.isnan(own), values, np.nan))

    def _fill(self, member: Member, name: str) -> None:
        """A category that has vanished gets the value that empty ones have."""
        frame, own = member.entry(name), member.read(name, before=True)
        old, new = (member.read_like(self.fractions, frame, before) for before in (True, False))
        appeared, vanished = (old <= _PUNY) & (new > _PUNY), (old > 0) & (new == 0)
        empty = own[np.broadcast_to(old == 0, own.shape) & np.isfinite(own)]
        values = np.where(vanished, np.median(empty) if empty.size else 0.0, np.nan)
        with np.errstate(all="ignore"):
            usual = self._sum(member, frame, own * old, old) / self._sum(member, frame, old, old)
        member.write(name, np.where(np.isnan(own), np.nan, np.where(appeared, usual, values)))

    def _sum(self, member: Member, frame: Entry, values: Array, basis: Array) -> Array:
        """Over the cells in which each category has some of `basis`."""
        cells = set(member.entry(self.fractions).sizes) - {self.dimension}
        axes = tuple(axis for axis, d in enumerate(frame.sizes) if d in cells)
        return np.asarray(np.nansum(np.where(basis > _PUNY, values, 0.0), axes, keepdims=True))

"""Companions that follow other variables point by point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpf.formats.states.companions.member import Member, Rule, cuts_of, differs
from hpcpf.formats.states.expressions import Expression
from hpcpf.formats.units import Conversion
from hpcpf.geometry.layout import Bounds


@dataclass
class SameIncrement(Rule):
    """As for a second time level, which also has the bounds of a leader that is analysed."""

    targets: Sequence[str]
    origin: str
    leader: str
    #: from the leader's units to the target's
    convert: Conversion

    def apply(self, member: Member) -> None:
        (target,) = self.targets
        frame = member.entry(target)
        bounds = member.layout[self.leader].bounds if self.leader == self.origin else None
        if bounds:
            low, high = self.convert(np.array([bounds.minimum, bounds.maximum]))
            bounds = Bounds(float(low), float(high))
        for cut in cuts_of(frame):
            old, new = (member.read_like(self.leader, frame, flag, cut) for flag in (True, False))
            if (changed := differs(old, new)).any():
                own, old, new = member.read(target, cut=cut), self.convert(old), self.convert(new)
                values = np.where(own == old, new, own + (new - old))
                member.write(target, np.where(changed, values, np.nan), cut, bounds)


@dataclass
class Recomputed(Rule):
    """By a formula, at the points where a variable in that has changed."""

    targets: Sequence[str]
    origin: str
    expression: Expression

    def apply(self, member: Member) -> None:
        (target,) = self.targets
        frame, names = member.entry(target), self.expression.names
        for cut in cuts_of(frame):
            known = {
                (name, before): member.read_like(name, frame, before, cut)
                for name in names
                for before in (True, False)
            }
            own = member.read(target, cut=cut)
            changed = np.zeros(own.shape, bool)
            for name in names:
                changed |= differs(known[name, True], known[name, False])
            values = self.expression.value(known)
            member.write(target, np.where(changed & ~np.isnan(own), values, np.nan), cut)

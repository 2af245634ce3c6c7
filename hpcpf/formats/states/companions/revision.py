"""All that is done to a member's files beyond writing its analysed values."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from hpcpf.formats.netcdf import renew_attributes
from hpcpf.formats.states.catalogue import Catalogue
from hpcpf.formats.states.companions.member import Member, Rule
from hpcpf.geometry.layout import Layout


@dataclass(frozen=True)
class Revision:
    rules: Sequence[Rule] = ()
    #: the analysed variables whose valid range is no bound, and gives way to the analysis
    loose: Collection[str] = ()

    @property
    def targets(self) -> list[str]:
        return list(dict.fromkeys(name for rule in self.rules for name in rule.targets))

    def member(
        self, layout: Layout, after: Catalogue, before: Catalogue | None = None, index: int = 0
    ) -> Member:
        """Without the files as they were `before`, call this before the analysis is written."""
        member = Member(layout, after, before, index, bool(self.loose))
        for name in layout.variables if self.rules else ():
            member.remember(name)
        return member

    def apply(self, member: Member) -> dict[str, int]:
        """Returns the variables that have changed, each with its count of clipped values."""
        for rule in self.rules:
            rule.apply(member)
        return member.clipped


def renew_all_attributes(catalogue: Catalogue, names: Collection[str]) -> None:
    for entry in map(catalogue.variable, names):
        for file in entry.files:
            renew_attributes(file.variables[entry.name])

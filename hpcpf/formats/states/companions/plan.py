"""Which variables follow the analysed ones, by their model's entry, and what the user is told."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import TILE, Catalogue, Entry
from hpcpf.formats.states.companions.categories import Balanced
from hpcpf.formats.states.companions.columns import ColumnTotal
from hpcpf.formats.states.companions.edges import ToEdges, cells_of_edges, in_radians
from hpcpf.formats.states.companions.member import Rule, fits_in, linear_conversion
from hpcpf.formats.states.companions.pointwise import Recomputed, SameIncrement
from hpcpf.formats.states.known_models import has_signs, matching, model_of
from hpcpf.formats.states.model_entries import (
    NO_MODEL,
    Categories,
    Column,
    Edges,
    Formula,
    Note,
    entry_path,
)
from hpcpf.formats.units import Conversion
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.levels import HEIGHT
from hpcpf.kernels.arrays import Array

#: The name of these items in the account, by which `prior.ignore` also silences their doubts.
TOPIC = "restart"
#: Dimensions along which the area fractions of any model may share a cell
_CATEGORY = re.compile(r"n?c|.*(cat|tile|pft|type|iceband|landuse).*", re.IGNORECASE)
#: Such fractions in JULES, SIS2, CMIP and the output of sea ice models
_FRACTIONS = ("frac", "part_size", "landcoverfrac", "siitdconc", "siconcat", "aicen", "a_i")


class Plan:
    """The rules for one state. The first member's files must be open.

    A state that is not `written` back, such as a Python model's, has no companions.
    """

    def __init__(self, catalogue: Catalogue, layout: Layout, written: bool) -> None:
        self.rules: list[Rule] = []
        #: by variable, a rule for its categories that holds only if the members obey it
        self.guesses: dict[str, Balanced] = {}
        #: by analysed variable, what is done for its sake
        self.texts: dict[str, list[str]] = {field.name: [] for field in layout.analysed}
        models: dict[str, list[Entry]] = {}
        for entry in map(catalogue.variable, self.texts):
            models.setdefault(model_of(catalogue, entry).name, []).append(entry)
        if entry_path(model := catalogue.reading.model) and not any(
            model_of(catalogue, entries[0]).is_user_s for entries in models.values()
        ):
            warning = f"the files lack the signs in {model}, so it is not used. Correct its `signs`"
            catalogue.account.doubt(layout.variables[0], "", warning)
        for entries in models.values():
            planner = _Planner(catalogue, layout, entries, self.texts)
            self.rules += planner.categories(written)
            self.rules += planner.companions() if written else []
        taken = {name for rule in self.rules for name in rule.targets}
        for field in layout.analysed if catalogue.reading.model.lower() != NO_MODEL else ():
            if field.name not in taken and (dimension := _likely_categories(field)):
                rule = Balanced([field.name], field.name, field.name, dimension, "", {}, [])
                self.guesses[field.name] = rule

    def settle(self, layout: Layout, ensemble: Ensemble) -> Layout:
        """Write the account, and give fractions their `Shares`. All ranks call this together."""
        for name, guess in self.guesses.items():
            if guess.is_obeyed(layout, ensemble):
                self.rules.append(guess)
                self.texts[name].append(_said_of(guess, layout.variables))
        for rule in self.rules:
            if isinstance(rule, Balanced):
                layout = rule.in_analysis(layout)
        for name, texts in self.texts.items():
            if texts:
                layout.account.understood(name, TOPIC, "; ".join(texts))
        return layout


class _Planner:
    """For the analysed `entries` of one model."""

    def __init__(
        self,
        catalogue: Catalogue,
        layout: Layout,
        entries: Sequence[Entry],
        texts: dict[str, list[str]],
    ) -> None:
        self.catalogue, self.layout, self.entries, self.texts = catalogue, layout, entries, texts
        self.model = model_of(catalogue, entries[0])
        #: each variable that changes, with the analysed one that it follows in the end
        self.origins = {entry.name: entry.name for entry in entries}
        #: the variables that no further rule may change
        self.settled = set(layout.variables)

    def categories(self, written: bool) -> list[Rule]:
        every = (each for own in self.model.facts for each in own.categories)
        return [rule for keys in every for rule in self._balanced(keys, written)]

    def companions(self) -> list[Rule]:
        """One rule may call for another, so the search starts again after each."""
        facts, rules = self.model.facts, list[Rule]()
        while rule := next(self._further(), None):
            rules.append(rule)
        for note in (each for own in facts for each in own.notes):
            self._note(note)
        if self.model.is_user_s:
            self._doubt_absent()
        return rules

    def _further(self) -> Iterator[Rule]:
        facts = self.model.facts
        for group in (each for own in facts for each in own.together):
            yield from self._together(group)
        for formula in (each for own in facts for each in own.formulas):
            yield from self._recomputed(formula)
        for own in facts:
            for column in own.sums:
                yield from self._column(column, is_mean=False)
            for column in own.depth_means:
                yield from self._column(column, is_mean=True)
            for edges in own.edges:
                yield from self._edges(edges)

    def _together(self, group: Sequence[str]) -> Iterator[Rule]:
        if not (changed := [name for name in group if name in self.origins]):
            return
        leader = min(changed, key=lambda name: self.origins[name] != name)
        for target in filter(None, map(self._open_target, group)):
            if self._fit(target, [leader], leader) and (convert := self._units(target, leader)):
                rule = SameIncrement([target.name], self.origins[leader], leader, convert)
                text = f"{target.name} gets the increments of {leader}"
                yield self._chosen(rule, text + _times(convert))

    def _recomputed(self, keys: Formula) -> Iterator[Rule]:
        names = [name for name in keys.expression.names if name != keys.variable]
        cause = next((name for name in keys.after or names if name in self.origins), None)
        target = self._open_target(keys.variable)
        if cause and target and all(map(self._own, names)) and self._fit(target, names, cause):
            self.settled.update(names)
            rule = Recomputed([target.name], self.origins[cause], keys.expression)
            yield self._chosen(rule, f"{target.name} is recomputed from {_listed(names)}")

    def _column(self, keys: Column, is_mean: bool) -> Iterator[Rule]:
        target, source = self._open_target(keys.variable), self._own(keys.of)
        if not (target and source and keys.of in self.origins):
            return
        field = self.layout[self.origins[keys.of]]
        horizontal = {d: n for d, n in source.long.items() if d not in field.axes}
        if not (source.has_shape(field.sizes) and horizontal.items() <= target.long.items()):
            return self._cannot(target, keys.of, "it lies on other points")
        if not (convert := self._units(target, keys.of, keys.density)):
            return
        rule = ColumnTotal([target.name], field.name, keys.of, is_mean, convert.scale)
        text = f"{target.name} gets the sum of the increments of {keys.of}"
        if is_mean:
            weights, rule.thickness = self._thickness(keys, source, field)
            if not weights:
                return self._cannot(target, keys.of, "the layers' thicknesses are not known")
            text = f"{target.name} gets the mean increment of {keys.of}, weighted by {weights}"
        yield self._chosen(rule, text + _times(convert))

    def _thickness(self, keys: Column, source: Entry, field: Field) -> tuple[str, Array | None]:
        """What a depth mean is weighted by, and its values unless the levels give those."""
        if not (field.levels and field.levels.dimension):
            return "", None
        count = field.sizes[field.levels.dimension]
        shapes = [count], [count, *(n for n in field.points.shape if n != 1)]
        for name in keys.thickness:
            if (found := self.catalogue.find(name, source)) and list(found.long.values()) in shapes:
                return found.name, found.values.reshape(count, -1)
        return "the levels' spacing" if HEIGHT in field.levels.values else "", None

    def _edges(self, keys: Edges) -> Iterator[Rule]:
        turns = {keys.eastward: np.cos, keys.northward: np.sin}
        names = [name for name in turns if name in self.origins]
        if not (names and (target := self._open_target(keys.variable))):
            return
        field, angle = self.layout[self.origins[names[0]]], self.catalogue.find(keys.angle, target)
        if not angle or len(angle.long) != 1:
            return self._cannot(
                target, names[0], f"no file, nor prior.grid_files, has {keys.angle}"
            )
        layers = {d: len(axis) for d, axis in field.axes.items()}
        sources = map(self.catalogue.variable, names)
        if target.long != layers | angle.long or not all(s.has_shape(field.sizes) for s in sources):
            return self._cannot(target, names[0], "it has other levels")
        if (cells := cells_of_edges(self.catalogue, keys, angle, field)) is None:
            return self._cannot(
                target, names[0], f"no file, nor prior.grid_files, has {keys.cells}"
            )
        shares = {}
        for name in names:
            if not (convert := self._units(target, name)):
                return
            shares[name] = convert.scale * turns[name](in_radians(angle))
        rule = ToEdges([target.name], field.name, next(iter(angle.long)), cells, shares)
        yield self._chosen(
            rule, f"{target.name} on the edges gets the increments of {_listed(names)}"
        )

    def _balanced(self, keys: Categories, written: bool) -> list[Rule]:
        if not (fractions := self._own(keys.fractions)) or not (
            written or keys.fractions in self.origins
        ):
            return []
        name = fractions.name
        present = [each for each in fractions.files[0].variables if written or each in self.origins]
        bases = dict.fromkeys(matching([keys.volume, *keys.amounts], present), name)
        for basis, patterns in keys.contents.items():
            bases |= dict.fromkeys(matching(patterns, present), basis if basis in bases else name)
        causes = [each for each in (name, *bases) if each in self.origins]
        if not causes:
            return []
        if not (dimensions := matching(keys.dimension, fractions.sizes)):
            if set(fractions.long) - set(self.layout[causes[0]].points.dimensions):
                self._doubt(
                    causes[0],
                    f"'{name}' lacks the dimension '{keys.dimension[0]}', so its categories may "
                    "add up to more than 1. Name that dimension in an entry for prior.model",
                )
            return []

        def follows(other: str) -> bool:
            entry = self.catalogue.variable(other)
            if other == name or not self._is_each_member_s(entry):
                return False
            exact = other in self.origins or other in keys.contents or other == keys.volume
            return entry.long == fractions.long if exact else fits_in(fractions, entry)

        amounts = {each: basis for each, basis in bases.items() if follows(each)}
        amounts = {each: basis if basis in amounts else name for each, basis in amounts.items()}
        properties = list(filter(follows, matching(keys.properties, present if written else [])))
        volume, targets = keys.volume * (keys.volume in amounts), [name, *amounts, *properties]
        rule = Balanced(targets, causes[0], name, dimensions[0], volume, amounts, properties)
        return [self._chosen(rule, _said_of(rule, self.layout.variables))]

    def _note(self, note: Note) -> None:
        if matching(note.unless, (entry.name for entry in self.entries)):
            return
        for entry in self.entries:
            if matching(note.analysed, [entry.name]) and has_signs(entry.files[0], note.when):
                if note.warn:
                    return self._doubt(entry.name, note.text)
                return self.texts[entry.name].append(note.text)

    def _doubt_absent(self) -> None:
        """Our entries serve many builds of a model, but in a user's such a name is a mistake."""
        for names in (each for own in self.model.facts for each in own.related):
            cause = next((name for name in names if name in self.origins), None)
            for name in (name for name in names if cause and not self._own(name)):
                self._doubt(
                    self.origins[str(cause)],
                    f"prior.model relates '{cause}' to '{name}', which is not in the member's "
                    "files. Correct the entry, or add the file that has it to prior.files",
                )

    def _own(self, name: str) -> Entry | None:
        """The variable of exactly this name in the member's files, if this model wrote it."""
        if any(name in file.variables for file in self.catalogue.member):
            with suppress(InputError):  # it is in several files
                entry = self.catalogue.variable(name)
                return entry if model_of(self.catalogue, entry).name == self.model.name else None
        return None

    def _open_target(self, name: str) -> Entry | None:
        entry = None if name in self.settled else self._own(name)
        return entry if entry and self._is_each_member_s(entry) else None

    def _is_each_member_s(self, entry: Entry) -> bool:
        """Whether it is not shared by the members of one file."""
        dimension = entry.member_dimension
        return dimension in entry.stored or dimension not in self.entries[0].stored

    def _fit(self, target: Entry, names: Sequence[str], cause: str) -> bool:
        odd = [name for name in names if not fits_in(self.catalogue.variable(name), target)]
        if odd:
            self._cannot(target, cause, f"its dimensions are not those of '{odd[0]}'")
        return not odd

    def _units(self, target: Entry, source: str, density: float = 0.0) -> Conversion | None:
        labels = self.catalogue.variable(source).text("units"), target.text("units")
        if not (convert := linear_conversion(*labels, density)):
            self._cannot(target, source, f"it is in {labels[1][:40]}, and that in {labels[0][:40]}")
        return convert

    def _chosen(self, rule: Rule, text: str) -> Rule:
        self.settled.update(rule.targets)
        self.origins = dict.fromkeys(rule.targets, rule.origin) | self.origins
        self.texts[rule.origin].append(text)
        return rule

    def _cannot(self, target: Entry, cause: str, reason: str) -> None:
        self.settled.add(target.name)
        self._doubt(
            self.origins[cause],
            f"{self.model.name} also starts from '{target.name}', which cannot be made to follow "
            f"the analysis of '{cause}', since {reason}. Add '{target.name}' to prior.variables",
        )

    def _doubt(self, subject: str, warning: str) -> None:
        if TOPIC in map(str.lower, self.catalogue.reading.ignore):
            self.texts[subject].append(warning)
        else:
            cure = f'. If that is seen to, add "{TOPIC}" to prior.ignore'
            file = self.catalogue.variable(subject).files[0].name
            self.catalogue.account.doubt(subject, "", f"{file}: {warning.rstrip('. ')}{cure}")


def _likely_categories(field: Field) -> str:
    """The dimension along which a field of area fractions may add up to at most 1."""
    is_area = field.standard_name.endswith("area_fraction") and "cloud" not in field.standard_name
    along = [d for d in field.axes if _CATEGORY.fullmatch(d) and d != TILE]
    return along[0] if along and (is_area or field.name.lower() in _FRACTIONS) else ""


def _said_of(rule: Balanced, analysed: Sequence[str]) -> str:
    text = f"{rule.fractions} adds up to at most a whole cell along {rule.dimension}"
    if others := [*rule.amounts, *rule.properties]:
        families = dict.fromkeys(re.sub(r"\d\d+$", "*", name) for name in others)
        text += f", and {_listed(list(families))} follow{'s' * (len(families) == 1)} it"
    late = rule.properties if rule.fractions in analysed else others
    if unscored := [name for name in late if name in analysed]:
        text += f"; the scores and feedback.csv have {_listed(unscored)} from before that"
    return text


def _times(convert: Conversion) -> str:
    return "" if convert.scale == 1 else f", × {convert.scale:.6g} for its units"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

"""How the variables of someone's dataset make a state."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import sum_in_order
from hpcpf.errors import InputError
from hpcpf.formats.states.bounds import (
    far_outside,
    guessed_bounds,
    in_words,
    with_further_guess,
    with_keys,
)
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.companions.plan import Plan
from hpcpf.formats.states.companions.revision import Revision
from hpcpf.formats.states.comparison import (
    Comparison,
    blank_huge,
    blank_invalid,
    compare_members,
    extremes_of,
)
from hpcpf.formats.states.land import Undeclared, Water
from hpcpf.formats.states.masks import Masks
from hpcpf.formats.states.meanings import with_meaning
from hpcpf.formats.states.places import Places
from hpcpf.formats.states.plateaus import Plateau, first_values
from hpcpf.formats.states.ranges import Stated, ValidRange, stated_ranges
from hpcpf.formats.states.roles import role
from hpcpf.formats.states.settings import Variables, by_variable
from hpcpf.formats.states.verticals import Values, Vertical
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Bounds, Field, Labels, Layout
from hpcpf.geometry.levels import Levels
from hpcpf.geometry.points import Rectangle
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.options import suggest


class Description:
    """A layout, made from the first member while its files are open.

    `average_levels` and `settle` then complete it from the whole ensemble. The caller adds the
    file's name to error messages.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        names: Sequence[str],
        settings: Variables,
        auxiliary: Sequence[str] = (),
        written: bool = True,
        expanded: bool = False,
    ) -> None:
        """`written` says whether the analysis goes back into the files.

        Members that are to be `expanded` may be one, or all the same.
        """
        self.catalogue, self._expanded = catalogue, expanded
        self.entries = {e.name: e for e in map(catalogue.variable, (*names, *auxiliary))}
        if len(self.entries) < len(names) + len(auxiliary):
            raise InputError("a variable is named twice among those of the state. Remove one.")
        analysed = list(self.entries.values())[: len(names)]
        self.keys = by_variable(settings, [entry.name for entry in analysed])
        for entry in analysed:
            if entry.files[0].has_one_place:  # so a layer of zeros is no land
                keys = self.keys[entry.name]
                self.keys[entry.name] = replace(keys, mask=keys.mask or "none")
        self.account = catalogue.account
        #: the coordinates, in which all members must agree
        self.shared: list[Entry] = []
        #: what the levels are made from, where that may differ between members
        self.level_terms: list[Entry] = []
        #: the dimensions of a grid whose latitudes and longitudes come from a rotated pole
        self.rotated_axes: tuple[str, ...] = ()
        self._verticals: dict[str, Vertical] = {}
        self._possible: dict[str, list[tuple[str, Mask]]] = {}
        self._aliases: dict[str, str] = {}
        self._units: dict[str, str] = {}
        self._check_record(analysed)
        places = Places(catalogue)
        fields = [self._field(entry, places) for entry in analysed]
        fields += map(_auxiliary, list(self.entries.values())[len(names) :])
        self.layout = _sharing_levels(Layout(fields, self._aliases, self._units))
        self._ranges = {entry.name: stated_ranges(entry) for entry in analysed}
        self._plan = Plan(catalogue, self.layout, written)
        #: what else changes in the files with the state, once that is settled
        self.revision = Revision()
        dimensions = {d for points in self.layout.point_sets for d in points.dimensions}
        for name in set(catalogue.reading.periodic) - dimensions:
            cure = suggest(name, dimensions, "The grid has")
            raise InputError(
                f"prior.periodic has '{name}', which is not a horizontal dimension. {cure}"
            )

    def average_levels(self, ensemble: Ensemble, read: Callable[[Entry], Array]) -> None:
        """Levels that differ between members become those of their mean.

        `read` gives an entry's values with a flat row for each of this rank's members.
        """
        means = {}
        for entry in self.level_terms:
            rows = read(entry)
            first = ensemble.comm.broadcast(
                rows[0].copy() if ensemble.comm.is_root else np.empty(rows.shape[1])
            )
            total = sum_in_order(ensemble.comm, rows - first, ensemble.size, len(first))
            means[entry] = (first + total / ensemble.size).reshape(entry.values.shape)

        def averaged(field: Field) -> Field:
            if field.auxiliary:
                return field
            return replace(
                field, levels=self._verticals[field.name].levels(lambda e: means.get(e, e.values))
            )

        if means:
            self.layout = _sharing_levels(self.layout.changed(averaged))

    def settle(
        self,
        ensemble: Ensemble,
        origin: Callable[[int], str],
        ranges: Mapping[str, Sequence[Stated]] | None = None,
    ) -> Layout:
        """Find the land and the bounds that the values reveal.

        `origin` names a member's source. `ranges` has the valid ranges of this rank's members, if
        those may differ from the first's.
        """
        ranges = ranges or self._ranges
        valid = {f.name: self._valid(f, ensemble, ranges[f.name]) for f in self.layout.analysed}
        fields = [
            field if field.auxiliary else self._settled(field, ensemble, origin, valid[field.name])
            for field in self.layout
        ]
        layout = Layout(fields, self.layout.aliases, self.layout.units, self.account)
        self.layout = self._plan.settle(layout, ensemble).with_one_mask()
        self.revision = Revision(self._plan.rules, [n for n, own in valid.items() if own.is_loose])
        return self.layout

    def _valid(self, field: Field, ensemble: Ensemble, mine: Sequence[Stated]) -> ValidRange:
        valid = ValidRange.of(ensemble.comm.all_items(dict.fromkeys(mine)))
        if valid.may_be_extremes:
            valid = valid.given(extremes_of(ensemble, self.layout, field))
        if valid.is_loose:
            meaning = "a range that follows the values, so it is no bound, and is widened as needed"
            self.account.understood(field.name, "valid range", meaning)
        return valid

    def _settled(
        self, field: Field, ensemble: Ensemble, origin: Callable[[int], str], ranged: ValidRange
    ) -> Field:
        name, valid, keys = field.name, ranged.hull, self.keys[field.name]
        if ranged.is_complete:
            blank_invalid(ensemble, self.layout, field, valid)
        compared = partial(compare_members, ensemble, self.layout, field, origin, blank_huge)
        guess_land = not keys.mask and not field.sources["mask"]
        water = Water(field, compared(), valid, self._possible[name] if guess_land else [])
        sources = [field.sources["mask"], "missing values" if water.has_gaps else ""]
        bounds, warnings = guessed_bounds(self.entries[name], keys, water.all.ends, ranged.bounds)
        if field.period:  # it goes round, and has no ends
            bounds, warnings = Bounds(), []
        field = replace(field, bounds=with_keys(name, bounds, keys))
        if keys.minimum is None and keys.maximum is None:
            for warning in warnings:
                self.account.doubt(name, "", warning)
        if guess_land:
            water, found = self._without_land(field, water, compared, valid, ensemble.size)
            sources.append(found.source)
            if found.warning:
                self.account.doubt(name, "", found.warning)
        if not water.all.count:
            raise InputError(
                f"'{name}' is missing or masked at every point. Leave it out of the state, or "
                f"check variables.{name}.mask."
            )
        if (unplaced := water.mask.any(axis=0) & ~field.points.placed).any():
            raise InputError(
                f"'{name}' has values at {unplaced.sum():,} points whose coordinates are missing. "
                f"Mask those points with variables.{name}.mask, or give coordinates for every "
                "point."
            )
        stated, ends = field.bounds.source in ("the settings", "the transform"), water.all.ends
        if stated and far_outside(ends, field.bounds.minimum, field.bounds.maximum, 0.15).any():
            self.account.doubt(
                name,
                "",
                f"'{name}' runs from {ends[0]:.4g} to {ends[1]:.4g}, and is clipped to be "
                f"{in_words(field.bounds)}. Check [variables.{name}], and its units",
            )
        named = {**field.sources, "mask": " and ".join(filter(None, sources))}
        field = replace(field, wet=None if water.mask.all() else water.mask, sources=named)
        if warnings:
            return field
        every = partial(extremes_of, ensemble, self.layout, field)
        return replace(
            field, bounds=with_further_guess(field, self.entries[name], keys, ends, every)
        )

    def _without_land(
        self,
        field: Field,
        water: Water,
        compared: Callable[[], Iterator[Comparison]],
        valid: tuple[float, float],
        members: int,
    ) -> tuple[Water, Undeclared]:
        """The water that is left once undeclared land has been looked for, and the outcome."""
        plateau = None
        if self._expanded:
            values, same = first_values(compared())
            alone = members == 1 or (same | np.isnan(values)).all()
            plateau = Plateau.of(values) if alone else None

        def shown() -> Iterator[Comparison]:
            return plateau.shared_in(compared()) if plateau else compared()

        if plateau:
            # A field of two values, such as a patch of dye, cannot tell which of them is land.
            by_constant = plateau.is_filler and plateau.low < plateau.high
            alike = Water(field, shown(), valid, self._possible[field.name])
            found = alike.undeclared_land(field, by_constant)
        else:
            found = water.undeclared_land(field)
        return Water(field, shown(), valid, land=found.land) if found.land else water, found

    def _field(self, entry: Entry, places: Places) -> Field:
        name, keys, catalogue = entry.name, self.keys[entry.name], self.catalogue
        if 0 in entry.sizes.values():
            raise InputError(f"'{name}' is empty: one of its dimensions has length 0.")
        placement = places.of(entry, keys.coordinates)
        points = placement.points
        further = [d for d in entry.long if d not in points.dimensions]
        axes = {d: catalogue.axis(d, entry) for d in further}
        coordinates = {**placement.entries, **{d: axis for d, axis in axes.items() if axis}}
        self.shared += [e for e in coordinates.values() if e.files[0] in catalogue.member]
        for warning in placement.warnings:
            self.account.doubt(name, "", warning)
        if (
            set(points.names) == {"lat", "lon"}
            and tuple(placement.entries) == points.dimensions != points.names
        ):
            self.rotated_axes = points.dimensions
        self._aliases |= {e.name: n for n, e in placement.entries.items() if n in points.names}
        self._units |= {
            n: e.text("units") for n, e in coordinates.items() if n not in ("lat", "lon")
        }
        vertical = self._verticals[name] = Vertical(catalogue, entry, points, keys)
        field = Field(
            name,
            points,
            entry.sizes,
            {d: a.decimals if a else np.arange(float(entry.sizes[d])) for d, a in axes.items()},
            vertical.levels(self._noting(points.size)),
            units=keys.units or entry.text("units"),
            sources={"coordinates": placement.source},
            labels=Labels(
                entry.text("units"),
                {e.name: (role(e), e.sizes, e.values) for e in coordinates.values()},
            ),
        )
        field = with_meaning(field, catalogue, entry, keys)
        masks = Masks(catalogue, entry, field)
        wet, source = masks.declared(keys.mask)
        self._possible[name] = list(masks.possible()) if wet is None else []
        return replace(field, wet=wet, sources={**field.sources, "mask": source})

    def _noting(self, points: int) -> Values:
        def values(entry: Entry) -> Array:
            varies = entry.values.size >= points / 2 and entry.files[0] in self.catalogue.member
            alone = len(self.catalogue.member) == 1 and self._has_members
            if (
                varies
                and entry not in self.level_terms
                and (not alone or entry.member_dimension in entry.stored)
            ):
                self.level_terms.append(entry)
            return entry.values

        return values

    @property
    def _has_members(self) -> bool:
        first = next(iter(self.entries.values()))
        return first.stored.get(first.member_dimension, 1) > 1

    def _check_record(self, entries: Sequence[Entry]) -> None:
        record = self.catalogue.reading.record
        lengths = [(e.name, e.stored[d]) for e in entries for d in e.records]
        several = [pair for pair in lengths if pair[1] != 1]
        for name, length in several or lengths or [(entries[0].name, 1)]:
            if record is not None and not -length <= record < length:
                raise InputError(
                    f"prior.record is {record}, and '{name}' has {length} times. The first is 0, "
                    "and the last -1."
                )


def _auxiliary(entry: Entry) -> Field:
    size = int(np.prod(list(entry.sizes.values())))
    points = Rectangle(Grid(max(size, 1), dimensions=["auxiliary element"]))
    return Field(entry.name, points, entry.sizes, units=entry.text("units"), auxiliary=True)


def _sharing_levels(layout: Layout) -> Layout:
    """Fields with equal levels get one `Levels`, and so one analysis at each."""
    known: list[Levels] = []

    def equal(a: Levels, b: Levels) -> bool:
        facts = [
            (x.dimension, x.source, x.extents, list(x.values), x.above, x.nominal) for x in (a, b)
        ]
        return facts[0] == facts[1] and all(
            np.array_equal(a.values[m], b.values[m], equal_nan=True) for m in a.values
        )

    def shared(field: Field) -> Field:
        if not (levels := field.levels):
            return field
        known.append(next((other for other in known if equal(other, levels)), levels))
        return replace(field, levels=known[-1])

    return layout.changed(shared)

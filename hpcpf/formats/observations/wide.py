"""The columns of a table that hold observed values: one, or one for each variable or place."""

from dataclasses import dataclass
from difflib import get_close_matches

from hpcpf.errors import InputError
from hpcpf.formats.observations.headings import looks_like_errors, place_meaning, simplified
from hpcpf.formats.observations.sheet import Sheet, is_number, number_in
from hpcpf.formats.observations.stations import is_of_stations, variable_and_place
from hpcpf.formats.observations.time_columns import choose_times


@dataclass(frozen=True)
class ValueColumn:
    index: int
    #: what it observes, if its heading says
    name: str = ""
    #: its coordinate on a line of places, if its heading says
    place: float | None = None


def value_columns(sheet: Sheet, found: dict[str, int]) -> list[ValueColumn]:
    """`found` has the columns that are known by their headings. It may come back empty."""
    request, headings = sheet.request, sheet.headings
    plain = [simplified(heading) for heading in headings]
    value = found.get("value")
    is_settled = value is not None and (plain[value] == "value" or sheet.stated(value))
    if "variable" not in found and not is_settled and (columns := _of_pairs(sheet, found)):
        return columns
    named = [k for k, heading in enumerate(headings) if request.named_for(heading)]
    if "variable" not in found and not is_settled and named:
        columns = _of_variables(sheet, named, value)
        _doubt_misspelt(sheet, found, columns)
        return columns
    if value is None and "obsvalue" in plain:
        value = plain.index("obsvalue")
    if value is not None:
        return [ValueColumn(value, request.named_for(headings[value]))]
    times = choose_times(sheet).parts.values()
    others = [k for k in sheet.free() if k not in (*found.values(), *times)]
    others = [k for k in others if _may_hold_values(sheet, k)]
    if places := _of_places(sheet, found, others):
        return places
    others = [k for k in others if sheet.sample(k) and not place_meaning(headings[k])]
    others = [k for k in others if not is_of_stations(headings[k])]
    if len(others) == 1 and (request.takes_any_name or request.options.variable):
        return [ValueColumn(others[0], "" if request.options.variable else sheet.name(others[0]))]
    return []


def _may_hold_values(sheet: Sheet, k: int) -> bool:
    """A place's column does whatever its cells are, so that a bad one is refused."""
    heading, request = sheet.headings[k], sheet.request
    if request.place_called(heading) is not None:
        return True
    if len(request.layout.names) == 1 and is_number(heading.strip()):
        return True
    numbers = sum(map(is_number, sheet.sample(k)))
    is_numeric = sheet.holds_numbers(k) or (request.takes_any_name and numbers > 0)
    return is_numeric and not looks_like_errors(heading)


def _doubt_misspelt(sheet: Sheet, found: dict[str, int], columns: list[ValueColumn]) -> None:
    """A column that is named nearly as a variable which has none, in a state with no places."""
    request = sheet.request
    if request.layout.names:
        return
    taken = {*found.values(), *(column.index for column in columns)}
    observed = {request.variable(column.name) for column in columns}
    lacking = {name.lower(): name for name in request.variables if name not in observed}
    for k in (k for k in sheet.free() if k not in taken and sheet.holds_numbers(k)):
        if request.variable(request.split(sheet.headings[k])[0]) == "":
            continue
        for name in get_close_matches(simplified(sheet.headings[k]), lacking, 1):
            if not (looks_like_errors(sheet.headings[k]) or sheet.stated(k)):
                cure = "If it is, map it in observations.types, and else to nothing there"
                sheet.doubt(k, f"was not used, and may be of '{lacking[name]}'. {cure}")


def _of_variables(sheet: Sheet, named: list[int], value: int | None) -> list[ValueColumn]:
    """A heading that is just a variable's name beats one that has its units too."""
    request, headings = sheet.request, sheet.headings
    by_variable: dict[str, list[int]] = {}
    for k in named:
        by_variable.setdefault(request.variable(request.named_for(headings[k])) or "", []).append(k)
    chosen = []
    for columns in by_variable.values():
        rivals = [k for k in columns if request.variable(simplified(headings[k]))] or columns
        rivals += [] if value is None else [value]
        if len(rivals) > 1:
            raise InputError(
                f"both '{headings[rivals[0]]}' and '{headings[rivals[1]]}' could hold the "
                "values. Remove one, or use the columns 'value' and 'variable'. To use both, "
                "read the file in two [[observations.sets]], each of which maps the other "
                'column to "" in its `types`.'
            )
        chosen.append(rivals[0])
    return [ValueColumn(k, request.named_for(headings[k])) for k in chosen]


def _of_pairs(sheet: Sheet, found: dict[str, int]) -> list[ValueColumn]:
    """Headed by a variable and one of the model's places."""
    request, columns, seen = sheet.request, [], dict[tuple[str, float], int]()
    if not request.layout.place_names or request.coordinates[0] in {*found, *request.place}:
        return []
    for k, heading in enumerate(sheet.headings):
        if not (pair := variable_and_place(heading, request)):
            continue
        (name, place), label = pair, request.split(heading)[1]
        if not (variable := request.variable(name)):
            sheet.meanings[k] = ""
            continue
        if (first := seen.setdefault((variable, place), k)) != k:
            raise InputError(
                f"both '{sheet.name(first)}' and '{sheet.name(k)}' are of '{variable}' at the same "
                'place. Remove one, or give it "" in observations.columns.'
            )
        if not sheet.labels[k] and (label == name or request.places.called(label) == place):
            sheet.labels[k] = "-"  # its brackets hold no units
        columns.append(ValueColumn(k, name, place))
    if columns and len(columns) < len(request.layout.place_names) * len({v for v, _ in seen}):
        _doubt_other_places(sheet, columns)
    return columns


def _doubt_other_places(sheet: Sheet, columns: list[ValueColumn]) -> None:
    """Columns that name an observed variable, and no place or one that may be misspelt."""
    request, names = sheet.request, {column.name.lower() for column in columns}
    taken = {column.index: simplified(sheet.headings[column.index]) for column in columns}
    for k, heading in enumerate(sheet.headings):
        if k in taken or sheet.stated(k) is not None or request.places.listed:
            continue
        belongs = any(simplified(heading).startswith(f"{own}_") for own in taken.values())
        is_alike = any(f"_{simplified(name)}_" in f"_{simplified(heading)}_" for name in names)
        if is_alike and not (belongs or looks_like_errors(heading)):
            sheet.doubt(k, "was not used, since it names no place of the model")


def _of_places(sheet: Sheet, found: dict[str, int], others: list[int]) -> list[ValueColumn]:
    """Headed by the names of a line's points, or by its coordinates."""
    request, layout = sheet.request, sheet.request.layout
    if len(layout.names) != 1 or layout.names[0] in {*found, *request.place}:
        return []
    places = {k: request.place_called(sheet.headings[k]) for k in others}
    if not layout.place_names:
        headings = {k: sheet.headings[k].strip() for k in others}
        places = {k: number_in(text) for k, text in headings.items() if is_number(text)}
    if known := [ValueColumn(k, "", place) for k, place in places.items() if place is not None]:
        if len({column.place for column in known}) < len(known):
            raise InputError("two columns are of the same place. Remove one.")
        taken = {column.index for column in known}
        missing = len(request.places.listed or layout.place_names) > len(known)
        for k in (k for k in others if k not in taken and missing):
            sheet.doubt(k, "was not used, since no place of the model has that name")
        return known
    points = layout.analysed[0].points
    if layout.place_names or not 1 < len(others) == points.size:
        return []
    sheet.doubt(
        others[0],
        f"and the {len(others) - 1} others of numbers were taken for the model's places, in that "
        f"order. To be sure, name the places, as in Grid({points.size}, coordinates="
        f'{{"town": ["{sheet.name(others[0])}", …]}})',
    )
    axis = next(iter(points.coordinates.values()), range(points.size))
    return [ValueColumn(k, "", float(place)) for k, place in zip(others, axis, strict=True)]

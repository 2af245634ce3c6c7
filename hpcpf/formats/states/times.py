"""The time that a member's files say their state is valid at."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import DAY, Clock, Date
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.records import Moment, Times, all_times, calendar_of, clock_of
from hpcpf.formats.states.settings import LATEST


@dataclass(frozen=True)
class _Time:
    """What a variable's file says of its time."""

    moment: Moment | None = None
    source: str = ""
    #: why there is no date, if the file seems to mean one
    problem: str = ""
    #: the earliest and the latest, if the members of one file differ
    span: tuple[str, ...] = ()
    #: whether some of those members share a time, unlike members drawn from one long run
    some_agree: bool = False


def state_clock(catalogue: Catalogue, entries: Sequence[Entry]) -> Clock | None:
    """The clock of the state's time axis, or one of days since its date if it has a single time."""
    for entry in entries:
        if "time" in entry.long:
            return _clock_of_axis(catalogue, entry)
    moment = _time_of(catalogue, entries[0]).moment
    own = moment if isinstance(moment, Clock) else None
    if not catalogue.reading.date:
        return own
    calendar = own.calendar if own else calendar_of(entries[0].files[0])
    clock = Clock(DAY, Date.of(catalogue.reading.date), calendar, "prior.date")
    clock.date(0)  # refuses a day that the calendar lacks
    return clock


def moment_of(catalogue: Catalogue, variable: Entry) -> Moment | None:
    return _time_of(catalogue, variable).moment


def follows(later: Moment | None, earlier: Moment | None) -> bool:
    """Whether one comes after the other, as far as can be told."""
    if isinstance(later, float) and isinstance(earlier, float):
        return later > earlier
    if isinstance(later, Clock) and isinstance(earlier, Clock):
        with suppress(InputError):
            return not earlier.convert(np.zeros(1), later)[0] <= 0  # a date that it lacks is NaN
    return True


def time_as_text(catalogue: Catalogue, variable: Entry) -> str:
    """The date or the model time of `variable`, or an empty text if its file gives neither."""
    text = _in_words(_time_of(catalogue, variable).moment)
    if _passed_over(catalogue, variable):
        return f'{text or "unknown"} (prior.record = "{LATEST}" would take a newer record)'
    return text


def account_for_time(catalogue: Catalogue, variable: Entry) -> None:
    account, name, file = catalogue.account, variable.name, variable.files[0]
    if several := [d for d in variable.long if catalogue.is_time(d, file)]:
        count = variable.sizes[several[0]]
        text = f"all {count} along {several[0]} are analysed; prior.record would pick one"
        account.understood(name, "time", text)
        return
    records = {d: k for d, k in variable.records.items() if variable.stored[d] > 1}
    time = _time_of(catalogue, variable)
    if catalogue.reading.date:
        text = f"{catalogue.reading.date}, by prior.date"
    elif isinstance(time.moment, Clock):
        text = f"{_in_words(time.moment)}, from {time.source}"
        text += f", in the {time.moment.calendar} calendar" if time.moment.calendar else ""
    elif time.span:
        text = f"{' to '.join(time.span)}, from {time.source}, since the members differ"
    else:
        found = "" if time.moment is None else f"{time.source} is {_in_words(time.moment)}"
        why = time.problem or found or "the file gives none"
        text = f"no date ({why}); prior.date would give one"
    for dimension, record in records.items():
        count = variable.stored[dimension]
        text += f"; record {record % count} of {count} along {dimension}, counted from 0"
    account.understood(name, "time", text)
    _check_last(catalogue, variable)
    if time.some_agree:
        problem = f"the members' times in '{time.source}' run from {' to '.join(time.span)}"
        catalogue.doubt(variable, time.source, problem, "Check that none is left over")
    if "month_lengths" in time.problem and not catalogue.reading.date:
        problem = f"'{time.source}' has a calendar of its own, so the state has no date"
        catalogue.doubt(variable, "month_lengths", problem, "Set prior.date")


def _passed_over(catalogue: Catalogue, variable: Entry) -> tuple[int, Times] | None:
    """The newest record and the times of all, if prior.record = -1 takes an older one."""
    if catalogue.latest or catalogue.reading.record != -1:
        return None
    file = variable.files[0]
    for dimension in (d for d in variable.records if variable.stored[d] > 1):
        if (newest := catalogue.newest(dimension, file)) is not None:
            times = next(
                each for each in all_times(file, [dimension]) if each.tell_apart(dimension)
            )
            if times.order[-1] != times.order[newest]:
                return newest, times
    return None


def _check_last(catalogue: Catalogue, variable: Entry) -> None:
    if found := _passed_over(catalogue, variable):
        newest, times = found
        last = len(times.order) - 1
        old, new = (_in_words(times.moment(k)[0]) or "no time" for k in (last, newest))
        catalogue.account.doubt(
            variable.name,
            "record",
            f"{variable.files[0].name}: prior.record = -1 takes the last record, of {old}, but "
            f'record {newest} is of {new}. Set prior.record = "{LATEST}" for the newest, or {last} '
            "if the last is meant",
        )


def _clock_of_axis(catalogue: Catalogue, variable: Entry) -> Clock | None:
    """An axis of forecasts' starts gets a clock on which it reads the times that they are for."""
    if not (axis := catalogue.axis("time", variable)):
        return None
    with suppress(InputError):
        clock, file = clock_of(axis.files[0], "time"), variable.files[0]
        if axis.text("standard_name") == "forecast_reference_time" and clock.is_uniform:
            valid = next(all_times(file, ["time"]), None)
            first = valid.moment(0)[0] if valid and "time" in valid.sizes else None
            if isinstance(first, Clock):
                lead = (clock.at(first.origin) - axis.values[0]) * clock.seconds
                origin = replace(clock.origin, seconds=clock.origin.seconds + round(lead, 3))
                return replace(clock, origin=origin)
        return clock if clock.has_dates else None
    return None


def _time_of(catalogue: Catalogue, variable: Entry) -> _Time:
    """The first date among those that the file gives, or else the first model time."""
    file = variable.files[0]
    if any(catalogue.is_time(d, file) for d in variable.long):
        return _Time()
    records = _records_of(catalogue, variable)
    named = variable.text("coordinates").split()
    found = list(all_times(file, [*records, variable.member_dimension], named))
    if any(variable.stored.get(d, 1) > 1 for d in records):  # one date cannot be every record's
        found.sort(key=lambda times: not set(records) & set(times.sizes))
    undated = _Time()
    for times in found:
        time = _at(times, records, variable.member_dimension)
        if (
            isinstance(time.moment, Clock)
            or time.span
            or (time.problem and time.moment is not None)
        ):
            return time
        undated = undated if undated.moment is not None else time
    return undated


def _records_of(catalogue: Catalogue, variable: Entry) -> dict[str, int]:
    """Its records. A variable with no dimension of time has those of its file."""
    file = variable.files[0]
    own = {d: variable.records.get(d, 0) for d in variable.stored if catalogue.is_time(d, file)}
    if own:
        return own
    names = ["time"] if "time" in file.variables else file.variables
    sizes = {d: n for name in names for d, n in file.dimensions(name).items()}
    times = (d for d in sizes if catalogue.is_time(d, file))
    return {d: catalogue.record(d, file) if sizes[d] > 1 else 0 for d in times}


def _at(times: Times, records: dict[str, int], member_dimension: str) -> _Time:
    if not times.order.size or any(
        not -times.sizes[d] <= k < times.sizes[d] for d, k in records.items() if d in times.sizes
    ):
        return _Time()
    chosen = tuple(slice(None) if d == member_dimension else records.get(d, 0) for d in times.sizes)
    indices = np.arange(times.order.size).reshape(tuple(times.sizes.values()))[chosen].ravel()
    order = times.order[indices]
    if len(indices) > 1 and np.isfinite(order).all() and np.ptp(order):
        ends = (times.moment(int(indices[k]))[0] for k in (order.argmin(), order.argmax()))
        repeats = len(np.unique(order)) < len(order)
        return _Time(source=times.source, span=tuple(map(_in_words, ends)), some_agree=repeats)
    moment, problem = times.moment(int(indices[0]))
    return _Time(moment, times.source, problem)


def _in_words(moment: Moment | None) -> str:
    if moment is None:
        return ""
    return moment.text(0) if isinstance(moment, Clock) else f"{moment:.10g}"

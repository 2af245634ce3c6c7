"""The time that a member's files say their state is valid at."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.clock import DAY, Clock, Date, has_origin
from hpcpf.formats.states.catalogue import Catalogue, Entry


def state_clock(catalogue: Catalogue, entries: Sequence[Entry]) -> Clock | None:
    """The clock of the state's time axis, or one of days since its date if it has a single time."""
    for entry in entries:
        if "time" in entry.long:
            with suppress(InputError):
                if axis := catalogue.axis("time", entry):
                    return Clock.of(axis.text("units"), axis.text("calendar") or "standard")
            return None
    time = _time_of(catalogue, entries[0])
    return time if isinstance(time, Clock) else None


def time_as_text(catalogue: Catalogue, variable: Entry) -> str:
    """The date or the model time of `variable`, or an empty text if its file gives neither."""
    time = _time_of(catalogue, variable)
    if time is None:
        return ""
    return time.text(0) if isinstance(time, Clock) else f"{time:.10g}"


def _time_of(catalogue: Catalogue, variable: Entry) -> Clock | float | None:
    """The time of `variable`: a clock of days since its date, or a number if it has no date."""
    file, record = variable.files[0], catalogue.reading.record or 0
    if any(catalogue.is_time(d, file) for d in variable.long):
        return None
    for name in ("Times", "xtime"):  # WRF and MPAS
        if texts := file.texts(name):
            try:
                return Clock(DAY, Date.of(texts[record if len(texts) > 1 else 0]))
            except (ValueError, IndexError):
                return None
    named = [*variable.stored, *variable.text("coordinates").split(), "time"]
    for name in (n for n in named if n in file.variables and "reference" not in n):
        entry = catalogue.find(name, variable)
        if (
            entry
            and not entry.long
            and entry.member_dimension not in entry.stored
            and catalogue.is_time(name, file)
        ):
            value = float(entry.values.flat[0]) if entry.values.size else np.nan
            try:
                if has_origin(entry.text("units")):
                    clock = Clock.of(entry.text("units"), entry.text("calendar") or "standard")
                    return Clock(DAY, clock.date(value), clock.calendar)
            except (InputError, ValueError, OverflowError):
                pass
            return value if np.isfinite(value) else None
    return None

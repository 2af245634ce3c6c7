"""Whether a run's time has dates, and which."""

from contextlib import suppress

from hpcpf.cycling.feed import Timetable
from hpcpf.errors import InputError
from hpcpf.formats.calendars import CALENDARS, GREGORIAN
from hpcpf.formats.clock import Clock
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.dates import Dating


def dating_of(experiment: Experiment, timetable: Timetable | None = None) -> Dating | None:
    """By observations.time_units, unless the sets differ in those.

    Without observations.calendar, the calendar is that of the observations in the `timetable`.
    """
    theirs = timetable.given.table.clock if timetable else None
    found = set()
    for each in experiment.observations.each:
        with suppress(InputError):  # a twin has no other use for the key
            clock = Clock.of(each.time_units, each.calendar)
            calendar = clock.calendar or (theirs and theirs.calendar) or GREGORIAN
            if (
                clock.is_uniform
                and clock.origin.year >= 0
                and calendar in CALENDARS
                and not clock.scale
            ):
                found.add(Dating(str(clock.origin), clock.origin.seconds, clock.seconds, calendar))
    return found.pop() if len(found) == 1 else None

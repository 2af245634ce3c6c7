"""The dates of a run's times, in its NetCDF files and as text."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from netCDF4 import Dataset

#: In seconds: 10,000 years. A time that is further from the origin gets no date.
_FURTHEST = 3.2e11


@dataclass(frozen=True)
class Dating:
    """What a model's time counts."""

    #: the midnight of the day of time 0, as in 1985-01-01
    day: str
    #: the seconds from then to time 0, and those of a unit of time
    start: float
    unit: float
    #: as CF calls it
    calendar: str

    @property
    def units(self) -> str:
        return f"seconds since {self.day}"

    def seconds(self, times: ArrayLike) -> np.ndarray:
        """To the millisecond, so that 24 steps of 1/24 day end at midnight."""
        with np.errstate(over="ignore", invalid="ignore"):
            seconds = np.round(self.start + self.unit * np.asarray(times, float), 3)
        return np.where(abs(seconds) < _FURTHEST, seconds, np.nan)

    def texts(self, times: ArrayLike) -> np.ndarray:
        """Such as "1985-12-24 06:00:00", and empty for NaN."""
        distinct, which = np.unique(self.seconds(times).round(), return_inverse=True)
        texts, known = np.full(len(distinct), "", object), ~np.isnan(distinct)
        seconds = distinct[known].astype(np.int64)
        if known.any() and self.calendar == "proleptic_gregorian":  # for which NumPy is far faster
            dates = np.datetime64(self.day, "s") + seconds
            texts[known] = np.char.replace(np.datetime_as_string(dates), "T", " ")
        elif known.any():
            import cftime

            with warnings.catch_warnings(action="ignore"):
                texts[known] = list(map(str, cftime.num2date(seconds, self.units, self.calendar)))
        return texts[which.ravel()].reshape(np.shape(times))

    def text(self, time: float) -> str:
        return str(self.texts([time])[0])


def add_dates(
    dataset: "Dataset", dating: Dating | None, of: str = "time", name: str = "date"
) -> None:
    """Give the model times in the variable `of` their dates, as a coordinate of the others.

    Call it last. It does nothing if the time has no dates, or the `name` is taken.
    """
    if (
        not dating
        or of not in dataset.variables
        or name in {*dataset.variables, *dataset.dimensions}
    ):
        return
    along = dataset[of].dimensions
    dates = dataset.createVariable(name, np.float64, along, fill_value=False)
    dates.long_name, dates.units, dates.calendar = f"date of {of}", dating.units, dating.calendar
    dates[...] = dating.seconds(dataset[of][...])
    name_as_coordinate(dataset, name, but=of)


def name_as_coordinate(dataset: "Dataset", name: str, but: str = "") -> None:
    """In each variable that has all its dimensions, and is no coordinate itself."""
    along, variables = set(dataset[name].dimensions), dataset.variables.values()
    named = {each for v in variables for each in getattr(v, "coordinates", "").split()}
    for variable in variables:
        is_coordinate = variable.name in {name, but, *named, *dataset.dimensions}
        if along <= set(variable.dimensions) and not is_coordinate:
            variable.coordinates = f"{getattr(variable, 'coordinates', '')} {name}".strip()

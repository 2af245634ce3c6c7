"""One vertical measure of each observation."""

from dataclasses import dataclass, field

import numpy as np

from hpcpf.formats import units
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.geometry.levels import ABOVE_GROUND, ALTITUDE, ELEVATION
from hpcpf.kernels.arrays import Array

COLUMNS = ("depth", "height", "pressure", ALTITUDE, ABOVE_GROUND, ELEVATION)
#: One atmosphere, in pascals.
ATMOSPHERE = 101325.0


@dataclass
class Level:
    values: Array
    units: str
    entry: Entry | None = None
    #: the dimensions of the observed variable along which it may vary
    varying: set[str] = field(default_factory=set)

    @property
    def metres(self) -> Array:
        return self.values * (units.metres_in(self.units) or 1.0)

    @property
    def is_constant(self) -> bool:
        return not np.fmax.reduce(self.values, initial=-np.inf) > np.fmin.reduce(
            self.values, initial=np.inf
        )

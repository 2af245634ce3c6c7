"""The grid of a GRIB message: its shape, the order of its values, and where its points lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array

_REGULAR = ("regular_ll", "regular_gg")
_ROTATED = ("rotated_ll", "rotated_gg")
_PROJECTED = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")
#: Lists of points that ecCodes can place. Any others need prior.grid_files.
_LISTED = ("reduced_gg", "reduced_ll", "reduced_rotated_gg", "healpix")
#: The bit of resolutionAndComponentFlags that ecCodes calls uvRelativeToGrid, where it has that.
_ALONG_THE_GRID = 8


@dataclass(frozen=True)
class Grid:
    """A rotated or projected one is shown with x and y increasing, which its winds refer to."""

    kind: str
    checksum: str
    shape: tuple[int, ...]
    westward: bool = False
    southward: bool = False
    by_columns: bool = False
    alternating: bool = False

    @classmethod
    def of(cls, message: Any) -> "Grid":
        kind, checksum = message["gridType"], message["md5GridSection"]
        if kind not in (*_REGULAR, *_ROTATED, *_PROJECTED):
            return cls(kind, checksum, (message["numberOfDataPoints"],))
        return cls(
            kind,
            checksum,
            (message["Nj"], message["Ni"]),
            bool(message["iScansNegatively"]),
            not message["jScansPositively"],
            bool(message["jPointsAreConsecutive"]),
            bool(message.get("alternativeRowScanning")),
        )

    @property
    def is_regular(self) -> bool:
        return self.kind in _REGULAR

    @property
    def has_places(self) -> bool:
        return len(self.shape) == 2 or self.kind in _LISTED

    @property
    def dimensions(self) -> tuple[str, ...]:
        if self.is_regular:
            return ("latitude", "longitude")
        return ("y", "x") if len(self.shape) == 2 else ("values",)

    def turns_winds(self, message: Any) -> bool:
        """Whether this message's u or v is not towards the east or the north."""
        flags = message.get("resolutionAndComponentFlags:int") or 0
        turned = "rotated" in self.kind or (self.kind in _PROJECTED and self.kind != "mercator")
        return turned and bool(flags & _ALONG_THE_GRID)

    def shaped(self, values: Array) -> Array:
        if len(self.shape) == 1:
            return values
        rows = self._unwound(values.reshape(self.shape[::-1] if self.by_columns else self.shape))
        return self._flipped(rows.T if self.by_columns else rows)

    def flat(self, values: Array) -> Array:
        """The inverse of `shaped`."""
        if len(self.shape) == 1:
            return values
        rows = self._flipped(values)
        return self._unwound(rows.T if self.by_columns else rows).ravel()

    def places(self, message: Any) -> tuple[Array, Array]:
        """Latitudes and longitudes, as `shaped` has the values. It may change the `message`."""
        if self.kind in _PROJECTED and (self.westward or self.southward):
            return self._projected(message)
        if self.by_columns:
            message["jPointsAreConsecutive"] = 0
        if self.alternating:
            message["alternativeRowScanning"] = 0
        lat, lon = (np.reshape(message[key], self.shape) for key in ("latitudes", "longitudes"))
        if self.is_regular:
            return lat[:, 0].copy(), lon[0].copy()
        return self._flipped(lat), self._flipped(lon)

    def _projected(self, message: Any) -> tuple[Array, Array]:
        """ecCodes takes the first point of a projected grid for its lower left corner."""
        import pyproj

        if self.kind not in ("lambert", "polar_stereographic"):
            raise InputError(
                f"its {self.kind} grid is not scanned from the lower left corner, so its points "
                "cannot be placed. Convert the GRIB file to NetCDF, as wgrib2 does."
            )
        project = pyproj.Proj(message["projString"])
        first = (message[f"{name}OfFirstGridPointInDegrees"] for name in ("longitude", "latitude"))
        (x, y), (rows, columns) = project(*first), self.shape
        x += np.arange(columns) * message["DxInMetres"] * (-1 if self.westward else 1)
        y += np.arange(rows) * message["DyInMetres"] * (-1 if self.southward else 1)
        lon, lat = project(*np.meshgrid(x, y), inverse=True)
        return self._flipped(lat), self._flipped(lon)

    def _unwound(self, rows: Array) -> Array:
        if self.alternating:
            rows = rows.copy()
            rows[1::2] = rows[1::2, ::-1]
        return rows

    def _flipped(self, values: Array) -> Array:
        if self.is_regular or values.ndim == 1:
            return values
        return values[:: -1 if self.southward else 1, :: -1 if self.westward else 1]

"""A GRIB file's fields: reading them, and rewriting the file with some of them changed."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.signatures import GRIB, library, truncation
from hpcpf.kernels.arrays import Array
from hpcpf.storage.files import replacing

#: A message's offset, and the field's number in it. NCEP puts both winds into one message.
Address = tuple[int, int]
#: A changed field gets at least as many bits as single precision has.
BITS = 24
#: These keep their packing. Any other, such as JPEG, becomes simple.
_PACKINGS = ("grid_ccsds", "grid_complex", "grid_complex_spatial_differencing", "grid_ieee")
_SIMPLE = "grid_simple"


class Messages:
    """No index is written beside the file. Changed fields wait in a scratch file until `save`."""

    def __init__(self, path: Path) -> None:
        self.path, self._cfgrib = path, _cfgrib(path)
        self._stream = self._cfgrib.messages.FileStream(str(path), errors="raise")
        self._scratch: IO[bytes] | None = None
        #: where each changed field's message lies in the scratch file, and its length
        self._changed: dict[Address, tuple[int, int]] = {}
        self._addresses: list[Address] = []

    def __iter__(self) -> Iterator[tuple[Address, Any]]:
        import eccodes

        self._addresses = []
        try:
            for key, message in self._stream.items():
                self._addresses.append(key if isinstance(key, tuple) else (key, 0))
                yield self._addresses[-1], message
        except eccodes.PrematureEndOfFileError as error:
            raise truncation(self.path) from error

    def __getitem__(self, address: Address) -> Any:
        if address in self._changed:
            return self._parsed(self._bytes(address))
        messages, (offset, number) = self._cfgrib.messages, address
        with self.path.open("rb") as file, messages.multi_enabled(file):
            file.seek(offset)
            for _ in range(number + 1):
                message = messages.Message.from_file(file, errors="raise")
        return message

    def values(self, address: Address) -> Array:
        """In the message's order, with NaN for those that are missing."""
        return _values(self[address])

    def change(self, address: Address, values: Array) -> None:
        old = self[address]
        for packing in (*{old["packingType"]}.intersection(_PACKINGS), _SIMPLE):
            if encoded := self._encoded(old, values, packing):
                break
        else:
            raise RuntimeError("ecCodes could not pack the values")
        self._scratch = self._scratch or tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
        self._changed[address] = self._scratch.seek(0, os.SEEK_END), len(encoded)
        self._scratch.write(encoded)

    def save(self) -> None:
        """Every byte is kept but those of changed messages, whose fields get a message each."""
        if not self._changed:
            return
        with (
            replacing(self.path) as partial,
            self.path.open("rb") as old,
            partial.open("wb") as new,
        ):
            for offset in sorted({offset for offset, _ in self._changed}):
                while block := old.read(min(offset - old.tell(), 2**24)):
                    new.write(block)
                for address in (each for each in self._addresses if each[0] == offset):
                    new.write(self._bytes(address))
                old.seek(offset + self._stream[offset]["totalLength"])
            shutil.copyfileobj(old, new)

    def close(self) -> None:
        if self._scratch:
            self._scratch.close()

    def _bytes(self, address: Address) -> bytes:
        if self._scratch is None or address not in self._changed:
            return _bytes_of(self[address])
        offset, length = self._changed[address]
        self._scratch.seek(offset)
        return self._scratch.read(length)

    def _parsed(self, encoded: bytes) -> Any:
        import eccodes

        return self._cfgrib.Message(eccodes.codes_new_from_message(encoded), errors="raise")

    def _encoded(self, old: Any, values: Array, packing: str) -> bytes | None:
        """None if the values do not come back from that packing.

        Rounding takes none above the largest, which may be at a bound.
        """
        known = values[~np.isnan(values)]
        top, least = known.max(initial=-np.inf), known.min(initial=np.inf)
        step = (top - least) * 2.0 ** (1 - BITS) if known.size else 0.0
        try:
            for ceiling in (top, top - step):
                encoded = self._packed(old, np.minimum(values, ceiling), packing)
                back = _values(self._parsed(encoded))
                if not (back > top).any():
                    break
        except KeyError:  # how cfgrib says that a key could not be set
            return None
        return encoded if np.allclose(back, values, 2e-6, 4 * step, equal_nan=True) else None

    def _packed(self, old: Any, values: Array, packing: str) -> bytes:
        new, missing = self._cfgrib.Message.from_message(old, errors="raise"), np.isnan(values)
        if packing != old["packingType"]:
            new["packingType"] = packing
        if missing.any() and not old["bitmapPresent"]:
            new["bitmapPresent"] = 1
        if packing != "grid_ieee":
            new["decimalScaleFactor"] = 0
            new["bitsPerValue"] = max(BITS, min(old["bitsPerValue"], 32))
        new["values"] = np.where(missing, new["missingValue:float"], values)
        return _bytes_of(new)


def damage(path: Path, error: Exception) -> InputError:
    return InputError(f"cannot read the GRIB file {path}: {error}. It is damaged: copy it again.")


def _values(message: Any) -> Array:
    values = np.array(message["values"], float, ndmin=1)
    values[values == message["missingValue:float"]] = np.nan
    return values


def _bytes_of(message: Any) -> bytes:
    import eccodes

    return bytes(eccodes.codes_get_message(message.codes_id))


def _cfgrib(path: Path) -> Any:
    cfgrib = library("cfgrib", GRIB, path)
    _silence()
    return cfgrib


@cache
def _silence() -> IO[str]:
    """ecCodes prints each error as well as raising it. The file must stay open."""
    import eccodes

    nowhere = open(os.open(os.devnull, os.O_WRONLY), "w", closefd=False)  # noqa: SIM115
    eccodes.codes_context_set_logging(nowhere)
    return nowhere

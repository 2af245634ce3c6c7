"""The length that a classic NetCDF file should have.

The library reads zeros past the end of such a file, and so does not notice a truncated one.
"""

import math
from typing import BinaryIO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def declared_length(file: BinaryIO) -> int:
    """Walk the header. Raises `EOFError` or `IndexError` if that is itself damaged."""
    version, end = file.read(4)[3], file.seek(0, 2)
    count_bytes, offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8
    file.seek(4)

    def number(size: int = count_bytes) -> int:
        if len(data := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(size: int) -> None:
        if size > end:
            raise EOFError
        file.seek(size + -size % 4, 1)

    def entries() -> range:
        number(4)  # the list's tag
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_TYPE_BYTES[number(4)] * number())

    records, lengths, fixed, recorded = number(), [], [0], []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # the padded size, which overflows for large variables
        if shape[:1] == [0]:
            recorded.append((number(offset_bytes), size))
        else:
            fixed.append(number(offset_bytes) + size)
    if not records or records == 256**count_bytes - 1:  # the second means "still being written"
        return max(fixed)
    stride = sum(size for _, size in recorded)
    if len(recorded) > 1:  # then each is padded to a multiple of four bytes
        stride += sum(-size % 4 for _, size in recorded)
    return max(fixed + [start + (records - 1) * stride + size for start, size in recorded])

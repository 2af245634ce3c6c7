"""The model of `linear.py` as a program that starts quickly.

    program.py FILE STEPS SOURCE LOGARITHMIC

The state is the end of a classic NetCDF file.
"""

import math
import os
import struct
import sys

SIZE = 12

name, steps, source, logarithmic = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), sys.argv[4]
with open(name, "r+b") as file:
    file.seek(-8 * SIZE, os.SEEK_END)
    u = struct.unpack(f">{SIZE}d", file.read())
    if logarithmic == "True":
        u = [math.log(value) for value in u]
    for _ in range(steps):
        u = [0.6 * u[j] + 0.3 * u[j - 1] + 0.2 * source for j in range(SIZE)]
    if logarithmic == "True":
        u = [math.exp(value) for value in u]
    file.seek(-8 * SIZE, os.SEEK_END)
    file.write(struct.pack(f">{SIZE}d", *u))

"""Lorenz-96 as a program that starts quickly, and misbehaves on request.

    model.py HOME FILE STEPS FORCING MEMBER CYCLE [MORE …]

The state is the end of a classic NetCDF file. HOME/MEMBER.CYCLE lists a fault for each try.
"""

import os
import struct
import sys
import time

SIZE, DT = 40, 0.05


def slope(u, forcing):
    return [(u[(j + 1) % SIZE] - u[j - 2]) * u[j - 1] - u[j] + forcing for j in range(SIZE)]


def step(u, forcing):
    slopes = [slope(u, forcing)]
    for part in (0.5, 0.5, 1):
        slopes.append(
            slope([x + part * DT * k for x, k in zip(u, slopes[-1], strict=True)], forcing)
        )
    return [x + DT / 6 * (a + 2 * b + 2 * c + d) for x, a, b, c, d in zip(u, *slopes, strict=True)]


def next_fault(path):
    if not os.path.exists(path):
        return ""
    with open(path, "r+") as file:
        fault, _, rest = file.read().partition(" ")
        file.seek(0)
        file.truncate()
        file.write(rest)
    return fault


def main(home, name, steps, forcing, member, cycle, *more):
    fault = next_fault(f"{home}/{member}.{cycle}")
    if fault == "nothing":
        return 0
    with open("history", "a") as history:
        print(member, file=history)
    with open("arguments", "w") as arguments:
        arguments.write("\0".join(more))
    with open(name, "r+b") as file:
        file.seek(-8 * SIZE, os.SEEK_END)
        u = struct.unpack(f">{SIZE}d", file.read())
        for _ in range(0 if fault == "same" else int(steps)):
            u = step(u, float(forcing))
        file.seek(-8 * SIZE, os.SEEK_END)
        file.write(struct.pack(f">{SIZE}d", *u[:-1], float("nan") if fault == "nan" else u[-1]))
        if fault == "cut":
            file.truncate(file.tell() - 8)
    if fault == "missing":
        os.remove(name)
    if fault == "hang":
        if not os.fork():
            os.setsid()
        with open(f"{home}/pids", "a") as pids:
            print(os.getpid(), file=pids)
        time.sleep(100)
    if fault == "signal":
        os.kill(os.getpid(), 9)
    if fault == "crash":
        print("the sea boiled", file=sys.stderr)
    return 3 * (fault == "crash")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

"""A linear reservoir as a program with text files, which notes each of its starts.

Standard input has the folder for those notes, the rate, and the first day as YYYYMMDD. It takes a
step for every row of rain.txt, and prints the day's flow.
"""

import os
import sys
import time

home, rate, first = sys.stdin.read().splitlines()
with open(os.path.join(home, "starts"), "a") as notes:
    notes.write(f"{first}\n")
with open("state.txt") as file:
    days, store = file.read().replace("D", "e").split()
days, store, rate = int(days), float(store), float(rate)
if os.path.exists(os.path.join(home, "slow")) and os.getcwd().endswith("001"):
    time.sleep(0.5)
skipped = os.path.exists(os.path.join(home, "skip"))
print("Reservoir, version 2")
with open("rain.txt") as file:
    for year, month, day, rain in map(str.split, file):
        store += float(rain)
        flow = rate * store
        store, days = store - flow, days + 1
        if not (skipped and (month, day) == ("3", "1")):
            print(year, month, day, repr(flow), repr(store))
print("Done.")
with open("dump.txt", "w") as file:
    file.write(f"{days} {store:.17E}\n".replace("E", "D"))

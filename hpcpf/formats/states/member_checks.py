"""Warnings about a set of members: files that are left over, repeated or broken."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.formats.paths import some_of
from hpcpf.geometry.layout import Field, Layout
from hpcpf.geometry.slabs import all_slabs, slabs
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.kernels.compiled import kernel

#: So many of a field's values, over all members, show whether one is broken.
_SAMPLE = 200_000
#: A value is absurd if it lies so many times the usual range beyond that range.
_SPIKE = 50

ALL_THE_SAME = "all members are the same, so the analysis can change nothing. Check prior.files"


def odd_times(times: Sequence[str], origin: Callable[[int], str]) -> list[str]:
    """Warn of members whose time differs from the usual one.

    If all times differ there is no warning, since such members were drawn from one long run.
    """
    usual, count = Counter(times).most_common(1)[0]
    odd = [k for k, time in enumerate(times) if time != usual and time]
    if not (odd and usual) or (count == 1 and len(times) > 2):
        return []
    return [
        f"{some_of([origin(k) for k in odd])} is of the time {times[odd[0]]}, but {count} other "
        f"members are of {usual}. It may be left over from another cycle"
    ]


def odd_values(
    ensemble: Ensemble, layout: Layout, origin: Callable[[int], str], copies_expected: bool
) -> list[str]:
    """Warn of members that are repeated, or far from all others. All ranks call this together."""
    fields = layout.analysed
    looks = [[ensemble.gather(part) for part in _look(ensemble, layout, f)] for f in fields]
    keys = [_digest(parts) for parts in zip(*(sample for sample, _ in looks), strict=True)]
    if len(set(keys)) < len(keys):  # only then is it worth reading all values
        keys = ensemble.comm.all_items(
            _digest(ensemble.part(row, s.elements)[s.field.water] for s in all_slabs(layout))
            for row in range(len(ensemble.mine))
        )
    first = {key: k for k, key in reversed(list(enumerate(keys)))}
    if len(first) == 1 < ensemble.size:
        return [ALL_THE_SAME]
    warnings = []
    if not copies_expected and (copies := [k for k, key in enumerate(keys) if first[key] != k]):
        others = [origin(k) for k in copies[1:]]
        more = f". Others are repeated too: {some_of(others)}" if others else ""
        warnings.append(
            f"{origin(copies[0])} has the same values as {origin(first[keys[copies[0]]])}, so the "
            f"spread is too small. Check that it is not a copy{more}"
        )
    if ensemble.size <= 3:  # too few for one to stand out
        return warnings
    for field, (values, ends) in zip(fields, looks, strict=True):
        centre = np.median(values, axis=0)
        distances = abs(values - centre).mean(axis=1)
        usual = np.median(distances)
        far = (distances > 10 * usual) & (distances > 0.5 * centre.std()) & (usual > 0)
        flat = np.flatnonzero(np.ptp(values, axis=1) == 0)
        if (
            0 < len(flat) < ensemble.size / 2
            and (values[flat[0], 0] != centre).mean() > 0.5
            and np.ptp(centre)
        ):
            warnings.append(
                f"'{field.name}' of {origin(int(flat[0]))} is {values[flat[0], 0]:.4g} throughout, "
                "unlike the other members. Check that it is not broken"
            )
        elif far.any() and (
            distances.max() > 100 * usual or 2 * usual < centre.std() or ensemble.size > 9
        ):
            worst = int(distances.argmax())
            warnings.append(
                f"'{field.name}' of {origin(worst)} is {distances[worst] / usual:,.0f} times as "
                "far from the other members as they are from each other: it runs from "
                f"{values[worst].min():.4g} to {values[worst].max():.4g}. Check that it is not "
                "broken"
            )
        else:
            warnings += _spike(field.name, ends, origin)
    return warnings


def _spike(name: str, ends: Array, origin: Callable[[int], str]) -> list[str]:
    """Warn of one absurd value, which a sample would miss. `ends` has each member's extremes."""
    lows, highs = np.sort(ends, axis=0).T
    some = max(1, len(ends) // 4)  # as many may be broken
    low, high = lows[some], highs[-1 - some]
    beyond = np.maximum(low - ends[:, 0], ends[:, 1] - high)
    if high == low or beyond.max() <= _SPIKE * (high - low):
        return []
    worst = int(beyond.argmax())
    return [
        f"'{name}' of {origin(worst)} runs from {ends[worst, 0]:.4g} to {ends[worst, 1]:.4g}, and "
        f"most members from {low:.4g} to {high:.4g}. The analysis would spread such a value to all "
        "members. Check that it is not broken"
    ]


@kernel
def _extremes(values: Array, wet: Mask, low: float, high: float) -> tuple[float, float]:
    for start in range(0, len(values), 1024):
        some, own, beyond = values[start : start + 1024], wet[start : start + 1024], 0
        for i in range(len(some)):  # a quick look, in vectors
            beyond += own[i] & ((some[i] < low) | (some[i] > high))
        for i in range(len(some) if beyond else 0):
            if own[i]:
                low, high = min(low, some[i]), max(high, some[i])
    return low, high


def _look(ensemble: Ensemble, layout: Layout, field: Field) -> tuple[Array, Array]:
    """For each of this rank's members: an even sample of its water, and its extremes."""
    total = field.size if field.wet is None else np.count_nonzero(field.wet)
    wanted = np.linspace(0, total - 1, min(total, max(50, _SAMPLE // ensemble.size))).astype(int)
    sample, passed = np.empty((len(ensemble.mine), len(wanted))), 0
    ends = np.tile([np.inf, -np.inf], (len(sample), 1))
    for slab in slabs(layout, field):
        wet = np.flatnonzero(water := slab.field.water.copy())
        here = slice(*np.searchsorted(wanted, [passed, passed + len(wet)]))
        elements, passed = wet[wanted[here] - passed], passed + len(wet)
        for row in range(len(sample)):
            values = ensemble.part(row, slab.elements)
            sample[row, here], ends[row] = values[elements], _extremes(values, water, *ends[row])
    return sample, ends


def _digest(parts: Iterable[Array]) -> str:
    digest = hashlib.sha1()
    for values in parts:
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()

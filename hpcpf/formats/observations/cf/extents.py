"""Whether each value is that of one place and one instant: cell methods, and further dimensions."""

import re

import numpy as np

from hpcpf.formats.clock import DAY
from hpcpf.formats.netcdf import attribute, is_numeric, unpacked
from hpcpf.formats.observations.cf.groups import Entry
from hpcpf.formats.observations.cf.observed import Observed, setting
from hpcpf.formats.observations.cf.vertical_labels import vertical_label

_METHOD = re.compile(r"((?:[\w/]+: *)+)(\w+)((?: +\w+\b(?!:))*)")
#: The methods of CF's appendix E that give a value like those that they were applied to.
_TYPICAL = ("point", "mean", "average", "median", "mode", "mid_range")
#: A mean over more than this, in seconds, does not stand for an instant.
_LONGEST_MEAN = 1.5 * DAY
#: Nor does a mean over a thicker layer, in metres, stand for one level.
_THICKEST_MEAN = 100.0
#: Dimensions that do not count observations, but kinds of them.
_KINDS = re.compile(
    r"chan|band|wave(l|n)|freq|spectr|ambig|polari[sz]|beam|sensor|^(n_?)?(lev|layer|depth|height)"
    r"|member|realiz|ensemble|categor|percentile|quantile|threshold"
)


def methods_of(entry: Entry) -> list[tuple[list[str], str, str]]:
    """The names, the method and the further words of each of its cell methods."""
    text = re.sub(r"\(.*?\)", " ", attribute(entry, "cell_methods").lower()[:1000])
    return [(re.findall(r"[\w/]+", m[1]), m[2], m[3]) for m in _METHOD.finditer(text)]


def check_methods(observed: Observed) -> None:
    field, problems = observed.field, []
    if observed.stated("cell_methods") == "":
        return
    times = [use.entry for use in observed.uses if use.column == "time"]
    time_names = {"time", *(n.lower() for entry in times for n in (entry.name, *entry.dimensions))}
    methods = methods_of(field)
    held = _methods_of_the_state(observed)
    for names, method, words in methods:
        if time_names & set(names) and (method in held or (method == "sum" and not held)):
            continue
        if re.search(r"(over|within) (years|days)", words):
            problems.append("a climatology")
        elif method not in _TYPICAL:
            problems.append(f"a {method.replace('_', ' ')} over {' and '.join(names)}")
        elif method != "point" and time_names & set(names):
            if (length := _period(observed, times)) > _LONGEST_MEAN:
                problems.append(f"a {method} over {length / DAY:.3g} days")
        elif method != "point" and (name := _thick_layer(observed, names)):
            problems.append(f"a {method} over a layer of {name}")
    if any(attribute(entry, "climatology") for entry in times):
        problems.append("a climatology")
    if problems:
        observed.doubt(
            f"{field.name}:cell_methods",
            f"each value of '{field.name}' is {problems[0]}, but is compared with the state at one "
            f"time and place. If the state holds the same, set {setting('cell_methods', '')}",
        )
    elif methods:
        observed.understood(
            f"{field.name}:cell_methods", "each value stands for its time and place"
        )


def _methods_of_the_state(observed: Observed) -> set[str]:
    """Those that the observed variable of the state has in time."""
    request, table = observed.request, observed.table
    names = {request.variable(name) for name in table.names}
    texts = (field.cell_methods.lower() for field in request.layout.analysed if field.name in names)
    return {found[2] for text in texts for found in _METHOD.finditer(text) if "time" in found[1]}


def _widths(observed: Observed, entry: Entry) -> float:
    """The usual width of its cells, or 0 if it has no bounds."""
    for bounds in observed.linked(entry, "bounds"):
        if is_numeric(bounds) and bounds.ndim and bounds.size:
            observed.understood(bounds, f"the cells of {entry.name}")
            return float(np.nan_to_num(np.nanmedian(np.ptp(unpacked(bounds), axis=-1))))
    return 0.0


def _period(observed: Observed, times: list[Entry]) -> float:
    """The seconds that a mean covers: by the time's bounds, or else by the spacing of its axis."""
    clock = observed.table.clock
    if not (times and clock):
        return 0.0
    if width := _widths(observed, times[-1]):
        return width * clock.seconds
    is_axis = times[-1].dimensions == (times[-1].name,) and times[-1].size > 1
    return float(abs(np.diff(unpacked(times[-1]))).min()) * clock.seconds if is_axis else 0.0


def _thick_layer(observed: Observed, names: list[str]) -> str:
    """Which of `names` is vertical, with cells that are thick or have no place at all."""
    entries = {entry.name.lower(): entry for entry in observed.others}
    for name in names:
        entry = entries.get(name)
        if entry is None and name in ("depth", "height", "altitude", "air_pressure"):
            return "" if observed.table.columns.keys() & set(observed.request.vertical) else name
        is_one_level = entry and entry.size == 1 and vertical_label(entry, True)
        if entry and is_one_level and _widths(observed, entry) > _THICKEST_MEAN:
            return name
    return ""


def check_dimensions(observed: Observed) -> None:
    """Values that differ only along a dimension that nothing explains would all count alike."""
    field, request = observed.field, observed.request
    explained: dict[str, list[str]] = {dimension: [] for dimension in field.dimensions}
    for use in observed.uses:
        for dimension in observed.varying(use.entry):
            explained[dimension].append(use.column)
    long = [d for d, length in zip(field.dimensions, field.shape, strict=True) if length > 1]
    for axis, dimension in enumerate(field.dimensions):
        if columns := explained[dimension]:
            observed.meanings.setdefault(dimension, f"{', '.join(dict.fromkeys(columns))} along it")
            continue
        counts = len(long) == 1 and not _KINDS.search(dimension.lower())
        counts |= "time" in dimension.lower() or bool(request.options.predicted)
        stated = observed.stated(dimension) == ""
        if counts or stated or not has_several(observed.used.reshape(field.shape), axis):
            observed.meanings.setdefault(dimension, "it counts observations")
        else:
            observed.doubt(dimension, unexplained(field.name, dimension, field.shape[axis]))


def has_several(used: np.ndarray, axis: int) -> bool:
    return bool((used.sum(axis=axis) > 1).any())


def unexplained(name: str, dimension: str, length: int) -> str:
    return (
        f"'{name}' has {length} values along '{dimension}', and nothing says how they differ, so "
        "all count as observations of the same thing. Keep only one in the file, or name the "
        f"variable that gives their levels in observations.columns. If they are alike, set "
        f"{setting(dimension, '')}"
    )

"""Where in its cell a variable lies, on grids whose staggered points differ only by name."""

import re

from hpcpf.formats.states.catalogue import Entry

CENTRE, X_FACE, Y_FACE, CORNER = "centre", "x face", "y face", "corner"
#: From the centre, in cells along the last two dimensions, as NEMO, POP and CICE have them.
_OFFSETS = {CENTRE: (0.0, 0.0), X_FACE: (0.0, 0.5), Y_FACE: (0.5, 0.0), CORNER: (0.5, 0.5)}
#: Latitudes and masks in NEMO, POP, CICE, HYCOM, MOM, ROMS and MITgcm, in lower case.
_NAMES = {
    CENTRE: r"gphit|[tp]lat|geolat(_t)?|y_t|\w+_rho|yc|nav_lat_grid_t|wet|hfacc|maskc",
    X_FACE: r"gphiu|elat|geolat_e|y_e|\w+_u|yu|hfacw|maskw",
    Y_FACE: r"gphiv|[nv]lat|geolat_n|y_n|\w+_v|yv|hfacs|masks",
    CORNER: r"gphif|[uq]lat|geolat_c|y_c|\w+_psi|yg",
}
#: On these grids both components of a velocity lie at the corner. HYCOM's `ulat` is a face.
_B_GRID = re.compile(r"ulat|geolat_c|y_c")
#: The variables of POP and CICE.
_OWN = {
    X_FACE: r"[uv]velE",
    Y_FACE: r"[uv]velN",
    CORNER: r"(?i)[uv](vel|btrop)(_\w+)?",
    CENTRE: r"[av]icen|vsnon|Tsfcn|[qs](ice|sno)\d+|(TEMP|SALT|PSURF)_(CUR|OLD)",
}
_VELOCITY = re.compile(r"([uv])(?:o|oce|os|vel|velocity|_?bar|1|2)?|s?s([uv])")
_GRID_LOC = {"11": CENTRE, "21": X_FACE, "12": Y_FACE, "22": CORNER}


def point_of(name: str) -> str:
    """Where the latitude or the mask with this name lies, or nothing if the name does not tell."""
    return next((point for point, names in _NAMES.items() if re.fullmatch(names, name.lower())), "")


def nemo_point(variable: Entry) -> str:
    """`u` or `v` for the velocities of NEMO's restart files, which place tracers alone."""
    found = re.fullmatch(
        r"([uv])(?:[nbuv]|[uv]_[nb]|_ice|b2_b|b2_i_b|n_bf|tau_b)|ss([uv])_m", variable.name
    )
    return (found[1] or found[2]) if found and not variable.text("coordinates") else ""


def preference(latitude: Entry, variable: Entry) -> int:
    """A sort key for latitudes on one grid, with those of the variable's own points first."""
    name, wanted = latitude.name.lower(), _wanted(variable)
    point = point_of(name)
    if name == "clat":  # in WRF, that of the computational grid
        return 3
    if not point and latitude.files[0] is variable.files[0]:
        return 0
    if point in wanted and (point != CORNER or _B_GRID.fullmatch(name)):
        return wanted.index(point)
    if point in ("", CENTRE):
        return 0 if wanted == [CENTRE] else 2
    return 3


def own_point(variable: Entry) -> str:
    """Where a variable of POP or CICE lies, or nothing for any other."""
    if found := _GRID_LOC.get(variable.text("grid_loc")[1:3]):
        return found
    return next((point for point, names in _OWN.items() if re.fullmatch(names, variable.name)), "")


def steps_from(latitude: Entry, variable: Entry) -> tuple[float, ...]:
    """How far the variable lies from the only points that its files give, if that is known."""
    name, here, there = latitude.name.lower(), CENTRE, CENTRE
    if len(latitude.long) != 2:
        return ()
    if re.match("nav_lat|gphi", name) and (letter := nemo_point(variable)):
        there = X_FACE if letter == "u" else Y_FACE
        here = point_of(name) or CENTRE
    elif name in ("tlat", "ulat") and own_point(variable):
        here, there = point_of(name), own_point(variable)
    steps = tuple(b - a for a, b in zip(_OFFSETS[here], _OFFSETS[there], strict=True))
    return steps if any(steps) else ()


def _wanted(variable: Entry) -> list[str]:
    """The points that it may lie at, the likeliest first."""
    own, stagger = own_point(variable), variable.text("stagger").lower()
    found = _VELOCITY.fullmatch(variable.name.lower())
    letter = nemo_point(variable) or ((found[1] or found[2]) if found else "")
    faces = {"u": [X_FACE], "x": [X_FACE], "v": [Y_FACE], "y": [Y_FACE]}
    if own and not (own == CORNER and letter):
        return [own]
    if own:  # MITgcm's velocities have these names too
        return [CORNER, *faces[letter]]
    return [*faces[stagger or letter], CORNER] if (stagger or letter) in faces else [CENTRE]

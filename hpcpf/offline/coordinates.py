"""Reading a prior in the coordinates that its observations have, where it offers a choice.

A projected grid stays on its plane if the observations have x and y, and else goes on the Earth.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from hpcpf.errors import InputError
from hpcpf.formats.clock import Clock
from hpcpf.formats.netcdf import role_by
from hpcpf.formats.observations.formats import read_sets
from hpcpf.formats.observations.request import Request
from hpcpf.formats.states.datasets import MemberDataset, is_dataset
from hpcpf.formats.states.mappings import NONE
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings, Reading
from hpcpf.geometry.layout import Layout
from hpcpf.observations.options import SetOptions
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.analysis import AnalysisSettings

Keys = TypeVar("Keys", bound=Reading)
Members = TypeVar("Members", MemberFiles, MemberDataset)


def suited(
    prior: Keys,
    describe: Callable[[Keys], Members],
    sets: Sequence[SetOptions],
    comm: Communicator,
    columns: Mapping[str, Any] | None = None,
    cycling: bool = False,
) -> tuple[Keys, Members]:
    """The keys under which these `sets` of observations can be read, and the members under them."""

    def problem(layout: Layout, clock: Clock | None) -> str:
        try:
            read_sets([Request(layout, each, cycling, clock) for each in sets], columns, comm, True)
        except InputError as error:
            return str(error)
        return ""

    members = comm.together(lambda: describe(prior))
    own = members.description
    if not (own and own.catalogue.alternative and sets):
        return prior, members
    if not (first := problem(own.layout, members.clock)):
        return prior, members
    changed = replace(prior, **own.catalogue.alternative)
    about_places = "latitude" in first or any(f"'{name}'" in first for name in own.layout.names)
    try:
        others = comm.together(lambda: describe(changed))
    except InputError:
        if about_places and changed.projection:
            raise
        return prior, members
    assert others.description is not None
    layout = others.description.layout
    second = problem(layout, others.clock)
    if second and (not about_places or any(f"'{name}'" in second for name in layout.names)):
        return prior, members
    return changed, others


def along_rotated_axes(members: MemberFiles) -> PriorSettings | None:
    """The keys that keep a grid about a rotated pole in its own coordinates, if it is one."""
    prior, axes = members.settings, members.description and members.description.rotated_axes
    if not axes or prior.projection or prior.coordinates:
        return None
    return replace(prior, coordinates=axes, projection=NONE)


def suited_dataset(
    settings: AnalysisSettings, states: Any, names: Any, comm: Communicator, columns: Any
) -> AnalysisSettings:
    """`suited`, for the arguments of `hpcpf.analyse`. A Dataset with latitudes has no choice."""
    if not is_dataset(states) or not isinstance(names, Sequence | None):
        return settings
    labels = ((str(n), v.attrs) for n, v in states.variables.items() if v.ndim)
    if any(role_by("", str(own.get("units")), "") or name == "lat" for name, own in labels):
        return settings

    def describe(prior: Reading) -> MemberDataset:
        return MemberDataset(states, names, prior, settings.variables)

    prior, _ = suited(settings.prior, describe, settings.observations.each, comm, columns)
    return replace(settings, prior=prior)

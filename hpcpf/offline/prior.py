"""Reading a prior's files, and placing the observations on its grid."""

import math
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpcpf.engine.streaming import STREAMED_VALUES
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.stored import StoredEnsemble
from hpcpf.errors import InputError
from hpcpf.filters.traits import Trait
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.geometry.space import Sphere
from hpcpf.intake.placed import PlacedObservations
from hpcpf.offline.analysis import place
from hpcpf.offline.coordinates import along_rotated_axes, suited
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.analysis import AnalysisSettings
from hpcpf.settings.resources import Streaming, require_memory_for_analysis


def read_prior(
    settings: AnalysisSettings,
    comm: Communicator,
    show: Callable[[MemberFiles], None] = lambda members: None,
    scratch: Path | None = None,
) -> tuple[MemberFiles, Ensemble, PlacedObservations]:
    """`show` gets the members before the observations are read.

    A large ensemble is kept in a file at `scratch`, if its analysis can be streamed.
    """
    assert isinstance(settings.prior, PriorSettings)
    prior, members = suited(
        settings.prior,
        lambda keys: MemberFiles(keys, settings.variables),
        settings.observations.each,
        comm,
    )
    if prior.projection != settings.prior.projection:
        _check_radius(settings, members)
    copies = settings.choices["filter"].instance.copies[0]
    settings.require_suitable(members.count)
    streams = _can_stream(settings) and not members.layout.has_directions
    near = (scratch or Path(tempfile.gettempdir())) if streams else None
    ensemble = ensemble_for(members, copies, near, comm)
    if ensemble.is_streamed:
        streaming_of(settings, members).require_memory(comm)
    layout = members.read(ensemble)
    show(members)
    settings.require_suitable(members.count, layout)
    try:
        given = place(settings, layout, members.clock, comm, for_all=False)
    except InputError:
        # The observations may come in a rotated grid's own coordinates.
        if rotated := along_rotated_axes(members):
            with suppress(InputError):
                return read_prior(replace(settings, prior=rotated), comm, show, scratch)
        raise
    return members, ensemble, given


def ensemble_for(
    members: MemberFiles, copies: int, scratch: Path | None, comm: Communicator
) -> Ensemble:
    """Room to read the members into. Large ones go to a file near `scratch`, if that is given."""
    size = members.layout.state_size
    if scratch and members.count * size > STREAMED_VALUES and not members.in_one_file:
        return StoredEnsemble(comm, members.count, size, members.precision(comm), scratch)
    require_memory_for_analysis(members.count, size, copies, comm)
    return Ensemble(comm, members.count, size)


def streaming_of(settings: AnalysisSettings, members: MemberFiles) -> Streaming:
    inflates = "inflation" in settings.choices["filter"].instance.estimated
    return Streaming(members.count, members.layout.state_size, inflates)


def _check_radius(settings: AnalysisSettings, members: MemberFiles) -> None:
    """For a projected grid that has been put on the Earth unasked."""
    radius = getattr(settings.choices["filter"].instance, "radius", 0.0) or 0.0
    if members.description and math.pi * Sphere.RADIUS < radius < math.inf:
        members.description.account.doubt(
            members.layout.variables[0],
            "radius",
            f"the observations have latitudes, so filter.radius = {radius:g} is in kilometres, and "
            'not in the units of the grid. If that is meant, set prior.projection = "file"',
        )


def _can_stream(settings: AnalysisSettings) -> bool:
    hindered = settings.choices["operator"].instance.sample or settings.observations.error_length
    return Trait.STREAMS in settings.choices["filter"].instance.traits and not hindered

"""Doubts about the noise that the first members are to get."""

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.plateaus import doubtful_land
from hpcpf.kernels.arrays import Mask
from hpcpf.models.error import ModelError
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.ensemble import SPREAD, EnsembleSettings
from hpcpf.settings.experiment import Experiment


def noise_warnings(
    settings: EnsembleSettings, error: ModelError, members: MemberFiles, forced: bool = False
) -> list[str]:
    """Members are `forced` apart if each has its own perturbed forcing."""
    if not settings.is_careful:
        return []
    layout, warnings = members.layout, []
    noisy = [layout[name] for name in settings.noisy(layout)]
    if not (noisy or forced) and settings.size > members.count:
        warnings.append(
            f"{SPREAD} is 0, so the copies of a member all start from the same state. Only "
            "parameters, model error or the model's own random numbers can part them"
        )
    described = any(field.sources and field.points.size > 1 for field in noisy)
    if described and not (error.is_ours or error.distance or error.sample):
        warnings.append(
            "the first ensemble's noise is white, so a model will soon damp it, and an observation "
            "tells nothing of its neighbours. Set model_error.distance or model_error.sample, with "
            'kind = "none" if the model is to have no error'
        )
    one_number = isinstance(settings.initial_spread, float) and not settings.sample_factor
    if one_number and len({field.units for field in noisy}) > 1:
        warnings.append(
            f"{SPREAD} is {settings.initial_spread:g} for all variables, though their units "
            f"differ. Give a table, as in {{ {noisy[0].name} = {settings.initial_spread:g} }}"
        )
    return warnings


def land_of_first_state(experiment: Experiment) -> tuple[Mask | None, list[str]]:
    """`doubtful_land` for a model whose grid describes a dataset, such as its restart."""
    settings, layout = experiment.ensemble, experiment.layout
    described = [name for name in settings.noisy(layout) if layout[name].sources]
    if not (settings.is_careful and settings.initial == "perturbed" and described):
        return None, []
    first = Ensemble(Communicator(), 1, layout.state_size)
    first.states[:] = experiment.first_state
    return doubtful_land(first, layout, described, experiment.variables, lambda _: "initial_state")

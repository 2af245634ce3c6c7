"""How much memory and disk an experiment needs, found before anything is allocated."""

import socket
from dataclasses import dataclass

from hpcpf.errors import InputError
from hpcpf.filters.shared_options import LAG
from hpcpf.filters.traits import is_built_in
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.memory import available_memory
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.checkpoints import KEPT

#: Python with NumPy, Numba, FFTW, MPI and netCDF loaded
_PROGRAM_BYTES = 230 * 10**6
#: whole states that a rank needs beside its particles: transforms, spectra, the truth, tile lists
_WORK_STATES = 40
_SCORES, _KEPT_OF_FORECAST = 32, 9


def memory_per_rank(experiment: Experiment, ranks: int) -> int:
    """The peak on the busiest rank: its particles, their transpose and their predictions."""
    if not experiment.layout.state_size:  # a program's, whose files have not been read
        return 0
    grid, count = experiment.layout, experiment.ensemble.size
    share = max(-(-count // ranks), experiment.block)
    states, predictions = experiment.filter.copies
    if experiment.prior:
        states += 1  # the last analysis is kept, to stop with if a program fails
    states += 3 * LAG.of(experiment.filter)  # the past, its analysis, and the next past
    values = int(
        share * (states * grid.state_size + predictions * experiment.observations_per_cycle)
    )
    values += _WORK_STATES * grid.state_size + 16 * count + _SCORES * experiment.run.cycles
    values += sum(error.files.values for error in experiment.errors)
    if smoother := experiment.smoother:  # its record, that again for a checkpoint, and its paths
        kept = 3 * share + 2 * smoother.count(count, grid.state_size)
        values += kept * (experiment.run.cycles + 1) * (grid.state_size + 2)
    values += _of_forecasts(experiment, share)
    workspace = experiment.filter.workspace  # a user's own may count on a `Grid`
    seen = grid if is_built_in(workspace) else grid.grid or grid
    return _PROGRAM_BYTES + 8 * int(values + workspace(seen, count, ranks))


def _of_forecasts(experiment: Experiment, share: int) -> int:
    """Those under way, before and after a cycle, and the root's record of all."""
    if not experiment.leads:
        return 0
    states = 2 * _under_way(experiment) * share * experiment.layout.state_size
    met = experiment.observations_per_cycle * experiment.run.cycles * (len(experiment.leads) + 1)
    return states + 3 * _KEPT_OF_FORECAST * met


def _under_way(experiment: Experiment) -> int:
    if not experiment.forecast:
        return 0
    ensembles = experiment.forecast.under_way(experiment.observations.every)
    return min(ensembles, experiment.run.cycles + 1)


def checkpoint_copy(experiment: Experiment, ranks: int) -> int:
    """What the busiest rank holds as well, while its thread writes a checkpoint."""
    if not (experiment.output.checkpoint_every or experiment.output.checkpoint_seconds):
        return 0  # the last one needs no copy
    share = -(-experiment.ensemble.size // ranks)
    ensembles = 1 + LAG.of(experiment.filter) + _under_way(experiment)
    return 8 * share * ensembles * experiment.layout.state_size


def has_room_for_checkpoint(experiment: Experiment, comm: Communicator, ranks_here: int) -> bool:
    """On the root's node. `ranks_here` are those of other runs too, or 0 if there are none."""
    ranks_here = ranks_here or ranks_on_this_node(comm)
    each = memory_per_rank(experiment, comm.size) + checkpoint_copy(experiment, comm.size)
    return comm.on_root(lambda: ranks_here * each <= available_memory(ranks_here))


def disk(experiment: Experiment, folders: int = 0) -> int:
    """`folders` are the bytes of all members' folders, if the model is a program."""
    every, cycles = experiment.output.fields_every, experiment.run.cycles
    copies = KEPT + 2  # with the checkpoint being written, and ensemble.nc
    lag = LAG.of(experiment.filter)
    fields = (5 if lag else 3) * (cycles // every) if every else 0
    states = (
        copies + (KEPT + 1) * (lag + _under_way(experiment))
    ) * experiment.ensemble.size + fields
    if experiment.smoother:
        states += (KEPT + 2) * (cycles + 1) * experiment.ensemble.size
    ours = 8 * (states * experiment.layout.state_size + _SCORES * cycles)
    return ours + (KEPT + 2) * folders  # with the forecast before, and the one under way


def require_memory(experiment: Experiment, ranks: int, ranks_here: int) -> None:
    """Refuse a run of which `ranks_here` ranks do not fit on this node."""
    needed, available = (
        ranks_here * memory_per_rank(experiment, ranks),
        available_memory(ranks_here),
    )
    if needed > available:
        raise InputError(
            f"{experiment.ensemble.size:,} particles of {experiment.layout.state_size:,} "
            f"variables over {experiment.run.cycles:,} cycles need about {in_units(needed)} of "
            f"memory on this node, which allows this job {in_units(available)}. Lower "
            "ensemble.size, model.size or run.cycles, or spread the ranks over more nodes."
        )


def ranks_on_this_node(comm: Communicator) -> int:
    return comm.all_texts(socket.gethostname()).count(socket.gethostname())


def require_memory_for_job(experiment: Experiment, comm: Communicator) -> None:
    """Check the root's node, whose ranks have the most particles."""
    neighbours = ranks_on_this_node(comm)
    comm.on_root(lambda: require_memory(experiment, comm.size, neighbours))


@dataclass(frozen=True)
class Streaming:
    """What a streamed analysis of so many members, each of `size` values, needs."""

    members: int
    size: int
    #: whether it estimates an inflation, which is kept for each element
    inflates: bool

    def memory_per_rank(self, ranks: int, observations: int = 0) -> int:
        """The bytes for each value and observation are fitted to drivers/benchmark_analysis.py."""
        for_value = 10 + (10 + 32 / ranks if self.inflates else 0)
        for_observation = 700 + self.members * (60 if self.inflates else 20)
        return int(_PROGRAM_BYTES + for_value * self.size + for_observation * observations / ranks)

    def disk(self, bytes_per_value: int) -> int:
        """Its scratch files. With an inflation, the analysis waits in a second, in float64."""
        return self.members * self.size * (bytes_per_value + 8 * self.inflates)

    def require_memory(self, comm: Communicator) -> None:
        _require_for_members(self.members, self.size, self.memory_per_rank(comm.size), comm)


def require_memory_for_analysis(members: int, size: int, copies: float, comm: Communicator) -> None:
    values = (-(-members // comm.size) * copies + _WORK_STATES / 4) * size
    _require_for_members(members, size, _PROGRAM_BYTES + 8 * values, comm)


def _require_for_members(members: int, size: int, per_rank: float, comm: Communicator) -> None:
    neighbours = ranks_on_this_node(comm)

    def check() -> None:
        if (needed := neighbours * per_rank) > (available := available_memory(neighbours)):
            raise InputError(
                f"{members:,} members of {size:,} values need about {in_units(needed)} of memory "
                f"on this node, which allows this job {in_units(available)}. Analyse fewer "
                "variables, or spread the ranks over more nodes."
            )

    comm.on_root(check)


def in_units(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"

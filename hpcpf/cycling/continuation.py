"""First members that an earlier run has left: their parameters and weights go on with them."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcpf.engine.perturbation import shared_weights
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.netcdf import open_input
from hpcpf.kernels.arrays import Array
from hpcpf.models.parameters import Parameters
from hpcpf.programs.origins import Origin
from hpcpf.settings.experiment import Experiment
from hpcpf.storage.folder import RunFolder

_PREFIX = "parameter_"


@dataclass(frozen=True)
class EarlierRun:
    """What an ensemble.nc holds of the members, beside their states."""

    path: Path
    parameters: dict[str, Array]
    #: absent if they are read with the states
    log_weights: Array | None = None

    @classmethod
    def of_file(cls, path: Path, dimension: str) -> "EarlierRun":
        return cls(path, _read(path, dimension)[0])

    @classmethod
    def of_folders(cls, origins: Sequence[Origin]) -> "EarlierRun | None":
        """If a program's first members are those in which a run has ended."""
        folders = [(origin.folder or origin.files[0].parent).absolute() for origin in origins]
        run = RunFolder(folders[0].parents[1])
        found = [re.fullmatch(r"member_(\d+)", folder.name) for folder in folders]
        ours = run.workspace_mark.exists() and run.ensemble.exists()
        if not ours or not all(found) or any(f.parent != run.workspace for f in folders):
            return None
        parameters, log_weights = _read(run.ensemble, "realization")
        numbers = np.array([int(match[1]) - 1 for match in found if match])
        if log_weights is None or numbers.max() >= len(log_weights):
            return None
        chosen = {name: values[numbers] for name, values in parameters.items()}
        return cls(run.ensemble, chosen, log_weights[numbers])

    def check(self, experiment: Experiment) -> list[str]:
        """Refuse values outside the experiment's bounds. Returns warnings."""
        estimated = experiment.parameters.each
        for name in self.parameters.keys() & estimated.keys():
            values, low, high = (
                self.parameters[name],
                estimated[name].minimum,
                estimated[name].maximum,
            )
            if not ((low < values) & (values < high)).all():
                raise InputError(
                    f"{self.path}: {_PREFIX}{name} has values that are missing, or outside the "
                    f"bounds {low:g} and {high:g} of parameters.{name}. Widen those, or remove "
                    "that variable."
                )
        warnings = [
            f"{self.path} has estimates of the parameter {name}, which this run does not use. Add "
            f"[parameters.{name}] to go on from them"
            for name in sorted(self.parameters.keys() - estimated.keys())
        ]
        if experiment.model_error.kind != "none" and self._seed() == experiment.seed:
            warnings.append(
                f"{self.path} is from a run with the same seed, so each member gets that run's "
                "model error over again. Set another seed, or go on with --resume"
            )
        return warnings

    def hand_on(self, ensemble: Ensemble, parameters: Parameters) -> None:
        """Parameters that it lacks keep the values that were drawn, as do further members."""
        for column, name in enumerate(parameters.each):
            if name in self.parameters:
                values = self.parameters[name][: ensemble.size]
                ensemble.parameters[: len(values), column] = values
        if self.log_weights is not None and np.ptp(self.log_weights):
            ensemble.reweight(shared_weights(self.log_weights, ensemble.size))

    def _seed(self) -> int | None:
        """That of the run whose folder the file lies in, if any."""
        run = RunFolder(self.path.parent)
        try:
            tables = tomllib.loads(run.config.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None
        return tables.get("seed") if self.path == run.ensemble and "model" in tables else None


def _read(path: Path, dimension: str) -> tuple[dict[str, Array], Array | None]:
    """The parameters and the log weights, if hpcpf wrote the file."""
    with open_input(path) as file:
        if "format_version" not in file.ncattrs():
            return {}, None
        along = {
            name: np.ma.filled(variable[:].astype(float), np.nan)
            for name, variable in file.variables.items()
            if variable.dimensions == (dimension,) and name.startswith((_PREFIX, "log_weight"))
        }
    log_weights = along.pop("log_weight", None)
    return {name.removeprefix(_PREFIX): values for name, values in along.items()}, log_weights

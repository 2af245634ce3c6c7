"""The layout of a run's folder."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.storage.files import reason

FIGURES = ("maps", "scores", "rank_histogram", "ess")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.toml"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def diagnostics(self) -> Path:
        return self.path / "diagnostics.nc"

    @property
    def ensemble(self) -> Path:
        return self.path / "ensemble.nc"

    def fields(self, first_cycle: int) -> Path:
        return self.path / "fields" / f"cycle_{first_cycle:09d}.nc"

    def all_fields(self) -> list[Path]:
        return sorted(self.path.glob("fields/cycle_" + "[0-9]" * 9 + ".nc"))

    def figure(self, name: str) -> Path:
        return self.path / "figures" / f"{name}.png"

    def contents(self) -> list[Path]:
        """The files here that a run would write. Any others are the user's."""
        names = [self.summary, self.config, self.diagnostics, self.ensemble]
        names += [*self.all_fields(), *map(self.figure, FIGURES)]
        return [path for path in names if path.exists()]

    def prepare(self, overwrite: bool) -> None:
        """Make the folder ready for a new run."""
        try:
            if (old := self.contents()) and not overwrite:
                raise InputError(
                    f"{self.path} already holds a run ({old[0].name}). Choose another folder with "
                    "-o, or replace that run with --overwrite."
                )
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
            for path in old:
                path.unlink()
        except OSError as error:
            raise InputError(
                f"cannot use {self.path} as the run's folder: {reason(error)}. Choose another "
                "with -o."
            ) from error

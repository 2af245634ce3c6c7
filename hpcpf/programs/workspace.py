"""The members' folders within a run's.

A program runs in ``members/member_001``, which is a fresh copy each time. After a good run that
folder becomes ``members/.forecasts/member_001/STEP``, and never changes again. So a member is
retried, or replaced by another, by copying from there. *Slot* 0 is a twin's truth.
"""

import os
import tempfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.formats.paths import expand
from hpcpf.programs.links import follow_renaming, real, settle_links
from hpcpf.programs.origins import Origin
from hpcpf.programs.settings import FirstMembers
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.names import RUN_DEPTH, require_room
from hpcpf.storage.trees import copy_file, copy_tree, entries, remove_tree


def name_of(slot: int) -> str:
    return f"member_{slot:03d}" if slot else "truth"


class Workspace:
    def __init__(
        self, run: RunFolder, prior: FirstMembers, members: Sequence[Origin], truth: Origin | None
    ) -> None:
        self.run, self.prior = RunFolder(run.path.absolute()), prior
        self.origins = dict(enumerate(members, 1)) | ({0: truth} if truth else {})
        self._originals = {real(origin.path) for origin in self.origins.values()}
        #: while a copy of the ensemble runs on, the folder among the `forecasts` that holds its own
        self.shelf = ""

    def folder(self, slot: int) -> Path:
        return self.run.workspace / name_of(slot)

    def log(self, slot: int) -> Path:
        return self.run.workspace / f"{name_of(slot)}.log"

    def of_rank(self, rank: int) -> Path:
        """Where that rank's coupled program runs. Its log lies beside."""
        return self.run.workspace / f"rank_{rank:03d}"

    def forecast(self, slot: int, step: int) -> Path:
        return self.forecasts / self.shelf / name_of(slot) / str(step)

    @property
    def forecasts(self) -> Path:
        return self.run.workspace / ".forecasts"

    @property
    def finished(self) -> Path:
        """Where the folders of a finished run wait while it is being extended."""
        return self.run.workspace / ".finished"

    def require_apart(self) -> None:
        """Refuse a run's folder that overlaps the user's members or other files of theirs."""
        ours, work = self.run.path.resolve(), self.run.workspace.resolve()
        for origin in self.origins.values():
            names = [name for name, _ in entries(origin.folder)] if origin.folder else origin.names
            require_room(ours, RUN_DEPTH + max(len(os.fsencode(name)) for name in names))
            if ours.is_relative_to(origin.path.resolve()) or origin.path.resolve().is_relative_to(
                work
            ):
                raise InputError(
                    f"the members' working folders, in {work}, would overlap the input "
                    f"{origin.path}. Choose another folder with -o."
                )
        if work.exists() and not self.run.workspace_mark.exists() and any(work.iterdir()):
            raise InputError(
                f"{work} is where the members would run, but it holds files that hpcpf did not "
                "write. Choose another folder with -o."
            )

    def empty(self, spared: Collection[Path] = ()) -> None:
        self.run.workspace.mkdir(exist_ok=True)
        self.run.workspace_mark.touch()
        for path in set(self.run.workspace.iterdir()) - {self.run.workspace_mark, *spared}:
            remove_tree(path)

    def set_finished_aside(self) -> None:
        """Any that a killed job has left aside are the true ones."""
        home = self.run.workspace
        if home.exists() and not self.finished.exists():
            draft = Path(tempfile.mkdtemp(dir=home))
            for slot in self.origins:
                if (folder := self.folder(slot)).exists():
                    folder.rename(draft / folder.name)
            draft.rename(self.finished)
        self.empty(spared=[self.finished])

    def put_finished_back(self) -> None:
        """A folder in their way is that of a member that has failed."""
        if self.finished.exists():
            with suppress(OSError):  # another failure has come first
                for kept in self.finished.iterdir():
                    home = self.finished.parent / kept.name
                    if home.exists():
                        home.rename(home.with_name(f"{home.name}.failed"))
                    kept.rename(home)
                self.finished.rmdir()
                remove_tree(self.forecasts)

    def fill(self, slot: int, ancestor: int, step: int) -> list[Path]:
        """Give `slot` the files that `ancestor` had after `step`. Returns the state's files."""
        folder, origin, own = self.folder(slot), self.origins[ancestor], self.origins[slot]
        remove_tree(folder)
        if step:
            copy_tree(self.forecast(ancestor, step), folder)
            settle_links(folder, self.run, name_of(ancestor), self._originals)
        else:
            origin.copy_to(folder)
        if not own.folder and own.names != origin.names:
            (folder / origin.names[0]).replace(folder / own.names[0])
            follow_renaming(folder, origin.names[0], own.names[0])
        paths = self.state_files(slot)
        for path in paths:  # the program may have made it a link to somewhere else
            if not (end := path.resolve()).is_relative_to(folder.resolve()):
                if not path.parent.resolve().is_relative_to(folder.resolve()):
                    raise InputError(f"{path} lies outside the member's folder, at {end}")
                path.unlink()
                copy_file(end, path)
        return paths

    def state_files(
        self, slot: int, stale: int | None = None, folder: Path | None = None
    ) -> list[Path]:
        """The files that hold the state, in the slot's own folder unless another is given.

        A pattern is matched anew each time, since a restart file's name may hold its date. If it
        matches too many, those whose modification time is still `stale` are old restarts, and are
        removed.
        """
        folder, origin = folder or self.folder(slot), self.origins[slot]
        paths = [folder / name for name in origin.names]
        if origin.folder and origin.names != list(self.prior.files):
            try:
                paths = expand([str(folder / name) for name in self.prior.files], "prior.files")
            except InputError:
                paths = []
            fresh = [path for path in paths if path.stat().st_mtime_ns != stale]
            if len(fresh) == len(origin.names):
                for path in set(paths) - set(fresh):
                    path.unlink()
                paths = fresh
        if len(paths) != len(origin.names):
            raise InputError(
                f"prior.files matches {len(paths)} of its files, and should match "
                f"{len(origin.names)}, as at the start"
            )
        for path in paths:
            if not path.is_file():
                raise InputError(f"{path.relative_to(folder)} is missing")
        return paths

    def discard(self, slot: int, patterns: Sequence[str], spared: Collection[Path]) -> None:
        folder = self.folder(slot)
        for path in [path for pattern in patterns for path in folder.glob(pattern)]:
            inside = path.parent.resolve().is_relative_to(folder.resolve())
            if inside and not any(file.is_relative_to(path) for file in spared):
                remove_tree(path)

    def remove(self, slot: int, names: Sequence[str]) -> None:
        """Files that the program is about to write."""
        folder = self.folder(slot)
        for path in (folder / name for name in names):
            if not (end := path.parent.resolve()).is_relative_to(folder.resolve()):
                raise InputError(f"{path} lies outside the member's folder, in {end}")
            path.unlink(missing_ok=True)

    def keep(self, slot: int, step: int) -> None:
        """Store the slot's folder as its good forecast to `step`."""
        target = self.forecast(slot, step)
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_tree(target)
        settle_links(self.folder(slot), self.run, name_of(slot), self._originals)
        self.folder(slot).rename(target)

    def forget(self, slot: int, kept: Collection[int]) -> None:
        """Remove the slot's forecasts, except those to the steps in `kept`."""
        home = self.forecast(slot, 0).parent
        if not home.exists():
            return
        for name in set(os.listdir(home)) - set(map(str, kept)):
            remove_tree(home / name)

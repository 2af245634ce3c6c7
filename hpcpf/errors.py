"""Failures that reach the user as one message and an exit status, with no traceback."""

import os
import traceback
from contextlib import suppress
from types import TracebackType
from typing import ClassVar

#: Ends a message about a file that a setting names, and that was not found.
RELATIVE_PATHS = "A relative path in a TOML file starts at that file's folder."


class HpcpfError(Exception):
    """A failure whose message says what happened and what to do about it."""

    status = 1


class InputError(HpcpfError):
    """The command line, a setting or a file is wrong."""

    status = 2


class RunError(HpcpfError):
    """A run that started well cannot go on."""


class DivergenceError(RunError):
    """The numbers have gone wrong, and would again with the same settings. All ranks raise it."""


class ZeroWeightsError(DivergenceError):
    """No particle has any weight left."""


class SolverError(DivergenceError):
    """The same, in one particle or site, of which the other ranks know nothing."""


class MemberError(RunError):
    """A model that is a program has failed for too many members. All ranks raise it."""


class Stopped(HpcpfError):
    """A run has ended early, as asked, and left a checkpoint."""

    status = 75


def is_raised_by_all(error: BaseException) -> bool:
    """Whether every rank raises it at the same point, so that they can still work together."""
    return type(error) in (DivergenceError, ZeroWeightsError, MemberError, Stopped)


class ForcingGap(InputError):
    """It is met within a user's model, and is no fault of that."""


class PluginErrors:
    """A context that turns an exception in someone's own code into one message.

    The message names the deepest line of their `file` that was running. If their code changes the
    current folder, that holds for their code alone.
    """

    #: by file, the folder that its code has moved to
    _folders: ClassVar[dict[str, str]] = {}

    def __init__(self, what: str, file: str, kind: type[HpcpfError] = RunError) -> None:
        self.what, self.file, self.kind = what, file, kind
        self._depth = 0

    def __enter__(self) -> None:
        """It is cheap to enter it again from within, as for each of many blocks of particles."""
        self._depth += 1
        if self._depth > 1:
            return
        self._ours = _current_folder()
        if self.file in self._folders:
            with suppress(OSError):
                os.chdir(self._folders[self.file])

    def __exit__(self, _: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._depth -= 1
        if not self._depth:
            self._return_to_our_folder()
        if not isinstance(error, Exception | SystemExit) or isinstance(
            error, MemoryError | ForcingGap
        ):
            return
        frames = [frame for frame in traceback.extract_tb(trace) if frame.filename == self.file]
        if isinstance(error, HpcpfError) and not (frames and isinstance(error, InputError)):
            return
        place = f"{self.file}, line {frames[-1].lineno}" if frames else self.file
        cause = str(error) if isinstance(error, HpcpfError) else f"{type(error).__name__}: {error}"
        raise self.kind(
            f"{self.what} failed in {place}: {cause.rstrip('.')}. HPCPF_TRACEBACK=1 shows more."
        ) from error

    def _return_to_our_folder(self) -> None:
        if self._ours and (now := _current_folder()) != self._ours:
            self._folders[self.file] = now
            os.chdir(self._ours)
        else:
            self._folders.pop(self.file, None)


def _current_folder() -> str:
    """Nothing if it has been removed."""
    try:
        return os.getcwd()
    except OSError:
        return ""

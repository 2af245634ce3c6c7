"""Failures that reach the user as one message and an exit status, with no traceback."""


class HpcpfError(Exception):
    """A failure whose message says what happened and what to do about it."""

    status = 1


class InputError(HpcpfError):
    """The command line, a setting or a file is wrong."""

    status = 2


class RunError(HpcpfError):
    """A run that started well cannot go on."""


class Stopped(HpcpfError):
    """A run has ended early, as asked, and left a checkpoint."""

    status = 75

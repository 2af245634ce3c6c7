"""The entry point: from arguments to a command, and from any failure to one message."""

import gc
import importlib
import os
import re
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from hpcpf.cli import commands
from hpcpf.cli.arguments import parser
from hpcpf.errors import HpcpfError, Stopped
from hpcpf.parallel import exits, launcher, signals

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    started = time.perf_counter()
    launcher.limit_threads()
    launcher.keep_freed_memory()
    argv = sys.argv[1:] if argv is None else argv
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a batch job's locale may be ASCII
    with ExitStack() as guards:
        return _command(argv, started, guards)


def _command(argv: Sequence[str], started: float, guards: ExitStack) -> int:
    launch, world, speaker = launcher.detect(), None, 0
    try:
        arguments = parser(silent=launch.rank > 0).parse_args(argv)
        own_code = _may_name_own_code(arguments)
        if own_code:
            guards.enter_context(exits.supervised(launch.rank))
        if arguments.command in commands.PARALLEL:
            listen = (
                signals.listen if arguments.command in ("run", "sweep", "fit") else lambda: None
            )
            listen()
            from hpcpf.parallel.world import World

            speaker = 0 if launch.counted else 1  # the first rank cannot know that it has company
            world = World()
            listen()
            if arguments.command != "doctor":
                _import_the_rest()
            if own_code:
                launcher.hide_from_children()
            guards.enter_context(exits.NoEarlyExit(launch.rank))
            commands.PARALLEL[arguments.command](arguments, world, started)
        elif launch.rank == 0:
            commands.SERIAL[arguments.command](arguments)
        sys.stdout.flush()
        return 0
    except Stopped as stop:  # all ranks stop together
        if launch.rank == 0:
            print(f"hpcpf: {stop}", flush=True)
        return stop.status
    except (Exception, KeyboardInterrupt) as error:
        status, message = _explain(error)
        if world is not None:
            if not isinstance(error, HpcpfError) and world.comm.size > 1:
                message = f"rank {world.comm.rank}: {message}"
            return world.fail(lambda: _say(message), status)
        if launch.rank == speaker:
            _say(message)
        else:
            time.sleep(2)  # some launchers kill the first rank as soon as another fails
        return status


def _import_the_rest() -> None:
    """Import with the garbage collector off: modules make many objects, and no garbage."""
    gc.disable()
    try:
        # From deep in our imports, Numba's hot loops straddle two chunks of Python's stack of
        # frames, and map and unmap one at every call.
        importlib.import_module("hpcpf.kernels.compiled")
        importlib.import_module("hpcpf.engine.engine")
    finally:
        gc.freeze()
        gc.enable()


def _may_name_own_code(arguments: Namespace) -> bool:
    """Guess, before the settings are parsed, whether they name a user's class as file.py:Class."""
    name = getattr(arguments, "experiment", "")
    if arguments.command == "forecast":
        name = os.path.join(arguments.run, "config.toml")
    texts = [name, *getattr(arguments, "overrides", ()), *getattr(arguments, "vary", ())]
    with suppress(OSError, ValueError):
        if os.path.isfile(name):
            with open(name, errors="replace") as file:
                texts.append(file.read(2**20).replace("\0", ""))
    return any(re.search(r"\w:[A-Za-z_]", text) for text in texts)


def _explain(error: BaseException) -> tuple[int, str]:
    if os.environ.get("HPCPF_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, HpcpfError):
        return error.status, str(error)
    if isinstance(error, KeyboardInterrupt):
        return _INTERRUPTED, "interrupted."
    if isinstance(error, MemoryError):
        return 1, "out of memory. Lower ensemble.size or model.size, or use more nodes."
    if isinstance(error, BrokenPipeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1, "the output was closed before the command ended."
    place = traceback.extract_tb(error.__traceback__)[-1]
    return 1, (
        f"unexpected {type(error).__name__} in {Path(place.filename).name}, line {place.lineno}: "
        f"{error}. Set HPCPF_TRACEBACK=1 to see how it arose."
    )


def _say(message: str) -> None:
    sys.stderr.write(f"hpcpf: error: {message}\n")
    sys.stderr.flush()

"""The commands' arguments."""

import argparse
from typing import Any, NoReturn

from hpcpf import __version__
from hpcpf.errors import InputError


def parser(silent: bool) -> argparse.ArgumentParser:
    """The parser. A `silent` one prints no help, which leaves that to the first rank."""

    class Parser(argparse.ArgumentParser):
        def __init__(self, **settings: Any) -> None:
            # An abbreviation would stop working when a longer flag arrives.
            super().__init__(allow_abbrev=False, **settings)

        def error(self, message: str) -> NoReturn:
            raise InputError(f"{message}. See '{self.prog} --help'.")

        def _print_message(self, message: str, file: Any = None) -> None:
            if not silent:
                super()._print_message(message, file)

    main = Parser(
        prog="hpcpf",
        description="MPI-parallel particle filters. Try: mpirun -n 2 hpcpf run smoke",
        epilog="Exit status: 0 done, 1 failure while running, 2 bad input, 75 stopped early "
        "with a checkpoint.",
    )
    main.add_argument("--version", action="version", version=f"hpcpf {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    run = command("run", "run an experiment")
    _add_experiment(run)
    run.add_argument("-o", "--output", metavar="DIR", help="the run's folder (default: runs/NAME)")
    old = run.add_mutually_exclusive_group()
    old.add_argument("--overwrite", action="store_true", help="replace a run in that folder")
    old.add_argument(
        "--resume", action="store_true", help="go on from its checkpoint, or start if it has none"
    )
    run.add_argument(
        "--progress",
        choices=("auto", "bar", "lines", "none"),
        default="auto",
        help="by default a bar on a terminal, and lines in a log file",
    )
    analyse = command("analyse", "make one analysis of ensemble files")
    _add_experiment(analyse, "CONFIG", "a TOML file with [prior], [observations] and [filter]")
    analyse.add_argument(
        "-o", "--output", metavar="DIR", help="for the results (default: runs/NAME)"
    )
    analyse.add_argument("--overwrite", action="store_true", help="replace results in that folder")
    check = command("check", "validate an experiment or a model, and estimate memory and disk")
    _add_experiment(check, meaning="a TOML file, a preset's name, or a model as file.py:Class")
    check.add_argument("--ranks", type=int, metavar="P", help="the number of ranks planned")
    command("list", "name the filters, models and presets").add_argument(
        "--json", action="store_true", help="print names only, as JSON"
    )
    command("show", "print a preset, to copy and edit").add_argument("preset", metavar="PRESET")
    command("plot", "draw the figures of runs into DIR/figures").add_argument(
        "folders", nargs="+", metavar="DIR"
    )
    command("doctor", "report the MPI library, the launcher, ranks and threads")
    return main


def _add_experiment(
    command: argparse.ArgumentParser,
    name: str = "EXPERIMENT",
    meaning: str = "a TOML file or a preset's name",
) -> None:
    command.add_argument("experiment", metavar=name, help=meaning)
    command.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help="change a setting, as in --set ensemble.size=64; may be repeated",
    )

"""The commands' arguments."""

import argparse
from typing import Any, NoReturn

from hpcpf import __version__
from hpcpf.errors import InputError

_RANKING_SCORES = (
    *(
        stage + name
        for name in ("crps", "rmse", "mse", "withheld_rms")
        for stage in ("", "forecast_")
    ),
    "innovation_rms",
)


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
    _add_sweep(command("sweep", "run an experiment over a grid of settings and seeds"))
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
    plot = command("plot", "draw runs or sweeps into DIR/figures, and compare several runs")
    plot.add_argument("folders", nargs="+", metavar="DIR")
    plot.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        help="for the comparison (default: the first run's figures)",
    )
    plot.add_argument("--variable", default="", metavar="NAME", help="by default the first")
    plot.add_argument(
        "--point",
        default="",
        metavar="Y,X",
        help="grid indices for the trajectory and the densities (default: the first of "
        "output.points, or the middle)",
    )
    command("doctor", "report the MPI library, the launcher, ranks and threads")
    return main


def _add_sweep(sweep: argparse.ArgumentParser) -> None:
    _add_experiment(sweep)
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=A,B,C",
        help="a key and its values; repeat it for a grid, and vary seed for confidence intervals",
    )
    sweep.add_argument("-o", "--output", metavar="DIR", help="(default: runs/NAME-sweep)")
    sweep.add_argument(
        "--score",
        type=str.lower,
        choices=_RANKING_SCORES,
        metavar="NAME",
        help=f"the least wins: {', '.join(_RANKING_SCORES)} (default in a twin: crps)",
    )
    sweep.add_argument(
        "--group-size", type=int, metavar="P", help="ranks for each run (default: as few as can be)"
    )
    sweep.add_argument("--part", metavar="I/N", help="do every Nth run from run I, counted from 0")
    old = sweep.add_mutually_exclusive_group()
    old.add_argument("--overwrite", action="store_true", help="remove that folder's runs first")
    old.add_argument("--resume", action="store_true", help="keep them and go on (the default)")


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

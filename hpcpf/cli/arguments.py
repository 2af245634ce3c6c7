"""The commands' arguments."""

import argparse
from typing import Any, NoReturn

from hpcpf.errors import InputError
from hpcpf.version import __version__

_RANKING_SCORES = (
    *(
        stage + name
        for name in ("crps", "rmse", "mse", "withheld_rms")
        for stage in ("", "forecast_")
    ),
    "verified_crps",
    "innovation_rms",
    "unscreened_rms",
    "log_evidence",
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
        description="Data assimilation with particle filters and ensemble Kalman filters, "
        "parallel with MPI. For a first small run, try: mpirun -n 2 hpcpf run smoke",
        epilog="Exit status: 0 done, 1 failure while running, 2 bad input, 75 stopped early "
        "with a checkpoint.",
    )
    main.add_argument("--version", action="version", version=f"hpcpf {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    _add_run(command("run", "run an experiment: cycles of forecast and analysis"), "run", "")
    _add_run(command("fit", "fit a model's parameters, by PMMH, IF2 or SMC²"), "fit", "-fit")
    _add_forecast(command("forecast", "go on from a finished run, and write quantiles and chances"))
    _add_sweep(command("sweep", "run an experiment with many settings, and name the best"))
    analyse = command("analyse", "assimilate observations into an ensemble's NetCDF files, once")
    _add_experiment(analyse, "CONFIG", "a TOML file with [prior], [observations] and [filter]")
    analyse.add_argument(
        "-o", "--output", metavar="DIR", help="the folder for the results (default: runs/NAME)"
    )
    analyse.add_argument("--overwrite", action="store_true", help="replace results in that folder")
    perturb = command("perturb", "write a first ensemble, from one restart or a few, into files")
    _add_experiment(
        perturb, meaning="a run's TOML file or preset, or a TOML file with [prior] and [ensemble]"
    )
    perturb.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="a new or empty folder for the members"
    )
    check = command("check", "check an experiment, analysis or model; estimate memory and disk")
    _add_experiment(
        check,
        meaning="the TOML file of an experiment or an analysis, a preset's name, or your own "
        "model as file.py:Class",
    )
    check.add_argument(
        "--ranks", type=int, metavar="P", help="estimate memory for this many MPI ranks"
    )
    check.add_argument(
        "--run",
        action="store_true",
        help="start a coupled program, and test it for hidden state",
    )
    command("coupler", "write the C and Fortran sources that couple a program").add_argument(
        "folder", metavar="DIR", help="the folder for hpcpf.h, hpcpf.c and hpcpf.f90"
    )
    command("list", "list the filters, models and presets (built-in experiments)").add_argument(
        "--json", action="store_true", help="print names only, as JSON"
    )
    command("show", "print a preset's TOML file, to copy and edit").add_argument(
        "preset", metavar="PRESET", help="a name from 'hpcpf list'"
    )
    plot = command("plot", "draw figures and a report into DIR/figures; compare several runs")
    plot.add_argument(
        "folders",
        nargs="+",
        metavar="DIR",
        help="the folder of a run, a forecast, a fit, a sweep or an analysis",
    )
    plot.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        help="the folder for the comparison of several runs (default: the first run's figures)",
    )
    plot.add_argument(
        "--variable",
        default="",
        metavar="NAME",
        help="the variable to draw (default: the first, or for an analysis the first six)",
    )
    plot.add_argument(
        "--point",
        default="",
        metavar="Y,X",
        help="the indices of the grid point whose time series and density are drawn (default: "
        "the first of output.points, or the middle of the grid)",
    )
    command("doctor", "report the MPI library, the launcher, ranks and threads")
    return main


def _add_run(run: argparse.ArgumentParser, what: str, ending: str) -> None:
    _add_experiment(run)
    run.add_argument(
        "-o", "--output", metavar="DIR", help=f"the {what}'s folder (default: runs/NAME{ending})"
    )
    old = run.add_mutually_exclusive_group()
    old.add_argument("--overwrite", action="store_true", help=f"replace a {what} in that folder")
    old.add_argument(
        "--resume",
        action="store_true",
        help="go on from that folder's checkpoint, or start from the beginning if it has none",
    )
    run.add_argument(
        "--progress",
        choices=("auto", "bar", "lines", "none"),
        default="auto",
        help="how to show progress (default: a bar on a terminal, and otherwise lines)",
    )


def _add_forecast(forecast: argparse.ArgumentParser) -> None:
    forecast.add_argument("run", metavar="RUN", help="the folder of a finished run")
    forecast.add_argument(
        "--steps", type=int, required=True, metavar="N", help="how many model steps ahead"
    )
    forecast.add_argument(
        "-o", "--output", metavar="DIR", help="the forecast's folder (default: RUN-forecast)"
    )
    forecast.add_argument("--overwrite", action="store_true", help="replace what that folder holds")
    forecast.add_argument(
        "--forcing",
        metavar="FILE",
        help="the forcing from the last analysis on (default: the run's)",
    )
    forecast.add_argument(
        "--threshold",
        action="append",
        default=[],
        metavar="[NAME=]VALUE",
        help="give the chance of a value above this, for a variable or for all that is observed; "
        "may be repeated",
    )
    forecast.add_argument(
        "--every",
        type=int,
        default=0,
        metavar="N",
        help="the steps between the times that are written (default: 1 for a small Python model "
        "without accumulators, and else the observations' usual spacing)",
    )
    forecast.add_argument(
        "--at",
        type=int,
        nargs="+",
        default=[],
        metavar="N",
        help="write these steps ahead instead, and take them for the coming times of observation",
    )
    _add_overrides(forecast, "a key of [forecast] or [forcing]", "forecast.with_error=false")


def _add_sweep(sweep: argparse.ArgumentParser) -> None:
    _add_experiment(sweep)
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=A,B,C",
        help="a key and its values, as in filter.radius=3,6,12; if repeated, every combination is "
        "run. Add --vary seed=1,2,3 for confidence intervals",
    )
    sweep.add_argument(
        "-o", "--output", metavar="DIR", help="the sweep's folder (default: runs/NAME-sweep)"
    )
    sweep.add_argument(
        "--score",
        type=str.lower,
        choices=_RANKING_SCORES,
        metavar="NAME",
        help=f"the score to rank by: {', '.join(_RANKING_SCORES)}. The lowest is best, "
        "except of log_evidence "
        "(default: crps, if the experiment has a truth)",
    )
    sweep.add_argument(
        "--group-size",
        type=int,
        metavar="P",
        help="give each run at least P MPI ranks (default: one, unless ranks outnumber runs)",
    )
    sweep.add_argument(
        "--part",
        metavar="I/N",
        help="share the sweep among N jobs, of which this is number I, counted from 0",
    )
    old = sweep.add_mutually_exclusive_group()
    old.add_argument("--overwrite", action="store_true", help="remove that folder's runs first")
    old.add_argument(
        "--resume", action="store_true", help="keep that folder's runs and go on (the default)"
    )


def _add_experiment(
    command: argparse.ArgumentParser,
    name: str = "EXPERIMENT",
    meaning: str = "a TOML file, or the name of a preset from 'hpcpf list'",
) -> None:
    command.add_argument("experiment", metavar=name, help=meaning)
    _add_overrides(command, "a setting", "ensemble.size=64")


def _add_overrides(command: argparse.ArgumentParser, what: str, example: str) -> None:
    command.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help=f"change {what}, as in --set {example}; may be repeated",
    )

"""Scaling over ranks, particles and grid size, and a projection to thousands of ranks.

Writes scaling.md, scaling.json and a figure for each study. Times are per cycle, without start-up.
The studies are `strong` (a fixed ensemble), `weak` (--particles on each rank), `particles` and
`grid` (on the most ranks), and `projection`, whose counts are checked in a real run.
"""

import argparse
import contextlib
import io
import json
from pathlib import Path
from typing import Any

import common
import messages
import projection

PHASES = (
    "forecast",
    "truth",
    "analysis",
    "scores",
    "communication",
    "waiting",
    "output",
    "checkpoint",
)
AXES = {
    "strong": "ranks",
    "weak": "ranks",
    "particles": "particles",
    "grid": "grid",
    "projection": "ranks",
}
CHECK_STEPS = 4
Row = dict[str, Any]


class Study:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.settings = dict(setting.split("=", 1) for setting in arguments.set)
        self.settings |= {"run.cycles": arguments.cycles, "run.burn_in": 0}

    def sized(self, particles: int, size: int) -> dict[str, Any]:
        return self.settings | {"ensemble.size": particles, "model.size": size}

    def run(self, ranks: int, particles: int, size: int) -> Any:
        return common.run(self.arguments.preset, self.sized(particles, size), ranks)

    def measure(self, ranks: int, particles: int, size: int) -> Row:
        summary, cycles = self.run(ranks, particles, size), self.arguments.cycles
        seconds = {phase: summary["timers"][phase] / cycles for phase in PHASES}
        return {
            **{"ranks": ranks, "particles": particles, "grid": size},
            **{"seconds": sum(seconds.values()), **seconds},
            "MB sent": sum(rank["bytes"] for rank in summary["by_rank"]) / cycles / 1e6,
            "peak MB": max(rank["peak_memory_bytes"] for rank in summary["by_rank"]) / 1e6,
        }

    def strong(self) -> list[Row]:
        a = self.arguments
        return with_efficiency([self.measure(ranks, a.particles, a.size) for ranks in a.ranks])

    def weak(self) -> list[Row]:
        a = self.arguments
        return with_efficiency([self.measure(n, n * a.particles, a.size) for n in a.ranks])

    def particles(self) -> list[Row]:
        a = self.arguments
        counts = [factor * a.particles for factor in (1, 3, 10)]
        return with_efficiency([self.measure(max(a.ranks), count, a.size) for count in counts])

    def grid(self) -> list[Row]:
        a = self.arguments
        sizes = [a.size // 4 * 2, a.size, 2 * a.size]
        return [self.measure(max(a.ranks), a.particles, size) for size in sizes]

    def projection(self) -> list[Row]:
        a = self.arguments
        large = common.load_preset(a.preset, self.sized(a.projected_particles, a.size))
        if not messages.can_project(large):
            print("No projection: it covers ewpf and local transforms, observed at grid points.\n")
            return []
        if a.check_ranks:
            self.check_counts()
        settings = self.sized(a.particles, a.size) | {"output.checkpoint_every": 0}
        brief = settings | {"observations.every": CHECK_STEPS}
        common.run(a.preset, brief, max(2, *a.ranks))  # compiles, which the short run must not
        short, long = (
            common.run(a.preset, settings | {"run.cycles": n * a.cycles}, max(2, *a.ranks))
            for n in (1, 4)
        )
        costs = projection.Costs.of(large, short, long)
        cluster = projection.Cluster(
            a.latency, a.bandwidth, a.disk, a.file_seconds, a.checkpoint_every
        )
        times = ", ".join(f"{name} {1e3 * each:.3g}" for name, each in costs.seconds.items())
        print(
            f"PROJECTED, not measured: {a.latency * 1e6:g} µs for each message, "
            f"{a.bandwidth / 1e9:g} GB/s for each rank, and a disk of {a.disk / 1e9:g} GB/s for "
            f"all with {a.file_seconds * 1e3:g} ms for each file are assumed. There is a "
            f"checkpoint every {a.checkpoint_every} cycles. The last column is for a processor "
            f"{a.faster:g} times as fast.\n\nMeasured milliseconds: {times}.\n"
        )
        rows: list[dict[str, float]] = []
        faster: list[dict[str, float]] = []
        counts = [2**k for k in range(3, 13) if 2**k <= a.projected_particles]
        for ranks in (*counts, a.projected_particles + 1):  # the last has one for the truth
            counted = messages.Messages(large, ranks)
            size = {"ranks": ranks, "particles": a.projected_particles, "grid": a.size}
            sent = {"MB sent": sum(each.size * each.times for each in counted.all) / 1e6}
            for table, own in ((rows, costs), (faster, costs.faster(a.faster))):
                seconds = projection.seconds_per_cycle(counted, own, cluster)
                table.append({**size, "seconds": sum(seconds.values()), **seconds, **sent})
        pairs = zip(with_efficiency(rows), with_efficiency(faster), strict=True)
        return [row | {"if faster": other["efficiency"]} for row, other in pairs]

    def check_counts(self) -> None:
        """The messages depend little on the number of steps, so there are few."""
        a = self.arguments
        settings = self.sized(a.check_particles, a.check_size)
        settings |= {"observations.every": CHECK_STEPS, "output.checkpoint_every": 0}
        real = common.run(a.preset, settings, a.check_ranks)["by_rank"]
        sent, count = (sum(rank[key] for rank in real) for key in ("bytes", "messages"))
        counted = messages.Messages(common.load_preset(a.preset, settings), a.check_ranks)
        expected = counted.of_run()
        print(
            f"On {a.check_ranks} real ranks, {sent / 1e6:.4g} MB were sent; the projection's "
            f"count is {expected[0] / 1e6:.4g} MB, a ratio of {expected[0] / sent:.3f}. They went "
            f"in {count} messages, and it counts {expected[1]:.0f}. Rounds sent during a "
            f"forecast: {len(counted.ahead)}.\n"
        )


def with_efficiency(rows: list[Row]) -> list[Row]:
    """Add particles per core-second, relative to the first row."""
    rates = [row["particles"] / (row["ranks"] * row["seconds"]) for row in rows]
    return [row | {"efficiency": rate / rates[0]} for row, rate in zip(rows, rates, strict=True)]


def plot(rows: list[Row], axis: str, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), layout="constrained")
    figure.suptitle(title)
    time, shares, data = figure.subplots(1, 3)
    x, labels = [row[axis] for row in rows], [str(row[axis]) for row in rows]
    time.loglog(x, [row["seconds"] for row in rows], "o-", label="whole cycle")
    if "efficiency" in rows[0]:
        time.loglog(x, [row["seconds"] * row["efficiency"] for row in rows], "k:", label="ideal")
    time.set_ylabel("seconds per cycle")
    below = [0.0] * len(rows)
    for colour, phase in enumerate(PHASES):
        if phase in rows[0]:
            parts = [100 * row[phase] / row["seconds"] for row in rows]
            shares.bar(labels, parts, bottom=below, label=phase, color=f"C{colour}")
            below = [a + b for a, b in zip(below, parts, strict=True)]
    shares.set(xlabel=axis, ylabel="% of the cycle", ylim=(0, 100))
    shares.tick_params("x", labelrotation=60 if len(rows) > 6 else 0)
    shares.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for key, label in (
        ("MB sent", "sent in a cycle, all ranks"),
        ("peak MB", "peak memory of a rank"),
    ):
        if key in rows[0]:
            data.semilogx(x, [row[key] for row in rows], "o-", label=label)
    data.set(ylabel="MB", ylim=(0, 1.1 * data.get_ylim()[1]))
    for axes in (time, data):
        axes.set_xticks(x, labels, rotation=60 if len(rows) > 6 else 0)
        axes.set_xticks([], minor=True)
        axes.set_xlabel(axis)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--studies", nargs="+", choices=AXES, default=list(AXES))
    add("--preset", default="vorticity-ewpf", help="a preset or a TOML file")
    add("--set", action="append", default=[], metavar="KEY=VALUE")
    add("--ranks", nargs="+", type=int, default=[1, 2], help="no more than you have cores")
    add("--particles", type=int, default=32)
    add("--size", type=int, default=256, help="model.size")
    add("--cycles", type=int, default=2)
    add("--projected-particles", type=int, default=4096)
    add("--check-ranks", type=int, default=16, help="for counting messages; 0 for no check")
    add("--check-particles", type=int, default=544, help="for that, in two batches on each rank")
    add("--check-size", type=int, default=32, help="model.size for that")
    add("--latency", type=float, default=10e-6, help="seconds for a message, Python's included")
    add("--bandwidth", type=float, default=0.5e9, help="bytes per second for each rank")
    add("--disk", type=float, default=10e9, help="bytes per second that all ranks write together")
    add("--file-seconds", type=float, default=1e-3, help="for making or removing a file")
    add("--checkpoint-every", type=int, default=10, help="cycles, in the projection; 0 for none")
    add("--faster", type=float, default=3, help="also project for a processor so many times faster")
    add("--output", type=Path, default=Path("runs/scaling"))
    add("--quick", action="store_true", help="a tiny size, to try the script")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.size, arguments.particles, arguments.projected_particles = 32, 16, 64
        arguments.check_ranks = min(arguments.check_ranks, 8)
        arguments.check_particles = min(arguments.check_particles, 272)
    return arguments


def main() -> None:
    arguments, results, report = parse(), {}, ""
    study = Study(arguments)
    study.run(max(arguments.ranks), 2 * max(arguments.ranks), 16)  # compiles on every node
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.studies:
        kind = "PROJECTED, not measured" if name == "projection" else "measured"
        title = f"{arguments.preset}, {name} ({kind})"
        with contextlib.redirect_stdout(io.StringIO()) as text:
            print(f"## {title}\n")
            if rows := getattr(study, name)():
                common.print_table(list(rows[0]), [list(row.values()) for row in rows])
                plot(rows, AXES[name], title, arguments.output / f"{name}.png")
        print(text.getvalue(), end="", flush=True)
        results[name], report = rows, report + text.getvalue()
        (arguments.output / "scaling.md").write_text(report, encoding="utf-8")
        (arguments.output / "scaling.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()

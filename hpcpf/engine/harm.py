"""Two signs that the analyses do harm. Neither needs a truth, or changes any result."""

from functools import partial

import numpy as np

from hpcpf.diagnostics.ranges import Layers, Ranges
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.filters.base import Filter
from hpcpf.filters.traits import Trait
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.observations.options import ObservationOptions
from hpcpf.observations.status import Status
from hpcpf.parallel.holding import Holding

#: A misfit must have grown by this factor. A sound filter loses a few per cent by sampling error
#: wherever its observations say nothing of the withheld ones.
_WORSE = 1.1
#: And by so many standard errors, which chance gives once in three million trials.
_CHANCE = 5.0
#: Earlier withheld observations count until there are so many. A change of the misfit is at most
#: about as large as the misfit, so this many can show a growth of `_CHANCE`/√2500, or a tenth.
_ENOUGH = 2500
#: A spread is too large at so many times the range. The spread of a free run is at most once that,
#: and twice leaves room for what a steady inflation of a few per cent adds to a damped variable.
_BEYOND = 2.0
#: Meanwhile so many more analyses must have widened it than narrowed it. The jump that rescues a
#: lost filter widens it once or twice, and the analyses that follow narrow it.
_LASTING = 5


class WithheldFit(Stage[None]):
    """Warns if the withheld observations of a set and variable fit the forecast better.

    Misfits are absolute departures from the mean, in units of their expected size. The standard
    error of their growth is the root of the sum of its squared terms, so no few outliers can pass
    for harm. The record has a row for each set and variable: the count, the misfits before and
    after, and that sum. After a warning it is a single row of −1.
    """

    phase = "scores"

    def __init__(self, options: ObservationOptions) -> None:
        self.sets = [each.name for each in options.each]

    def applies(self, analysis: Analysis) -> bool:
        record = analysis.cycle.memory.withheld_fit
        some = 0 < len(analysis.cycle.observations) < len(analysis.batch.observations)
        some = some and not analysis.batch.observations.observer.operator.gives_likelihood
        return some and (record is None or record[0, 0] >= 0)

    def after(self, analysis: Analysis, result: None) -> None:
        cycle, observer = analysis.cycle, analysis.batch.observations.observer
        cycle.memory.withheld_fit, warnings = observer.holding.jointly(
            partial(self._judge, analysis)
        )
        cycle.warnings += warnings

    @np.errstate(all="ignore")
    def _judge(self, analysis: Analysis, holding: Holding) -> tuple[Array, list[str]]:
        cycle, names = analysis.cycle, analysis.cycle.domain.state.layout.variables
        record, old = self._sums(analysis, names, holding), cycle.memory.withheld_fit
        if old is not None and old.shape == record.shape:
            record += old * np.clip((_ENOUGH - record[:, :1]) / np.maximum(old[:, :1], 1), 0, 1)
        _, before, after, squares = record.T
        worse = (after > _WORSE * before) & (after - before > _CHANCE * np.sqrt(squares))
        if not worse.any():
            return record, []
        row = int(np.where(worse, after / before, 0).argmax())
        number, variable = divmod(row, len(names) + 1)
        which = f" of '{names[variable]}'" if variable < len(names) else ""
        which += f" in '{self.sets[number]}'" if len(self.sets) > 1 else ""
        what = f"analyses are doing harm by cycle {cycle.number}"
        return np.full((1, 4), -1.0), [
            f"the {what if cycle.forecaster else 'analysis does harm'}: the withheld "
            f"observations{which} lie {after[row] / before[row]:.2f} times as far from the "
            "analysis as from the forecast. Check the observations for a bias, wrong units or too "
            "small an error_std, and try a smaller filter.radius or filter.inflation, or more "
            "members"
        ]

    def _sums(self, analysis: Analysis, names: tuple[str, ...], holding: Holding) -> Array:
        """This cycle's record. Each set's last row is for what is no variable of the state."""
        screened, observations = analysis.findings.screened, analysis.batch.observations
        assert screened is not None
        assert screened.moments is not None
        network, rows = observations.observer.network, screened.status == Status.WITHHELD
        forecast, variance, analysed, _ = screened.moments[rows].T
        expected = np.sqrt(variance + observations.observer.errors.variance[rows])
        before, after = abs(observations.values[rows] - [forecast, analysed]) / expected
        layout, kinds = network.layout, len(names) + 1
        of = [field.observed or field.name for field in layout]
        variables = np.array([names.index(name) if name in names else len(names) for name in of])
        fields = layout.layer_fields[layout.split(network.elements[rows, 0])[0]]
        groups, size = network.stencils.sets[rows] * kinds + variables[fields], len(self.sets)
        terms = np.nan_to_num([np.ones(len(groups)), before, after, (after - before) ** 2])
        add, withheld = partial(np.bincount, minlength=size * kinds), holding.among(rows)
        sums = np.array([withheld.from_all(add, groups, each) for each in terms], float).T
        # Those that share one observation's increment are all unlucky together.
        used = holding.count_of(screened.status == Status.USED)
        sums[:, 3] *= np.maximum(sums[:, 0] / max(used, 1), 1)
        return sums


class SpreadGrowth(Stage[None]):
    """Warns if the analyses have widened a layer's spread beyond the model's own range.

    What they add to the spread is left out of the range. What they add to the mean is not, so a
    cold start that the observations pull up is no harm. Nor is growth while they narrow nothing at
    all: the spread is then still too small for the observations to act.

    The record is the `Ranges`, and then a count for each layer, which is −1 after a warning.
    """

    phase = "scores"

    @staticmethod
    def may_help(method: Filter) -> bool:
        """Filters that keep their particles whole do not inflate them."""
        return Trait.MIXES in method.traits or hasattr(method, "inflation")

    def applies(self, analysis: Analysis) -> bool:
        record = analysis.cycle.memory.spread_growth
        return len(analysis.cycle.observations) > 0 and (record is None or record[-1] >= 0)

    @np.errstate(all="ignore")
    def after(self, analysis: Analysis, result: None) -> None:
        cycle, findings = analysis.cycle, analysis.findings
        assert findings.forecast_scores is not None
        assert findings.scores is not None
        layers, record = Layers.of(cycle.domain), cycle.memory.spread_growth
        forecast, variances = findings.forecast_scores.moments, findings.scores.moments[:, 1]
        if record is None:
            ranges, counts = Ranges.first(layers, forecast), np.zeros(layers.count)
        else:
            ranges, counts = Ranges(*record.reshape(4, -1)[:3]), record[-layers.count :]
        extents, before, after, narrowed = layers.compare(forecast, variances, ranges.centres)
        ranges = ranges.after_forecast(extents)
        if narrowed.any():
            ranges = ranges.after_analysis(before, after)
            beyond = after > _BEYOND**2 * ranges.ranges
            counts = np.maximum(counts + np.where(after > before, 1, -1), 0) * beyond
        if counts.max() >= _LASTING:
            layer = int(counts.argmax())
            times = np.sqrt(after[layer] / ranges.ranges[layer])
            cycle.warnings.append(_too_wide(layers.domain.layout, layer, times, cycle.number))
            counts = np.full(layers.count, -1.0)
        cycle.memory.spread_growth = np.concatenate([*ranges, counts])


def _too_wide(layout: Layout, layer: int, times: float, cycle: int) -> str:
    field = layout[layout.variables[layout.layer_fields[layer]]]
    where = f" in layer {layer - layout.first_layer(field.name)}" if field.layers > 1 else ""
    return (
        f"the analyses are doing harm by cycle {cycle}: they have widened the spread of "
        f"'{field.name}'{where} to {times:.1f} times the range that the model itself gives it, and "
        "the observations do not hold it back. Lower filter.inflation or filter.rtps, or set "
        'filter.inflation = "auto"'
    )

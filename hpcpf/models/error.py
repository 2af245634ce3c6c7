"""Additive Gaussian model error."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from hpcpf.errors import InputError
from hpcpf.geometry.layout import Layout
from hpcpf.models.base import Model
from hpcpf.models.sizes import (
    Distances,
    NoiseFiles,
    Sizes,
    by_element,
    by_variable,
    root_mean_square,
    sizes_by_variable,
)
from hpcpf.numerics.covariance import (
    Covariance,
    MaskedCovariance,
    ScaledCovariance,
    WhiteCovariance,
    soar,
)
from hpcpf.numerics.sampled import Sample
from hpcpf.options import build, no_option, option, shown

#: The square of a smaller standard deviation is about to underflow.
_LEAST_STD = 1e-100
_NO_FILES = NoiseFiles()
#: The keys that only some kinds heed, and those kinds. Under `none` and `model` a correlation
#: serves the first ensemble alone.
_HEEDED_BY = {
    "distance": ("soar", "none", "model"),
    "vertical_distance": ("soar", "none", "model"),
    "sample": ("sample", "none", "model"),
    "sample_differences": ("sample", "none", "model"),
    "sample_factor": ("sample", "none", "model"),
}


@dataclass(frozen=True)
class ModelError:
    """Each step adds a draw from N(0, Q), where Q = dt · D C D.

    C is a correlation, and the diagonal D holds `std`. The first ensemble's noise has the same C.
    """

    kind: str = option(
        "soar",
        "the correlation C of the noise: smooth (`soar`), uncorrelated (`white`), or that of a "
        "`sample` of states. `model` takes the model's own noise instead",
        choices=("soar", "white", "sample", "none", "model"),
    )
    std: Sizes = option(
        0.025,
        "standard deviation of the noise that is added in one unit of model time: a number, a "
        "file that is laid out like the state, or a table of those by variable. Variables that a "
        "table does not name get none. With kind `sample` it has no default",
        minimum=0,
        maximum=1e100,
    )
    length: float = option(
        5.0,
        "length scale of `soar` on a periodic line or plane, in grid points, if no `distance` is "
        "given",
        minimum=1e-100,
    )
    distance: Distances = option(
        0.0,
        "d of the correlation (1 + r/d) exp(−r/d) on any grid, in the units of `filter.radius`: a "
        "number, or a table by variable; 0 to go by `length`",
        minimum=0,
        maximum=1e100,
    )
    vertical_distance: Distances = option(
        0.0,
        "the same between levels, in the units of `filter.vertical_radius`; 0 for independent "
        "levels, and inf for the same noise at all",
        minimum=0,
        infinite=True,
    )
    sample: tuple[str, ...] = option(
        (),
        "states of the model, whose covariance the noise has: a file with several times or "
        "members, a pattern such as `history_*.nc`, or a list",
    )
    sample_differences: bool = option(
        False, "take the differences between the sample's successive states instead"
    )
    sample_factor: float = option(
        0.0,
        "the noise of one unit of model time is the sample's spread times this; 0 to go by `std`",
        minimum=0,
        maximum=1e100,
    )
    #: the table that it was read from
    section: str = no_option("model_error")
    files: NoiseFiles = no_option(_NO_FILES)

    @property
    def is_ours(self) -> bool:
        """Whether there is noise, and these keys describe it."""
        return self.kind not in ("none", "model")

    def check(self, model: Model | None, layout: Layout) -> None:
        if self.kind == "model" and not hasattr(type(model), "noise"):
            raise InputError(
                f'{self.section}.kind = "model" needs a model with noise of its own, as '
                "linear-spde has."
            )
        grid = layout.grid
        periodic = grid and all(grid.periodic) and len(grid.shape) <= 2
        if self.kind == "soar" and not (periodic or self.distance):
            raise InputError(
                f'{self.section}.kind = "soar" needs a periodic line or plane, or else '
                f'{self.section}.distance. Set that, or use "white".'
            )
        for key in ("std", "distance", "vertical_distance"):
            by_variable(getattr(self, key), layout, f"{self.section}.{key}")
        if isinstance(self.vertical_distance, dict):
            key = f"{self.section}.vertical_distance"
            given: dict[str, float] = by_variable(self.vertical_distance, layout, key)
            for name, distance in given.items():
                levels = layout[name].levels
                if distance and not (levels and levels.dimension):
                    raise InputError(f"{key}.{name}: '{name}' has no levels. Remove that entry.")
        if self.is_ours:
            self.check_std(layout, self.std, f"{self.section}.std")

    def check_std(self, layout: Layout, std: Sizes, key: str) -> None:
        """Refuse what `with_std` could not take. It reads no file, and sets nothing up."""
        sizes = sizes_by_variable(std, layout, key)
        if self.files.digest and sizes:
            self._check_files(layout, sizes, key)
        if self.distance and sizes:
            from hpcpf.numerics.matern.distances import check_distances

            keys = f"{self.section}.distance", f"{self.section}.vertical_distance"
            check_distances(layout, *self._distances(layout, sizes, key), keys)

    def warnings(self, layout: Layout) -> list[str]:
        if not self.distance:
            return []
        from hpcpf.numerics.matern.distances import overlong_distances

        keys = f"{self.section}.distance", f"{self.section}.vertical_distance"
        across: dict[str, float] = by_variable(self.distance, layout, keys[0])
        up: dict[str, float] = by_variable(self.vertical_distance, layout, keys[1])
        return overlong_distances(layout, across, up, keys)

    def covariance(self, model: Model, layout: Layout) -> Covariance | None:
        """Q for one step, or nothing for a deterministic model."""
        if not self.is_ours:
            return getattr(model, "noise", None) if self.kind == "model" else None
        if self.sample_factor:
            return self.with_factor(self.sample_factor, model.dt)
        return self.with_std(layout, self.std, f"{self.section}.std", model.dt)

    def with_std(self, layout: Layout, std: Sizes, key: str, duration: float = 1.0) -> Covariance:
        """Noise of this correlation with the sizes `std`, which the key `key` gave.

        Its variance grows with `duration`. Under `none` and `model` it is white, unless a distance
        or a sample is given.
        """
        sizes = sizes_by_variable(std, layout, key)
        if not (sizes and duration):
            return self._uniform(layout, 0.0)
        if self.sample:
            stds = by_element(sizes, layout, self.files)
            return self._sample.covariance(stds * math.sqrt(duration))
        if self.distance:
            from hpcpf.numerics.matern.on_layout import on_layout

            correlation = on_layout(layout, *self._distances(layout, sizes, key))
        elif isinstance(std, float | int):
            return self._uniform(layout, std**2 * duration)
        else:
            correlation = self._uniform(layout, 1.0)
        stds = by_element(sizes, layout, self.files)
        return ScaledCovariance(correlation, stds * math.sqrt(duration))

    def with_factor(self, factor: float, duration: float = 1.0) -> Covariance:
        """The sample's own covariance, with all its standard deviations times `factor`."""
        return self._sample.covariance(self._sample.stds * (factor * math.sqrt(duration)))

    def in_words(self, layout: Layout) -> str:
        """For `hpcpf check`. Each variable's size is a root mean square."""
        if not self.is_ours:
            return "none" if self.kind == "none" else "the model's own"
        if self.sample_factor:
            stds = self.sample_factor * self._sample.stds
        else:
            sizes = sizes_by_variable(self.std, layout, f"{self.section}.std")
            stds = by_element(sizes, layout, self.files)
        each = {
            f.name: root_mean_square(stds[layout.slices[f.name]][f.water]) for f in layout.analysed
        }
        listed = ", ".join(
            f"{name} {f'{std:.3g}' if std else 'none'}" for name, std in each.items()
        )
        return f"{self._correlation_in_words(layout)}; in one unit of model time: {listed}"

    def _correlation_in_words(self, layout: Layout) -> str:
        def listed(distances: Distances) -> str:
            if not isinstance(distances, dict):
                return shown(distances)
            return " and ".join(f"{shown(value)} for {name}" for name, value in distances.items())

        if self.sample:
            what = "differences" if self.sample_differences else "states"
            return f"from {self._sample.count:,} {what}"
        if self.distance:
            from hpcpf.numerics.matern.distances import units_of

            across, up = units_of(layout)
            words = f"distance {listed(self.distance)}, in {across}"
            if self.vertical_distance:
                words += f"; vertically {listed(self.vertical_distance)}, in {up}"
            return words
        return "white" if self.kind == "white" else f"length {shown(self.length)} grid points"

    @property
    def _sample(self) -> Sample:
        assert self.files.sample, "the experiment's inputs have not been read"
        return self.files.sample

    def _check_files(self, layout: Layout, sizes: Mapping[str, float | str], key: str) -> None:
        for name in sizes if self.sample else ():
            if not self._sample.stds[layout.slices[name]].any():
                raise InputError(
                    f"{key} gives '{name}' noise, and {self.section}.sample lacks that variable or "
                    f"has it constant. Write {key} as a table of the others."
                )
        if all(isinstance(s, str) and not self.files.sizes[s, n].any() for n, s in sizes.items()):
            raise InputError(f"{key} is zero at all of the state's points. Check its files.")

    def _uniform(self, layout: Layout, variance: float) -> Covariance:
        """One variance for all, with the correlation of `length` or none."""
        whole: Covariance = WhiteCovariance(variance)
        if self.kind == "soar" and variance > 0 and layout.grid:
            whole = soar(layout.grid, variance, self.length)
        return whole if layout.active is None else MaskedCovariance(whole, layout.active)

    def _distances(
        self, layout: Layout, noisy: Collection[str], key: str
    ) -> tuple[dict[str, float], dict[str, float]]:
        """The horizontal and the vertical ones of the `noisy` variables, which `key` names."""
        across: dict[str, float] = by_variable(self.distance, layout, f"{self.section}.distance")
        up: dict[str, float] = by_variable(
            self.vertical_distance, layout, f"{self.section}.vertical_distance"
        )
        for name in noisy:
            if name not in across:
                raise InputError(
                    f"{key} gives '{name}' noise, and {self.section}.distance does not name it. "
                    "Give it a distance there, or 0 for noise that is uncorrelated sideways."
                )
        return {name: across[name] for name in noisy}, {n: up[n] for n in noisy if up.get(n)}


def model_error_of(
    table: Mapping[str, Any], section: str, defaults: Mapping[str, Any] | None = None
) -> ModelError:
    """Check the TOML table `section`. It takes from `defaults` the keys that its kind heeds."""
    defaults = defaults or {}
    kind = build(ModelError, {**defaults, **table}, section).kind
    inherited = {k: v for k, v in defaults.items() if kind in _HEEDED_BY.get(k, (kind,))}
    if kind == "sample":
        unsized = {"std": 0, "sample_factor": 0}
        inherited = inherited | unsized if unsized.keys() & table else unsized | inherited
    elif inherited.get("std") == 0:  # that of a sample
        del inherited["std"]
    error = dataclasses.replace(build(ModelError, {**inherited, **table}, section), section=section)
    for key, kinds in _HEEDED_BY.items():
        if kind not in kinds and getattr(error, key):
            raise InputError(
                f'{section}.{key} has no effect with kind = "{kind}". Remove it, or use kind = '
                f'"{kinds[0]}".'
            )
    if error.vertical_distance and not error.distance:
        raise InputError(
            f"{section}.vertical_distance needs {section}.distance as well. For noise that is "
            "correlated between levels alone, write distance = { NAME = 0 }."
        )
    _check_sample(error)
    if not (error.sample and (error.sample_factor or not error.is_ours)):
        _require_some_noise(error.std, f"{section}.std")
    return error


def _check_sample(error: ModelError) -> None:
    section = error.section
    wanted = error.kind == "sample" or error.sample_differences or error.sample_factor
    if (wanted or error.sample) and not (error.sample and all(error.sample)):
        raise InputError(f'{section}.sample is missing. Write sample = "history_*.nc" or the like.')
    if error.sample and error.distance:
        raise InputError(f"{section} has both a sample and a distance. Remove one.")
    if error.kind == "sample" and bool(error.std) == bool(error.sample_factor):
        raise InputError(
            f"a sample's noise takes its size from either {section}.sample_factor, which keeps "
            f"the balance between variables, or {section}.std. Set one, and leave the other at 0."
        )


def _require_some_noise(std: Sizes, key: str) -> None:
    sizes = std.values() if isinstance(std, dict) else [std]
    if any(size and (isinstance(size, str) or size >= _LEAST_STD) for size in sizes):
        return
    if isinstance(std, dict):
        raise InputError(f'{key} gives no variable any noise. Name one, or use kind = "none".')
    raise InputError(f"{key} must be at least {_LEAST_STD}, not {shown(std)}.")
